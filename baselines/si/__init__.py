"""The paper's signal-independent encoder. README.md beside this file is its model card."""

import numpy as np

from ambibench import Array, dsp

from ..ls import Processor, fixed_matrices
from ..paper.layers import Layers
from ..paper.scaling import SI_OUTPUT_SCALE, scaled_atf, whitening
from ..simd.kernels import LINEAR, RELU, dense, normalise
from ..simd.lanes import whole_registers
from ..trained import TrainedEncoder


class SI(TrainedEncoder):
    """The paper's SI: LS plus a learned correction from the ATFs."""

    model = "si"

    def processor(self, array: Array) -> Processor:
        self._require_benchmark_grid(array)
        layers = Layers(self._weights)
        inputs = np.ascontiguousarray(scaled_atf(array.atf), np.complex64).view(np.float32)
        bins = len(inputs)
        inputs = np.pad(inputs, [(0, whole_registers(bins) - bins), (0, 0), (0, 0)])
        tokens = np.empty((array.mics, 64, len(inputs)), np.float32)
        hidden = np.empty_like(tokens[0])
        for own, out in zip(
            whitening(array.directions) @ inputs.transpose(1, 2, 0), tokens, strict=True
        ):
            dense(layers["embed.0"], np.ascontiguousarray(own), LINEAR, out)
            normalise(layers["embed.1"], out, hidden)
            dense(layers["embed.3"], np.maximum(hidden, 0), RELU, out)
        layers.across_microphones(tokens[:, None], RELU)
        correction = layers.coefficients(tokens, RELU).T[:bins]
        return fixed_matrices(dsp.least_squares_matrix(array) + SI_OUTPUT_SCALE * correction)
