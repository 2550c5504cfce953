"""Warnings on a take whose channels do not behave as those of its array should."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ambibench.acoustics.format import Format
from ambibench.arrays.health import CrossSpectra, find_faults
from ambibench.arrays.reading import Device
from ambibench.corpora.sound_files.reader import SoundReader
from ambibench.corpora.takes import read_around
from ambibench.scenes.devices import capsules_of
from ambibench.scenes.from_files import amplitudes
from ambibench.scenes.plane_waves import plane_wave_responses
from ambibench.scenes.rows import Placement


def channel_warnings(
    take: SoundReader, offset: int, array: Placement, paths: Mapping[str, Path], format: Format
) -> dict[str, str]:
    """A warning if, in the excerpt at ``offset``, a channel is inverted, weak or only noise."""
    channels = array.file_channels
    signals = amplitudes(array.trim_db or [0.0]) * read_around(take, offset, format, 0)[channels]
    spectra = CrossSpectra(len(channels), format.sample_rate)
    spectra.add(signals)
    responses = plane_wave_responses(array, paths)
    device = Device(
        np.array(array.positions), array.baffle, np.inf, responses, [], *capsules_of(array)
    )
    if not (faults := find_faults(spectra, device)):
        return {}
    symptoms = ", and ".join(f"channel {channels[f.mic] + 1} {f.symptom}" for f in faults)
    return {
        "faulty channel": (
            f"Warning: in {take.path}, {symptoms}. That spoils the target. Correct a gain with "
            "array.trim_db, or list only the sound microphones in array.receivers."
        )
    }
