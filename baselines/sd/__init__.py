"""The paper's signal-dependent encoder. README.md beside this file is its model card."""

import numpy as np

from ambibench import Array

from ..inference import Layers, TrainedEncoder
from ..ls import Processor, StaticLS
from .forward import HISTORY, correction, directional_memory

_FRAMES_AT_ONCE = 96


class SD(TrainedEncoder):
    """The paper's SD: LS plus a learned correction from the ATFs and the last seven frames."""

    model = "sd"

    def processor(self, array: Array) -> Processor:
        self._require_benchmark_grid(array)
        layers, static = Layers(self._weights), StaticLS().processor(array)
        memory = directional_memory(layers.under("directional"), array)
        past = np.zeros((array.mics, len(array.atf), HISTORY), np.complex64)

        def process(spectra: np.ndarray) -> np.ndarray:
            nonlocal past
            joined = np.concatenate([past, spectra], axis=-1, dtype=np.complex64)
            past = joined[..., -HISTORY:].copy()
            foa = static(spectra)
            for start in range(0, spectra.shape[-1], _FRAMES_AT_ONCE):
                stop = start + _FRAMES_AT_ONCE
                foa[..., start:stop] += correction(
                    layers, joined[..., start : stop + HISTORY], memory
                )
            return foa

        return process
