"""Rendering a manifest row to a scene. Nothing here is drawn at random."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from ambibench.acoustics.array import Array
from ambibench.acoustics.conventions import FloatArray
from ambibench.rendering.convolution import Emitter, Response, mix
from ambibench.rendering.images import Shoebox
from ambibench.rendering.room import ShoeboxResponse
from ambibench.scenes.devices import nominal_array, receiver_of
from ambibench.scenes.footprint import enough_memory_for
from ambibench.scenes.from_files import amplitudes, recorded_channels, responses_in_files
from ambibench.scenes.rows import Row
from ambibench.scenes.scene import Scene
from ambibench.scenes.signals import source_signal

Noise = Callable[[int, tuple[int, ...]], Iterable[FloatArray]]
"""Makes white noise of unit variance from a seed and a shape (microphone, sample)."""


def render_scene(row: Row, paths: Mapping[str, Path]) -> Scene:
    """Steps 1 to 5 of the protocol. ``paths`` gives the file of each item in `Row.files`."""
    with enough_memory_for(row, paths):
        channels = recorded_channels(row, paths) if row.recording else _mixed(row, paths)
        return captured(row, channels, nominal_array(row, paths), _protocol_noise)


def _mixed(row: Row, paths: Mapping[str, Path]) -> FloatArray:
    format = row.signal_format
    emitters = [
        Emitter(source_signal(source, paths, format), 10 ** (source.level_db / 20), responses)
        for source, responses in zip(row.sources, responses_of(row, paths), strict=True)
    ]
    return mix(emitters, format)


def captured(row: Row, channels: FloatArray, array: Array, noise: Noise) -> Scene:
    """The scene of the ideal ``channels`` from `mix`, which get the row's gain errors and noise."""
    format, flaws = row.signal_format, row.imperfections
    mics = channels[: -format.channels]
    if flaws:
        mics *= amplitudes(flaws.gains_db)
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
        return [[response] for response in responses_in_files(row, paths)]
    room, centre = Shoebox(row.room.size, row.room.rt60), np.array(array.centre)
    receiver = receiver_of(row, paths)
    return [
        [ShoeboxResponse(room, np.array(point), centre, receiver, rate) for point in source.points]
        for source in row.sources
    ]
