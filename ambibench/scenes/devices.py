"""A row's array in its two roles: the receiver that hears the room, and what encoders are told."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ambibench.acoustics.array import Array, with_microphones
from ambibench.acoustics.capsules import checked_capsules
from ambibench.acoustics.conventions import ATF_DISTANCE, FloatArray
from ambibench.acoustics.format import Format
from ambibench.rendering.receivers import Receiver, receiver_class
from ambibench.rendering.recorded import reference_filters, reference_matrices
from ambibench.scenes.rows import Placement, Row, SofaFile

if TYPE_CHECKING:
    from ambibench.arrays.measured import MeasuredDevice

_PROBED_FREQUENCIES = 8


def receiver_of(row: Row, paths: Mapping[str, Path]) -> Receiver:
    """The array as it really is, with any errors of position."""
    format, positions = row.signal_format, np.array(row.real_positions)
    if sofa := row.array.sofa:
        device, receivers = measured_device(sofa, paths[sofa.file])
        return device.receiver(receivers, format)
    aims, omni = _capsules(row.array)
    capsules = {} if aims is None else {"aims": aims, "omni": omni}
    return receiver_class(row.array.baffle)(positions, format, **capsules)


def nominal_array(row: Row, paths: Mapping[str, Path]) -> Array:
    """The array as the encoder is told of it, less the removed microphones."""
    array, format = row.array, row.signal_format
    if sofa := array.sofa:
        device, receivers = measured_device(sofa, paths[sofa.file])
        whole = replace(device.array(receivers, format), positions=np.array(array.positions))
        return with_microphones(whole, row.kept)
    aims, omni = _capsules(array)
    whole = Array.from_geometry(
        array.positions,
        array.baffle,
        distance=np.inf if array.plane_wave_atf else ATF_DISTANCE,
        sample_rate=format.sample_rate,
        order=format.order,
        directions=format.directions,
        aims=aims,
        omni=1.0 if omni is None else omni,
    )
    return with_microphones(whole, row.kept)


def measured_device(sofa: SofaFile, path: Path) -> tuple["MeasuredDevice", list[int]]:
    """The device in the SOFA file at ``path``, and the indices of the row's receivers."""
    from ambibench.arrays.measured import load_measured

    device = load_measured(path, repair=bool(sofa.repair), delay=sofa.delay, gain_db=sofa.gain_db)
    return device, sofa.receivers or list(range(len(device.positions)))


def reference_of(row: Row) -> FloatArray:
    """The filters that make the target of a measured room from all its microphones."""
    return _reference(_whole_array(row), row.signal_format)


def reference_powers(row: Row) -> FloatArray:
    """The power gain (channel,) of `reference_of` for noise, within the row's band."""
    return _reference_powers(_whole_array(row), row.signal_format)


def _whole_array(row: Row) -> str:
    """All that a measured room's reference depends on, as a key for the caches."""
    return row.array.model_dump_json(include={"baffle", "positions", "capsules"})


@lru_cache(maxsize=1)
def _reference_powers(whole_array: str, format: Format) -> FloatArray:
    array, band = Placement.model_validate_json(whole_array), format.band
    assert band is not None
    positions, (aims, omni) = np.array(array.positions), _capsules(array)
    frequencies = np.linspace(*band, _PROBED_FREQUENCIES)
    matrices = reference_matrices(positions, array.baffle, aims, omni, format.order, frequencies)
    return (np.abs(matrices) ** 2).sum((0, 2))


@lru_cache(maxsize=1)
def _reference(whole_array: str, format: Format) -> FloatArray:
    array = Placement.model_validate_json(whole_array)
    aims, omni = _capsules(array)
    return reference_filters(np.array(array.positions), array.baffle, aims, omni, format)


def _capsules(array: Placement) -> tuple[FloatArray, FloatArray] | tuple[None, None]:
    if not array.capsules:
        return None, None
    aims, omni = zip(*((capsule.aim, capsule.omni) for capsule in array.capsules), strict=True)
    return checked_capsules(np.array(array.positions), array.baffle, aims, omni)
