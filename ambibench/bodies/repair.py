"""Making the outer surface of solids from a mesh as CAD programs and scanners save it."""

from itertools import chain, pairwise

import networkx
import numpy as np
import trimesh
from scipy.spatial import KDTree

from ambibench.bodies.integrals import Triangles
from ambibench.errors import AmbibenchError

# Corners that agree to this many decimal places of a metre are one.
_MERGED_DIGITS = 6
_ON_EDGE_METRES = 2e-6
_MOST_FILLED_SHARE = 0.1
_LEAST_THICKNESS = 1e-4
# A part with less than this share of the largest one's area is dust.
_DUST_SHARE = 1e-3
_PROBED_TRIANGLES = 200


def repaired(mesh: trimesh.Trimesh) -> tuple[trimesh.Trimesh, list[str]]:
    """The ``mesh``, in metres, as closed parts whose faces point outwards, and notes on that.

    An error's message is the rest of a sentence about the mesh.
    """
    mesh.merge_vertices(digits_vertex=_MERGED_DIGITS)
    mesh.update_faces(mesh.nondegenerate_faces(_ON_EDGE_METRES / 2) & mesh.unique_faces())
    for _ in range(3):  # A triangle has three edges, and each pass mends one.
        mesh = _with_cracks_closed(mesh)
    parts = sorted(mesh.split(only_watertight=False, repair=False), key=lambda part: -part.area)
    if branching := np.count_nonzero(np.bincount(mesh.edges_unique_inverse) > 2):
        raise AmbibenchError(
            f"at {branching:,} of its edges, more than two triangles meet, so it has no clear "
            "inside. Join its solids into one (a Boolean union), and export it again."
        )
    notes, solids = list[str](), list[trimesh.Trimesh]()
    for part in parts:
        if part.area < _DUST_SHARE * parts[0].area:
            notes.append("Tiny loose parts were left out.")
        elif _is_enclosed(solid := _solid(part, notes), solids):
            notes.append("Surfaces inside the body were left out.")
        else:
            solids.append(solid)
    if not solids:
        raise AmbibenchError("it has no triangle that is larger than a micrometre.")
    return trimesh.util.concatenate(solids), list(dict.fromkeys(notes))


def _open_edges(mesh: trimesh.Trimesh) -> np.ndarray:
    """The indices of the edges that only one triangle has. Edge i belongs to triangle i // 3."""
    return np.flatnonzero(np.bincount(mesh.edges_unique_inverse)[mesh.edges_unique_inverse] == 1)


def _with_cracks_closed(mesh: trimesh.Trimesh) -> trimesh.Trimesh:
    """Cut each triangle where the corners of its neighbours lie on an open edge (a T-junction).

    CAD programs leave such cracks between faces, and removing a sliver with no area leaves one too.
    """
    if not len(mesh.faces) or not len(open_edges := _open_edges(mesh)):
        return mesh
    loose = np.unique(mesh.edges[open_edges])
    tree, fans = KDTree(mesh.vertices[loose]), {}
    for edge in open_edges:
        start, end, apex = np.roll(mesh.faces[edge // 3], -(edge % 3))
        origin, span = mesh.vertices[start], mesh.vertices[end] - mesh.vertices[start]
        near = loose[tree.query_ball_point(origin + span / 2, np.linalg.norm(span) / 2)]
        near = np.setdiff1d(near, [start, end, apex])
        shares = (mesh.vertices[near] - origin) @ span / (span @ span)
        gaps = np.linalg.norm(mesh.vertices[near] - origin - shares[:, None] * span, axis=1)
        if (is_on_edge := gaps < _ON_EDGE_METRES).any():
            line = [start, *near[is_on_edge][shares[is_on_edge].argsort()], end]
            fans[edge // 3] = [(first, second, apex) for first, second in pairwise(line)]
    faces = [*np.delete(mesh.faces, list(fans), axis=0), *chain(*fans.values())]
    return trimesh.Trimesh(mesh.vertices, faces, process=False) if fans else mesh


def _solid(part: trimesh.Trimesh, notes: list[str]) -> trimesh.Trimesh:
    """One connected part, closed and turned outwards. What had to be done is added to ``notes``."""
    is_reversed = not part.is_winding_consistent
    trimesh.repair.fix_winding(part)
    if not part.is_watertight:
        area, part = part.area, _with_holes_filled(part)
        trimesh.repair.fix_winding(part)
        if not part.is_watertight or part.area > (1 + _MOST_FILLED_SHARE) * area:
            raise AmbibenchError(
                "it is open, with holes or gaps that are too large or too ragged to fill. Close "
                "it in a mesh editor, or export it as one solid."
            )
        notes.append(f"Holes of {1e6 * (part.area - area):.0f} mm² in all were filled.")
    if not part.is_winding_consistent or abs(part.volume) < _LEAST_THICKNESS * part.area / 2:
        raise AmbibenchError("it has a sheet with no inside. Give every part a thickness.")
    if part.volume < 0:
        part.invert()
        is_reversed = True
    if is_reversed:
        notes.append("Reversed faces were turned outwards.")
    return part


def _with_holes_filled(part: trimesh.Trimesh) -> trimesh.Trimesh:
    """Each hole gets a fan round its middle. trimesh's own fans may double an existing edge."""
    loops = networkx.cycle_basis(networkx.from_edgelist(part.edges[_open_edges(part)]))
    middles = [part.vertices[loop].mean(0) for loop in loops]
    fans = [
        (start, end, len(part.vertices) + number)
        for number, loop in enumerate(loops)
        for start, end in zip(loop, np.roll(loop, -1), strict=True)
    ]
    return trimesh.Trimesh([*part.vertices, *middles], [*part.faces, *fans], process=False)


def _is_enclosed(part: trimesh.Trimesh, larger: list[trimesh.Trimesh]) -> bool:
    """Whether the part lies within one of the ``larger`` ones. To lie partly within is an error."""
    points = part.triangles_center[:: len(part.faces) // _PROBED_TRIANGLES + 1]
    for solid in larger:
        enclosure = -Triangles(solid.triangles).static_double_layer(points).sum(1)
        if (enclosure > 0.25).all():
            return True
        if (enclosure > 0.25).any():
            raise AmbibenchError(OVERLAP)
    return False


OVERLAP = (
    "its parts touch or pass through each other. Join them into one solid (a Boolean union), and "
    "export it again."
)
