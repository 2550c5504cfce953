"""The paper's Static LS encoding matrix."""

import numpy as np

from ambibench.acoustics.array import Array
from ambibench.acoustics.conventions import ComplexArray, foa_steering


def least_squares_matrix(array: Array, regularization: float = 1e-4) -> ComplexArray:
    """Matrices (frequency, 4, microphone) that map the array's ATFs to FOA: Y Hᴴ (H Hᴴ + λI)⁻¹."""
    atf = array.atf.astype(np.complex128)
    gram = atf @ atf.conj().mT + regularization * np.eye(array.mics)
    return np.linalg.solve(gram, atf @ foa_steering(array.directions).T).conj().mT
