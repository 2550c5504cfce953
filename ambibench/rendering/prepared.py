"""Convolving many sounds with the same responses, whose spectra are computed once and kept."""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from ambibench.acoustics.conventions import FloatArray
from ambibench.acoustics.format import Format
from ambibench.rendering.convolution import (
    FADE_RINGING,
    HIGH_PASS_RINGING,
    Response,
    fade,
    fft_size,
    high_pass,
    level_scale,
)

# Each group of a path's points costs one inverse FFT, but a longer group needs longer spectra.
_POINTS_PER_GROUP = 5


class PreparedSource:
    """A source's place or path, ready for any signal. It agrees with `mix` to about -100 dB.

    The signal is cut into pieces under triangular windows, one for each point of the path. A few
    neighbouring pieces are convolved in one FFT. A source that stands still is a single piece.

    Args:
        responses: one for each point, as for an `Emitter`.
        format: that of the scenes.
    """

    def __init__(self, responses: Sequence[Response], format: Format) -> None:
        self._format, points = format, len(responses)
        spacing = (format.samples - 1) / max(points - 1, 1)
        self._groups: list[_Group] = []
        for first in range(0, points, _POINTS_PER_GROUP):
            group = np.arange(first, min(points, first + _POINTS_PER_GROUP))
            start = max(0, int((first - 1) * spacing))
            times = np.arange(start, min(format.samples, int((group[-1] + 1) * spacing) + 1))
            windows = np.maximum(0, 1 - abs(times / spacing - group[:, None]) * (points > 1))
            chosen = [responses[point] for point in group.tolist()]
            self._groups.append(_Group(start, windows.astype(np.float32), chosen, format))

    @property
    def nbytes(self) -> int:
        """The memory that the spectra take."""
        return sum(group.spectra.nbytes + group.windows.nbytes for group in self._groups)

    def render(self, signal: FloatArray, level: float) -> FloatArray:
        """The channels as float32 (channel, sample), scaled so that W has the RMS ``level``."""
        samples, signal = self._format.samples, signal.astype(np.float32)
        total = np.zeros((self._groups[0].spectra.shape[1], samples), np.float32)
        for group in self._groups:
            channels, start = group.convolved(signal), group.start - group.lead
            kept = channels[:, max(0, -start) : samples - start]
            total[:, max(0, start) :][:, : kept.shape[1]] += kept
        total *= level_scale(total[-self._format.channels], level)
        return total


class _Group:
    """Neighbouring points of a path, with the band limit G in their spectra.

    Attributes:
        start: the sample of the signal at which the windows begin.
        windows: (point, sample).
        lead: how many samples of a result come before ``start``.
        spectra: complex64 (point, channel, bin).
    """

    def __init__(
        self, start: int, windows: FloatArray, responses: Sequence[Response], format: Format
    ) -> None:
        self.start, self.windows = start, windows
        ringing = int(HIGH_PASS_RINGING * format.sample_rate)
        self.lead = ringing + responses[0].lead + FADE_RINGING
        length = fft_size(max(response.length for response in responses) + 2 * FADE_RINGING)
        # A response has died away by its end, so the high-pass needs no room to ring after it.
        self._size = fft_size(ringing + windows.shape[1] + max(length, 2 * ringing))
        spectra = []
        for response in responses:
            taps = scipy.fft.irfft(response.spectra(length) * fade(length)).astype(np.float32)
            spectra.append(scipy.fft.rfft(np.pad(taps, [(0, 0), (ringing, 0)]), self._size))
        self.spectra = np.stack(spectra) * high_pass(self._size, format.sample_rate)

    def convolved(self, signal: FloatArray) -> FloatArray:
        """The group's pieces of ``signal`` through their responses, summed as (channel, sample)."""
        pieces = self.windows * signal[self.start : self.start + self.windows.shape[1]]
        drives = scipy.fft.rfft(pieces, self._size)
        total = self.spectra[0] * drives[0]
        for spectra, drive in zip(self.spectra[1:], drives[1:], strict=True):
            # One channel at a time stays in the processor's cache.
            for channel, spectrum in zip(total, spectra, strict=True):
                channel += spectrum * drive
        return scipy.fft.irfft(total, overwrite_x=True)
