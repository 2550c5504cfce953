"""Finding the channels of a recording that do not behave as the array's microphones would.

At low frequencies the microphones of a small array hear nearly the same, so a channel that is much
weaker or stronger than the rest, unrelated to them or of the other sign is suspect. But so is a
cardioid that faces away from the source. A suspect is therefore named only if no mixture of waves
through the array's own ATFs explains what it shares with its neighbours.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.optimize

from ambibench.acoustics.conventions import ComplexArray, FloatArray, fibonacci_directions
from ambibench.acoustics.responses import array_response
from ambibench.arrays.reading import Device

_FRAME_SECONDS = 0.064
_LOWEST_KEPT_HZ = 25
# The band of the test starts above most rumble. It ends where neighbouring microphones stop being
# alike in a diffuse field, but between the other two limits.
_LOWEST_HZ, _LEAST_HIGHEST_HZ, _HIGHEST_HZ = 100, 300, 1000
_LEAST_LIKENESS = 0.6
_UNRELATED_BELOW, _RELATED_ABOVE = 0.3, 0.5
_DEAD_DB, _WEAK_DB, _STRONG_DB = -40, -10, 15
# A bin counts half if it is this far below the strongest. A tone, which can have a node at one
# microphone, fills fewer bins than the least that a verdict needs.
_FAINT_DB, _LEAST_BINS = -30, 8
# A bin this far below the whole recording holds only what leaks from other frequencies.
_LEAKAGE_DB = -70
_NEIGHBOURS, _DIRECTIONS = 7, 600
# No channel is scaled up from below this share of the mean power: a null is never exact.
_LEAST_POWER = 0.1
# How far a real capsule's gain in any direction may be from its pattern's, which is 1 on axis.
_PATTERN_ERROR = 0.1
_MOST_MISFIT = 0.2


class Fault(NamedTuple):
    """A microphone's index, and what is wrong as the rest of a sentence about its channel."""

    mic: int
    symptom: str
    remedy: str = ""
    may_be_wind: bool = False


class CrossSpectra:
    """The low-frequency cross-spectra of all pairs of channels, summed over a recording.

    Attributes:
        frame: the samples of one frame. Every block but the last should hold whole frames.
        frequencies: of the low bins, in hertz.
        sums: (bin, channel, channel), the real parts alone.
        all_frequencies: of all bins, in hertz.
        powers: of all channels together at `all_frequencies`, on the same scale as `sums`.
    """

    def __init__(self, channels: int, rate: int) -> None:
        self.frame = scipy.fft.next_fast_len(round(_FRAME_SECONDS * rate), real=True)
        frequencies = self.all_frequencies = np.fft.rfftfreq(self.frame, 1 / rate)
        self._band = (frequencies >= _LOWEST_KEPT_HZ) & (frequencies <= _HIGHEST_HZ)
        self.frequencies, self.powers = frequencies[self._band], np.zeros(len(frequencies))
        self.sums = np.zeros((len(self.frequencies), channels, channels))

    def add(self, block: FloatArray) -> None:
        """Take in the next samples (channel, sample)."""
        whole, rest = np.split(block, [block.shape[1] // self.frame * self.frame], axis=1)
        for frames in (whole.reshape(len(block), -1, self.frame), rest[:, None]):
            if frames.size:
                window = np.sin(np.pi * np.arange(frames.shape[-1]) / frames.shape[-1]) ** 2
                centred = frames - frames.mean(-1, keepdims=True, dtype=np.float64)
                spectra = scipy.fft.rfft(centred * window, self.frame)
                self.sums += _real_gram(spectra[..., self._band].transpose(2, 0, 1))
                self.powers += (spectra.real**2 + spectra.imag**2).sum((0, 1))


def find_faults(spectra: CrossSpectra, device: Device) -> list[Fault]:
    """The faulty channels of a recording from ``device``, in their order."""
    band = spectra.frequencies >= _LOWEST_HZ
    frequencies, sums = spectra.frequencies[band], spectra.sums[band]
    powers = np.einsum("fpp->f", sums)
    if len(device.positions) < 2 or not powers.any():
        return []
    atf = _plausible_atfs(device, frequencies)
    diffuse = _real_gram(atf)
    likeness = np.median(np.abs(_correlations(diffuse)).max(-1), axis=-1)
    is_alike = np.minimum.accumulate(likeness) > _LEAST_LIKENESS
    # Each bin that holds sound gets the same say, however loud it is.
    leakage = 10 ** (_LEAKAGE_DB / 10) * spectra.powers.sum()
    faint = max(10 ** (_FAINT_DB / 10) * powers.max(), leakage)
    weights = (is_alike | (frequencies <= _LEAST_HIGHEST_HZ)) / (powers + faint)
    observed, shares = np.tensordot(weights, sums, 1), weights * powers
    if not shares.any():
        return []
    atf = atf * np.sqrt(shares / np.einsum("fpp->f", diffuse))[:, None, None]
    expected = _real_gram(atf).sum(0)
    suspects = _suspects(observed, expected, is_broadband=shares.sum() >= _LEAST_BINS)
    nearest = np.argsort(-np.abs(_correlations(expected)) - 2 * np.eye(len(expected)))
    return [
        fault
        for fault in suspects
        if _misfit(observed, atf, nearest[fault.mic, : 1 + _NEIGHBOURS]) > _MOST_MISFIT
    ]


def _plausible_atfs(device: Device, frequencies: FloatArray) -> ComplexArray:
    """The device's ATFs; for directional capsules, with somewhat wider and narrower patterns."""
    directions = fibonacci_directions(_DIRECTIONS)
    atf = device.responses(frequencies, directions)
    if device.omni is None:
        return atf
    pressure = array_response(device.positions, "free", frequencies, directions, np.inf)
    errors = (0, -_PATTERN_ERROR, _PATTERN_ERROR)
    return np.concatenate([atf + error * pressure for error in errors], axis=-1)


def _real_gram(rows: ComplexArray) -> FloatArray:
    return (rows @ rows.conj().mT).real


def _correlations(covariance: FloatArray) -> FloatArray:
    """Correlation coefficients (..., channel, channel), with zeros on the diagonal."""
    spreads = np.sqrt(np.einsum("...pp->...p", covariance)) + 1e-100
    correlations = covariance / spreads[..., None] / spreads[..., None, :]
    return correlations * (1 - np.eye(covariance.shape[-1]))


def _suspects(observed: FloatArray, expected: FloatArray, is_broadband: bool) -> list[Fault]:
    """The channels that stand out, given the covariance that a diffuse field would have."""
    levels = 10 * np.log10((observed.diagonal() + 1e-30) / (expected.diagonal() + 1e-30))
    dead = levels < levels.max() + _DEAD_DB
    levels -= np.quantile(levels[~dead], 0.5, method="higher")
    correlations, likeness = _correlations(observed), _correlations(expected)
    related = np.abs(correlations).max(1)
    # The leading eigenvector has one sign for the channels that agree, and the other for the rest.
    signs = np.linalg.eigh(correlations * likeness)[1][:, -1]
    votes = np.sign(signs[related > _RELATED_ABOVE])
    majority = np.sign(votes.sum() + votes[:1].sum() / 2)
    faults = []
    for mic, level in enumerate(levels):
        partners = (np.abs(likeness[mic]) > _LEAST_LIKENESS) & ~dead
        # If a channel's only partner is noise, both look unrelated. The less related one is.
        is_apart = related[mic] < min(_UNRELATED_BELOW, related[partners].max(initial=0))
        if dead[mic]:
            faults.append(Fault(mic, "is dead (silent)"))
        elif not is_broadband:
            continue
        elif is_apart and len(votes):
            symptom = "is unrelated to the others, like noise or another take"
            faults.append(Fault(mic, symptom, may_be_wind=True))
        elif not _WEAK_DB < level < _STRONG_DB:
            how = f"{abs(level):.0f} dB {'weaker' if level < 0 else 'stronger'}"
            symptom = f"is {how} than the others"
            faults.append(Fault(mic, symptom, "Correct its gain", may_be_wind=level > 0))
        elif partners.any() and related[mic] > _RELATED_ABOVE and signs[mic] * majority < 0:
            faults.append(Fault(mic, "is inverted against the others", "Flip its polarity"))
    return faults


def _misfit(observed: FloatArray, atf: ComplexArray, mics: np.ndarray) -> float:
    """What the best mixture of waves and hiss leaves of the covariance of ``mics``, as a norm.

    Each channel is first scaled to a power near 1, so that a weak one counts too.
    """
    powers = observed.diagonal()[mics]
    if not powers.any():
        return np.inf
    scales = (powers + _LEAST_POWER * powers.mean()) ** -0.5
    covariance = observed[np.ix_(mics, mics)] * np.outer(scales, scales)
    waves = _real_gram((atf[:, mics] * scales[:, None]).T).reshape(-1, len(mics) ** 2).T
    hiss = np.diag(scales**2).reshape(-1, 1)
    fields = np.hstack([waves / np.abs(waves).max(), hiss / hiss.max()])
    return float(scipy.optimize.nnls(fields, covariance.ravel())[1])
