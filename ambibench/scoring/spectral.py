"""The metrics and curves that follow from the STFTs of an estimate and its target."""

import math

import numpy as np

from ambibench.acoustics.bands import Bins
from ambibench.acoustics.conventions import ComplexArray, FloatArray
from ambibench.scoring.binaural import decoder
from ambibench.scoring.sdr import ratio

# Floors that keep every logarithm finite. The first two are shares of the target's power.
_BAND_FLOOR = 1e-12
_SPECTRUM_FLOOR = 1e-10
_SILENCE = 1e-100


class SpectralSums:
    """Powers and cross-spectra, summed over frames. An axis ``signal`` is (estimate, target).

    Args:
        bins: the STFT bins that are scored.
        channels: the number of Ambisonic channels.
        sample_rate: in hertz.
        target_power: the target's mean power in one bin of one frame. It sets the floor of
            `spectrum_error`.
    """

    def __init__(self, bins: Bins, channels: int, sample_rate: int, target_power: float) -> None:
        self._weights, count = bins.weights, len(bins.weights)
        self._order = math.isqrt(channels) - 1
        self._decoder = decoder(self._order, sample_rate)[bins.inside]
        self._lowest_power = _SPECTRUM_FLOOR * target_power + _SILENCE
        self._frames = 0
        self._level_errors = 0.0  # In bels, summed over channels, bins and frames.
        self._powers = np.zeros((2, channels, count))  # (signal, channel, bin)
        self._cross = np.zeros((channels, count), complex)
        self._error = np.zeros((channels, count))
        self._ear_powers = np.zeros((2, 2, count))  # (signal, ear, bin)
        self._ear_cross = np.zeros((2, count), complex)  # (signal, bin)

    def add(self, estimate: ComplexArray, target: ComplexArray) -> None:
        """Take in the next frames (channel, scored bin, frame) of both signals."""
        self._frames += target.shape[-1]
        self._cross += np.vecdot(target, estimate)
        self._error += _power(estimate - target)
        for signal, spectra in enumerate((estimate, target)):
            ears = self._decoder @ spectra[: self._decoder.shape[-1]].swapaxes(0, 1)
            self._powers[signal] += _power(spectra)
            self._ear_powers[signal] += _power(ears).T
            self._ear_cross[signal] += np.vecdot(ears[:, 1], ears[:, 0])
        # These steps work in place, since new arrays would take longer than the arithmetic.
        levels = self._floored_powers(estimate)
        levels /= self._floored_powers(target)
        self._level_errors += np.abs(np.log10(levels, out=levels), out=levels).sum()

    def mse_by_bin(self) -> FloatArray:
        """Return the mean squared error (bin,) over channels and frames."""
        return self._error.mean(0) / self._frames

    def coherence(self) -> float:
        """Return the magnitude-squared coherence (Carter, Knapp and Nuttall, 1973)."""
        return self._coherences().mean()

    def magnitude_error(self) -> float:
        """Return the mean absolute error in dB of each channel's power in each auditory band."""
        estimate, target = self._band_powers(self._powers)
        return np.abs(10 * np.log10(estimate / target)).mean()

    def spectrum_error(self) -> float:
        """Return the mean absolute error in dB of the magnitude in each channel, bin and frame."""
        return 10 * self._level_errors / (self._frames * self._error.size)

    def binaural_errors(self) -> tuple[float, float]:
        """The errors of interaural level difference and coherence (Faller and Merimaa, 2004)."""
        left, right = self._band_powers(self._ear_powers).swapaxes(0, 1)
        ild = 10 * np.log10(left / right)
        coherence = np.abs(self._ear_cross @ self._weights) / np.sqrt(left * right)
        return np.abs(ild[0] - ild[1]).mean(), np.abs(coherence[0] - coherence[1]).mean()

    def curves(self) -> FloatArray:
        """Return the relative error, coherence and magnitude error as (order, bin, 3)."""
        floor = _floor(self._powers[1])
        (estimate, target), error = self._powers + floor, self._error + floor
        coherences, level_errors = self._coherences(), np.abs(10 * np.log10(estimate / target))
        by_order = []
        for order in range(self._order + 1):
            channels = slice(order**2, (order + 1) ** 2)
            relative_error = 10 * np.log10(error[channels].sum(0) / target[channels].sum(0))
            by_order.append(
                [relative_error, coherences[channels].mean(0), level_errors[channels].mean(0)]
            )
        return np.array(by_order).swapaxes(1, 2)

    def _coherences(self) -> FloatArray:
        return ratio(np.abs(self._cross) ** 2, self._powers.prod(0))

    def _floored_powers(self, spectra: ComplexArray) -> FloatArray:
        powers = np.square(spectra.real)
        powers += np.square(spectra.imag)
        return np.maximum(powers, self._lowest_power, out=powers)

    def _band_powers(self, powers: FloatArray) -> FloatArray:
        """Powers (signal, channel, band), with a floor set by the target's total in each band."""
        estimate, target = (power @ self._weights for power in powers)
        return np.array([estimate, target]) + _floor(target)


def _power(spectra: ComplexArray) -> FloatArray:
    return np.vecdot(spectra, spectra).real


def _floor(target_powers: FloatArray) -> FloatArray:
    """Return what is added to each power, from the target's powers (channel, band or bin)."""
    return _BAND_FLOOR * target_powers.sum(0) + _SILENCE
