"""wiener-net's loss: the ranking metrics, the error in each band, and each band's level."""

import torch
from torch import Tensor

from .data import Crop
from .network import WienerNetwork
from .torch_ops import power

# The waveform's error is ruled by a few loud bands. This much of the loss weighs all alike.
_BAND_WEIGHT = 0.3
# No error counts as less than -30 dB, so that the easy crops do not take over.
_LEAST_ERROR = 1e-3
_TINY = 1e-9


def step_loss(network: WienerNetwork, crops: list[Crop], level_weight: float) -> Tensor:
    """The mean over the crops. Errors are natural logarithms of ratios of energy."""
    losses = [_loss(network(crop.spectra, crop.bands), crop, level_weight) for crop in crops]
    return torch.stack(losses).mean()


def _waveform(spectra: Tensor) -> Tensor:
    """(frame, bin, channel) to (sample, channel), where two windows overlap."""
    frames = torch.fft.irfft(spectra, dim=1)
    frames = frames * torch.hann_window(frames.shape[1], device=frames.device).sqrt()[:, None]
    rising, falling = frames.chunk(2, 1)
    return (rising[1:] + falling[:-1]).flatten(0, 1)


def _loss(spectra: Tensor, crop: Crop, level_weight: float) -> Tensor:
    """The log errors by channel, jointly and by band, plus the error of the bands' levels."""
    estimate, target = _waveform(spectra), _waveform(crop.target)
    energy = (target**2).sum(0) + _TINY
    explained = (estimate * target).sum(0) ** 2 / energy / ((estimate**2).sum(0) + _TINY)
    each_channel = (1 + _LEAST_ERROR - explained).log().mean()
    joint = (((estimate - target) ** 2).sum() / energy.sum() + _LEAST_ERROR).log()

    def by_band(values: Tensor) -> Tensor:
        """Energies (band, channel), but for the bands at the ends, which hold next to nothing."""
        totals = energy.new_zeros(len(crop.bands.noise), len(energy))
        return totals.index_add(0, crop.bands.band_of_bin, power(values).sum(0))[2:-1]

    error, given, wanted = map(by_band, (spectra - crop.target, spectra, crop.target))
    mean = wanted.mean(1, keepdim=True) + _TINY
    each_band = (error.mean(1, keepdim=True) / mean + 3 * _LEAST_ERROR).log().mean()
    levels = ((given + 0.01 * mean) / (wanted + 0.01 * mean)).log().abs().mean()
    return (each_channel + joint) / 2 + _BAND_WEIGHT * each_band + level_weight * levels
