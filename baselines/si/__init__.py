"""The paper's signal-independent encoder. README.md beside this file is its model card."""

import numpy as np

from ambibench import Array, dsp

from ..inference import Layers, TrainedEncoder, coefficients, microphone_layer
from ..kernels import relu
from ..ls import Processor, fixed_matrices
from ..scaling import SI_OUTPUT_SCALE, scaled_atf, whitening


class SI(TrainedEncoder):
    """The paper's SI: LS plus a learned correction from the ATFs."""

    model = "si"

    def processor(self, array: Array) -> Processor:
        self._require_benchmark_grid(array)
        layers = Layers(self._weights)
        inputs = np.ascontiguousarray(scaled_atf(array.atf), np.complex64).view(np.float32)
        embedded = []
        for own in whitening(array.directions) @ inputs.transpose(1, 2, 0):
            hidden = np.maximum(layers.norm("embed.1", layers.linear("embed.0", own)), 0)
            embedded.append(layers.linear("embed.3", hidden, relu))
        tokens = np.stack(embedded)
        for index in range(2):
            microphone_layer(layers.under(f"layers.{index}"), tokens, relu)
        correction = np.stack([coefficients(layers, own, relu) for own in tokens]).T
        return fixed_matrices(dsp.least_squares_matrix(array) + SI_OUTPUT_SCALE * correction)
