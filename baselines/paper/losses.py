"""SI's and SD's loss of a step on signals."""

import torch
from torch import Tensor

from ambibench.training import Batch, istft, multi_resolution_loss, stft

from .crops import Crops
from .history import HISTORY
from .steps import PaperStep
from .torch_layers import PaperNetwork


def step_loss(network: PaperNetwork, data: Batch | Crops, spec: PaperStep) -> Tensor:
    """The paper's loss on whole scenes, or the loss that the step names on crops."""
    if isinstance(data, Batch):
        assert data.target is not None
        spectra = stft(data.mixture)
        static = torch.einsum("bfcp,bpft->bcft", data.least_squares, spectra)
        estimate = istft(static + network(spectra, data.atf, data.mask), data.target.shape[-1])
        return multi_resolution_loss(estimate, data.target)
    mask = torch.ones_like(data.atf[:, 0, :, 0], dtype=torch.bool)
    correction = network(data.spectra, data.atf, mask, HISTORY)
    if spec.loss != "paper":
        return _log_error(correction, data, spec)
    error = istft(correction - data.error, 64 * (correction.shape[-1] - 1))
    level = _power(data.spectra).mean((1, 2, 3)).sqrt()[:, None, None] + 1e-6
    return multi_resolution_loss(error / level, torch.zeros_like(error))


def _power(spectra: Tensor) -> Tensor:
    return spectra.real**2 + spectra.imag**2


def _log_error(correction: Tensor, crops: Crops, spec: PaperStep) -> Tensor:
    """The log of each crop's and channel's squared error over LS's: the SI-SDR lost, in effect."""
    level = _power(crops.target).mean((1, 3), keepdim=True)
    weights = (level + 1e-5 * level.amax(2, keepdim=True) + 1e-12) ** -spec.whiten

    def energy(spectra: Tensor) -> Tensor:
        if spec.loss == "spectral":
            return (weights * _power(spectra)).sum((2, 3))
        # Neighbouring bins overlap, and some of their errors cancel in the waveform.
        whole = torch.nn.functional.pad(weights.sqrt() * spectra, (0, 0, 0, 129 - spec.bins))
        return (istft(whole, 64 * (spectra.shape[-1] - 1)) ** 2).sum(2)

    goal = torch.lerp(crops.error, crops.teacher_residual, spec.teacher)
    # No crop counts for more than it can in a whole scene, where other errors remain.
    static = energy(crops.error)
    floor = 0.3 * static.mean(1, keepdim=True) + 0.02 * energy(crops.target)[:, :1] + 1e-12
    floor = floor + energy(crops.error - goal)
    return ((energy(correction - goal) + floor) / (energy(goal) + floor)).log().mean()
