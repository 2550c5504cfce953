"""The Hermitian matrix algebra of `parametric`, for one bin.

The ATFs H come as (real or imaginary, microphone, direction), in single or double precision, and
the loops over directions keep that precision. Each pair of microphones is visited once, which
takes three fifths of the arithmetic that matrix products would.
"""

import numpy as np

from .lanes import compiled


@compiled
def weighted_gram(atf: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Set ``out`` (microphone, microphone) to H diag(weights) Hᴴ."""
    _, mics, directions = atf.shape
    row = np.empty((2, directions), atf.dtype)
    for i in range(mics):
        for d in range(directions):
            row[0, d] = weights[d] * atf[0, i, d]
            row[1, d] = weights[d] * atf[1, i, d]
        for j in range(i + 1):
            real = imag = atf.dtype.type(0)
            for d in range(directions):
                real += row[0, d] * atf[0, j, d] + row[1, d] * atf[1, j, d]
                imag += row[1, d] * atf[0, j, d] - row[0, d] * atf[1, j, d]
            out[i, j], out[j, i] = complex(real, imag), complex(real, -imag)


@compiled
def quadratic_forms(
    first: np.ndarray, second: np.ndarray, atf: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """hᴴ A h for each direction's column h of H, for two Hermitian matrices A in one pass."""
    _, mics, directions = atf.shape
    of_first, of_second = np.zeros(directions, atf.dtype), np.zeros(directions, atf.dtype)
    rounded = atf.dtype.type
    for i in range(mics):
        for j in range(i + 1):
            times = 1 if i == j else 2
            a, b = rounded(times * first[i, j].real), rounded(times * first[i, j].imag)
            c, e = rounded(times * second[i, j].real), rounded(times * second[i, j].imag)
            for d in range(directions):
                real = atf[0, i, d] * atf[0, j, d] + atf[1, i, d] * atf[1, j, d]
                imag = atf[1, i, d] * atf[0, j, d] - atf[0, i, d] * atf[1, j, d]
                of_first[d] += a * real + b * imag
                of_second[d] += c * real + e * imag
    return of_first, of_second


@compiled
def invert(matrix: np.ndarray) -> None:
    """Invert a complex128 matrix in place by Gauss-Jordan elimination.

    A positive definite matrix needs no pivoting. wiener-net's `solvers` has its own inverse, which
    vectorises across 64 float32 matrices at once and so would round differently.
    """
    size = len(matrix)
    # The pivot row, and j times it. As pairs of floats, the elimination runs on vector registers.
    pivot = np.empty((2, size), np.complex128)
    floats, pivot_floats = matrix.view(np.float64), pivot.view(np.float64)
    for k in range(size):
        scale = 1 / matrix[k, k].real
        matrix[k, k] = 1
        for j in range(size):
            matrix[k, j] *= scale
            pivot[0, j], pivot[1, j] = matrix[k, j], 1j * matrix[k, j]
        for i in range(size):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0
                for j in range(2 * size):
                    floats[i, j] -= (
                        factor.real * pivot_floats[0, j] + factor.imag * pivot_floats[1, j]
                    )
