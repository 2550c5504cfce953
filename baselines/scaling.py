"""The fixed scalings around SI and SD. The functions take NumPy arrays and tensors alike."""

from typing import Any

import numpy as np

SI_OUTPUT_SCALE = 0.1 * 20
"""The paper's γ, times a gain that is the same as larger weights in the last layer."""


def scaled_atf(atf: Any) -> Any:
    """At low frequencies every ATF is close to 1, and the geometry is in what is left."""
    return 6 * (atf - 1)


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
