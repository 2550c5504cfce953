"""The scenes whose rooms come from files: measured rooms, Ambisonic rooms and recordings."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from ambibench.acoustics.conventions import FloatArray
from ambibench.corpora.room_responses import ResponseFile
from ambibench.corpora.sound_files.reader import SoundReader
from ambibench.corpora.takes import read_around
from ambibench.rendering.ambisonic import AmbisonicResponse
from ambibench.rendering.convolution import HIGH_PASS_RINGING, Response, band_limited
from ambibench.rendering.filtering import filtered
from ambibench.rendering.recorded import RecordedResponse
from ambibench.scenes.plane_waves import filters_from_ambisonics, plane_wave_responses
from ambibench.scenes.references import reference_filters
from ambibench.scenes.rows import Placement, Row


def responses_in_files(row: Row, paths: Mapping[str, Path]) -> Iterator[Response]:
    """The response to each source, in a measured room or an Ambisonic one."""
    format = row.signal_format
    rooms = (
        ResponseFile(paths[source.ambisonic or source.response or ""]).read(
            source.measurement, format.sample_rate
        )
        for source in row.sources
    )
    if row.has_reference:
        filters = reference_filters(row.array, paths, format)
        yield from (RecordedResponse(_microphones(room, row.array), filters) for room in rooms)
        return
    real_array = row.array.model_copy(update={"positions": row.real_positions})
    device = plane_wave_responses(real_array, paths)
    for room in rooms:
        filters = filters_from_ambisonics(device, math.isqrt(len(room)) - 1, format.sample_rate)
        yield AmbisonicResponse.of(room, filters, format.order)


def recorded_channels(row: Row, paths: Mapping[str, Path]) -> FloatArray:
    """A recording's excerpt as float32 (channel, sample): the microphones, then the target."""
    assert row.recording is not None
    format, take = row.signal_format, SoundReader(paths[row.recording.file])
    filters = reference_filters(row.array, paths, format)
    lead = filters.shape[-1] // 2
    # The filters reach beyond the excerpt, so they get what the take holds there.
    margin = lead + int(HIGH_PASS_RINGING * format.sample_rate)
    signals = _microphones(read_around(take, row.recording.offset, format, margin), row.array)
    mics = band_limited(signals, format.sample_rate)
    target = filtered(filters, mics)[:, lead:]
    scene = slice(margin, margin + format.samples)
    return np.vstack([mics[:, scene], target[:, scene]], dtype=np.float32)


def amplitudes(decibels: Sequence[float]) -> FloatArray:
    """Gains in decibels as factors (microphone, 1)."""
    return 10 ** (np.array(decibels)[:, None] / 20)


def _microphones(channels: FloatArray, array: Placement) -> FloatArray:
    """The array's own among a file's ``channels`` (channel, sample), with their trim."""
    return amplitudes(array.trim_db or [0.0]) * channels[array.file_channels]
