"""A small network that corrects the output of the ``linear`` encoder. It needs PyTorch.

ambibench download --split v2-train --split v2-val
ambibench train examples/residual_net.py:Net --out residual
ambibench score --benchmark v2 --method examples/residual_net.py:Net@residual/best.safetensors
"""

import torch
from torch import nn

from ambibench import training


class Net(nn.Module):
    """Mixes the four channels anew in each bin and frame, from their recent covariance."""

    causal = True
    latency = 0.040  # The 32 ms of `linear`, and the 8 ms of our own STFT.
    recipe = {"steps": 800, "batch_size": 4, "seconds": 1.0, "learning_rate": 5e-3}
    recipe |= {"validate_every": 800}

    def __init__(self, width: int = 24):
        super().__init__()
        self.of_signal = nn.Linear(2 * 10, width)
        self.of_array = nn.Linear(4, width)
        self.of_bin = nn.Parameter(torch.zeros(129, 1, width))
        self.hidden, self.mixing = nn.Linear(width, width), nn.Linear(width, 16)
        # Training starts from `linear` itself.
        nn.init.zeros_(self.mixing.weight)
        nn.init.zeros_(self.mixing.bias)

    def forward(self, batch):
        """A `training.Batch` to first-order Ambisonics, (scene, 4, sample)."""
        spectra = training.stft(batch.linear).contiguous()  # (scene, channel, bin, frame)
        rows, columns = torch.triu_indices(4, 4)
        now = (spectra[:, rows] * spectra[:, columns].conj()).real
        recent = nn.functional.avg_pool2d(nn.functional.pad(now, (15, 0)), (1, 16), stride=1)
        # Dividing by each covariance's trace makes the network independent of the level.
        features = [c / (c[:, rows == columns].sum(1, True) + 1e-20) for c in (now, recent)]
        # LS has large weights for a channel that the array barely hears.
        noise_gain = (batch.least_squares.abs().norm(dim=-1) + 1e-2).log()[:, :, None]
        hidden = self.of_signal(torch.cat(features, 1).movedim(1, -1))
        hidden = self.hidden((hidden + (self.of_array(noise_gain) + self.of_bin)).relu()).relu()
        matrices = self.mixing(hidden).movedim(-1, 1).contiguous().unflatten(1, (4, 4))
        parts = [(matrices * part[:, None]).sum(2) for part in (spectra.real, spectra.imag)]
        return batch.linear + training.istft(torch.complex(*parts), batch.linear.shape[-1])
