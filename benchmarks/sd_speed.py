"""SD on one thread: beside a plain fp32 matrix product, beside PyTorch, and its products alone.

    python benchmarks/sd_speed.py

It uses the widest instructions of the processor, and prints which kernels OpenBLAS runs: with
AVX-512 the floor is fair only on its SkylakeX kernels or later. To hold it all to AVX2, run it with

    NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES= OPENBLAS_CORETYPE=Haswell
    ATEN_CPU_CAPABILITY=avx2 MKL_ENABLE_INSTRUCTIONS=AVX2 ONEDNN_MAX_CPU_ISA=AVX2
"""

from functools import partial
from statistics import median

import common
import numba
import numpy as np
from ambibench.baselines.simd.lanes import LANES, empty
from ambibench.baselines.simd.products import product
from threadpoolctl import threadpool_info

from ambibench import load_encoder

SD_FLOP = 126e9
# The (outputs, inputs) of the products that one token passes, and how many of each.
PRODUCTS = {(48, 64): 8, (64, 64): 4, (128, 64): 2, (64, 128): 3, (96, 16): 4, (16, 96): 4}
PRODUCTS |= {(64, 192): 1, (8, 40): 48, (8, 64): 4, (64, 8): 3}


def matrix_product_seconds() -> float:
    """The time of a large product, scaled to as much work as SD does."""
    matrix = np.random.default_rng(0).standard_normal((2048, 2048), np.float32)
    return min(common.seconds(lambda: matrix @ matrix) for _ in range(2)) * SD_FLOP / (2 * 2048**3)


@numba.njit(fastmath=True)
def repeat(library: bool, weight: np.ndarray, tile: np.ndarray, out: np.ndarray) -> None:
    bias = np.ones(len(out), np.float32)
    for _ in range(500):
        if library:
            np.dot(weight, tile, out)
            for row in range(len(out)):
                for column in range(out.shape[1]):
                    out[row, column] += bias[row]
        else:
            product(weight, bias, tile, out, np.False_)


def layers_seconds(library: bool) -> float:
    total = 0.0
    for (outputs, inputs), count in PRODUCTS.items():
        arrays = [empty(shape) for shape in ((outputs, inputs), (inputs, 96), (outputs, 96))]
        for array in arrays:
            array[:] = 0.5
        total += count * min(common.seconds(partial(repeat, library, *arrays)) for _ in range(9))
    return total


def main() -> None:
    scene, encoder = common.scene_of_six_microphones(), load_encoder("sd")
    encode = partial(encoder.encode, scene.mixture, scene.array)
    estimate = encode()
    kernels = {pool["architecture"] for pool in threadpool_info() if "architecture" in pool}
    print(f"{32 * LANES}-bit registers; OpenBLAS runs its {', '.join(kernels)} kernels")
    pairs = [(common.seconds(encode), matrix_product_seconds()) for _ in range(5)]
    sd, floor = map(median, zip(*pairs, strict=True))
    print(f"sd: {sd:.2f} s; the matrix product: {floor:.2f} s; ratio {sd / floor:.2f}")
    print(f"OpenBLAS needs {layers_seconds(True) / layers_seconds(False):.2f} times the kernel's")
    in_torch = partial(encoder.to("cpu:0").encode, scene.mixture, scene.array)
    reference = in_torch()
    error = 10 * np.log10(np.sum((estimate - reference) ** 2) / np.sum(reference**2))
    print(f"PyTorch needs {common.seconds(in_torch) / sd:.1f} times sd's; error {error:.0f} dB")


if __name__ == "__main__":
    main()
