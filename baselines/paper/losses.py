"""SI's and SD's loss of a step, for each kind of turn."""

import torch
from torch import Tensor

from ambibench.training import Batch, istft, multi_resolution_loss, stft

from ..sd.network import SDNetwork
from ..si.network import SINetwork
from ..training.recipe import Turn
from .crops import Crops
from .geometries import Geometries
from .history import HISTORY


def step_loss(
    network: SINetwork | SDNetwork, data: Batch | Crops | Geometries, turn: Turn
) -> Tensor:
    if isinstance(network, SDNetwork):
        network.directional.mlp[0].requires_grad_(not turn.frozen)
    if isinstance(data, Batch):
        spectra = stft(data.mixture)
        static = torch.einsum("bfcp,bpft->bcft", data.least_squares, spectra)
        estimate = istft(static + network(spectra, data.atf, data.mask), data.target.shape[-1])
        return multi_resolution_loss(estimate, data.target)
    mask = torch.ones_like(data.atf[:, 0, :, 0], dtype=torch.bool)
    if isinstance(data, Geometries):
        assert isinstance(network, SINetwork)
        return _matrix_loss(network.matrices(data.atf, mask) - data.taught, data.covariance)
    correction = network(data.spectra, data.atf, mask, HISTORY)
    if turn.loss != "paper":
        return _log_error(correction, data, turn)
    error = istft(correction - data.error, 64 * (correction.shape[-1] - 1))
    level = _power(data.spectra).mean((1, 2, 3)).sqrt()[:, None, None] + 1e-6
    return multi_resolution_loss(error / level, torch.zeros_like(error))


def _power(spectra: Tensor) -> Tensor:
    return spectra.real**2 + spectra.imag**2


def _log_error(correction: Tensor, crops: Crops, turn: Turn) -> Tensor:
    """The log of each crop's and channel's squared error over LS's: the SI-SDR lost, in effect."""
    level = _power(crops.target).mean((1, 3), keepdim=True)
    weights = (level + 1e-5 * level.amax(2, keepdim=True) + 1e-12) ** -turn.whiten

    def energy(spectra: Tensor) -> Tensor:
        if turn.loss == "spectral":
            return (weights * _power(spectra)).sum((2, 3))
        # Neighbouring bins overlap, and some of their errors cancel in the waveform.
        whole = torch.nn.functional.pad(weights.sqrt() * spectra, (0, 0, 0, 129 - turn.bins))
        return (istft(whole, 64 * (spectra.shape[-1] - 1)) ** 2).sum(2)

    goal = torch.lerp(crops.error, crops.taught, turn.teacher)
    # No crop counts for more than it can in a whole scene, where other errors remain.
    static = energy(crops.error)
    floor = 0.3 * static.mean(1, keepdim=True) + 0.02 * energy(crops.target)[:, :1] + 1e-12
    floor = floor + energy(crops.error - goal)
    return ((energy(correction - goal) + floor) / (energy(goal) + floor)).log().mean()


def _matrix_loss(excess: Tensor, covariance: Tensor) -> Tensor:
    """How much a matrix's distance from the teacher's matters, for speech in a diffuse field."""
    leak = ((excess @ covariance) * excess.conj()).real.sum(3).mean(2).clamp(min=0)
    weights = 1 / (1 + torch.arange(leak.shape[1], device=leak.device) / 6)
    return ((leak + 3e-4).sqrt() @ weights).mean() / weights.sum()
