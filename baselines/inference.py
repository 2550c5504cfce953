"""What SI and SD share outside training: their checkpoints, and their layers in NumPy."""

import hashlib
from pathlib import Path
from typing import ClassVar

import numpy as np

from ambibench import AmbibenchError, Array, Encoder, SpectralEncoder

from . import kernels
from .weights import Weights, read_checkpoint


class TrainedEncoder(SpectralEncoder):
    """An encoder with the shipped weights, or with those of a ``checkpoint`` file."""

    model: ClassVar[str]
    uses_geometry = False
    ideal_atfs_only = True

    def __init__(self, checkpoint: str | Path | None = None) -> None:
        shipped = Path(__file__).parent / self.model / "weights.safetensors"
        path = Path(checkpoint or shipped)
        tensors, record = read_checkpoint(path)
        if record.get("model") != self.model:
            raise AmbibenchError(
                f"{path} holds weights of {record.get('model')}, not {self.model}."
            )
        self._weights = {
            name: np.array(value, np.float32) for name, value in tensors.items() if "/" not in name
        }
        digest = hashlib.sha256(b"".join(v.tobytes() for _, v in sorted(self._weights.items())))
        self.fingerprint = digest.hexdigest()
        self.parameters = sum(value.size for value in self._weights.values())
        hours = record.get("pool", {}).get("hours", 0)
        self.training_data = f"v1 train, drawn from {hours:.2f} h of LibriSpeech train-clean-100"

    def to(self, device: str) -> Encoder:
        """The same encoder, run by PyTorch on ``device``; for ``"cpu"`` it needs no PyTorch."""
        if device == "cpu":
            return self
        from .training.on_device import DeviceEncoder

        return DeviceEncoder.from_weights(self.model, self._weights, device)

    def _require_benchmark_grid(self, array: Array) -> None:
        if (len(array.atf), array.atf.shape[2], array.sample_rate) != (129, 96, 16_000):
            raise AmbibenchError(
                f"{self.model} needs ATFs of 129 bins and 96 directions at 16 kHz, not shape "
                f"{array.atf.shape} at {array.sample_rate} Hz. `ambibench encode` takes any rate."
            )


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
