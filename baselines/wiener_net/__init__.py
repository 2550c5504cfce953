"""A small network that steers a Wiener filter. README.md beside this file is its model card."""

from typing import TYPE_CHECKING, ClassVar

from ambibench import AmbibenchError, Array, Encoder
from ambibench.acoustics.format import Format
from ambibench.encoders.streaming import Stream

from ..ls import Processor
from ..trained import TrainedEncoder
from . import footprint, numpy_ops
from .design import EARS, FIRST, LIVE, SECOND, Design
from .model import Model
from .steering import Replayed, Steered, steered_stream

if TYPE_CHECKING:
    import torch

    from ambibench.training.task import TrainingTask


class WienerNet(TrainedEncoder):
    """A Wiener filter that a small network steers: for any array, order and sample rate.

    Attributes:
        design: the parts that this member of the family has.
        starts_from: the member from whose shipped weights its training starts, if any.
    """

    model = "wiener-net"
    design: ClassVar[Design] = FIRST
    starts_from: ClassVar[type["WienerNet"] | None] = None
    latency = FIRST.latency
    any_rate = True
    max_order = 7
    ideal_atfs_only = False
    atf_directions = None

    def peak_bytes(self, format: Format, mics: int) -> float:
        """About the memory that it takes for an array of that format and size."""
        return footprint.peak_bytes(format, mics, self.design)

    def stream(self, array: Array) -> Stream:
        """A fresh stream. An array whose tables cannot fit in memory is refused at once."""
        with footprint.enough_memory_for(array, self.design, self.model):
            return steered_stream(array, self.design, self._steered)

    def processor(self, array: Array) -> Processor:
        """The processor of 32 ms frames, for an array with plane-wave ATFs at their bins."""
        return self._steered(array).encoded

    def _steered(self, array: Array) -> Steered:
        numpy_ops.keep_freed_memory()
        return Replayed(array, Model(numpy_ops, self._weights, self.design))

    def _in_pytorch(self, device: "torch.device") -> Encoder:
        from .torch_encoder import SteeredWiener

        return SteeredWiener(self._weights, self.design, device)

    @classmethod
    def training_task(cls) -> "TrainingTask":
        """How ``ambibench train`` trains this model."""
        from .training.task import WienerTask

        start = cls.starts_from.shipped_weights() if cls.starts_from else None
        return WienerTask(cls.model, cls.design, start)


class WienerNet2(WienerNet):
    """wiener-net's successor, which keeps the sound's level and withstands wind."""

    model = "wiener-net-2"
    weights_file = "weights-2.safetensors"
    design = SECOND
    starts_from = WienerNet


class WienerNetEars(WienerNet):
    """wiener-net for listening, which adds the sound that the filter leaves out."""

    model = "wiener-net-ears"
    weights_file = "weights-ears.safetensors"
    design = EARS
    starts_from = WienerNet2


class WienerNetLive(WienerNet):
    """wiener-net for live sound, whose latency is 8 ms."""

    model = "wiener-net-live"
    weights_file = "weights-live.safetensors"
    design = LIVE
    starts_from = WienerNet
    latency = LIVE.latency

    def processor(self, array: Array) -> Processor:
        """There is none, since this member filters the waveform."""
        raise AmbibenchError(f"{self.model} has no processor of frames. Use its stream or encode.")
