"""Rendering a manifest row to a scene. Nothing here is drawn at random."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ambibench.acoustics.array import Array
from ambibench.acoustics.conventions import FloatArray
from ambibench.corpora.audio import read_responses
from ambibench.rendering.convolution import Emitter, Response, mix
from ambibench.rendering.images import Shoebox
from ambibench.rendering.recorded import RecordedResponse
from ambibench.rendering.room import ShoeboxResponse
from ambibench.scenes.devices import nominal_array, receiver_of, reference_of
from ambibench.scenes.rows import Row
from ambibench.scenes.scene import Scene
from ambibench.scenes.signals import source_signal


class Acoustics(NamedTuple):
    """All of a scene that does not depend on its sounds, their levels, gain errors or noise.

    Attributes:
        responses: for each source, the response from each point that it passes.
        array: as the encoder is told of it.
    """

    responses: Sequence[Sequence[Response]]
    array: Array


def acoustics_of(row: Row, paths: Mapping[str, Path]) -> Acoustics:
    """A row's acoustics. A simulated response is computed only when its spectra are asked for."""
    return Acoustics(_responses(row, paths), nominal_array(row, paths))


def render_scene(row: Row, paths: Mapping[str, Path]) -> Scene:
    """Steps 1 to 5 of the protocol. ``paths`` gives the file of each item in `Row.files`."""
    return mix_scene(row, paths, acoustics_of(row, paths))


def mix_scene(row: Row, paths: Mapping[str, Path], acoustics: Acoustics) -> Scene:
    """`render_scene` for a row whose ``acoustics`` are at hand."""
    format, flaws = row.signal_format, row.imperfections
    emitters = [
        Emitter(source_signal(source, paths, format), 10 ** (source.level_db / 20), responses)
        for source, responses in zip(row.sources, acoustics.responses, strict=True)
    ]
    channels = mix(emitters, format)
    mics = channels[: -format.channels]
    if flaws:
        mics *= _amplitudes(flaws.gains_db)
    channels /= np.float32(np.sqrt(np.mean(mics**2, dtype=np.float64)))
    if flaws:
        rng = np.random.RandomState(flaws.seed)
        for mic in mics:
            mic += 10 ** (flaws.noise_db / 20) * rng.standard_normal(len(mic))
    return Scene(
        id=row.id,
        mixture=mics[row.kept],
        target=channels[-format.channels :].copy(),
        array=acoustics.array,
        manifest=row.model_dump(exclude_none=True),
    )


def _responses(row: Row, paths: Mapping[str, Path]) -> Sequence[Sequence[Response]]:
    array, rate = row.array, row.signal_format.sample_rate
    if row.room is None:
        mics, filters = len(array.positions), reference_of(row)
        trim = _amplitudes(array.trim_db or [0.0])
        files = [paths[source.response] for source in row.sources if source.response]
        return [[RecordedResponse(trim * read_responses(f, rate)[:mics], filters)] for f in files]
    room, centre = Shoebox(row.room.size, row.room.rt60), np.array(array.centre)
    receiver = receiver_of(row, paths)
    return [
        [ShoeboxResponse(room, np.array(point), centre, receiver, rate) for point in source.points]
        for source in row.sources
    ]


def _amplitudes(decibels: Sequence[float]) -> FloatArray:
    return 10 ** (np.array(decibels)[:, None] / 20)
