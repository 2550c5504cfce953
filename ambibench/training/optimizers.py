"""The optimisers of a run, with a state that fits into a checkpoint."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ambibench.encoders.checkpoints import Weights
from ambibench.errors import AmbibenchError
from ambibench.tensors.weights import as_array, as_tensor
from ambibench.training.muon import Muon
from ambibench.training.recipe import OptimizerName

_LARGEST_GRADIENT_NORM = 1.0
# Muon suits a matrix only if both of its sides are longer than this.
_NARROWEST_MUON_MATRIX = 8
# Marks a value of the state that was a Python number, and no tensor.
_NUMBER = ":number"


def named_optimizers(
    name: OptimizerName, network: nn.Module, share: Callable[[str], float] = lambda _: 1.0
) -> list[Optimizer]:
    """Adam; AdamW; or Muon for the matrices, with AdamW for the rest.

    With ``muon``, ``share`` gives the share of the learning rate that AdamW takes for a parameter.
    """
    if name != "muon":
        return [{"adam": torch.optim.Adam, "adamw": torch.optim.AdamW}[name](network.parameters())]
    matrices, others = [], defaultdict(list)
    for label, parameter in network.named_parameters():
        is_matrix = parameter.ndim == 2 and min(parameter.shape) > _NARROWEST_MUON_MATRIX
        if is_matrix and not parameter.is_complex():
            matrices.append(parameter)
        else:
            others[share(label)].append(parameter)
    optimizers: list[Optimizer] = [Muon(matrices)] if matrices else []
    if groups := [{"params": group, "share": share} for share, group in others.items()]:
        is_real = not any(parameter.is_complex() for parameter in network.parameters())
        adamw = torch.optim.AdamW(groups, betas=(0.9, 0.99), weight_decay=0, fused=is_real)
        optimizers.append(adamw)
    return optimizers


class Optimizers:
    """All optimisers of a network, as one."""

    def __init__(self, network: nn.Module, optimizers: Sequence[Optimizer]) -> None:
        self._parameters, self._optimizers = dict(network.named_parameters()), optimizers

    def step(self, rate: float) -> bool:
        """Clip, apply and clear the gradients. If they are not finite, only clear them: False."""
        norm = nn.utils.clip_grad_norm_(self._parameters.values(), _LARGEST_GRADIENT_NORM)
        is_finite = bool(norm.isfinite())
        for optimizer in self._optimizers if is_finite else ():
            for group in optimizer.param_groups:
                group["lr"] = rate * group.get("share", 1)
            optimizer.step()
        for parameter in self._parameters.values():
            parameter.grad = None
        return is_finite

    def state(self) -> Weights:
        """What the optimisers keep for each parameter, as ``optimizer/<parameter>/<key>``."""
        arrays: Weights = {}
        for optimizer in self._optimizers:
            for name, parameter in self._parameters.items():
                for key, value in optimizer.state.get(parameter, {}).items():
                    arrays |= _stored(f"optimizer/{name}/{key}", value)
        return arrays

    def restore(self, arrays: Weights) -> None:
        """Take back what `state` gave. Other arrays are ignored."""
        names = {parameter: name for name, parameter in self._parameters.items()}
        for optimizer in self._optimizers:
            own = [names[p] for group in optimizer.param_groups for p in group["params"]]
            places, saved = {name: place for place, name in enumerate(own)}, optimizer.state_dict()
            for label, array in arrays.items():
                name, _, key = label.removeprefix("optimizer/").partition("/")
                if key and name in places:
                    is_number = key.endswith(_NUMBER)
                    value = array.item() if is_number else as_tensor(array, self._parameters[name])
                    saved["state"].setdefault(places[name], {})[key.removesuffix(_NUMBER)] = value
            optimizer.load_state_dict(saved)


def _stored(label: str, value: Any) -> Weights:
    """One value of an optimiser's state as arrays that a checkpoint can hold."""
    if isinstance(value, Tensor):
        return {label: as_array(value)}
    if isinstance(value, Real):
        return {label + _NUMBER: np.array(value)}
    if value is None:
        return {}
    raise AmbibenchError(
        f"The run could not resume, since {label} is a {type(value).__name__}. Choose an optimiser "
        "whose state holds only tensors and numbers."
    )
