"""Running wiener-net through PyTorch, on any device."""

from functools import partial

import torch

from ambibench import Array
from ambibench.encoders.checkpoints import Weights

from ..long_window import LongWindowEncoder
from ..ls import Processor
from . import torch_ops
from .model import Model
from .steering import OVERLAP, steered


class SteeredWiener(LongWindowEncoder):
    """wiener-net with these ``weights``. All but the STFT runs on ``device``."""

    _overlap = OVERLAP

    def __init__(self, weights: Weights, device: torch.device) -> None:
        self._place = partial(torch.as_tensor, device=device)
        self._weights = {name: self._place(value) for name, value in weights.items()}

    def processor(self, array: Array) -> Processor:
        model = Model(torch_ops, self._weights)
        return steered(array, model, self._place, lambda spectra: spectra.cpu().numpy())
