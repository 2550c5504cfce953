"""The encoder protocol, streaming, the registry and the conformance checks."""
