"""Compiled loops for running SI and SD without PyTorch; BLAS does the matrix products.

Arrays are float32 (channel, token), so that every loop vectorises along the tokens. Functions that
return nothing work in place.
"""

import numba
import numpy as np
from numba import float32, int32

_compiled = numba.njit(cache=True, fastmath=True, error_model="numpy", nogil=True)
_inlined = numba.njit(inline="always", fastmath=True, error_model="numpy")
_ZERO, _HALF, _ONE = np.float32([0, 0.5, 1])
# Highest power first: 2**x on [-1/2, 1/2], and Abramowitz and Stegun's 7.1.26, halved.
_EXP2 = np.polynomial.Chebyshev.interpolate(np.exp2, 5, domain=(-0.5, 0.5))
_EXP2_TERMS = tuple(np.float32(_EXP2.convert(kind=np.polynomial.Polynomial).coef[::-1]))
_TAIL_TERMS = tuple(
    np.float32([1.061405429, -1.453152027, 1.421413741, -0.284496736, 0.254829592]) / 2
)


@_inlined
def _exp(x: np.float32) -> np.float32:
    """To a few parts in 1e7. The C library's would stop a loop from being vectorised."""
    x = min(max(x * float32(1.4426950409), float32(-60)), float32(60))
    whole = np.floor(x + _HALF)
    x -= whole
    a, b, c, d, e, f = _EXP2_TERMS
    power = np.int32((int32(whole) + 127) << 23).view(np.float32)
    return (((((a * x + b) * x + c) * x + d) * x + e) * x + f) * power


@_compiled
def gelu(values: np.ndarray, bias: np.ndarray) -> None:
    a, b, c, d, e = _TAIL_TERMS
    for channel in range(len(values)):
        row, offset = values[channel], bias[channel]
        for i in range(len(row)):
            x = row[i] + offset
            t = _ONE / (_ONE + float32(0.2316419) * abs(x))
            tail = ((((a * t + b) * t + c) * t + d) * t + e) * t * _exp(-_HALF * x * x)
            row[i] = max(x, _ZERO) - abs(x) * tail


@_compiled
def silu(values: np.ndarray, bias: np.ndarray) -> None:
    for channel in range(len(values)):
        row, offset = values[channel], bias[channel]
        for i in range(len(row)):
            x = row[i] + offset
            row[i] = x / (_ONE + _exp(-x))


def relu(values: np.ndarray, bias: np.ndarray) -> None:
    np.maximum(values + bias[:, None], 0, out=values)


@_compiled
def accumulate(total: np.ndarray, values: np.ndarray, bias: np.ndarray) -> None:
    for channel in range(len(total)):
        row, added, offset = total[channel], values[channel], bias[channel]
        for i in range(len(row)):
            row[i] += added[i] + offset


@_compiled
def normalise(tokens: np.ndarray, gain: np.ndarray, bias: np.ndarray, out: np.ndarray) -> None:
    """LayerNorm over the channels, into ``out``."""
    channels, count = tokens.shape
    mean, scale = np.zeros(count, np.float32), np.zeros(count, np.float32)
    share = float32(1 / channels)
    for channel in range(channels):
        for i in range(count):
            mean[i] += tokens[channel, i] * share
    for channel in range(channels):
        for i in range(count):
            scale[i] += (tokens[channel, i] - mean[i]) ** 2
    for i in range(count):
        scale[i] = _ONE / np.sqrt(scale[i] * share + float32(1e-5))
    for channel in range(channels):
        factor, offset = gain[channel], bias[channel]
        for i in range(count):
            out[channel, i] = (tokens[channel, i] - mean[i]) * scale[i] * factor + offset


@_compiled
def add_taps(
    tokens: np.ndarray, taps: np.ndarray, bias: np.ndarray, slope: np.ndarray, step: int
) -> None:
    """Finish a five-tap convolution, and add its PReLU to ``tokens``.

    ``taps`` (channel, 5, token) is each tap's product with the input, two steps of zeros at each end.
    """
    for channel in range(len(tokens)):
        row, own, offset, leak = tokens[channel], taps[channel], bias[channel], slope[channel]
        a, b, c = own[0], own[1, step:], own[2, 2 * step :]
        d, e = own[3, 3 * step :], own[4, 4 * step :]
        for i in range(len(row)):
            x = a[i] + b[i] + c[i] + d[i] + e[i] + offset
            row[i] += max(x, _ZERO) + leak * min(x, _ZERO)


@_compiled
def softmax(scores: np.ndarray) -> None:
    """Over the first axis."""
    options, count = scores.shape
    top, total = scores[0].copy(), np.zeros(count, np.float32)
    for option in range(1, options):
        for i in range(count):
            top[i] = max(top[i], scores[option, i])
    for option in range(options):
        for i in range(count):
            scores[option, i] = _exp(scores[option, i] - top[i])
            total[i] += scores[option, i]
    for i in range(count):
        total[i] = _ONE / total[i]
    for option in range(options):
        for i in range(count):
            scores[option, i] *= total[i]


@_compiled
def attend_microphones(qkv: np.ndarray, bias: np.ndarray, head: int, out: np.ndarray) -> None:
    """One head: (microphone, 48, token) holds its queries, keys and values; ``out`` gets 16 rows."""
    query_bias = bias[16 * head :]
    mics, _, count = qkv.shape
    scores = np.empty((mics, count), np.float32)
    for mic in range(mics):
        query = qkv[mic]
        for other in range(mics):
            key = qkv[other, 16:]
            for i in range(count):
                total = _ZERO
                for d in range(16):
                    total += (query[d, i] + query_bias[d]) * key[d, i]
                scores[other, i] = total * float32(0.25)
        softmax(scores)
        for d in range(16):
            row = out[mic, 16 * head + d]
            row[:] = 0
            for other in range(mics):
                for i in range(count):
                    row[i] += scores[other, i] * qkv[other, 32 + d, i]
