"""The base of the encoders that work with a 32 ms window."""

from ambibench import Array, SpectralEncoder
from ambibench.acoustics.long_window import (
    LINEAR_OVERLAP,
    WINDOW_SECONDS,
    long_framing,
    plane_waves_at,
)
from ambibench.encoders.streaming import Stream


class LongWindowEncoder(SpectralEncoder):
    """Its `processor` gets the array of `plane_waves_at`, and spectra at that array's bins."""

    latency = WINDOW_SECONDS
    _overlap = LINEAR_OVERLAP

    def stream(self, array: Array) -> Stream:
        framing = long_framing(array.sample_rate, self._overlap)
        return Stream(self.processor(plane_waves_at(array, framing.size)), array, framing)
