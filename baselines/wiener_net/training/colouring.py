"""Random spectra, for sources and for microphones."""

import numpy as np
import scipy.fft

from ambibench.acoustics.conventions import FloatArray

Generator = np.random.Generator


def log_uniform(low: float, high: float, rng: Generator) -> float:
    """A number between the bounds, whose logarithm is uniform."""
    return float(low * (high / low) ** rng.random())


def ripple(hertz: FloatArray, spread: float, rng: Generator) -> FloatArray:
    """A curve over ``hertz`` through one random value an octave, of deviation ``spread``."""
    knots = np.arange(3, 16)
    return np.interp(_octaves(hertz), knots, rng.normal(0, spread, len(knots)))


def filtered(signals: FloatArray, response: np.ndarray) -> FloatArray:
    """Filter ``signals`` (..., sample) circularly, by a ``response`` at the bins of their FFT."""
    spectra = scipy.fft.rfft(signals) * response.astype(np.complex64)
    return scipy.fft.irfft(spectra, signals.shape[-1])


def coloured(signals: FloatArray, sample_rate: int, rng: Generator) -> FloatArray:
    """As if the source had a tilted, uneven spectrum, at times a rumble or a few sharp tones."""
    hertz = scipy.fft.rfftfreq(signals.shape[-1], 1 / sample_rate)
    decibels = rng.uniform(-6, 2) * _octaves(hertz) + ripple(hertz, 6, rng)
    gains = 10 ** (decibels / 20)
    if rng.random() < 0.25:
        gains /= 1 + (hertz / log_uniform(30, 240, rng)) ** 2
    if rng.random() < 0.35:
        for _ in range(rng.integers(1, 6)):
            detuning = (hertz - log_uniform(100, 5000, rng)) / rng.uniform(2, 30)
            gains *= 1 + rng.uniform(5, 40) / (1 + detuning**2)
    return filtered(signals, gains / gains.max())


def _octaves(hertz: FloatArray) -> FloatArray:
    return np.log2(hertz + 10)
