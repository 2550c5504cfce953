"""Running SI or SD through PyTorch, on any device."""

import numpy as np
import torch

from ambibench import Array, SpectralEncoder

from ..ls import Processor
from .history import HISTORY, corrected_ls
from .torch_layers import PaperNetwork


class CorrectedLS(SpectralEncoder):
    """The base's LS on the CPU, plus the correction of a ``network`` that lies on ``device``."""

    def __init__(self, network: PaperNetwork, device: torch.device) -> None:
        self._network, self._device = network, device

    def processor(self, array: Array) -> Processor:
        """The function that encodes this array's spectra, with the network on its device."""
        base = self._network.scaling.base(array)
        atf, scale = (
            None if part is None else torch.tensor(part, device=self._device)[None]
            for part in (base.atf, base.output_scale)
        )
        mask = torch.ones(1, array.mics, dtype=torch.bool, device=self._device)

        @torch.no_grad()
        def correction(spectra: np.ndarray) -> np.ndarray:
            frames = torch.tensor(spectra, device=self._device)[None]
            return self._network(frames, atf, mask, HISTORY, scale)[0].cpu().numpy()

        return base.on_microphones(corrected_ls(base, correction, self._network.frames_at_once))
