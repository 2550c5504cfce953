"""The paper's signal-dependent encoder. README.md beside this file is its model card."""

from typing import TYPE_CHECKING

from ambibench import Array

from ..ls import Processor
from ..paper.encoder import DEVICE_REGULARIZATION, PaperEncoder
from ..paper.history import corrected_ls
from ..paper.layers import Layers
from ..paper.scaling import Base
from .forward import correction

if TYPE_CHECKING:
    from ambibench.training.task import TrainingTask

    from ..paper.torch_layers import PaperNetwork

# Fewer would read the ATFs' keys and values too often; more would leave the cache.
_FRAMES_AT_ONCE = 96


class SD(PaperEncoder):
    """The paper's SD: LS plus a learned correction from the ATFs and the last seven frames."""

    model = "sd"

    def _corrected(self, base: Base, array: Array) -> Processor:
        correct = correction(Layers(self._weights), self._scaling, base, array.directions)
        return corrected_ls(base, correct, _FRAMES_AT_ONCE)

    def _network(self) -> "PaperNetwork":
        from .network import SDNetwork

        return SDNetwork(self._scaling)

    @classmethod
    def training_task(cls) -> "TrainingTask":
        """How ``ambibench train`` trains this model."""
        from .task import SDTask

        return SDTask(cls.model)


class SDDevices(SD):
    """The paper's SD, trained on the devices of ``v2-train`` to correct a regularised LS."""

    model = "sd-devices"
    weights_file = "devices.safetensors"

    @classmethod
    def training_task(cls, regularization: float = DEVICE_REGULARIZATION) -> "TrainingTask":
        """How ``ambibench train`` trains this model. ``regularization`` is the λ of its base."""
        from ..paper.devices import DeviceTask
        from .network import SDNetwork
        from .task import RECIPES

        return DeviceTask(cls.model, SDNetwork, RECIPES, regularization)
