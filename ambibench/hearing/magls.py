"""The magnitude least-squares decoder, MagLS (Schörkhuber, Zaunschirm and Höldrich, 2018).

Below a transition frequency it fits the HRTFs in full. Above it, where a low order cannot follow
their phase, it fits only their magnitudes, which keeps the treble and the level differences.
"""

from functools import lru_cache

import numpy as np

from ambibench.acoustics.conventions import FloatArray, fibonacci_directions
from ambibench.acoustics.harmonics import steering
from ambibench.hearing.ears import Ears

MAX_DECODED_ORDER = 15

# Across a head, order N follows the phase up to about this many hertz times N.
_HERTZ_PER_ORDER, _LOWEST_TRANSITION = 500, 1200
_FILTER_SECONDS = 0.024
# The fit is on an even grid, on which the nearest measured direction stands in for each point. So
# densely measured regions get no more weight, and regions with no measurement stay bounded.
_GRID_DIRECTIONS = 1500
# The ears' mean power in this band, in hertz, is scaled to 1.
_LEVEL_BAND = np.linspace(200, 4000, 20)


@lru_cache(maxsize=4)
def magls_filters(ears: Ears, order: int, sample_rate: int, yaw_degrees: float = 0) -> FloatArray:
    """Filters (ear, channel, tap) for AmbiX, left ear first. They are centred in time.

    A positive ``yaw_degrees`` turns the listener to the left.
    """
    taps = 2 * round(_FILTER_SECONDS * sample_rate / 2)
    frequencies, grid = (
        np.fft.rfftfreq(taps, 1 / sample_rate),
        fibonacci_directions(_GRID_DIRECTIONS),
    )
    nearest = [int((ears.directions @ point).argmax()) for point in grid]
    level = np.sqrt(np.mean(np.abs(ears.responses(_LEVEL_BAND)[..., nearest]) ** 2))
    hrtfs = ears.responses(frequencies[frequencies <= ears.top]) / level

    cosine, sine = np.cos(np.radians(yaw_degrees)), np.sin(np.radians(yaw_degrees))
    harmonics = steering(grid @ np.array([[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]]), order)
    fit = np.linalg.solve(harmonics @ harmonics.T, harmonics).T.astype(complex)
    harmonics, transition = (
        harmonics.astype(complex),
        max(_LOWEST_TRANSITION, _HERTZ_PER_ORDER * order),
    )
    spectra = np.zeros((len(frequencies), 2, len(harmonics)), complex)
    for number, measured in enumerate(hrtfs):
        goal = measured[:, nearest]
        if frequencies[number] > transition:
            # Each direction keeps the phase that the decoder gave it in the bin below.
            goal = np.abs(goal) * np.exp(1j * np.angle(spectra[number - 1] @ harmonics))
        spectra[number] = goal @ fit
    filters = np.roll(np.fft.irfft(spectra.transpose(1, 2, 0)), taps // 2, axis=-1)
    # A window that is flat in its middle half takes the filters' ends to zero.
    window = np.sin(np.pi / 2 * np.clip(2 - np.abs(np.linspace(-2, 2, taps)), 0, 1)) ** 2
    return (filters * window).astype(np.float32)
