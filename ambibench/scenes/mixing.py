"""Rendering a manifest row to a scene. Nothing here is drawn at random."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from ambibench.acoustics.array import Array
from ambibench.acoustics.conventions import FloatArray
from ambibench.corpora.audio import read_responses
from ambibench.rendering.convolution import Emitter, Response, mix
from ambibench.rendering.images import Shoebox
from ambibench.rendering.recorded import RecordedResponse
from ambibench.rendering.room import ShoeboxResponse
from ambibench.scenes.devices import nominal_array, receiver_of, reference_of
from ambibench.scenes.footprint import enough_memory_for
from ambibench.scenes.rows import Row
from ambibench.scenes.scene import Scene
from ambibench.scenes.signals import source_signal

Noise = Callable[[int, tuple[int, ...]], Iterable[FloatArray]]
"""Makes white noise of unit variance from a seed and a shape (microphone, sample)."""


def render_scene(row: Row, paths: Mapping[str, Path]) -> Scene:
    """Steps 1 to 5 of the protocol. ``paths`` gives the file of each item in `Row.files`."""
    format = row.signal_format
    with enough_memory_for(row, paths):
        emitters = [
            Emitter(source_signal(source, paths, format), 10 ** (source.level_db / 20), responses)
            for source, responses in zip(row.sources, responses_of(row, paths), strict=True)
        ]
        return captured(row, mix(emitters, format), nominal_array(row, paths), _protocol_noise)


def captured(row: Row, channels: FloatArray, array: Array, noise: Noise) -> Scene:
    """The scene of the ideal ``channels`` from `mix`, which get the row's gain errors and noise."""
    format, flaws = row.signal_format, row.imperfections
    mics = channels[: -format.channels]
    if flaws:
        mics *= _amplitudes(flaws.gains_db)
    channels /= np.float32(np.sqrt(np.mean(mics**2, dtype=np.float64)))
    if flaws:
        for mic, samples in zip(mics, noise(flaws.seed, mics.shape), strict=True):
            mic += 10 ** (flaws.noise_db / 20) * samples
    return Scene(
        id=row.id,
        mixture=mics[row.kept],
        target=channels[-format.channels :].copy(),
        array=array,
        manifest=row.model_dump(exclude_none=True),
    )


def _protocol_noise(seed: int, shape: tuple[int, ...]) -> Iterable[FloatArray]:
    rng, (mics, samples) = np.random.RandomState(seed), shape
    return (rng.standard_normal(samples) for _ in range(mics))


def responses_of(row: Row, paths: Mapping[str, Path]) -> Sequence[Sequence[Response]]:
    """For each source, the response from each point that it passes."""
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
