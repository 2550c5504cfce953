"""Telling which microphones are alive, frame by frame.

A filter for a small array subtracts nearly equal signals, so one silent microphone would drown its
output. Such a microphone is left out for as long as it stays far weaker than the ATFs allow.
"""

import numpy as np

from ambibench import Array

from ..simd.lanes import compiled

# Powers are measured above rumble and offsets, and below where a baffle casts deep shadows.
_BAND_HZ = (90, 1500)
# A microphone is dead below this share (-17 dB) of the least power that any direction gives it.
_MARGIN = 0.02
# A directional capsule can face away from a source, but is hardly ever 40 dB below the others.
_LEAST_THRESHOLD = 1e-4
# A dead microphone counts as alive again only at this multiple of its threshold.
_HYSTERESIS = 3.0
# Exponential forgetting factors of two running powers, per frame of 16 ms. The fast power notices
# that a microphone has died. The slow power keeps it out through pauses, in which every microphone
# hears only its own noise.
_FORGETTING = (0.75, 0.996)


class LiveMicrophones:
    """Tells which microphones of one signal are alive. ``array`` has ATFs at the spectra's bins."""

    def __init__(self, array: Array) -> None:
        self._bins = slice(*np.searchsorted(array.frequencies, _BAND_HZ))
        heard = (np.abs(array.atf[self._bins]) ** 2).sum(0, dtype=np.float64) + 1e-30
        self._expected = heard.mean(1)
        self._thresholds = np.maximum(_MARGIN * heard.min(1) / self._expected, _LEAST_THRESHOLD)
        self._powers = np.zeros((len(_FORGETTING), array.mics))
        self._alive = np.ones(array.mics, bool)

    def __call__(self, spectra: np.ndarray) -> np.ndarray:
        """Return flags (frame, microphone) for the next spectra (frame, bin, microphone)."""
        powers = (np.abs(spectra[:, self._bins]) ** 2).sum(1) / self._expected
        return _alive_flags(powers, self._thresholds, self._powers, self._alive)


@compiled
def _alive_flags(
    powers: np.ndarray, thresholds: np.ndarray, running: np.ndarray, alive: np.ndarray
) -> np.ndarray:
    """Return flags (frame, microphone), and update ``running`` and ``alive`` in place.

    A microphone is dead while at least half of all microphones are far stronger than it, by either
    of the running powers.
    """
    frames, mics = powers.shape
    flags = np.empty((frames, mics), np.bool_)
    for t in range(frames):
        # Digital silence says nothing, and would only let the powers decay to zero.
        if powers[t].sum() > 0:
            for k in range(len(running)):
                for i in range(mics):
                    running[k, i] = _FORGETTING[k] * running[k, i] + powers[t, i]
            for i in range(mics):
                threshold = thresholds[i] * (1.0 if alive[i] else _HYSTERESIS)
                alive[i] = True
                for k in range(len(running)):
                    far_stronger = 0
                    for j in range(mics):
                        far_stronger += threshold * running[k, j] > running[k, i]
                    alive[i] &= 2 * far_stronger < mics
        for i in range(mics):
            flags[t, i] = alive[i]
    return flags
