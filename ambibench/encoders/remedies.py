"""Naming the convention behind a mix of Ambisonic channels, with the steps to ACN/SN3D."""

from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from ambibench.acoustics.conventions import FOA_CHANNELS, ComplexArray, FloatArray
from ambibench.acoustics.conversions import (
    FUMA_CHANNELS,
    FUMA_MAX_ORDER,
    channel_degrees,
    from_sn3d,
    scale_over_sn3d,
)
from ambibench.acoustics.harmonics import steering

Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

_PURE = 0.8
"""A channel is pure if its own harmonic makes up this share of its amplitude."""
_LEAST_ATTAINABLE_GAIN = 0.3
_SILENT = 1e-3
_FAIR_GAINS = (0.5, 1.6)
_TOO_STRONG = 1.35
_SCALE_FAULTS = {
    "n3d": "The scale is N3D's: divide order n by √(2n + 1).",
    "orthonormal": "The harmonics are orthonormal: multiply order n by √(4π / (2n + 1)).",
    "fuma": "It has FuMa scaling, in which W is too weak by √2.",
}


def remedy_for(gains: ComplexArray, attainable: ComplexArray, order: int) -> str | None:
    """Every fault, one a line, and the code that mends them all; None if there is no fault.

    Args:
        gains: how much of each true channel (column) each output channel (row) holds.
        attainable: the same for plain LS. Channels that it cannot recover are not judged.
        order: the Ambisonic order.
    """
    faults, code = [], []
    judged = (_purity(attainable) > _PURE) & (attainable.diagonal().real > _LEAST_ATTAINABLE_GAIN)

    as_real = from_sn3d("complex-sn3d", order).conj().T @ gains
    if is_complex := _match(as_real) > 1.1 * _match(gains):
        gains = as_real
        faults.append(
            "The harmonics are complex. Convert them to real ones before any inverse STFT, and "
            "before you take the real part, which loses Y."
        )

    rows = _rows_in_acn_order(gains, judged)
    gains = gains[rows]
    strengths = np.abs(gains.diagonal().real)
    good = judged & (_purity(gains) > _PURE * _purity(attainable)) & (strengths > _SILENT)
    lost = judged & ~good
    if is_complex:
        lost &= channel_degrees(order) >= 0
    if lost.any():
        verb = "are silent or follow" if lost.sum() > 1 else "is silent or follows"
        faults.append(
            f"{_names(lost)} {verb} no single harmonic. Look for a missing or extra conjugate (a "
            "delay is exp(-j2πfτ)), turned axes, or elevation taken for colatitude."
        )

    is_fuma_order = np.array_equal(rows, _fuma_rows(len(rows)))
    if is_fuma_order:
        faults.append("The channels are in FuMa order (W, X, Y, Z), not in ACN order (W, Y, Z, X).")
    elif (rows != np.arange(len(rows))).any():
        held = ", ".join(_name(channel) for channel in np.argsort(rows))
        faults.append(f"The channels are in the order {held}, not in ACN order (W, Y, Z, X).")
    scale, gain = _scale(strengths, attainable.diagonal().real, good, order, is_fuma_order)
    if scale != "sn3d":
        faults.append(_SCALE_FAULTS[scale])

    if scale == "fuma":  # `convert` takes that scale only in FuMa's order.
        rows = rows[list(FUMA_CHANNELS[: len(rows)])]
    output = "output" if (rows == np.arange(len(rows))).all() else f"output[{rows.tolist()}]"
    if is_complex:
        code.append(f"output = dsp.convert({output}, 'complex-{scale.replace('fuma', 'sn3d')}')")
    elif scale != "sn3d":
        code.append(f"output = dsp.convert({output}, '{scale}')")
    elif output != "output":
        code.append(f"output = {output}")

    if (negative := good & (gains.diagonal().real < 0)).any():
        cause, negative, all_axes = _flip(negative, good, order)
        faults.append(f"{cause}: negate {_names(negative)}.")
        if all_axes:
            faults.append(
                "First look for a conjugate too many or too few, in the ATFs or the filters. If "
                "there is one, mend that instead: signs and a delay would only hide it."
            )
        code.append(f"output[{np.flatnonzero(negative).tolist()}] *= -1")
    excess = strengths / scale_over_sn3d(scale, order) / max(gain, 1)
    if not _FAIR_GAINS[0] < gain < _FAIR_GAINS[1]:
        faults.append(f"The level is off by a factor of {gain:.3g}. W must equal the pressure.")
        code.append(f"output /= {gain:.3g}")
        excess = excess / min(gain, 1)
    for channel in np.flatnonzero(good & (excess > _TOO_STRONG)).tolist():
        faults.append(f"{_name(channel)} is {excess[channel]:.2f} times too strong.")
        code.append(f"output[{channel}] /= {excess[channel]:.2f}")
    if code:
        faults.append(f"In Python: {'; '.join(code)}")
    return "\n".join(faults) or None


def _purity(gains: ComplexArray) -> FloatArray:
    return np.abs(gains.diagonal().real) / (np.linalg.norm(gains, axis=1) + 1e-30)


def _best_rows(gains: ComplexArray) -> Indices:
    """The row that holds each column, by the assignment that explains most (Kuhn, 1955)."""
    return linear_sum_assignment(np.abs(gains.real.T), maximize=True)[1]


def _match(gains: ComplexArray) -> float:
    """The energy that a real gain on each channel explains, apart from W, which is always real."""
    return float((gains[_best_rows(gains)].diagonal().real[1:] ** 2).sum())


def _fuma_rows(channels: int) -> Indices:
    return np.argsort(FUMA_CHANNELS[:channels])


def _rows_in_acn_order(gains: ComplexArray, judged: Mask) -> Indices:
    """A known order if it agrees on all the channels that can be told, or else the best one."""
    rows = _best_rows(gains)
    told = judged & (_purity(gains[rows]) > _PURE**2)
    for known in (np.arange(len(rows)), _fuma_rows(len(rows))):
        if len(known) == len(rows) and (known == rows)[told].all():
            return known
    return rows


def _scale(
    strengths: FloatArray, attainable: FloatArray, good: Mask, order: int, is_fuma_order: bool
) -> tuple[str, float]:
    """The scale's name, and the gain that is left over.

    Regularisation weakens the first order, and so can hide a ratio to W but never feign one. Where
    the ratio is in doubt, the level of W decides, which any array recovers.
    """
    first = np.flatnonzero(good[1:4]) + 1
    if not good[0] or not len(first):
        return "sn3d", 1.0
    relative = strengths / np.maximum(attainable, _LEAST_ATTAINABLE_GAIN)
    pressure = float(min(strengths[0], relative[0], key=lambda gain: abs(np.log(gain))))
    ratio = min(np.median(gains[first]) / gains[0] for gains in (strengths, relative))

    def has_level_of(scale: str) -> bool:
        return bool(0.85 < pressure / scale_over_sn3d(scale, 0)[0] < 1.15)

    # The ratios are √2 = 1.41 for FuMa and √3 = 1.73 for the other two.
    if has_level_of("orthonormal") and ratio > 1.15:
        scale = "orthonormal"
    elif has_level_of("fuma") and (is_fuma_order or 1.2 < ratio < 1.57):
        scale = "fuma"
    elif ratio > 1.57 or (has_level_of("n3d") and ratio > 1.27):
        scale = "n3d"
    else:
        scale = "fuma" if ratio > 1.27 else "sn3d"
    if scale == "fuma" and order > FUMA_MAX_ORDER:
        scale = "sn3d"
    return scale, pressure / scale_over_sn3d(scale, 0)[0]


def _flip(negative: Mask, good: Mask, order: int) -> tuple[str, Mask, bool]:
    """The simplest cause of those signs, the channels it negates, and if it flips all axes."""
    direction = np.array([2, 3, 6]) / 7  # No harmonic up to order 7 is zero here.
    for flips in sorted(product((1, -1), repeat=4), key=lambda flips: flips.count(-1)):
        signs = flips[3] * steering(direction * flips[:3], order) * steering(direction, order)
        if ((signs < 0) == negative)[good].all():
            axes = [axis for axis, flip in zip("xyz", flips, strict=False) if flip < 0]
            return _flip_cause(axes, flips[3] < 0), signs < 0, len(axes) == 3
    return "Some signs are wrong", negative, False


def _flip_cause(axes: list[str], is_inverted: bool) -> str:
    """A sentence on the likely cause of flipped ``axes`` or of an inverted polarity."""
    causes = ["the polarity is inverted"] if is_inverted else []
    if len(axes) == 3:
        causes.append("all axes are flipped, as by a conjugate or by directions of travel")
    elif axes == ["x", "y"]:
        causes.append("the x and y axes are flipped, as by the Condon–Shortley sign")
    elif axes:
        which = f"{axes[0]} axis is" if len(axes) == 1 else f"{' and '.join(axes)} axes are"
        causes.append(f"the {which} flipped (x is front, y left and z up)")
    text = ", and ".join(causes)
    return text[0].upper() + text[1:]


def _name(channel: int) -> str:
    return FOA_CHANNELS[channel] if channel < len(FOA_CHANNELS) else f"ACN {channel}"


def _names(channels: Mask) -> str:
    numbers = np.flatnonzero(channels).tolist()
    letters = [FOA_CHANNELS[number] for number in numbers if number < len(FOA_CHANNELS)]
    others = ", ".join(map(str, numbers[len(letters) :]))
    return ", ".join([*letters, f"ACN {others}"] if others else letters)
