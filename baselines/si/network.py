"""The paper's signal-independent network, in PyTorch."""

import torch
from torch import Tensor, nn

from ambibench import Array

from ..paper.scaling import SI_OUTPUT_SCALE, scaled_atf, whitening
from ..paper.torch_layers import WIDTH, CoefficientHead, MicrophoneLayer


class SINetwork(nn.Module):
    whitening: Tensor

    def __init__(self) -> None:
        super().__init__()
        matrix = whitening(Array.from_geometry([[0, 0, 0]]).directions)
        self.register_buffer("whitening", torch.from_numpy(matrix), persistent=False)
        self.embed = nn.Sequential(
            nn.Linear(2 * 96, WIDTH),
            nn.LayerNorm(WIDTH),
            nn.ReLU(),
            nn.Linear(WIDTH, WIDTH),
            nn.ReLU(),
        )
        self.layers = nn.ModuleList(MicrophoneLayer(nn.ReLU) for _ in range(2))
        self.head = CoefficientHead(nn.ReLU)

    def matrices(self, atf: Tensor, mask: Tensor) -> Tensor:
        """Corrections (scene, bin, 4, microphone) from ATFs (scene, bin, microphone, 96)."""
        parts = torch.view_as_real(scaled_atf(atf)).transpose(1, 2).flatten(-2)
        first, *rest = self.embed
        assert isinstance(first, nn.Linear)
        tokens = nn.functional.linear(parts, first.weight @ self.whitening, first.bias)
        for layer in rest:
            tokens = layer(tokens)
        for layer in self.layers:
            tokens = layer(tokens, mask)
        return (SI_OUTPUT_SCALE * self.head(tokens) * mask[:, :, None, None]).permute(0, 2, 3, 1)

    def forward(self, spectra: Tensor, atf: Tensor, mask: Tensor, history: int = 0) -> Tensor:
        """What to add to LS's output; the shapes are those of `SDNetwork.forward`."""
        return torch.einsum("bfcp,bpft->bcft", self.matrices(atf, mask), spectra[..., history:])
