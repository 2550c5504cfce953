"""The operations of `model` for NumPy. `torch_ops` documents each of them."""

import math
from collections.abc import Sequence

import numpy as np
from numpy import concatenate, exp, log, stack, tanh

from . import kernels, solvers
from .bands import Bands

__all__ = ["concatenate", "exp", "log", "stack", "tanh"]


def _rows(values: np.ndarray) -> np.ndarray:
    """Reshape (frame, band, ...) to (frame × band, ...), which is how the kernels take it."""
    return np.ascontiguousarray(values).reshape(-1, *values.shape[2:])


def keep_freed_memory() -> None:
    """Stop glibc from returning each temporary's pages to the system, only to fault them in again.

    It raises its thresholds for that to the size of the largest block that it has seen freed, up to
    32 MB. This block is never touched, and so costs nothing here or with another allocator.
    """
    np.empty(31 * 2**20, np.uint8)


def constant(values: np.ndarray) -> np.ndarray:
    return values


def relu(values: np.ndarray) -> np.ndarray:
    return np.maximum(values, 0, out=values)


def power(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2


def softmax(logits: np.ndarray) -> np.ndarray:
    weights = exp(logits - logits.max(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)


def lobes(*arguments: np.ndarray) -> np.ndarray:
    return kernels.lobes(*map(np.ascontiguousarray, arguments))


def gram(rows: np.ndarray) -> np.ndarray:
    flat = _rows(rows)
    return kernels.inner_products(flat, flat).reshape(*rows.shape[:-1], -1)


def dense(inputs: Sequence[np.ndarray], weight: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """A dense layer on the ``inputs``, which are joined along their last axis."""
    shape = inputs[0].shape[:-1]
    joined = inputs[0]
    if len(inputs) > 1:
        joined, at = np.empty((*shape, weight.shape[1]), np.float32), 0
        for part in inputs:
            joined[..., at : at + part.shape[-1]] = part
            at += part.shape[-1]
    result = joined.reshape(-1, weight.shape[1]) @ weight.T
    result += bias
    return result.reshape(*shape, -1)


def by_band(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    out = np.empty((*rows.shape[:2], matrices.shape[2]), rows.dtype)
    np.matmul(rows.swapaxes(0, 1), matrices, out=out.swapaxes(0, 1))
    return out


def complex_matmul(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first @ second


def ridge_solutions(matrix: np.ndarray, row: np.ndarray, ridges: Sequence[float]) -> np.ndarray:
    diagonals = np.multiply.outer(ridges, np.eye(matrix.shape[-1]))
    return np.linalg.solve(matrix[:, None] + diagonals, row[..., None])[..., 0].astype(np.float32)


def plus_diagonal(packed: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    packed[..., :: diagonal.shape[-1] + 1] += diagonal
    return packed


def covariances(modes: np.ndarray, bands: Bands) -> tuple[np.ndarray, np.ndarray]:
    total = solvers.covariances(modes, bands.edges)
    return total, np.ascontiguousarray(total[..., :: modes.shape[-1] + 1])


def whitened(model: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, ...]:
    results = solvers.whitened(_rows(model), _rows(covariance), math.isqrt(model.shape[-1]))
    return tuple(result.reshape(*model.shape[:2], -1) for result in results)


def wiener(model: np.ndarray, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    shape = (*model.shape[:2], -1, math.isqrt(model.shape[-1]))
    filters, explained = solvers.wiener(_rows(model), _rows(cross.reshape(*shape, 2)))
    return filters.view(np.complex64).reshape(shape), explained.reshape(shape[:3])


def filtered(filters: np.ndarray, modes: np.ndarray, bands: Bands) -> np.ndarray:
    return solvers.filtered(filters, modes, bands.band_of_bin)


def track(
    rate: np.ndarray, values: np.ndarray, before: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    states = np.empty((1 + len(values), *values.shape[1:]), np.float32)
    states[0] = 0 if before is None else before
    kernels.track(*kernels.as_rows(rate, values, states))
    return states[1:], states[-1].copy()
