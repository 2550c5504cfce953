"""Telling an impulse response from a recording, and an adaptive encoder from a fixed filter.

An adaptive encoder treats a response's direct sound and its reverberation differently. The result
is then no longer the room's response.
"""

import numpy as np

from ambibench.acoustics.array import Array
from ambibench.acoustics.conventions import FloatArray
from ambibench.encoders.protocol import Encoder, run_encoder

_LONGEST_RESPONSE_SECONDS = 30
# In its loudest frame, a response peaks this far above the mean power. Noise reaches about 11 dB.
_LEAST_CREST_DB = 13
# Against the loudest frame: what precedes and ends a response, and where noise may take over.
_QUIET_DB, _NOISE_DB = -20, -40
_MOST_RISE_DB = 3
_PROBE_SAMPLES, _LINEAR_DB = 4000, -60


class Envelope:
    """The energy of each frame of a short signal. All blocks but the last hold whole frames."""

    def __init__(self, frame: int, rate: int) -> None:
        self._frame, self._most_frames = frame, _LONGEST_RESPONSE_SECONDS * rate // frame
        self._energies: list[float] = []
        self._peak_power = 0.0

    def add(self, block: FloatArray) -> None:
        """Take in the next samples (channel, sample)."""
        if len(self._energies) <= self._most_frames:
            powers = np.square(block, dtype=np.float64).sum(0)
            self._energies += np.add.reduceat(powers, range(0, len(powers), self._frame)).tolist()
            self._peak_power = max(self._peak_power, powers.max())

    def is_impulse_response(self) -> bool:
        """Whether the signal is one sharp onset, which then dies away and never comes back."""
        if not self._peak_power or len(self._energies) > self._most_frames:
            return False
        loudest = int(np.argmax(self._energies))
        crest_db = 10 * np.log10(self._peak_power * self._frame / self._energies[loudest])
        levels = 10 * np.log10(np.divide(self._energies, self._energies[loudest]) + 1e-30)
        # The onset may lie at the end of the frame before the loudest.
        before, decay = levels[: max(loudest - 1, 0)], np.maximum(levels[loudest:], _NOISE_DB)
        return bool(
            crest_db > _LEAST_CREST_DB
            and (before < _QUIET_DB).all()
            and (decay - np.minimum.accumulate(decay) < _MOST_RISE_DB).all()
            and (len(decay) <= 2 or decay[-1] < _QUIET_DB)
        )


def is_adaptive(encoder: Encoder, array: Array, who: str) -> bool:
    """Whether encoding the sum of two signals differs from encoding each and adding the results."""
    first, second = np.random.default_rng(0).standard_normal((2, array.mics, _PROBE_SAMPLES))
    second = np.broadcast_to(second[0], first.shape)  # The same at all microphones.
    apart, also_apart, together = (
        run_encoder(encoder, signal.astype(np.float32), array, who).astype(np.float64)
        for signal in (first, second, first + second)
    )
    error = np.sum((together - apart - also_apart) ** 2)
    return bool(error > 10 ** (_LINEAR_DB / 10) * np.sum(together**2))
