"""The operations of `model` for PyTorch, with gradients. `numpy_ops` has the same, but faster."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, concatenate, exp, log, relu, stack, tanh

from . import kernels
from .bands import Bands

__all__ = ["concatenate", "exp", "log", "relu", "stack", "tanh"]


def constant(values: Tensor) -> Tensor:
    """The same values, through which no gradient flows."""
    return values.detach()


def power(values: Tensor) -> Tensor:
    return values.real**2 + values.imag**2


def softmax(logits: Tensor) -> Tensor:
    return logits.softmax(-1)


def _on_cpu(kernel: Callable[..., np.ndarray], *tensors: Tensor) -> Tensor:
    """A compiled kernel on (frame, band, m, n), which it takes as one row of matrices."""
    arrays = [tensor.detach().flatten(0, 1).contiguous().numpy() for tensor in tensors]
    return torch.from_numpy(kernel(*arrays)).unflatten(0, tensors[0].shape[:2])


class _Combinations(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weights: Tensor, rows: Tensor) -> Tensor:
        ctx.save_for_backward(weights, rows)
        return _on_cpu(kernels.combinations, weights, rows)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        weights, rows = ctx.saved_tensors
        return (
            _on_cpu(kernels.inner_products, gradient, rows),
            _on_cpu(kernels.combinations, weights.mT, gradient),
        )


class _Gram(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor) -> Tensor:
        ctx.save_for_backward(rows)
        return _on_cpu(kernels.inner_products, rows, rows)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _on_cpu(kernels.combinations, gradient + gradient.mT, *ctx.saved_tensors)


class _ComplexProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, first: Tensor, second: Tensor) -> Tensor:
        ctx.save_for_backward(first, second)
        return _on_cpu(np.matmul, first.resolve_conj(), second.resolve_conj())

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (first, second), needed = ctx.saved_tensors, ctx.needs_input_grad
        return (
            _product(gradient, second.mH) if needed[0] else None,
            _product(first.mH, gradient) if needed[1] else None,
        )


class _Inverse(torch.autograd.Function):
    """Of Hermitian matrices."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        ctx.save_for_backward(inverse := torch.linalg.inv_ex(matrix)[0].contiguous())
        return inverse

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        (inverse,) = ctx.saved_tensors
        return -_product(_product(inverse, gradient), inverse)


# On a CPU, PyTorch's own products of small matrices would take half of a training step.
def combinations(weights: Tensor, rows: Tensor) -> Tensor:
    return _Combinations.apply(weights, rows) if rows.is_cpu else weights @ rows


def lobes(
    of_local: Tensor, local: Tensor, of_broadband: Tensor, broadband: Tensor, mixture: Tensor
) -> Tensor:
    """A mixture of lobes, each the softmax over the directions of a weighted sum of maps.

    Args:
        of_local, of_broadband: the weights (frame, band, lobe, map).
        local: each band's maps (frame, band, map, direction).
        broadband: the maps of all bands (frame, map, direction).
        mixture: each lobe's share (frame, band, lobe).
    """
    logits = combinations(of_local, local)
    logits = logits + (of_broadband.flatten(1, 2) @ broadband).reshape(logits.shape)
    return combinations(mixture[:, :, None], logits.softmax(-1)).squeeze(2)


def gram(rows: Tensor) -> Tensor:
    return _Gram.apply(rows) if rows.is_cpu else rows @ rows.mT


def _product(first: Tensor, second: Tensor) -> Tensor:
    return _ComplexProduct.apply(first, second) if first.is_cpu else first @ second


def dense(inputs: Sequence[Tensor], weight: Tensor, bias: Tensor) -> Tensor:
    """An affine layer on the inputs side by side, which are broadcast to the first."""
    parts = [part.expand(*inputs[0].shape[:-1], -1) for part in inputs]
    joined = parts[0] if len(parts) == 1 else concatenate(parts, -1)
    return torch.nn.functional.linear(joined, weight, bias)


def complex_matmul(first: Tensor, second: Tensor) -> Tensor:
    return first @ second


def by_band(rows: Tensor, matrices: Tensor) -> Tensor:
    """Rows (frame, band, m) times each band's matrix (band, m, n)."""
    return (rows.transpose(0, 1) @ matrices).transpose(0, 1).contiguous()


def ridge_solutions(matrix: Tensor, row: Tensor, ridges: Sequence[float]) -> Tensor:
    """``row (matrix + ridge I)⁻¹`` for each ridge, as (frame, ridge, n)."""
    identity = torch.eye(matrix.shape[-1], device=matrix.device)
    ridged = matrix[:, None] + matrix.new_tensor(ridges)[:, None, None] * identity
    return torch.linalg.solve_ex(ridged, row[..., None].expand(*ridged.shape[:-1], 1))[0][..., 0]


def plus_diagonal(packed: Tensor, diagonal: Tensor) -> Tensor:
    return packed + torch.diag_embed(diagonal).flatten(-2)


def _packed(matrix: Tensor) -> Tensor:
    return (matrix.real + matrix.imag).flatten(-2)


def _unpacked(packed: Tensor) -> Tensor:
    half = packed.unflatten(-1, (round(packed.shape[-1] ** 0.5), -1)) / 2
    return torch.complex(half + half.mT, half - half.mT)


def covariances(modes: Tensor, bands: Bands) -> tuple[Tensor, Tensor]:
    """The packed sum of x xᴴ over each band's bins, and its diagonal."""
    outer = _packed(modes[..., None] * modes.conj()[..., None, :])
    total = outer.new_zeros(len(outer), len(bands.noise), outer.shape[-1])
    total.index_add_(1, bands.band_of_bin, outer)
    return total, total[..., :: modes.shape[-1] + 1]


def whitened(model: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From packed R and C: packed R⁻¹, packed R⁻¹ C R⁻¹ / tr(R⁻¹ C), and that trace."""
    inverse = _Inverse.apply(_unpacked(model))
    precision = _packed(inverse)
    trace = (precision * covariance).sum(-1, keepdim=True).abs()
    weighted = _packed(_product(_product(inverse, _unpacked(covariance)), inverse))
    return precision, weighted / (trace + 1e-9), trace


def wiener(model: Tensor, cross: Tensor) -> tuple[Tensor, Tensor]:
    """From packed R, and B as pairs of reals: B R⁻¹, and the diagonal of B R⁻¹ Bᴴ."""
    inverse = _Inverse.apply(_unpacked(model))
    pairs = cross.unflatten(-1, (-1, inverse.shape[-1], 2))
    filters = _product(torch.view_as_complex(pairs), inverse)
    return filters, (torch.view_as_real(filters) * pairs).flatten(-2).sum(-1)


def filtered(filters: Tensor, modes: Tensor, bands: Bands) -> Tensor:
    """Each band's filters (frame, band, channel, mode) on its bins (frame, bin, mode)."""
    widths, counts = bands.edges.diff().unique_consecutive(return_counts=True)
    runs = zip(
        filters.split(counts.tolist(), 1), modes.split((widths * counts).tolist(), 1), strict=True
    )
    parts = [_product(x.unflatten(1, (f.shape[1], -1)), f.mT).flatten(1, 2) for f, x in runs]
    return concatenate(parts, 1)


def _tracked(rate: Tensor, values: Tensor, before: Tensor) -> Tensor:
    states = values.new_empty(1 + len(values), *values.shape[1:])
    states[0] = before
    if values.is_cpu:
        kernels.track(*kernels.as_rows(rate.numpy(), values.numpy(), states.numpy()))
    else:
        for frame, (share, value) in enumerate(zip(rate, values, strict=True)):
            torch.lerp(states[frame], value, share, out=states[frame + 1])
    return states


class _Track(torch.autograd.Function):
    """Autograd's own record of so many small steps costs several times as much."""

    @staticmethod
    def forward(ctx: Any, rate: Tensor, values: Tensor, before: Tensor) -> Tensor:
        states = _tracked(rate.detach(), values.detach(), before)
        ctx.save_for_backward(rate, values, states)
        return states

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        rate, values, states = ctx.saved_tensors
        total = gradient.clone()
        rows, kept = total.unbind(), (1 - rate).unbind()
        for frame in reversed(range(len(values))):
            rows[frame].addcmul_(rows[frame + 1], kept[frame])
        total, (for_rate, for_values, _) = total[1:], ctx.needs_input_grad
        return (
            (values - states[:-1]).mul_(total).sum_to_size(rate.shape) if for_rate else None,
            total * rate if for_values else None,
            None,
        )


def track(rate: Tensor, values: Tensor, before: Tensor | None) -> tuple[Tensor, Tensor]:
    """``y[t] = y[t - 1] + rate[t] (values[t] - y[t - 1])``, and its last frame."""
    if before is None:
        before = values.new_zeros(values.shape[1:])
    states = _Track.apply(rate, values, before)
    return states[1:], states[-1].detach()
