"""Stored impulse responses or transfer functions, as functions of frequency."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from ambibench.acoustics.conventions import ComplexArray, FloatArray
from ambibench.errors import AmbibenchError

Receivers = Sequence[int] | slice
ALL = slice(None)

SECONDS_BEFORE, SECONDS_AFTER = 0.016, 0.048
"""How much of a response is kept around the direct sound."""

_FEWEST_FREQUENCIES = 8
# The bulk delay of transfer functions is sought below this frequency, in steps of this many
# seconds, over at most this many.
_DELAY_HERTZ, _DELAY_STEP, _DELAY_RANGE = 4000, 1e-4, 0.2
_DELAY_RESPONSES = 64


@dataclass(frozen=True)
class Responses:
    """Responses that have been advanced by most of their common delay.

    Attributes:
        at: maps frequencies and receivers to responses (frequency, receiver, source). It goes on
            smoothly beyond ``band``, though nothing was measured there.
        band: the lowest and the highest measured frequency, in hertz.
        delay: the seconds by which they were advanced, from the file's time zero.
        span: the first and the last second at which they hold sound, after that advance.
        is_cut: whether the file's responses went on beyond ``span``.
        is_sampled: whether ``band`` ends at half of a sample rate, where a response has no phase.
    """

    at: Callable[[FloatArray, Receivers], ComplexArray]
    band: tuple[float, float]
    delay: float
    span: tuple[float, float]
    is_cut: bool = False
    is_sampled: bool = False

    def time_reversed(self) -> "Responses":
        """The complex conjugates, which are the responses under the other sign of time."""
        return Responses(
            lambda frequencies, receivers: self.at(frequencies, receivers).conj(),
            self.band,
            -self.delay,
            (-self.span[1], -self.span[0]),
        )


def from_impulse_responses(taps: FloatArray, delays: FloatArray, rate: float) -> Responses:
    """The exact spectra of ``taps`` (source, receiver, tap), each late by ``delays`` samples."""
    peaks = np.array([np.abs(source).argmax(-1) for source in taps])
    sounding = taps.any(-1)
    common = float(np.median((peaks + delays)[sounding]))
    earliest, latest = np.percentile(peaks[sounding], [5, 95])
    start, stop = max(0, int(earliest - SECONDS_BEFORE * rate)), int(latest + SECONDS_AFTER * rate)
    kept = np.ascontiguousarray(taps[..., start:stop].transpose(1, 2, 0))
    starts = (start + delays - common).T / rate
    seconds = np.arange(kept.shape[1]) / rate

    def at(frequencies: FloatArray, receivers: Receivers) -> ComplexArray:
        angles = -2 * np.pi * np.outer(frequencies, seconds)
        chosen = np.arange(len(kept))[receivers]
        cosines, sines = np.cos(angles), np.sin(angles)
        spectra = np.stack([cosines @ kept[i] + 1j * (sines @ kept[i]) for i in chosen], axis=1)
        late = starts[chosen] if np.ptp(starts) else starts[:1, :1]
        return spectra * np.exp(-2j * np.pi * frequencies[:, None, None] * late)

    span = float(starts.min()), float(starts.max() + seconds[-1])
    return Responses(
        at, (0, rate / 2), common / rate, span, is_cut=stop < taps.shape[-1], is_sampled=True
    )


def from_transfer_functions(values: ComplexArray, frequencies: FloatArray) -> Responses:
    """A cubic spline through ``values`` (source, receiver, frequency)."""
    known, order = np.unique(frequencies, return_index=True)
    if not len(known) == len(frequencies) == values.shape[-1]:
        raise AmbibenchError(
            f"its data has {values.shape[-1]} frequencies, but N gives {len(known)} different ones."
        )
    known, order = known[known >= 0], order[known >= 0]
    if len(known) < _FEWEST_FREQUENCIES or not 1000 <= known[-1] <= 1e6:
        raise AmbibenchError(
            "N should give eight or more frequencies, in hertz, up to 1 kHz or more."
        )
    values = values[..., order].T
    # A long delay turns the phase too fast to interpolate, so it goes first.
    delay = _bulk_delay(values, known)
    values = values * np.exp(2j * np.pi * known * delay)[:, None, None]
    # Real responses have conjugate values at negative frequencies, which bridges the gap to 0 Hz.
    mirrored = np.flatnonzero(known > 0)[:_FEWEST_FREQUENCIES][::-1]
    knots = np.concatenate([-known[mirrored], known])
    values = np.concatenate([values[mirrored].conj(), values])
    splines = [CubicSpline(knots, receiver) for receiver in values.swapaxes(0, 1)]
    top = float(known[-1])

    def at(frequencies: FloatArray, receivers: Receivers) -> ComplexArray:
        chosen, above = np.arange(len(splines))[receivers], frequencies > top
        # Reflecting about the last point continues both value and slope, and stays bounded.
        folded = np.where(above, np.maximum(2 * top - frequencies, 0), frequencies)
        spectra = np.stack([splines[i](folded) for i in chosen], axis=1)
        spectra[above] = 2 * np.stack([splines[i](top) for i in chosen]) - spectra[above]
        return spectra

    return Responses(at, (float(known[0]), top), delay, (-SECONDS_BEFORE, SECONDS_AFTER))


def _bulk_delay(values: ComplexArray, frequencies: FloatArray) -> float:
    """The second at which the responses (frequency, receiver, source) hold most energy."""
    low = frequencies <= max(_DELAY_HERTZ, frequencies[_FEWEST_FREQUENCIES - 1])
    period = min(1 / float(np.median(np.diff(frequencies[low]))), _DELAY_RANGE)
    lags = np.arange(-period / 4, 3 * period / 4, _DELAY_STEP)
    some = values[low].reshape(low.sum(), -1)[:, :: values[0].size // _DELAY_RESPONSES + 1]
    energy = (np.abs(np.exp(2j * np.pi * np.outer(lags, frequencies[low])) @ some) ** 2).sum(1)
    return float(lags[energy.argmax()])
