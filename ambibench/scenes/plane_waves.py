"""A row's array as its responses to plane waves, whether it is modelled or measured."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ambibench.acoustics.capsules import capsule_gains
from ambibench.acoustics.conventions import ComplexArray, FloatArray
from ambibench.acoustics.responses import array_response
from ambibench.rendering.ambisonic import microphone_filters
from ambibench.scenes.devices import capsules_of, measured_device
from ambibench.scenes.rows import Placement

if TYPE_CHECKING:
    from ambibench.arrays.measured import MeasuredDevice

# A measured device's body may reach beyond its microphones, as a head does.
_LEAST_MEASURED_RADIUS = 0.1


@dataclass(frozen=True)
class ModelledResponses:
    """The `PlaneWaveResponses` of a model. ``geometry`` is a `Placement` as JSON."""

    geometry: str
    mics: int
    radius: float
    seconds: float = 0.012

    def __call__(self, frequencies: FloatArray, directions: FloatArray) -> ComplexArray:
        array = Placement.model_validate_json(self.geometry)
        aims, omni = capsules_of(array)
        gains = 1.0 if aims is None or omni is None else capsule_gains(aims, omni, directions)
        positions = np.array(array.positions)
        return gains * array_response(positions, array.baffle, frequencies, directions, np.inf)


@dataclass(frozen=True)
class MeasuredResponses:
    """The `PlaneWaveResponses` of some ``receivers`` of a SOFA file."""

    device: "MeasuredDevice"
    receivers: tuple[int, ...]
    seconds: float = 0.048

    @property
    def mics(self) -> int:
        return len(self.receivers)

    @property
    def radius(self) -> float:
        return max(_LEAST_MEASURED_RADIUS, radius_of(self.device.positions.tolist()))

    def __call__(self, frequencies: FloatArray, directions: FloatArray) -> ComplexArray:
        return self.device.interpolated(frequencies, directions, self.receivers)


def plane_wave_responses(
    array: Placement, paths: Mapping[str, Path]
) -> ModelledResponses | MeasuredResponses:
    """The responses of all of the array's microphones. ``paths`` has its SOFA file, if any."""
    if sofa := array.sofa:
        device, receivers = measured_device(sofa, paths[sofa.file])
        return MeasuredResponses(device, tuple(receivers))
    geometry = array.model_dump_json(include={"baffle", "positions", "capsules"})
    return ModelledResponses(geometry, len(array.positions), radius_of(array.positions))


def radius_of(positions: Sequence[Sequence[float]]) -> float:
    """The distance of the farthest microphone from the centre, in metres."""
    return max(math.hypot(*position) for position in positions)


def filters_from_ambisonics(
    device: ModelledResponses | MeasuredResponses, order: int, sample_rate: int
) -> FloatArray:
    """`microphone_filters`, which are kept for the next source and the next scene."""
    if isinstance(device, ModelledResponses):
        return _of_whole_array(device, order, sample_rate)
    # Scenes often take other receivers of the same file.
    alone = (MeasuredResponses(device.device, (receiver,)) for receiver in device.receivers)
    return np.concatenate([_of_one_receiver(each, order, sample_rate) for each in alone])


_of_whole_array = lru_cache(maxsize=1)(microphone_filters)
_of_one_receiver = lru_cache(maxsize=64)(microphone_filters)
