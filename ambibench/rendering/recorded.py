"""Impulse responses that were measured in a real room, with the whole array as the reference."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from ambibench.acoustics.capsules import capsule_gains
from ambibench.acoustics.conventions import ComplexArray, FloatArray, fibonacci_directions
from ambibench.acoustics.format import Format
from ambibench.acoustics.least_squares import fitted_matrices
from ambibench.acoustics.responses import array_response

# The protocol defines the reference by these two.
_DIRECTIONS = 384
_REGULARIZATION = 0.04
# Its filters have died away long before half of this, on either side of time zero.
FILTER_SECONDS = 1
_BINS_AT_ONCE = 256


def reference_matrices(
    positions: FloatArray,
    baffle: str,
    aims: FloatArray | None,
    omni: FloatArray | None,
    order: int,
    frequencies: FloatArray,
) -> ComplexArray:
    """Least squares (frequency, channel, microphone) on the array's model for plane waves."""
    directions = fibonacci_directions(_DIRECTIONS)
    gains = 1.0 if aims is None or omni is None else capsule_gains(aims, omni, directions)
    atf = gains * array_response(positions, baffle, frequencies, directions, np.inf)
    return fitted_matrices(atf, directions, order, _REGULARIZATION)


def reference_filters(
    positions: FloatArray,
    baffle: str,
    aims: FloatArray | None,
    omni: FloatArray | None,
    format: Format,
) -> FloatArray:
    """`reference_matrices` as filters (channel, microphone, tap) that are centred in time."""
    taps = 2 * (FILTER_SECONDS * format.sample_rate // 2)
    frequencies = scipy.fft.rfftfreq(taps, 1 / format.sample_rate)
    matrices = np.empty((format.channels, len(positions), len(frequencies)), np.complex64)
    for first in range(0, len(frequencies), _BINS_AT_ONCE):
        bins = slice(first, first + _BINS_AT_ONCE)
        fitted = reference_matrices(positions, baffle, aims, omni, format.order, frequencies[bins])
        matrices[..., bins] = np.moveaxis(fitted, 0, -1)
    return np.roll(scipy.fft.irfft(matrices), taps // 2, axis=-1)


def reference_bytes(mics: int, format: Format) -> tuple[int, int]:
    """About the memory that `reference_filters` takes at its peak, and the size of its result."""
    size = 4 * format.channels * mics * FILTER_SECONDS * format.sample_rate
    # The ATFs of a batch of bins are complex128, with temporary arrays 1.5 times their size.
    return max(3 * size, size + 40 * _BINS_AT_ONCE * mics * _DIRECTIONS), size


@dataclass(frozen=True)
class RecordedResponse:
    """The `Response` made of ``microphones`` (microphone, sample) and `reference_filters`."""

    microphones: FloatArray
    filters: FloatArray

    @property
    def lead(self) -> int:
        return int(self.filters.shape[-1] // 2)

    @property
    def length(self) -> int:
        return int(self.microphones.shape[-1] + self.filters.shape[-1])

    def spectra(self, size: int) -> ComplexArray:
        spectra = scipy.fft.rfft(self.microphones.astype(np.float32), size)
        target = [(scipy.fft.rfft(filters, size) * spectra).sum(0) for filters in self.filters]
        delay = np.exp(-2j * np.pi * scipy.fft.rfftfreq(size) * self.lead)
        return np.vstack([spectra * delay, *target], dtype=np.complex64)
