"""Warnings on a take or a room whose channels do not behave as those of its array should."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ambibench.acoustics.conventions import FloatArray, fibonacci_directions
from ambibench.arrays.health import CrossSpectra, find_faults
from ambibench.arrays.reading import Device
from ambibench.corpora.takes import leaving_out
from ambibench.rendering.filtering import filtered
from ambibench.scenes.devices import capsules_of
from ambibench.scenes.from_files import amplitudes
from ambibench.scenes.plane_waves import plane_wave_responses
from ambibench.scenes.rows import Placement

# The order of the channels is tested from this many microphones on, and above this many hertz.
_FEWEST_MICS, _LOWEST_HERTZ = 8, 600
# Where the array's first-order modes should be this much stronger than its weakest ones, they must
# be stronger by at least the second figure. Both are in decibels.
_EXPECTED_CONTRAST_DB, _LEAST_CONTRAST_DB = 15, 6
_DIRECTIONS = 200


def channel_warnings(
    label: str, signals: FloatArray, rate: int, array: Placement, paths: Mapping[str, Path]
) -> dict[str, str]:
    """A warning if a channel is inverted, weak or only noise, or if the channels are shuffled.

    ``signals`` (channel, sample) has all channels of the file that ``label`` names.
    """
    channels, responses = array.file_channels, plane_wave_responses(array, paths)
    spectra = CrossSpectra(len(channels), rate)
    spectra.add(amplitudes(array.trim_db or [0.0]) * signals[channels])
    positions = np.array(array.positions)
    device = Device(positions, array.baffle, np.inf, responses, [], *capsules_of(array))
    if faults := find_faults(spectra, device):
        symptoms = ", and ".join(f"channel {channels[f.mic] + 1} {f.symptom}" for f in faults)
        warning = (
            f"Warning: in {label}, {symptoms}. That spoils the target. Correct a gain with "
            f"array.trim_db. Or {leaving_out([channels[fault.mic] for fault in faults])}."
        )
        return {"faulty channel": warning}
    if _is_shuffled(spectra, device):
        warning = (
            f"Warning: the channels of {label} do not fit the microphones' positions, which spoils "
            "the target. Are they in another order than those of array.file?"
        )
        return {"channel order": warning}
    return {}


def excited(responses: FloatArray, rate: int) -> FloatArray:
    """What the microphones (channel, sample) hear of a second of white noise."""
    noise = np.random.default_rng(0).standard_normal((1, rate))
    return filtered(responses[:, None, :rate], noise)


def _is_shuffled(spectra: CrossSpectra, device: Device) -> bool:
    """At low frequencies, sound excites few of a large array's modes. Shuffling spreads it."""
    if len(device.positions) < _FEWEST_MICS:
        return False
    bins = spectra.frequencies >= _LOWEST_HERTZ
    atf = device.responses(spectra.frequencies[bins], fibonacci_directions(_DIRECTIONS))
    expected, modes = np.linalg.eigh((atf @ atf.conj().mT).real.sum(0))
    observed = np.diag(modes.T @ spectra.sums[bins].sum(0) @ modes)

    def contrast_db(powers: FloatArray) -> float:
        first_order, weakest = powers[-4:-1].mean(), powers[: len(powers) // 2].mean()
        return float(10 * np.log10(max(first_order, 1e-30) / max(weakest, 1e-30)))

    return (
        contrast_db(expected) > _EXPECTED_CONTRAST_DB and contrast_db(observed) < _LEAST_CONTRAST_DB
    )
