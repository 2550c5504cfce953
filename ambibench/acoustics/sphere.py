"""The geometry of microphones on a sphere about the origin. Lengths are in metres."""

import math

import numpy as np

from ambibench.acoustics.conventions import FloatArray

SPHERE_TOLERANCE = 0.01
"""How far, as a share of the radius, a microphone may lie off a rigid sphere."""
RIGID_RADIUS_RANGE = (0.002, 0.3)
"""The smallest and the largest radius of a rigid sphere that can be rendered."""


def sphere_radius(positions: FloatArray) -> float:
    """The mean distance of the positions (microphone, 3) from the origin."""
    return float(np.linalg.norm(positions, axis=1).mean())


def is_on_one_sphere(positions: FloatArray) -> bool:
    """Whether the positions (microphone, 3) share one radius, to within `SPHERE_TOLERANCE`."""
    radii = np.linalg.norm(positions, axis=1)
    return bool(np.abs(radii - radii.mean()).max() < SPHERE_TOLERANCE * radii.mean())


def placement_problem(positions: FloatArray) -> str | None:
    """Why the positions (microphone, 3) cannot be on a rigid sphere, or None if they can."""
    if is_on_one_sphere(positions):
        return None
    radii = np.linalg.norm(positions, axis=1)
    return (
        f"The microphones lie {radii.min():.4g} to {radii.max():.4g} m from the centre, but "
        "on a rigid sphere they must share one radius, to within 1%. Measure them from the "
        "sphere's centre, or use the baffle 'free'."
    )


def size_problem(positions: FloatArray) -> str | None:
    """Why the sphere through the positions (microphone, 3) cannot be rendered, or None."""
    smallest, largest = RIGID_RADIUS_RANGE
    if smallest <= math.hypot(*positions[0]) <= largest * (1 + SPHERE_TOLERANCE):
        return None
    return f"A rigid sphere's radius must be {smallest} to {largest} m."


def moved_along_surface(position: FloatArray, direction: FloatArray, shift: float) -> FloatArray:
    """The position (3,) after ``shift`` metres on a great circle, across a unit ``direction``."""
    radius = math.hypot(*position)
    tangent = np.cross(position, direction)
    tangent *= radius / math.hypot(*tangent)
    return position * math.cos(shift / radius) + tangent * math.sin(shift / radius)
