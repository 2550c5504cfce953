"""The fixed scalings around SI and SD. The functions take NumPy arrays and tensors alike."""

from typing import Any

import numpy as np

SI_OUTPUT_SCALE = 0.1 * 20
"""The paper's γ, times a gain that is the same as larger weights in the last layer."""


def scaled_atf(atf: Any) -> Any:
    """At low frequencies every ATF is close to 1, and the geometry is in what is left."""
    return 6 * (atf - 1)


def whitening(directions: np.ndarray) -> np.ndarray:
    """SI's input scaling: a (192, 192) matrix on the interleaved parts of `scaled_atf`.

    It raises the parts of spherical order 0, 1 and 2 to about the same size in the lowest bins.
    Being linear and fixed, it is the same as other weights in the first layer.
    """
    x, y, z = directions.T
    basis = np.linalg.qr(np.stack([x**0, x, y, z, x * y, y * z, z * x, x**2 - y**2, z**2], 1))[0]
    matrix = np.eye(2 * len(directions), dtype=np.float32)
    for part, gains in enumerate(((6, 4, 10), (6, 1, 16))):
        matrix[part::2, part::2] += (basis * (np.repeat(gains, (1, 3, 5)) - 1)) @ basis.T
    return matrix


def scaled_spectra(spectra: Any, weights: Any) -> Any:
    """Spectra (..., microphone, bin, frame) over their RMS, in the phase of their mean.

    ``weights`` is 1/P for a microphone and 0 for padding. Each bin and frame stands alone, so this
    is causal; it spares the network from learning that level and common phase do not matter.
    """
    mean = (spectra * weights).sum(-3)[..., None, :, :]
    power = (abs(spectra) ** 2 * weights).sum(-3)[..., None, :, :]
    return 4 * (spectra * (mean.conj() / (abs(mean) + 1e-15) / (power**0.5 + 1e-15)) - 1)


def neighbour_means(directions: np.ndarray) -> np.ndarray:
    """The matrix that averages each direction's eight nearest, itself included."""
    nearest = np.argsort(-directions @ directions.T, axis=1, kind="stable")[:, :8]
    matrix = np.zeros((len(directions), len(directions)), np.float32)
    np.put_along_axis(matrix, nearest, 1 / 8, axis=1)
    return matrix
