"""A small network that corrects the output of the ``linear`` encoder. It needs PyTorch.

ambibench download --split v2-train --split v2-val
ambibench train examples/residual_net.py:Net --benchmark v2 --out run
ambibench score --benchmark v2 --method examples/residual_net.py:Net@run/best.safetensors
"""

import torch
from torch import nn

from ambibench import training


class Net(nn.Module):
    """Mixes the four channels anew in each bin and frame, from their recent covariance."""

    causal = True
    latency = 0.040  # The 32 ms of `linear`, and the 8 ms of our own STFT.
    recipe = {"steps": 1500, "batch_size": 4, "seconds": 1.0, "learning_rate": 1e-2}

    def __init__(self, width: int = 32):
        super().__init__()
        self.of_signal = nn.Linear(2 * 16, width)
        self.of_array = nn.Linear(4, width)
        self.of_bin = nn.Parameter(torch.zeros(129, 1, width))
        self.mixing = nn.Sequential(nn.ReLU(), nn.Linear(width, width), nn.ReLU())
        self.mixing.append(nn.Linear(width, 16))
        # Training starts from `linear` itself.
        nn.init.zeros_(self.mixing[-1].weight)
        nn.init.zeros_(self.mixing[-1].bias)

    def forward(self, batch):
        """A `training.Batch` to first-order Ambisonics, (scene, 4, sample)."""
        spectra = training.stft(batch.linear).permute(0, 2, 3, 1)
        parts = torch.view_as_real(spectra)  # (scene, bin, frame, channel, 2)
        now = (parts @ parts.mT).flatten(-2)
        recent = nn.functional.pad(now, (0, 0, 15, 0)).unfold(2, 16, 1).mean(-1)
        # Dividing by each covariance's trace makes the network independent of the level.
        features = [each / (each[..., ::5].sum(-1, keepdim=True) + 1e-20) for each in (now, recent)]
        # LS has large weights for a channel that the array barely hears.
        noise_gain = (batch.least_squares.abs().norm(dim=-1) + 1e-2).log()
        hidden = self.of_signal(torch.cat(features, -1)) + self.of_array(noise_gain)[:, :, None]
        matrices = self.mixing(hidden + self.of_bin).unflatten(-1, (4, 4))
        correction = torch.view_as_complex(matrices @ parts).permute(0, 3, 1, 2)
        return batch.linear + training.istft(correction, batch.linear.shape[-1])
