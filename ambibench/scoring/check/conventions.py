"""Naming the convention behind a mix of Ambisonic channels, with the steps to ACN/SN3D."""

import math
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ambibench.acoustics.conventions import FOA_CHANNELS, ComplexArray, FloatArray
from ambibench.acoustics.harmonics import (
    FUMA_CHANNELS,
    FUMA_MAX_ORDER,
    channel_degrees,
    from_sn3d,
    scale_over_sn3d,
    steering,
)

Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

_PURE = 0.8
"""A channel is pure if its own harmonic makes up this share of its amplitude."""
_LEAST_ATTAINABLE_GAIN = 0.3
_SILENT = 1e-3
_FAIR_GAINS = (0.5, 1.6)
_TOO_STRONG = 1.35
_SCALE_TOLERANCE = 0.12
"""A scale is beyond doubt if each first-order channel lies within this share of its gain."""
_COMPLEX_FAULT = (
    "The harmonics are complex. Convert them to real ones before any inverse STFT, and before you "
    "take the real part, which loses Y."
)
_FLIPPED_AXES = {
    **{axis: f"the {axis} axis is flipped (x is front, y left and z up)" for axis in "xyz"},
    "xy": "the x and y axes are flipped, as by the Condon–Shortley sign",
    "xz": "the x and z axes are flipped (x is front, y left and z up)",
    "yz": "the y and z axes are flipped (x is front, y left and z up)",
    "xyz": "all axes are flipped, as by directions of travel. First look for a conjugate too many "
    "or too few in the ATFs or the filters, which signs would only hide. If there is none",
}
_SCALE_FAULTS = {
    "n3d": "The scale is N3D's: divide order n by √(2n + 1).",
    "orthonormal": "The harmonics are orthonormal: multiply order n by √(4π / (2n + 1)).",
    "fuma": "It has FuMa scaling, in which W is too weak by √2.",
}


@dataclass(frozen=True)
class Reading:
    """What a mix of the true channels says of the convention. Its masks are in ACN order.

    Attributes:
        is_complex: whether the harmonics are complex.
        rows: the output's channel that holds each harmonic.
        good: the harmonics that the output holds alone in one channel, with any sign and gain.
        lost: the harmonics that the array can deliver, but that the output does not hold so.
        gains: the real gain of each harmonic.
        attainable: the gain that plain LS has for each harmonic.
        scale: the name of the normalisation.
        level: the factor that is left over in all channels.
    """

    is_complex: bool
    rows: Indices
    good: Mask
    lost: Mask
    gains: FloatArray
    attainable: FloatArray
    scale: str
    level: float

    @property
    def order(self) -> int:
        return math.isqrt(len(self.rows)) - 1

    @property
    def moved(self) -> Mask:
        """The harmonics that are not in their ACN channel."""
        return self.rows != np.arange(len(self.rows))

    @property
    def is_fuma_order(self) -> bool:
        return np.array_equal(self.rows, _fuma_rows(len(self.rows)))

    @property
    def negative(self) -> Mask:
        """The good harmonics that have the wrong sign."""
        return self.good & (self.gains < 0)


class Fault(NamedTuple):
    """A sentence on one way in which an output is not ACN/SN3D.

    ``is_clear`` says whether it is another convention beyond doubt. A weak, strong or missing
    channel is no convention, and neither is the level of the whole.
    """

    text: str
    is_clear: bool = False


def read_mix(mix: ComplexArray, attainable: ComplexArray) -> Reading:
    """Read a mix as a basis, an order of channels, a scale and signs.

    Args:
        mix: how much of each true channel (column) each output channel (row) holds.
        attainable: the same for plain LS. Channels that it cannot recover are not judged.
    """
    as_real = from_sn3d("complex-sn3d", math.isqrt(len(mix)) - 1).conj().T @ mix
    if _match(as_real) > 1.1 * _match(mix):
        # A wrong mix of real harmonics may match better too, but then some stay mixed.
        reading = _read_real_mix(as_real, attainable, is_complex=True)
        if not reading.lost.any():
            return reading
    return _read_real_mix(mix, attainable, is_complex=False)


def _read_real_mix(mix: ComplexArray, attainable: ComplexArray, is_complex: bool) -> Reading:
    """Read a mix of real harmonics. ``is_complex`` says that it was converted from complex ones."""
    order, attainable_gains = math.isqrt(len(mix)) - 1, attainable.diagonal().real
    judged = (_purity(attainable) > _PURE) & (attainable_gains > _LEAST_ATTAINABLE_GAIN)
    rows = _rows_in_acn_order(mix, judged)
    gains = mix[rows].diagonal().real
    good = judged & (_purity(mix[rows]) > _PURE * _purity(attainable)) & (np.abs(gains) > _SILENT)
    lost = judged & ~good
    if is_complex:  # Taking the real part loses the negative degrees.
        lost &= channel_degrees(order) >= 0
    is_fuma_order = np.array_equal(rows, _fuma_rows(len(rows)))
    scale, level = _scale(np.abs(gains), attainable_gains, good, order, is_fuma_order)
    return Reading(is_complex, rows, good, lost, gains, attainable_gains, scale, level)


def explains_the_output(reading: Reading) -> bool:
    """Whether W and most of the first order are single harmonics, as no poor output has them."""
    first = slice(1, 4)
    return bool(reading.good[0] and reading.good[first].sum() > reading.lost[first].sum())


def faults_of(reading: Reading) -> tuple[list[Fault], list[str]]:
    """Every fault, and the Python statements that mend them all."""
    faults = [Fault(_COMPLEX_FAULT, is_clear=True)] if reading.is_complex else []
    if reading.lost.any():
        verb = "are silent or follow" if reading.lost.sum() > 1 else "is silent or follows"
        text = (
            f"{_names(reading.lost)} {verb} no single harmonic. Look for a missing or extra "
            "conjugate (a delay is exp(-j2πfτ)), turned axes, or elevation taken for colatitude."
        )
        faults.append(Fault(text))
    if reading.moved.any():
        held = ", ".join(_name(channel) for channel in np.argsort(reading.rows))
        order = "FuMa order (W, X, Y, Z)" if reading.is_fuma_order else f"the order {held}"
        is_clear = reading.is_fuma_order or bool(reading.good[reading.moved].all())
        faults.append(
            Fault(f"The channels are in {order}, not in ACN order (W, Y, Z, X).", is_clear)
        )
    if reading.scale != "sn3d":
        faults.append(Fault(_SCALE_FAULTS[reading.scale], _has_exact_scale(reading)))
    conversion = _conversion(reading)
    code = [] if conversion == "output" else [f"output = {conversion}"]

    if reading.negative.any():
        cause, negated = _flip(reading)
        faults.append(Fault(f"{cause}: negate {_names(negated)}.", is_clear=True))
        code.append(f"output[{np.flatnonzero(negated).tolist()}] *= -1")

    level = reading.level
    excess = np.abs(reading.gains) / scale_over_sn3d(reading.scale, reading.order) / max(level, 1)
    if not _FAIR_GAINS[0] < level < _FAIR_GAINS[1]:
        text = f"The level is off by a factor of {level:.3g}. W must equal the pressure."
        faults.append(Fault(text))
        code.append(f"output /= {level:.3g}")
        excess = excess / min(level, 1)
    for channel in np.flatnonzero(reading.good & (excess > _TOO_STRONG)).tolist():
        faults.append(Fault(f"{_name(channel)} is {excess[channel]:.2f} times too strong."))
        code.append(f"output[{channel}] /= {excess[channel]:.2f}")
    return faults, code


def _conversion(reading: Reading) -> str:
    """The Python expression that gives ``output`` our basis, order of channels and scale."""
    rows, scale = reading.rows, reading.scale
    if scale == "fuma":  # `convert` takes that scale only in FuMa's order.
        rows = rows[list(FUMA_CHANNELS[: len(rows)])]
    output = "output" if (rows == np.arange(len(rows))).all() else f"output[{rows.tolist()}]"
    if reading.is_complex:
        return f"dsp.convert({output}, 'complex-{scale.replace('fuma', 'sn3d')}')"
    return output if scale == "sn3d" else f"dsp.convert({output}, '{scale}')"


def _has_exact_scale(reading: Reading) -> bool:
    """Whether each first-order channel has the scale's gain over W, alone or beside plain LS's."""
    first = np.flatnonzero(reading.good[1:4]) + 1
    unscaled = np.abs(reading.gains) / scale_over_sn3d(reading.scale, reading.order)
    relative = unscaled / np.maximum(reading.attainable, _LEAST_ATTAINABLE_GAIN)
    return any(
        np.allclose(gains[first] / gains[0], 1, atol=_SCALE_TOLERANCE)
        for gains in (unscaled, relative)
    )


def _purity(gains: ComplexArray) -> FloatArray:
    return np.abs(gains.diagonal().real) / (np.linalg.norm(gains, axis=1) + 1e-30)


def _match(gains: ComplexArray) -> float:
    """The energy of each harmonic but W, with a real gain, in the channel that holds it best."""
    return float((gains.real[:, 1:] ** 2).max(axis=0).sum())


def _fuma_rows(channels: int) -> Indices:
    return np.argsort(FUMA_CHANNELS[:channels])


def _rows_in_acn_order(gains: ComplexArray, judged: Mask) -> Indices:
    """A known order if it agrees on all the channels that can be told.

    Otherwise it is the assignment that explains most (Kuhn, 1955).
    """
    strengths = np.abs(gains.real.T)
    rows = strengths.argmax(axis=1)
    told = judged & (_purity(gains[rows]) > _PURE**2)
    for known in (np.arange(len(rows)), _fuma_rows(len(rows))):
        if len(known) == len(rows) and (known == rows)[told].all():
            return known
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(strengths, maximize=True)[1]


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


def _flip(reading: Reading) -> tuple[str, Mask]:
    """The fewest flips of the axes and of the polarity that give the output's signs.

    Returns:
        Their likely cause in words, and all the channels that they negate.
    """
    direction = np.array([2, 3, 6]) / 7  # No harmonic up to order 7 is zero here.
    harmonics = steering(direction, reading.order)
    for flips in sorted(product((1, -1), repeat=4), key=lambda flips: flips.count(-1)):
        negated = flips[3] * steering(direction * flips[:3], reading.order) * harmonics < 0
        if (negated == reading.negative)[reading.good].all():
            axes = "".join(axis for axis, flip in zip("xyz", flips, strict=False) if flip < 0)
            causes = ["the polarity is inverted"] if flips[3] < 0 else []
            text = ", and ".join([*causes, _FLIPPED_AXES[axes]] if axes else causes)
            return text[0].upper() + text[1:], negated
    return "Some signs are wrong", reading.negative


def _name(channel: int) -> str:
    return FOA_CHANNELS[channel] if channel < len(FOA_CHANNELS) else f"ACN {channel}"


def _names(channels: Mask) -> str:
    numbers = np.flatnonzero(channels).tolist()
    letters = [FOA_CHANNELS[number] for number in numbers if number < len(FOA_CHANNELS)]
    others = ", ".join(map(str, numbers[len(letters) :]))
    return ", ".join([*letters, f"ACN {others}"] if others else letters)
