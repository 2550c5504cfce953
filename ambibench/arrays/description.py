"""What an array can do: its size, its usable band and the noise gain of LS."""

from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from ambibench.acoustics.array import Array
from ambibench.acoustics.baffles import MEASURED
from ambibench.acoustics.conventions import FloatArray
from ambibench.acoustics.harmonics import foa_steering
from ambibench.acoustics.least_squares import least_squares_matrix
from ambibench.arrays.device import Device
from ambibench.support.console import in_words

MOST_ERROR_DB = -6
MOST_NOISE_GAIN_DB = 20


def spanned_axes(positions: FloatArray) -> FloatArray:
    """Unit vectors (axis, 3) along which the array has any extent to speak of."""
    _, extents, axes = np.linalg.svd(positions - positions.mean(0), full_matrices=False)
    return axes[extents > 0.02 * extents[0]]


def flatness_note(device: Device) -> str | None:
    """A sentence on the first-order channels that the array cannot give, if there are any."""
    if device.omni is not None:
        error, _ = _channel_curves(device.array(), np.eye(4))
        unheard = [name for name in "WXYZ" if error[:, "WYZX".index(name)].min() > MOST_ERROR_DB]
        if not unheard:
            return None
        return f"With these positions and aims, the array cannot give {in_words(unheard)} well."
    axes = spanned_axes(device.positions)
    if len(axes) in (0, 3):
        return None
    reach = np.linalg.norm(axes, axis=0)
    lost = " and ".join(name for name, own in zip("XYZ", reach, strict=True) if own < 0.3)
    shape = "flat" if len(axes) == 2 else "a line"
    if device.baffle == MEASURED:
        return f"The array is {shape}: only its body or its capsules can give {lost or 'all axes'}."
    return f"The array is {shape}, so it cannot give {lost or 'the directions across it'}."


def _channel_curves(array: Array, mixing: FloatArray) -> tuple[FloatArray, FloatArray]:
    """LS's error and noise gain in dB (frequency, mix), for mixes (mix, 4) of W, Y, Z and X."""
    matrices, wanted = mixing @ least_squares_matrix(array), mixing @ foa_steering(array.directions)
    error = (np.abs(matrices @ array.atf - wanted) ** 2).sum(-1) / (wanted**2).sum(-1)
    gain = (np.abs(matrices) ** 2).sum(-1)
    return 10 * np.log10(error + 1e-12), 10 * np.log10(gain + 1e-12)


def curves(array: Array) -> tuple[FloatArray, FloatArray]:
    """LS's error and noise gain in dB, by frequency, in the worst channel that the array spans."""
    axes = spanned_axes(array.positions)
    if array.aims is not None and array.omni is not None:
        # A directional capsule hears along its aim, as a pair of omnis on that line would.
        reach = np.vstack([axes, (1 - array.omni[:, None]) * array.aims])
        axes = spanned_axes(np.vstack([reach, -reach]))
    axes = np.eye(3) if len(axes) in (0, 3) else axes
    mixing = np.vstack([[1, 0, 0, 0], np.insert(axes[:, [1, 2, 0]], 0, 0, axis=1)])
    error, gain = _channel_curves(array, mixing)
    # Figure-of-eights that all point one way span channels that they cannot give, such as W.
    if array.omni is not None and (heard := error.min(0) <= MOST_ERROR_DB).any():
        error, gain = error[:, heard], gain[:, heard]
    return error.max(1), gain.max(1)


def describe(array: Array) -> dict[str, Any]:
    """Lengths in metres. The usable band is the widest in which both `curves` stay in bounds."""
    error, gain = curves(array)
    good = (error <= MOST_ERROR_DB) & (gain <= MOST_NOISE_GAIN_DB)
    runs = np.flatnonzero(np.diff(good, prepend=False, append=False)).reshape(-1, 2)
    runs[:, 1] -= 1
    band = max(array.frequencies[runs].tolist(), key=lambda run: run[1] - run[0], default=None)
    spacings = pdist(array.positions) if array.mics > 1 else np.zeros(1)
    capsules = {}
    if array.aims is not None and array.omni is not None:
        capsules = {"aims": (array.aims.round(12) + 0.0).tolist(), "omni": array.omni.tolist()}
    return {
        "positions": (array.positions.round(12) + 0.0).tolist(),
        "baffle": array.baffle,
        **capsules,
        "radius": float(np.linalg.norm(array.positions, axis=1).max()),
        "spacing": [float(spacings.min()), float(spacings.max())],
        "usable_hz": band,
        "noise_gain_db": {
            str(hertz): round(float(np.interp(hertz, array.frequencies, gain)), 1)
            for hertz in (125, 250, 500, 1000, 2000, 4000)
        },
    }
