"""The layers that SI and SD share, run from their weights without PyTorch."""

import numpy as np

from ambibench.encoders.checkpoints import Weights

from ..simd import kernels


class Layers:
    """The weights under one prefix of the PyTorch model's names."""

    def __init__(self, weights: Weights, prefix: str = "") -> None:
        self._weights, self._prefix = weights, prefix

    def __getitem__(self, name: str) -> kernels.Layer:
        return self.tensor(f"{name}.weight"), self.tensor(f"{name}.bias")

    def tensor(self, name: str) -> np.ndarray:
        return self._weights[self._prefix + name]

    def under(self, name: str) -> "Layers":
        return Layers(self._weights, f"{self._prefix}{name}.")

    def across_microphones(self, tokens: np.ndarray, activation: np.int64) -> None:
        """Both Transformer layers, on (microphone, tile, 64, token), in place."""
        by_head = np.arange(192).reshape(3, 4, 16).swapaxes(0, 1).ravel()
        for own in (self.under("layers.0"), self.under("layers.1")):
            qkv = own["qkv"][0][by_head], own["qkv"][1][by_head]
            rest = (own[name] for name in ("out", "feed.0", "feed.1", "feed.3"))
            kernels.microphone_layer((own["attention_norm"], qkv, *rest), activation, tokens)

    def coefficients(self, tiles: np.ndarray, activation: np.int64) -> np.ndarray:
        """`CoefficientHead`: (tile, 64, token) to complex (tile, 4, token)."""
        parts = np.empty((len(tiles), 8, tiles.shape[2]), np.float32)
        kernels.two_layers(self["head.0"], activation, self["head.2"], kernels.LINEAR, tiles, parts)
        return parts[:, ::2] + 1j * parts[:, 1::2]
