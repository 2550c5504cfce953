"""Telling that samples were clipped, as a converter or a file of integers clips them at ±1."""

import numpy as np
from numpy.typing import NDArray

from ambibench.acoustics.conventions import FloatArray

CLIPPED_SHARE = 1e-3
"""A signal is clipped if more than this share of its samples is at full scale."""
_LARGEST_16_BIT_SAMPLE = 1 - 2**-15


def at_full_scale(samples: FloatArray) -> NDArray[np.bool_]:
    """Which samples are at ±1. Floats that go beyond it were not clipped, and do not count."""
    sizes = np.abs(samples)
    return (sizes >= _LARGEST_16_BIT_SAMPLE) & (sizes <= 1)
