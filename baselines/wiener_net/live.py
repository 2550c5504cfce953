"""Telling which microphones are alive, frame by frame.

A filter for a small array subtracts nearly equal signals, so one silent microphone would drown its
output. Such a microphone is left out for as long as it stays far weaker than the ATFs allow.
"""

import numpy as np

from ambibench import Array

from ..simd.lanes import compiled

# Above rumble and offsets, and below where a baffle casts deep shadows.
_BAND_HZ = (90, 1500)
# Dead is this share of the least power that any direction leaves a microphone: 17 dB below it.
_MARGIN = 0.02
# A directional capsule can face away from a source, but is hardly ever 40 dB below the others.
_LEAST_THRESHOLD = 1e-4
_HYSTERESIS = 3.0
# What is left of the two running powers after a frame. The quick one notices a microphone's
# death; the slow one keeps it out through pauses, in which all hear only their own noise.
_MEMORIES = (0.75, 0.996)


class LiveMicrophones:
    """Follows one signal. ``array`` has ATFs at the bins of the spectra."""

    def __init__(self, array: Array) -> None:
        self._bins = slice(*np.searchsorted(array.frequencies, _BAND_HZ))
        heard = (np.abs(array.atf[self._bins]) ** 2).sum(0, dtype=np.float64) + 1e-30
        self._expected = heard.mean(1)
        self._thresholds = np.maximum(_MARGIN * heard.min(1) / self._expected, _LEAST_THRESHOLD)
        self._powers = np.zeros((len(_MEMORIES), array.mics))
        self._alive = np.ones(array.mics, bool)

    def __call__(self, spectra: np.ndarray) -> np.ndarray:
        """Flags (frame, microphone) for the next spectra (frame, bin, microphone)."""
        powers = (np.abs(spectra[:, self._bins]) ** 2).sum(1) / self._expected
        return _follow(powers, self._thresholds, self._powers, self._alive)


@compiled
def _follow(
    powers: np.ndarray, thresholds: np.ndarray, running: np.ndarray, alive: np.ndarray
) -> np.ndarray:
    frames, mics = powers.shape
    flags = np.empty((frames, mics), np.bool_)
    for t in range(frames):
        # Digital silence says nothing, and would only let the powers decay to zero.
        if powers[t].sum() > 0:
            for k in range(len(running)):
                for i in range(mics):
                    running[k, i] = _MEMORIES[k] * running[k, i] + powers[t, i]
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
