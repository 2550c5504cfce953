"""Auditing a leaderboard entry: does its gain hold on scenes that its author never saw?"""

DEFAULT_SCENES = 800
"""Enough to catch a claim that is 1 dB too high, for the shipped entry whose gains scatter most."""
