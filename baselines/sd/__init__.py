"""The paper's signal-dependent encoder. README.md beside this file is its model card."""

from ambibench import Array

from ..ls import Processor
from ..paper.history import corrected_ls
from ..paper.layers import Layers
from ..trained import TrainedEncoder
from .forward import correction

# Fewer would read the ATFs' keys and values too often; more would leave the cache.
_FRAMES_AT_ONCE = 96


class SD(TrainedEncoder):
    """The paper's SD: LS plus a learned correction from the ATFs and the last seven frames."""

    model = "sd"

    def processor(self, array: Array) -> Processor:
        self._require_benchmark_grid(array)
        return corrected_ls(array, correction(Layers(self._weights), array), _FRAMES_AT_ONCE)
