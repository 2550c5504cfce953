"""Passing many signals through a matrix of filters."""

import numpy as np
import scipy.fft

from ambibench.acoustics.conventions import FloatArray
from ambibench.rendering.convolution import fft_size


def filtered(filters: FloatArray, signals: FloatArray) -> FloatArray:
    """The full convolution, summed over the inputs, by overlap-add.

    Args:
        filters: (output, input, tap).
        signals: (input, sample).

    Returns:
        float32 (output, sample + tap).
    """
    taps, samples = filters.shape[-1], signals.shape[-1]
    size = fft_size(2 * taps)
    step, matrices = size - taps, scipy.fft.rfft(filters.astype(np.float32), size)
    outputs = np.zeros((len(filters), samples + size), np.float32)
    for start in range(0, samples, step):
        spectra = scipy.fft.rfft(signals[:, start : start + step].astype(np.float32), size)
        outputs[:, start : start + size] += scipy.fft.irfft(
            np.einsum("oif,if->of", matrices, spectra), size
        )
    return outputs[:, : samples + taps]
