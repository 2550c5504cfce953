"""A small network that steers a Wiener filter. README.md beside this file is its model card."""

from typing import TYPE_CHECKING

from ambibench import Array, Encoder
from ambibench.acoustics.format import Format
from ambibench.encoders.streaming import Stream

from ..long_window import LongWindowEncoder
from ..ls import Processor
from ..trained import TrainedEncoder
from . import footprint, numpy_ops
from .model import Model
from .steering import OVERLAP, steered

if TYPE_CHECKING:
    import torch

    from ambibench.training.task import TrainingTask


class WienerNet(LongWindowEncoder, TrainedEncoder):
    """A Wiener filter that a small network steers: for any array, order and sample rate."""

    model = "wiener-net"
    any_rate = True
    max_order = 7
    ideal_atfs_only = False
    atf_directions = None
    _overlap = OVERLAP
    _scenes = "v1 train, v2-train and coloured noise"

    def peak_bytes(self, format: Format, mics: int) -> float:
        """About the memory that it takes for an array of that format and size."""
        return footprint.peak_bytes(format, mics)

    def stream(self, array: Array) -> Stream:
        """A fresh stream. An array whose tables cannot fit in memory is refused at once."""
        with footprint.enough_memory_for(array, self.model):
            return super().stream(array)

    def processor(self, array: Array) -> Processor:
        numpy_ops.keep_freed_memory()
        return steered(array, Model(numpy_ops, self._weights))

    def _in_pytorch(self, device: "torch.device") -> Encoder:
        from .torch_encoder import SteeredWiener

        return SteeredWiener(self._weights, device)

    @classmethod
    def training_task(cls) -> "TrainingTask":
        """How ``ambibench train`` trains this model."""
        from .task import WienerTask

        return WienerTask(cls.model)
