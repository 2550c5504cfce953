"""Running a member of the wiener-net family through PyTorch, on any device."""

from functools import partial

import torch

from ambibench import Array, SpectralEncoder
from ambibench.encoders.checkpoints import Weights
from ambibench.encoders.streaming import Stream

from ..ls import Processor
from . import torch_ops
from .design import Design
from .model import Model
from .steering import Steered, steered_stream


class SteeredWiener(SpectralEncoder):
    """The model of that ``design`` with these ``weights``. All but the FFTs run on ``device``."""

    def __init__(self, weights: Weights, design: Design, device: torch.device) -> None:
        self._place = partial(torch.as_tensor, device=device)
        self._weights = {name: self._place(value) for name, value in weights.items()}
        self._design, self.latency = design, design.latency

    def stream(self, array: Array) -> Stream:
        return steered_stream(array, self._design, self._steered)

    def processor(self, array: Array) -> Processor:
        return self._steered(array).encoded

    def _steered(self, array: Array) -> Steered:
        model = Model(torch_ops, self._weights, self._design)
        return Steered(array, model, self._place, lambda values: values.cpu().numpy())
