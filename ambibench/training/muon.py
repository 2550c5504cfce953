"""Muon in float32. PyTorch's own insists on bfloat16, which is ten times slower on many CPUs."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.95
_WEIGHT_DECAY = 0.02


def _orthogonalised(matrices: Tensor) -> Tensor:
    """Five Newton-Schulz steps, which bring every singular value near 1."""
    if matrices.shape[1] > matrices.shape[2]:
        return _orthogonalised(matrices.mT).mT
    x = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp(min=1e-7)
    for _ in range(5):
        gram = x @ x.mT
        x = 3.4445 * x + (2.0315 * gram @ gram - 4.775 * gram) @ x
    return x


class Muon(torch.optim.Optimizer):
    """With Nesterov momentum, and with steps scaled to the size of AdamW's at the same rate."""

    def __init__(self, matrices: list[torch.nn.Parameter]) -> None:
        super().__init__(matrices, {"lr": 0.0})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Move each matrix along its orthogonalised momentum."""
        (group,) = self.param_groups
        by_shape = defaultdict(list)
        for matrix in group["params"]:
            if matrix.grad is not None:
                mean = self.state[matrix].setdefault("momentum_buffer", torch.zeros_like(matrix))
                mean.lerp_(matrix.grad, 1 - _MOMENTUM)
                by_shape[matrix.shape].append((matrix, matrix.grad.lerp(mean, _MOMENTUM)))
        for shape, pairs in by_shape.items():
            matrices, directions = zip(*pairs, strict=True)
            steps = _orthogonalised(torch.stack(directions)) * 0.2 * max(shape) ** 0.5
            for matrix, step in zip(matrices, steps, strict=True):
                matrix -= group["lr"] * (step + _WEIGHT_DECAY * matrix)
