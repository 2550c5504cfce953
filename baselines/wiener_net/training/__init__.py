"""Training the wiener-net family: its scenes, their flaws, its loss and its weights."""
