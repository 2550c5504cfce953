"""The benchmark's STFT, offline and block by block.

A periodic Hann window of two hops sits in the middle of a frame of four hops. Frame ``t`` is
centred on sample ``t * hop``, so each sample lies under exactly two windows.
"""

from functools import cache

import numpy as np
import scipy.fft

from ambibench.acoustics.conventions import HOP, ComplexArray, FloatArray


@cache
def _windows(hop: int, dtype: np.dtype) -> tuple[FloatArray, FloatArray]:
    analysis = np.sin(np.pi * np.arange(2 * hop) / (2 * hop)) ** 2
    synthesis = analysis / (analysis**2 + np.roll(analysis, hop) ** 2)
    return analysis.astype(dtype), synthesis.astype(dtype)


def analyse_frames(samples: FloatArray, hop: int) -> ComplexArray:
    """Spectra (..., bin, frame) of each whole window in ``samples``, which are not padded."""
    segments = np.lib.stride_tricks.sliding_window_view(samples, 2 * hop, axis=-1)[..., ::hop, :]
    frames = np.zeros((*segments.shape[:-1], 4 * hop), np.result_type(samples, np.float32))
    np.multiply(segments, _windows(hop, frames.dtype)[0], out=frames[..., hop : 3 * hop])
    return scipy.fft.rfft(frames).swapaxes(-1, -2)


def overlap_add(spectra: ComplexArray) -> FloatArray:
    """The inverse of `analyse_frames`. The first and the last hop lack their other window."""
    hop = (spectra.shape[-2] - 1) // 2
    # The FFT is several times as fast on rows that are contiguous.
    by_frame = np.ascontiguousarray(spectra.swapaxes(-1, -2))
    return _overlapped(scipy.fft.irfft(by_frame)[..., hop : 3 * hop])


def _overlapped(frames: FloatArray) -> FloatArray:
    hop = frames.shape[-1] // 2
    frames = frames * _windows(hop, frames.dtype)[1]
    hops = np.zeros((*frames.shape[:-2], frames.shape[-2] + 1, hop), frames.dtype)
    hops[..., :-1, :] = frames[..., :hop]
    hops[..., 1:, :] += frames[..., hop:]
    return hops.reshape(*hops.shape[:-2], -1)


def stft(signal: FloatArray) -> ComplexArray:
    """Spectra (..., 129, frame) of samples (..., N); 40,000 samples give 626 frames."""
    signal = np.asarray(signal)
    padding = [(0, 0)] * (signal.ndim - 1) + [(HOP, HOP + -signal.shape[-1] % HOP)]
    return analyse_frames(np.pad(signal, padding), HOP)


def istft(spectra: ComplexArray, length: int) -> FloatArray:
    """The first ``length`` samples of spectra (..., 129, frame), by weighted overlap-add."""
    return overlap_add(spectra)[..., HOP : HOP + length]


def istft_of_lowest(spectra: ComplexArray, length: int) -> FloatArray:
    """`istft` of spectra that hold only their lowest few bins, by a matrix product."""
    units = np.eye(spectra.shape[-2])
    basis = scipy.fft.irfft(np.vstack([units, 1j * units]), 4 * HOP)[:, HOP : 3 * HOP]
    parts = np.concatenate([spectra.real, spectra.imag], axis=-2)
    return _overlapped(parts.mT @ basis)[..., HOP : HOP + length]
