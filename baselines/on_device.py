"""Running the trained models through PyTorch, on any device."""

from functools import partial

import numpy as np
import torch

from ambibench import AmbibenchError, Array, Encoder, SpectralEncoder
from ambibench.encoders.checkpoints import Weights

from .long_window import LongWindowEncoder
from .ls import Processor
from .models import MODELS, part
from .paper.history import HISTORY, corrected_ls
from .sd.network import SDNetwork
from .si.network import SINetwork
from .wiener_net import WienerNet, steered, torch_ops
from .wiener_net.model import Model


def checked_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise AmbibenchError(f"PyTorch cannot use {name!r}: {cause}. Try --device cpu.") from None
    return device


def on_device(model: str, weights: Weights, device: str) -> Encoder:
    """An encoder that runs these weights of the model on the device."""
    network, place = part(MODELS[model].network)(), checked_device(device)
    network.load_state_dict({name: torch.tensor(value) for name, value in weights.items()})
    return part(MODELS[model].device_encoder)(network.to(place), place)


class CorrectedLS(SpectralEncoder):
    """SI or SD."""

    def __init__(self, network: SINetwork | SDNetwork, device: torch.device) -> None:
        self._network, self._device = network, device

    def processor(self, array: Array) -> Processor:
        atf = torch.tensor(array.atf, device=self._device)[None]
        mask = torch.ones(1, array.mics, dtype=torch.bool, device=self._device)

        @torch.no_grad()
        def correction(spectra: np.ndarray) -> np.ndarray:
            frames = torch.tensor(spectra, device=self._device)[None]
            return self._network(frames, atf, mask, HISTORY)[0].cpu().numpy()

        return corrected_ls(array, correction, 64 if isinstance(self._network, SDNetwork) else 1024)


class SteeredWiener(LongWindowEncoder):
    """wiener-net."""

    _overlap = WienerNet._overlap

    def __init__(self, network: torch.nn.Module, device: torch.device) -> None:
        self._weights, self._device = network.state_dict(), device

    def processor(self, array: Array) -> Processor:
        place = partial(torch.as_tensor, device=self._device)
        model = Model(torch_ops, self._weights)
        return steered(array, model, place, lambda spectra: spectra.cpu().numpy())


def has_bfloat16(device: torch.device) -> bool:
    """Where it is emulated, bfloat16 is over ten times slower than float32."""
    if device.type == "cpu":
        return torch.backends.mkldnn.is_available() and torch.ops.mkldnn._is_mkldnn_bf16_supported()
    return device.type != "cuda" or torch.cuda.is_bf16_supported(including_emulation=False)
