"""The constants and coordinate conventions of benchmark v1.

Metres; x front, y left, z up. A direction points from the array centre to the source.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.floating[Any]]
ComplexArray = NDArray[np.complexfloating[Any, Any]]

SAMPLE_RATE = 16_000
SCENE_SAMPLES = 40_000
SPEED_OF_SOUND = 343.0
HOP = 64
ATF_DISTANCE = 1.5
FOA_CHANNELS = "WYZX"


def fibonacci_directions(count: int = 96) -> FloatArray:
    """Nearly uniform unit vectors, (count, 3). The default is the benchmark's grid."""
    index = np.arange(count)
    z = 1 - (2 * index + 1) / count
    azimuth = index * np.pi * (3 - np.sqrt(5))
    radius = np.sqrt(1 - z**2)
    return np.stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z], axis=1)


def foa_steering(directions: FloatArray) -> FloatArray:
    """ACN/SN3D gains (4, direction) of unit vectors (direction, 3)."""
    x, y, z = directions.T
    return np.stack([np.ones_like(x), y, z, x])


def unit_vectors(azimuth: FloatArray, elevation: FloatArray) -> FloatArray:
    """Directions (..., 3) from radians: azimuth from the front to the left, elevation up."""
    flat = np.cos(elevation)
    return np.stack([flat * np.cos(azimuth), flat * np.sin(azimuth), np.sin(elevation)], axis=-1)


def bin_frequencies(sample_rate: int = SAMPLE_RATE) -> FloatArray:
    """STFT bins in Hz. At other rates than 16 kHz the frames keep their duration."""
    hop = max(1, round(HOP * sample_rate / SAMPLE_RATE))
    return np.linspace(0, sample_rate / 2, 2 * hop + 1)


def wavenumbers(frequencies: FloatArray) -> FloatArray:
    return 2 * np.pi * frequencies / SPEED_OF_SOUND
