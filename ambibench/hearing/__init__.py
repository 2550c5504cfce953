"""Ambisonics for headphones: a listener's ears, and the decoder that is fitted to them."""
