"""A device's body, from a mesh file or from a few numbers, as a closed surface in metres."""

import logging
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import trimesh

from ambibench.acoustics.conventions import FloatArray
from ambibench.bodies.integrals import Triangles
from ambibench.bodies.repair import repaired
from ambibench.errors import AmbibenchError
from ambibench.files import require_file

_MESH_SUFFIXES = (".stl", ".obj", ".ply")
_PRIMITIVES = {"box": "box:X,Y,Z", "cylinder": "cylinder:RADIUS,HEIGHT"}
_SIZE_RANGE_MM = (1, 3000)
_CYLINDER_SIDES = 128
_UNITS = {"millimetres": 0.001, "centimetres": 0.01, "metres": 1.0, "inches": 0.0254}
_SNAPPED_METRES = 0.001
# A microphone that is this share of the body's size away from it gets a warning.
_FAR_SHARE = 0.15
# Where two units put the microphones equally near, the one that gives a smaller body wins.
_WEIGHT_OF_SIZE = 0.01


class Body(NamedTuple):
    """A closed ``surface`` and its ``microphones`` (microphone, 3), both in metres.

    ``is_on_surface`` has a flag for each microphone. ``notes`` tell the user what was done.
    """

    surface: trimesh.Trimesh
    microphones: FloatArray
    is_on_surface: np.ndarray
    notes: list[str]


def load_body(shape: str, positions: FloatArray) -> Body:
    """The body of a ``shape`` as `ambibench body` takes it, with microphones at ``positions``."""
    if shape.partition(":")[0].lower() in _PRIMITIVES and not Path(shape).is_file():
        surface, notes = _primitive(shape), []
    else:
        path = Path(shape).expanduser()
        surface = _read_mesh(path)
        unit = _fitting_unit(surface, positions)
        size = " × ".join(f"{side:.0f}" for side in 1000 * _UNITS[unit] * surface.extents)
        notes = [f"{path} is taken to be in {unit}, which makes the body {size} mm."]
        try:
            surface, repairs = repaired(surface.apply_scale(_UNITS[unit]))
        except AmbibenchError as error:
            raise AmbibenchError(f"{path} cannot be used: {error}") from None
        notes += repairs
    nearest, distances = nearest_points(surface, positions)
    is_on_surface = distances <= _SNAPPED_METRES * (1 + 1e-6)
    if len(inside := np.flatnonzero(are_inside(surface, positions) & ~is_on_surface)):
        depths = "; ".join(
            f"microphone {i + 1} lies {1000 * distances[i]:.1f} mm inside it" for i in inside
        )
        remedy = "Give the place where each one's opening meets the surface, in the body's axes."
        raise AmbibenchError(" ".join([f"The body is solid, but {depths}. {remedy}", *notes[:1]]))
    if len(apart := np.flatnonzero(~is_on_surface)):
        gaps = ", ".join(f"{i + 1} by {1000 * distances[i]:.0f} mm" for i in apart)
        notes.append(f"These microphones stand off the surface: {gaps}.")
    if distances.max() > _FAR_SHARE * surface.scale:
        notes.append("Warning: that is far. Do the body and the microphones share their origin?")
    if moved := np.count_nonzero(is_on_surface & (distances > _SNAPPED_METRES / 100)):
        notes.append(f"Microphones within 1 mm of the surface were moved onto it: {moved}.")
    return Body(surface, np.where(is_on_surface[:, None], nearest, positions), is_on_surface, notes)


def nearest_points(surface: trimesh.Trimesh, points: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The surface's nearest point (point, 3) to each of ``points``, and the distances to those."""
    # trimesh's tolerances suit lengths of about 1 or more, so it gets micrometres.
    corners, nearest = 1e6 * surface.triangles[surface.area_faces > 0], []
    for point in 1e6 * points:
        found = trimesh.triangles.closest_point(corners, np.tile(point, (len(corners), 1)))
        nearest.append(found[np.nanargmin(np.linalg.norm(found - point, axis=1))] / 1e6)
    return np.array(nearest), np.linalg.norm(nearest - points, axis=1)


def are_inside(surface: trimesh.Trimesh, points: FloatArray) -> np.ndarray:
    """For each of ``points`` (point, 3) that is off the closed surface, whether it is inside."""
    return Triangles(surface.triangles).static_double_layer(points).sum(1) < -0.5


def _primitive(shape: str) -> trimesh.Trimesh:
    """The surface in metres of a box or a cylinder, as ``shape`` spells it in millimetres."""
    kind, _, text = shape.lower().partition(":")
    words, (low, high) = re.split(r"[,x×]", text), _SIZE_RANGE_MM
    try:
        sizes = np.array([float(word) for word in words])
    except ValueError:
        sizes = np.array([])
    if len(sizes) != _PRIMITIVES[kind].count(",") + 1 or not all(low <= s <= high for s in sizes):
        raise AmbibenchError(
            f"{shape!r} is no shape. Write {_PRIMITIVES[kind]}, in millimetres from {low} to "
            f"{high}."
        )
    if kind == "box":
        return trimesh.creation.box(sizes / 1000)
    return trimesh.creation.cylinder(*sizes / 1000, sections=_CYLINDER_SIDES)


def _read_mesh(path: Path) -> trimesh.Trimesh:
    """The triangles of a mesh file in its own unit, not yet joined or repaired."""
    if path.suffix.lower() not in _MESH_SUFFIXES:
        raise AmbibenchError(
            f"{path} is no shape. Give an STL, OBJ or PLY file, or "
            f"{' or '.join(_PRIMITIVES.values())} in millimetres."
        )
    require_file(path)
    logging.getLogger("trimesh").setLevel(logging.CRITICAL)
    try:
        # From an open file, the reader follows no reference to materials or textures.
        with path.open("rb") as file:
            kind = path.suffix.lower()[1:]
            mesh = trimesh.load_mesh(file, kind, process=False, skip_materials=True)
        corners = np.array(mesh.triangles)
    except OSError:
        raise
    except Exception as error:  # The readers raise whatever a damaged file happens to cause.
        raise AmbibenchError(
            f"{path} is damaged, or is no mesh ({error}). Export it again."
        ) from None
    if not np.isfinite(corners).all():
        raise AmbibenchError(f"{path} holds NaN or infinite coordinates. Export it again.")
    surface = trimesh.Trimesh(
        **trimesh.triangles.to_kwargs(corners.reshape(-1, 3, 3)), process=False
    )
    if not len(corners) or not surface.area > 0:
        raise AmbibenchError(f"{path} holds no triangles, or was cut short. Export the mesh again.")
    return surface


def _fitting_unit(surface: trimesh.Trimesh, positions: FloatArray) -> str:
    """The unit in which the microphones lie closest to the surface."""

    def misfit(unit: str) -> float:
        distances = nearest_points(surface, positions / _UNITS[unit])[1]
        return float(_UNITS[unit] * (np.median(distances) + _WEIGHT_OF_SIZE * surface.scale))

    low, high = _SIZE_RANGE_MM
    longest = surface.extents.max()
    if not (units := [u for u in _UNITS if low <= 1000 * _UNITS[u] * longest <= high]):
        raise AmbibenchError(
            f"The mesh is {longest:.3g} units long, which is no device's size in millimetres, "
            "centimetres, metres or inches. Export it in one of those."
        )
    return min(units, key=misfit)
