"""The paper's signal-independent encoder. README.md beside this file is its model card."""

from typing import TYPE_CHECKING

import numpy as np

from ambibench import Array

from ..ls import Processor, fixed_matrices
from ..paper.encoder import DEVICE_REGULARIZATION, PaperEncoder
from ..paper.layers import Layers
from ..paper.scaling import Base
from ..simd.kernels import LINEAR, RELU, dense, normalise
from ..simd.lanes import whole_registers

if TYPE_CHECKING:
    from ambibench.training.task import TrainingTask

    from ..paper.torch_layers import PaperNetwork


class SI(PaperEncoder):
    """The paper's SI: LS plus a learned correction from the ATFs."""

    model = "si"

    def _corrected(self, base: Base, array: Array) -> Processor:
        """The base's matrices plus the network's correction, as one fixed filter."""
        layers, scaling = Layers(self._weights), self._scaling
        inputs = np.ascontiguousarray(scaling.atf(base.atf), np.complex64).view(np.float32)
        bins = len(inputs)
        inputs = np.pad(inputs, [(0, whole_registers(bins) - bins), (0, 0), (0, 0)])
        tokens = np.empty((array.mics, 64, len(inputs)), np.float32)
        hidden = np.empty_like(tokens[0])
        inputs = scaling.si_input_matrix(array.directions) @ inputs.transpose(1, 2, 0)
        for own, out in zip(inputs, tokens, strict=True):
            dense(layers["embed.0"], np.ascontiguousarray(own), LINEAR, out)
            normalise(layers["embed.1"], out, hidden)
            dense(layers["embed.3"], np.maximum(hidden, 0), RELU, out)
        layers.across_microphones(tokens[:, None], RELU)
        correction = layers.coefficients(tokens, RELU).T[:bins]
        if base.output_scale is not None:
            correction = correction * base.output_scale
        return fixed_matrices(base.least_squares + scaling.si_output * correction)

    def _network(self) -> "PaperNetwork":
        from .network import SINetwork

        return SINetwork(self._scaling)

    @classmethod
    def training_task(cls) -> "TrainingTask":
        """How ``ambibench train`` trains this model."""
        from .task import SITask

        return SITask(cls.model)


class SIDevices(SI):
    """The paper's SI, trained on the devices of ``v2-train`` to correct a regularised LS."""

    model = "si-devices"
    weights_file = "devices.safetensors"

    @classmethod
    def training_task(cls, regularization: float = DEVICE_REGULARIZATION) -> "TrainingTask":
        """How ``ambibench train`` trains this model. ``regularization`` is the λ of its base."""
        from ..paper.devices import DeviceTask
        from .network import SINetwork
        from .task import RECIPES

        return DeviceTask(cls.model, SINetwork, RECIPES, regularization)
