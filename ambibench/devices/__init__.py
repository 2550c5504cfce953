"""Real arrays: geometry files, SOFA files and recordings."""
