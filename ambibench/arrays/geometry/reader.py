"""Reading a geometry file of any kind."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.distance import pdist

from ambibench.acoustics.array import MAX_MICS, checked_positions
from ambibench.acoustics.baffles import MEASURED, is_on_one_sphere, size_problem, sphere_radius
from ambibench.acoustics.capsules import PATTERNS
from ambibench.acoustics.conventions import FloatArray
from ambibench.arrays.description import spanned_axes
from ambibench.arrays.device import Device, Reading, modelled_device
from ambibench.arrays.geometry.columns import find_columns, is_channel
from ambibench.arrays.geometry.coordinates import find_capsules, possible_aims, to_positions
from ambibench.arrays.geometry.formats import read_grid
from ambibench.arrays.geometry.grid import Grid
from ambibench.support.errors import AmbibenchError, shorten
from ambibench.support.files import require_file

ASSUMED_OMNIS = (
    "The microphones are taken to be omnis in open air. On a ball, give --baffle rigid. For "
    "directional capsules, as in an A-format microphone, give --pattern."
)
"""The note on a device that has `alternatives`."""

# The origin lies outside an array if it is this far from the microphones' mean, as a share of the
# distance from that mean to the farthest microphone.
_OUTSIDE_SHARE = 0.8
_FARTHEST_ORIGIN_METRES = 0.5


def read_geometry(path: Path, reading: Reading) -> Device:
    """The device that a geometry file describes, modelled in open air or on a rigid sphere."""
    require_file(path)
    try:
        return _device(read_grid(path), reading)
    except AmbibenchError as error:
        is_named = str(error).startswith(f"{path} is")
        raise AmbibenchError(str(error) if is_named else f"{path}: {error}") from None


def outside_origin_note(device: Device) -> str | None:
    """A sentence on an origin outside a modelled array, unless it is the centre of their sphere."""
    positions, mean = device.positions, device.positions.mean(0)
    reach = np.linalg.norm(positions - mean, axis=1).max()
    is_inside = np.linalg.norm(mean) <= _OUTSIDE_SHARE * reach
    if is_inside or device.baffle == MEASURED or is_on_one_sphere(positions):
        return None
    return (
        f"The microphones' mean is {1000 * np.linalg.norm(mean):.0f} mm from the origin, where the "
        "Ambisonic signal is taken. --recentre moves the origin there."
    )


def _device(grid: Grid, reading: Reading) -> Device:
    # A header and a column of labels may still be among the cells.
    _require_few(max(len(grid.rows), len(grid.rows[0])) - 2 if grid.rows else math.inf)
    columns = find_columns(grid, reading.columns, reading.layout)
    _require_few(len(grid.rows))
    positions = to_positions(columns, grid, reading)
    baffle = reading.baffle or grid.baffle or "free"
    if reading.recentre:
        positions = positions - _centre(positions, baffle)
        _require_sensible_sphere(positions)
    elif np.linalg.norm(positions.mean(0)) > max(pdist(positions).max(), _FARTHEST_ORIGIN_METRES):
        raise AmbibenchError(
            f"its microphones are more than {_FARTHEST_ORIGIN_METRES} m from the origin, which is "
            "the limit. Give --recentre."
        )
    positions = checked_positions(positions, baffle)
    aims, omni = find_capsules(columns, grid, reading, positions, baffle)
    unsure_aims = possible_aims(columns, grid, reading, positions) if baffle == "free" else None
    rows, row_numbers = _order_of_channels(grid)
    device = modelled_device(positions, baffle, aims, omni).with_microphones(rows)

    alternatives = []
    may_be_a_ball = not (reading.baffle or grid.baffle) and omni is None
    if may_be_a_ball and is_on_one_sphere(positions) and not size_problem(positions):
        alternatives.append(modelled_device(device.positions, "rigid", None, None))
    if unsure_aims is not None:
        cardioids = np.full(len(rows), PATTERNS["cardioid"])
        alternatives.append(modelled_device(device.positions, "free", unsure_aims[rows], cardioids))
    has_aims = any(role.startswith("aim_") for role in columns)
    if alternatives and (has_aims or len(spanned_axes(positions)) == 3):
        grid.notes.append(ASSUMED_OMNIS)

    if all(map(_has_twins, [device, *alternatives])):
        grid.doubts.append("Two microphones have the same position. Is a row there twice?")
    notes = [*grid.notes, *grid.doubts, outside_origin_note(device)]
    return replace(
        device,
        notes=[text for text in notes if text],
        names=[columns["name"].cells[row] for row in rows] if "name" in columns else None,
        numbers=row_numbers,
        channels=grid.channels,
        alternatives=alternatives,
        doubts=grid.doubts,
    )


def _require_few(mics: float) -> None:
    if mics > MAX_MICS:
        raise AmbibenchError(f"it must have from 2 to {MAX_MICS} microphones.")


def _order_of_channels(grid: Grid) -> tuple[list[int], list[int] | None]:
    """The rows in the order of their channels, and any other numbers that put that in doubt."""
    rows = list(range(len(grid.rows)))
    for name, numbers in grid.numberings.items():
        if is_channel(name):
            if numbers != sorted(numbers):
                grid.notes.append(f"Its rows were sorted by the column {shorten(name)}.")
            return sorted(rows, key=numbers.__getitem__), None
    for numbers in grid.numberings.values():
        if numbers != sorted(numbers):
            grid.notes.append(
                "Its rows' numbers are out of order. If they are channels, name their column "
                "'channel'."
            )
            return rows, numbers
    return rows, None


def _centre(positions: FloatArray, baffle: str) -> FloatArray:
    """The centre of the sphere through the microphones if that is rigid, or else their mean."""
    mean = positions.mean(0)
    if baffle != "rigid":
        return mean
    squares = ((positions - mean) ** 2).sum(1)
    return mean + np.linalg.lstsq(2 * (positions - mean), squares - squares.mean(), rcond=1e-3)[0]


def _require_sensible_sphere(positions: FloatArray) -> None:
    """A sphere goes through any four points, but through nearly flat ones only a huge one does."""
    offset, span = np.linalg.norm(positions.mean(0)), pdist(positions).max()
    if offset > span + 1e-9:
        raise AmbibenchError(
            f"no sensible sphere fits these microphones, which span {1000 * span:.0f} mm. The one "
            f"through them is {2000 * sphere_radius(positions):.0f} mm across. If the device is "
            "not a ball, give --baffle free, or solve its shape with `ambibench body`."
        )


def _has_twins(device: Device) -> bool:
    """Whether two microphones have one position, and also one aim if they are directional."""
    capsules = device.positions
    if device.aims is not None and device.omni is not None:
        capsules = np.hstack([capsules, (1 - device.omni[:, None]) * device.aims])
    return bool((pdist(capsules) < 1e-6).any())
