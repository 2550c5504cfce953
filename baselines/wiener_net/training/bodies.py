"""Devices whose microphones sit on a solved body, such as a phone or a smart speaker.

``ambibench body`` solves each body when it is first needed, in about half a minute. Its SOFA file
then stays in the user's cache folder.
"""

import hashlib
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import platformdirs

from ambibench import AmbibenchError, Array, load_array
from ambibench.acoustics.conventions import FloatArray

TRAINING_SHAPES = (
    "box:150,72,9",  # A phone.
    "box:60,45,30",  # An action camera.
    "box:200,40,30",  # A conference bar.
    "box:110,55,25",  # A hand recorder.
    "cylinder:45,35",  # A conference puck.
    "cylinder:35,130",  # A smart speaker.
)
VALIDATION_SHAPES = ("box:135,65,12", "cylinder:55,50")
# Each body has this many microphones, of which a scene takes a few.
_MICS = 20


@cache
def body_array(shape: str, directions: int) -> Array:
    """All microphones of a ``shape`` as ``ambibench body`` spells it, at first order and 16 kHz."""
    positions = _surface_points(shape)
    name = hashlib.sha256(shape.encode() + positions.tobytes()).hexdigest()[:16]
    path = platformdirs.user_cache_path("ambibench") / "bodies" / f"{name}.sofa"
    if not path.exists():
        _solve(shape, positions, path)
    return load_array(path, directions=directions)


def _surface_points(shape: str) -> FloatArray:
    """Points (microphone, 3) in metres, where lines from the centre meet the body's surface."""
    kind, _, sizes = shape.partition(":")
    metres = np.array(sizes.split(","), float) / 1000
    points = np.random.RandomState(0).uniform(-1, 1, (_MICS, 3))
    if kind == "box":
        return np.round(points / np.abs(points).max(1, keepdims=True) * metres / 2, 6)
    radius, height = metres
    reach = np.maximum(np.hypot(points[:, 0], points[:, 1]), np.abs(points[:, 2]))
    return np.round(points / reach[:, None] * [radius, radius, height / 2], 6)


def _solve(shape: str, positions: FloatArray, path: Path) -> None:
    """Write the body's SOFA file. Several processes may do that at once, so each has a folder."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        table, solved = Path(folder) / "microphones.csv", Path(folder) / "body.sofa"
        np.savetxt(table, positions, "%.6f", ",", header="x,y,z", comments="")
        options = ["--array", table, "--unit", "m", "--workers", "1", "--out", solved]
        command = [sys.executable, "-m", "ambibench", "body", shape, *map(str, options)]
        result = subprocess.run(command, capture_output=True, text=True, check=False)
        if result.returncode:
            raise AmbibenchError(
                f"The training scenes need the body {shape}, which could not be solved. "
                f"{result.stderr.strip()}"
            )
        solved.replace(path)
