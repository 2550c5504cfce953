"""Impulse responses that were measured in a real room, with a target from the array itself."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from ambibench.acoustics.conventions import ComplexArray, FloatArray


@dataclass(frozen=True)
class RecordedResponse:
    """The `Response` made of ``microphones`` (microphone, sample) and a reference's filters."""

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
