"""What the paper's two networks, SI and SD, share: layers, scalings, training data and losses."""
