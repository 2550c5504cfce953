"""`SDNetwork.forward` in NumPy. A microphone's tokens are (64, bin × frame), frames fastest."""

import numpy as np

from ambibench import Array

from .. import kernels
from ..inference import Layers, coefficients, microphone_layer
from ..scaling import neighbour_means, scaled_atf, scaled_spectra

BINS = 129
HISTORY = 6
"""Past frames that one output frame depends on."""

_BINS_AT_ONCE = 8


def directional_memory(layers: Layers, array: Array) -> list[np.ndarray]:
    """Each microphone's keys and values, (key or value, head, bin, 16, direction)."""
    with_context = (neighbour_means(array.directions) + np.eye(96, dtype=np.float32)).T
    embedding = layers.linear("embedding", array.directions.T.astype(np.float32))
    constant = layers.linear(
        "key_value", (embedding + layers["mlp.2.bias"][:, None]) @ with_context
    )
    weight = layers["key_value.weight"] @ layers["mlp.2.weight"]
    memory = []
    for atf in scaled_atf(array.atf).swapaxes(0, 1):
        parts = np.stack([atf.real.ravel(), atf.imag.ravel()], dtype=np.float32)
        hidden = layers.linear("mlp.0", parts, kernels.gelu).reshape(-1, 96) @ with_context
        rows = weight @ hidden.reshape(64, BINS, 96).swapaxes(0, 1)
        rows += constant
        memory.append(rows.reshape(BINS, 2, 4, 16, 96).transpose(1, 2, 0, 3, 4))
    return memory


def correction(layers: Layers, spectra: np.ndarray, memory: list[np.ndarray]) -> np.ndarray:
    """What to add to LS's output, from spectra (microphone, bin, `HISTORY` + frame)."""
    mics, frames = len(spectra), spectra.shape[-1] - HISTORY
    tokens = np.empty((mics, 64, BINS * frames), np.float32)
    for own, scaled in zip(tokens, scaled_spectra(spectra, np.float32(1 / mics)), strict=True):
        _temporal(layers.under("temporal"), scaled, own)
        _cross_band(layers.under("blocks.0"), own)
    for index in range(2):
        microphone_layer(layers.under(f"layers.{index}"), tokens, kernels.gelu)
    foa = np.zeros((4, BINS, frames), np.complex64)
    for own, heard, (keys, values) in zip(tokens, spectra, memory, strict=True):
        fused = _fuse(layers, own, keys, values)
        _cross_band(layers.under("blocks.1"), fused)
        _cross_band(layers.under("blocks.2"), fused)
        foa += coefficients(layers, fused, kernels.gelu).reshape(foa.shape) * heard[:, HISTORY:]
    return foa


def _temporal(layers: Layers, scaled: np.ndarray, out: np.ndarray) -> None:
    frames = scaled.shape[-1] - HISTORY
    parts = np.stack([scaled.real, scaled.imag], dtype=np.float32)
    delayed = np.concatenate([parts[..., tap : tap + frames] for tap in range(HISTORY + 1)])
    delayed = delayed.reshape(len(delayed), -1)
    hidden = np.empty((3, 64, out.shape[1]), np.float32)
    for tap, own in enumerate(hidden):
        np.matmul(layers["0.weight"], delayed[4 * tap : 4 * tap + 6], out=own)
        kernels.gelu(own, layers["0.bias"])
    np.matmul(layers["1.weight"], hidden.reshape(192, -1), out=out)
    kernels.gelu(out, layers["1.bias"])


def _cross_band(layers: Layers, tokens: np.ndarray) -> None:
    _frequency_convolution(layers.under("before"), tokens)
    narrow = layers.linear("squeeze", layers.norm("norm", tokens), kernels.silu)
    mixed = layers["band_weight"] @ narrow.reshape(8, BINS, -1) + layers["band_bias"].T[..., None]
    tokens += layers.linear("expand", mixed.reshape(8, -1), kernels.silu)
    _frequency_convolution(layers.under("after"), tokens)


def _frequency_convolution(layers: Layers, tokens: np.ndarray) -> None:
    count, step = tokens.shape[1], tokens.shape[1] // BINS
    groups = layers["conv.weight"].reshape(8, 8, 8, 5).swapaxes(2, 3).reshape(8, 40, 8)
    bias, slope = layers["conv.bias"].reshape(8, 8), layers["slope"].reshape(8, 8)
    normed, rows = layers.norm("norm", tokens).reshape(8, 8, -1), tokens.reshape(8, 8, -1)
    taps = np.zeros((40, count + 4 * step), np.float32)
    for group in range(8):
        np.matmul(groups[group], normed[group], out=taps[:, 2 * step : -2 * step])
        kernels.add_taps(rows[group], taps.reshape(8, 5, -1), bias[group], slope[group], step)


def _fuse(layers: Layers, tokens: np.ndarray, keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    queries = layers.linear("query", tokens).reshape(4, 16, BINS, -1).swapaxes(1, 2)
    queries *= np.float32(0.25)
    joined = np.empty((128, tokens.shape[1]), np.float32)
    joined[64:] = tokens
    heard = joined[:64].reshape(4, 16, BINS, -1).swapaxes(1, 2)
    for start in range(0, BINS, _BINS_AT_ONCE):
        bins = np.s_[:, start : start + _BINS_AT_ONCE]
        scores = np.empty((96, *queries[bins].shape[:2], queries.shape[-1]), np.float32)
        np.matmul(keys[bins].mT, queries[bins], out=scores.transpose(1, 2, 0, 3))
        kernels.softmax(scores.reshape(96, -1))
        np.matmul(values[bins], scores.transpose(1, 2, 0, 3), out=heard[bins])
    return layers.linear("fusion", joined)
