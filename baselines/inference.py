"""What SI and SD share outside training: their checkpoints, and their layers in NumPy."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import ClassVar

import numpy as np

from ambibench import AmbibenchError, Array, Encoder, SpectralEncoder

from . import kernels
from .weights import Weights, read_checkpoint

Activation = Callable[[np.ndarray, np.ndarray], None]


class TrainedEncoder(SpectralEncoder):
    """An encoder with the shipped weights, or with those of a ``checkpoint`` file."""

    model: ClassVar[str]
    uses_geometry = False

    def __init__(self, checkpoint: str | Path | None = None) -> None:
        shipped = Path(__file__).parent / self.model / "weights.safetensors"
        path = Path(checkpoint or shipped)
        tensors, record = read_checkpoint(path)
        if record.get("model") != self.model:
            raise AmbibenchError(
                f"{path} holds weights of {record.get('model')}, not {self.model}."
            )
        self._weights = {name: value for name, value in tensors.items() if "/" not in name}
        digest = hashlib.sha256(b"".join(v.tobytes() for _, v in sorted(self._weights.items())))
        self.fingerprint = digest.hexdigest()
        self.parameters = sum(value.size for value in self._weights.values())
        hours = record.get("pool", {}).get("hours", 0)
        self.training_data = f"v1 train, drawn from {hours:.2f} h of LibriSpeech train-clean-100"

    def to(self, device: str) -> Encoder:
        """The same encoder, run by PyTorch on ``device``."""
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

    def __getitem__(self, name: str) -> np.ndarray:
        return self._weights[self._prefix + name]

    def under(self, name: str) -> "Layers":
        return Layers(self._weights, f"{self._prefix}{name}.")

    def linear(self, name: str, tokens: np.ndarray, then: Activation | None = None) -> np.ndarray:
        result = self[f"{name}.weight"] @ tokens
        if then:
            then(result, self[f"{name}.bias"])
        else:
            result += self[f"{name}.bias"][:, None]
        return result

    def norm(self, name: str, tokens: np.ndarray) -> np.ndarray:
        result = np.empty_like(tokens)
        kernels.normalise(tokens, self[f"{name}.weight"], self[f"{name}.bias"], result)
        return result


def microphone_layer(layers: Layers, tokens: np.ndarray, activation: Activation) -> None:
    """`MicrophoneLayer` on tokens (microphone, 64, token), in place."""
    by_head = layers["qkv.weight"].reshape(3, 4, 16, 64).swapaxes(0, 1).reshape(4, 48, 64)
    # The keys' bias cancels in the softmax, and that of the values passes through it.
    query_bias, _, value_bias = layers["qkv.bias"].reshape(3, 64)
    out_bias = layers["out.bias"] + layers["out.weight"] @ value_bias
    mics, _, count = tokens.shape
    width = max(16, 3072 // mics // 16 * 16)  # Keeps a slice of all microphones in the cache.
    for start in range(0, count, width):
        part = np.ascontiguousarray(tokens[..., start : start + width])
        normed = np.empty_like(part)
        gain, bias = layers["attention_norm.weight"], layers["attention_norm.bias"]
        for own, out in zip(part, normed, strict=True):
            kernels.normalise(own, gain, bias, out)
        heard = np.empty_like(part)
        for head in range(4):
            kernels.attend_microphones(by_head[head] @ normed, query_bias, head, heard)
        for own, attended in zip(part, heard, strict=True):
            kernels.accumulate(own, layers["out.weight"] @ attended, out_bias)
            hidden = layers.linear("feed.1", layers.norm("feed.0", own), activation)
            kernels.accumulate(own, layers["feed.3.weight"] @ hidden, layers["feed.3.bias"])
        tokens[..., start : start + width] = part


def coefficients(layers: Layers, tokens: np.ndarray, activation: Activation) -> np.ndarray:
    """`CoefficientHead`: one microphone's tokens (64, token) to complex (4, token)."""
    parts = layers.linear("head.2", layers.linear("head.0", tokens, activation))
    return parts[::2] + 1j * parts[1::2]
