"""The frozen scenes of each benchmark version."""
