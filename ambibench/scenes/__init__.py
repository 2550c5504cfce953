"""Scene rows: drawing them, reading manifests, finding their audio and mixing it."""
