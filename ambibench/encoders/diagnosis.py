"""Telling from estimates and their targets whether an encoder keeps the time and the conventions.

The estimates are fitted as a fixed mix of the targets' channels, in a band where small arrays work.
That mix is then read as a basis, an order of channels, a scale and signs.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ambibench.acoustics.conventions import SAMPLE_RATE, ComplexArray, FloatArray
from ambibench.acoustics.format import Format
from ambibench.encoders.findings import Finding
from ambibench.encoders.remedies import remedy_for

_BAND_HZ_PER_ORDER = (300.0, 1200.0)
"""These edges are multiplied by the order. At a radius of 5 cm, the band ends at ka = 1.1 order."""
_HIGHEST_SHARE_OF_RATE = 0.44
_LEAST_CORRELATION = 0.5


def diagnostic_band(form: Format) -> tuple[float, float]:
    """Return the band, in hertz, in which an array of a few centimetres resolves that order."""
    lowest, highest = form.band or (0.0, np.inf)
    low, high = (edge * form.order for edge in _BAND_HZ_PER_ORDER)
    high = min(high, highest, _HIGHEST_SHARE_OF_RATE * form.sample_rate)
    return min(max(low, lowest), max(high / 2, lowest)), max(high, min(2 * lowest, highest))


class Evidence(NamedTuple):
    """A scene's spectra (channel, bin) in the diagnostic band, scaled so that scenes weigh alike.

    ``reference`` is what plain LS makes of the scene, which shows what the array can deliver.
    """

    estimate: ComplexArray
    target: ComplexArray
    reference: ComplexArray

    @classmethod
    def of(
        cls, estimate: NDArray[Any], target: FloatArray, reference: FloatArray, form: Format
    ) -> Self:
        """Take the evidence from one scene's waveforms (channel, sample)."""
        bins = _bins(form)
        # The tilt evens out the fall of speech toward high frequencies.
        spectra = [
            scipy.fft.fft(signal)[:, bins] * bins for signal in (estimate, target, reference)
        ]
        level = np.linalg.norm(spectra[1][0]) or 1.0
        return cls(*(spectrum / level for spectrum in spectra))


def diagnose(scenes: Sequence[Evidence], form: Format) -> list[Finding]:
    """Return the findings on the delay and on the conventions, each with its whole remedy."""
    lag = _lag(scenes, form)
    if lag is None:
        text = (
            "No channel follows the sound pressure: the output is silent, belongs to other scenes, "
            "or is not aligned in time. Return ACN/SN3D signals, starting with W."
        )
        return [Finding("conventions", "FAIL", text)]
    advance = np.exp(2j * np.pi * _bins(form) * lag / form.samples)
    target = np.hstack([scene.target for scene in scenes])
    gains = _fitted_mix(np.hstack([scene.estimate * advance for scene in scenes]), target)
    attainable = _fitted_mix(np.hstack([scene.reference for scene in scenes]), target)
    if remedy := remedy_for(gains, attainable, form.order):
        conventions = Finding("conventions", "FAIL", remedy)
    else:
        conventions = Finding("conventions", "ok", "Order, signs and scale are those of ACN/SN3D.")
    return [_delay_finding(lag, form.sample_rate), conventions]


def _bins(form: Format) -> NDArray[np.intp]:
    low, high = (int(edge * form.seconds) for edge in diagnostic_band(form))
    return np.arange(low, high + 1)


def _lag(scenes: Sequence[Evidence], form: Format) -> int | None:
    """How many samples the estimates are late; None if no channel follows the pressure.

    On a lopsided array even LS has W a sample off in some scenes, so a lag must show against both.
    """
    estimates = np.array([scene.estimate for scene in scenes])
    pressures = np.array([[scene.target[0], scene.reference[0]] for scene in scenes])
    peaks = [_correlation_peak(estimates, pressures[:, guide], form) for guide in range(2)]
    correlation, lag = max(peaks)
    if correlation < _LEAST_CORRELATION:
        return None
    # The band cannot tell apart the neighbouring samples of a high rate.
    least = max(1, form.sample_rate // SAMPLE_RATE)
    return lag if all(abs(each) >= least for _, each in peaks) else 0


def _correlation_peak(
    estimates: ComplexArray, pressure: ComplexArray, form: Format
) -> tuple[float, int]:
    """The highest correlation of any channel (scene, channel, bin) with W, and its lag."""
    cross = np.zeros((form.channels, form.samples), np.complex128)
    cross[:, _bins(form)] = (estimates * pressure[:, None].conj()).sum(axis=0)
    norms = np.linalg.norm(estimates, axis=(0, 2)) * np.linalg.norm(pressure) + 1e-30
    by_lag = (np.abs(scipy.fft.ifft(cross, norm="forward").real) / norms[:, None]).max(axis=0)
    half = form.samples // 2
    return float(by_lag.max()), (int(by_lag.argmax()) + half) % form.samples - half


def _fitted_mix(signals: ComplexArray, target: ComplexArray) -> ComplexArray:
    """How much of each of the target's channels (column) each of the signals (row) holds."""
    covariance = target @ target.conj().T
    return signals @ target.conj().T @ np.linalg.pinv(covariance, 1e-6, hermitian=True)


def _delay_finding(lag: int, sample_rate: int) -> Finding:
    if not lag:
        return Finding("delay", "ok", "The output is aligned with the input.")
    count = f"{abs(lag)} sample{'s' * (abs(lag) > 1)}"
    size = f"{count} {'late' if lag > 0 else 'early'} ({abs(lag) / sample_rate * 1000:.3g} ms)"
    remedy = f"Drop its first {count}" if lag > 0 else f"Put {count} of silence before it"
    return Finding("delay", "FAIL", f"The output is {size}. {remedy}, and keep the length.")
