"""Comparing an FOA estimate with its target."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from ambibench.acoustics.conventions import ComplexArray, FloatArray, bin_frequencies
from ambibench.acoustics.stft import istft_of_lowest, stft
from ambibench.errors import AmbibenchError
from ambibench.scoring.binaural import binaural_spectra

_FIRST_BIN_ABOVE_200 = 4
_SI_SDR_RANGE = (-30.0, 60.0)
_TINY = np.finfo(np.float64).tiny


def evaluate(estimate: ArrayLike, target: ArrayLike) -> dict[str, float]:
    """All nine metrics of one scene, by name."""
    return evaluate_with_spectrum(estimate, target)[0]


def si_sdr(estimate: ArrayLike, target: ArrayLike) -> float:
    """The ranking metric alone: SI-SDR in dB, averaged over the four channels."""
    return _si_sdr(*map(_centred, _validated(estimate, target)))


def evaluate_with_spectrum(
    estimate: ArrayLike, target: ArrayLike
) -> tuple[dict[str, float], FloatArray]:
    """The metrics, and the MSE of each bin."""
    estimate, target = _validated(estimate, target)
    ours, theirs = (np.ascontiguousarray(stft(signal)) for signal in (estimate, target))
    our_power, their_power = _inner(ours, ours).real, _inner(theirs, theirs).real
    difference = ours - theirs
    spectrum = _inner(difference, difference).real.mean(0) / ours.shape[-1]
    ild_error, ic_error = _binaural_errors(ours, theirs)
    centred = _centred(estimate), _centred(target)
    high = _above_200(estimate, ours), _above_200(target, theirs)
    scores = {
        "si_sdr": _si_sdr(*centred),
        "mse": spectrum.mean(),
        "coherence": _ratio(np.abs(_inner(ours, theirs)) ** 2, our_power * their_power).mean(),
        "ild_error": ild_error,
        "ic_error": ic_error,
        "si_sdr_joint": _si_sdr(*(signal.reshape(1, -1) for signal in centred)),
        "si_sdr_above_200": _si_sdr(*high),
        "direction_error": _direction_error(ours, theirs),
        "magnitude_error": _magnitude_error(our_power, their_power),
    }
    return {name: float(value) for name, value in scores.items()}, spectrum


def _validated(estimate: ArrayLike, target: ArrayLike) -> tuple[FloatArray, FloatArray]:
    ours, theirs = np.asarray(estimate), np.asarray(target)
    for name, signal in (("estimate", ours), ("target", theirs)):
        if signal.ndim != 2 or len(signal) != 4 or not signal.size or np.iscomplexobj(signal):
            raise AmbibenchError(
                f"The {name} must be real samples of shape (4, N), not {signal.dtype} of shape "
                f"{signal.shape}."
            )
        if not np.isfinite(signal).all():
            raise AmbibenchError(f"The {name} holds NaN or infinite samples.")
    if ours.shape != theirs.shape:
        raise AmbibenchError(f"The estimate has shape {ours.shape}, the target {theirs.shape}.")
    return ours.astype(np.float64), theirs.astype(np.float64)


def _inner(first: ComplexArray, second: ComplexArray) -> ComplexArray:
    return np.vecdot(second, first)


def _ratio(numerator: FloatArray, denominator: FloatArray) -> FloatArray:
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator > 0)


def _centred(signal: FloatArray) -> FloatArray:
    return signal - signal.mean(axis=-1, keepdims=True)


def _si_sdr(estimate: FloatArray, target: FloatArray) -> float:
    explained = _ratio(np.vecdot(estimate, target), np.vecdot(target, target))[:, None] * target
    signal, noise = np.vecdot(explained, explained), ((estimate - explained) ** 2).sum(-1)
    decibels = 10 * (np.log10(signal + _TINY) - np.log10(noise + _TINY))
    return float(np.where(signal > 0, decibels, -np.inf).clip(*_SI_SDR_RANGE).mean())


def _above_200(signal: FloatArray, spectra: ComplexArray) -> FloatArray:
    return _centred(signal - istft_of_lowest(spectra[:, :_FIRST_BIN_ABOVE_200], signal.shape[1]))


@cache
def _band_weights() -> FloatArray:
    """Gammatone-like weights (bin, band) of 32 bands, evenly spaced in ERB number."""
    low, high = np.log10(1 + 0.00437 * np.array([100, 7500]))
    centres = (10 ** np.linspace(low, high, 32) - 1) / 0.00437
    widths = 1.019 * 24.7 * (1 + 0.00437 * centres)
    return (1 + ((bin_frequencies()[:, None] - centres) / widths) ** 2) ** -4.0


def _band_powers(ours: FloatArray, theirs: FloatArray) -> list[FloatArray]:
    """Band powers (channel, band) of both, with a floor set by the target's total in each band."""
    bands = [power @ _band_weights() for power in (ours, theirs)]
    floor = 1e-12 * bands[1].sum(0) + 1e-100
    return [power + floor for power in bands]


def _binaural_errors(ours: ComplexArray, theirs: ComplexArray) -> tuple[float, float]:
    ears = [binaural_spectra(spectra) for spectra in (ours, theirs)]
    powers = _band_powers(*(_inner(pair, pair).real for pair in ears))
    ild = [10 * np.log10(left / right) for left, right in powers]
    ic = [
        np.abs(_inner(*pair) @ _band_weights()) / np.sqrt(left * right)
        for pair, (left, right) in zip(ears, powers, strict=True)
    ]
    return np.abs(ild[0] - ild[1]).mean(), np.abs(ic[0] - ic[1]).mean()


def _magnitude_error(ours: FloatArray, theirs: FloatArray) -> float:
    return float(np.abs(10 * np.log10(np.divide(*_band_powers(ours, theirs)))).mean())


def _direction_error(ours: ComplexArray, theirs: ComplexArray) -> float:
    first, second = (
        (spectra[0, _FIRST_BIN_ABOVE_200:].conj() * spectra[1:, _FIRST_BIN_ABOVE_200:]).real
        for spectra in (ours, theirs)
    )
    weights = np.sqrt((second**2).sum(0))
    cosines = _ratio((first * second).sum(0), np.sqrt((first**2).sum(0)) * weights)
    if not weights.any():
        return 90.0
    return float(np.degrees(np.average(np.arccos(cosines.clip(-1, 1)), weights=weights)))
