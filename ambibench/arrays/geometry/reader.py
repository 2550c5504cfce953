"""Reading a geometry file of any kind."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.distance import pdist

from ambibench.acoustics.array import MAX_MICS, checked_positions
from ambibench.acoustics.conventions import FloatArray
from ambibench.acoustics.sphere import is_on_one_sphere, sphere_radius
from ambibench.arrays.description import spanned_axes
from ambibench.arrays.geometry.capsules import find_capsules
from ambibench.arrays.geometry.columns import find_columns
from ambibench.arrays.geometry.coordinates import to_positions
from ambibench.arrays.geometry.formats.detection import read_grid
from ambibench.arrays.reading import Device, Reading, modelled_device
from ambibench.errors import AmbibenchError
from ambibench.files import require_file


def read_geometry(path: Path, reading: Reading) -> Device:
    """The device that a geometry file describes, modelled in open air or on a rigid sphere."""
    require_file(path)
    try:
        grid = read_grid(path)
        if not grid.rows or max(len(grid.rows), len(grid.rows[0])) > MAX_MICS + 2:
            raise AmbibenchError(f"it must have from 2 to {MAX_MICS} microphones.")
        columns = find_columns(grid, reading.columns, reading.layout)
        positions = to_positions(columns, grid, reading)
        baffle = reading.baffle or grid.baffle or "free"
        if reading.recentre:
            positions = positions - _centre(positions, baffle)
            grid.notes += _far_centre_warning(positions)
        elif np.linalg.norm(positions.mean(0)) > max(pdist(positions).max(), 0.5):
            raise AmbibenchError("its microphones are far from the origin. Give --recentre.")
        positions = checked_positions(positions, baffle)
        aims, omni = find_capsules(columns, grid, reading, positions, baffle)
    except AmbibenchError as error:
        is_named = str(error).startswith(f"{path} is")
        raise AmbibenchError(str(error) if is_named else f"{path}: {error}") from None
    gradients = None if aims is None or omni is None else (1 - omni[:, None]) * aims
    notes = grid.notes + _remarks(positions, reading.baffle or grid.baffle, gradients)
    names = columns["name"].cells if "name" in columns else None
    return replace(modelled_device(positions, baffle, aims, omni), notes=notes, names=names)


def _centre(positions: FloatArray, baffle: str) -> FloatArray:
    """The centre of the sphere through the microphones if that is rigid, or else their mean."""
    mean = positions.mean(0)
    if baffle != "rigid":
        return mean
    squares = ((positions - mean) ** 2).sum(1)
    return mean + np.linalg.lstsq(2 * (positions - mean), squares - squares.mean(), rcond=1e-3)[0]


def _far_centre_warning(positions: FloatArray) -> list[str]:
    """A sphere goes through any four points, but through nearly flat ones only a huge one does."""
    offset, span = np.linalg.norm(positions.mean(0)), pdist(positions).max()
    if offset <= span:
        return []
    return [
        f"Warning: no sensible sphere fits these microphones, which span {1000 * span:.0f} mm. The "
        f"one through them is {2000 * sphere_radius(positions):.0f} mm across, so the origin moved "
        f"to {1000 * offset:.0f} mm from their mean. If the device is not a ball, give --baffle "
        "free, or a SOFA file of its responses."
    ]


def _remarks(positions: FloatArray, baffle: str | None, gradients: FloatArray | None) -> list[str]:
    """Notes on a geometry that can be used, but may not be what the user meant."""
    notes, offset = [], positions.mean(0)
    if (
        baffle != "rigid"
        and np.linalg.norm(offset) > 0.7 * np.linalg.norm(positions - offset, axis=1).max()
    ):
        notes.append(
            f"The microphones' mean is {1000 * np.linalg.norm(offset):.0f} mm from the origin, "
            "where the FOA is taken. --recentre moves the origin there."
        )
    capsules = positions if gradients is None else np.hstack([positions, gradients])
    if (pdist(capsules) < 1e-6).any():
        notes.append("Two microphones have the same position. Is a row there twice?")
    may_be_a_ball = baffle is None and gradients is None and len(spanned_axes(positions)) == 3
    if may_be_a_ball and is_on_one_sphere(positions):
        notes.append(
            "The microphones are taken to be omnis in open air. On a ball, give --baffle rigid. "
            "For directional capsules, as in an A-format microphone, give --pattern."
        )
    return notes
