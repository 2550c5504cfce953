"""The encoders that ship with ambibench. They register as any other package's would."""
