"""wiener-net's weights as a PyTorch module: their shapes, and where training starts from."""

import torch
from torch import Tensor, nn

from . import torch_ops
from .bands import BAND_FEATURES, CORRECTED_KINDS, Bands
from .calibration import CALIBRATION_FEATURES, RIDGES
from .levels import LEVEL_FEATURES
from .model import STAGES, Model
from .stage import BROADBAND_HEADS, BROADBAND_MAPS, LOBES

_UNITS, _FEW_UNITS = 48, 16
_CONTEXT_FEATURES = LEVEL_FEATURES + BAND_FEATURES + CALIBRATION_FEATURES


def _constant_layer(inputs: int, bias: list[float]) -> nn.Linear:
    """Make a layer whose weights start at zero, so that its first output is ``bias``."""
    layer = nn.Linear(inputs, len(bias))
    layer.weight.data.zero_()
    layer.bias.data = torch.tensor(bias, dtype=torch.float32)
    return layer


def _stage(first: bool) -> nn.ModuleDict:
    """Make the layers that `stage.estimate_field` reads. Later stages see the previous result."""
    local = 3 if first else 4
    pooled = 3 * BROADBAND_HEADS  # Each head has a current, a recent and a lasting average.
    maps = pooled + (0 if first else BROADBAND_MAPS)
    # Each local map has its correlations and its RMS. The mean power and the contrasts follow.
    map_features = local * (local + BROADBAND_MAPS + 1) + 1 + pooled
    feedback = 0 if first else 2  # The previous stage's misfit and noise floor.
    features = map_features + _CONTEXT_FEATURES + feedback
    # One lobe starts on the band's own recent past, and one on what all bands say.
    own = [0.5, 0.8, 0.3, 0.5][:local] + [0.1] * BROADBAND_MAPS
    shared = [0.3, 0.3, 0.1, 0.5][:local] + [0.4] * BROADBAND_MAPS
    layers = {
        "emphasis": _constant_layer(_UNITS, [0.0] * (2 + BROADBAND_HEADS)),
        "peaks": nn.Linear(maps, _FEW_UNITS),
        "wide": nn.Linear(maps + _FEW_UNITS, BROADBAND_MAPS),
        "features": nn.Linear(_UNITS + features, _UNITS),
        "neighbours": nn.Linear(2 * _UNITS, _UNITS),
        "gate": nn.Linear(_UNITS, _UNITS // 2),
        "candidate": nn.Linear(_UNITS, _UNITS // 2),
        "merge": nn.Linear(_UNITS + _UNITS // 2, _UNITS),
        "maps": _constant_layer(_UNITS, own + shared),
        "controls": _constant_layer(_UNITS, [-0.4, -1.0] + [0.0] * LOBES),
    }
    layers["emphasis"].weight.data.normal_(std=0.05)
    layers["gate"].bias.data = torch.linspace(-2, 0, _UNITS // 2)
    layers["wide"].weight.data *= 0.3
    layers["wide"].weight.data[:, pooled - BROADBAND_MAPS : pooled] += torch.eye(BROADBAND_MAPS)
    return nn.ModuleDict(layers)


class WienerNetwork(nn.Module):
    """Holds the weights that `Model` reads. Checkpoints store them under these layers' names."""

    def __init__(self) -> None:
        super().__init__()
        self.gains = nn.ModuleDict(
            {
                "input": nn.Linear(LEVEL_FEATURES + BAND_FEATURES, _FEW_UNITS),
                "emphasis": _constant_layer(_FEW_UNITS, [0.0]),
                "hidden": nn.Linear(CALIBRATION_FEATURES, _FEW_UNITS),
                "trust": _constant_layer(_FEW_UNITS, [0.0] * CORRECTED_KINDS * (1 + len(RIDGES))),
            }
        )
        self.input = nn.Linear(_CONTEXT_FEATURES, _UNITS)
        for stage in range(STAGES):
            self.add_module(f"stage{stage}", _stage(first=stage == 0))
        self.output = _constant_layer(_UNITS, [-0.7, -0.7, 0.0])

    def forward(self, spectra: Tensor, bands: Bands) -> Tensor:
        """Encode a whole signal's spectra (frame, bin, microphone) as (frame, bin, channel)."""
        return Model(torch_ops, dict(self.named_parameters()))(spectra, bands)
