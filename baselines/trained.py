"""What the trained models share outside training: loading a checkpoint, and choosing a device."""

import hashlib
from pathlib import Path
from typing import ClassVar

import numpy as np

from ambibench import AmbibenchError, Array, Encoder, SpectralEncoder
from ambibench.encoders.checkpoints import read_checkpoint


class TrainedEncoder(SpectralEncoder):
    """An encoder with the shipped weights, or with those of a ``checkpoint`` file."""

    model: ClassVar[str]
    uses_geometry = False
    ideal_atfs_only = True
    atf_directions: int | None = 96
    _data = "v1 train"

    def __init__(self, checkpoint: str | Path | None = None) -> None:
        shipped = Path(__file__).parent / self.model.replace("-", "_") / "weights.safetensors"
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
        self.training_data = (
            f"{self._data}, drawn from {hours:.2f} h of LibriSpeech train-clean-100"
        )

    def to(self, device: str) -> Encoder:
        """The same encoder, run by PyTorch on ``device``; for ``"cpu"`` it needs no PyTorch."""
        if device == "cpu":
            return self
        import ambibench.training  # noqa: F401  (says what to install if PyTorch is missing)

        from .on_device import on_device

        return on_device(self.model, self._weights, device)

    def _require_benchmark_grid(self, array: Array) -> None:
        if array.order > 1:
            raise AmbibenchError(
                f"{self.model} gives first order only, not order {array.order}. "
                "`ambibench methods` lists those that go higher."
            )
        if (len(array.atf), array.atf.shape[2], array.sample_rate) != (129, 96, 16_000):
            raise AmbibenchError(
                f"{self.model} needs ATFs of 129 bins and 96 directions at 16 kHz, not shape "
                f"{array.atf.shape} at {array.sample_rate} Hz. `ambibench encode` takes any rate."
            )
