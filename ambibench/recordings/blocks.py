"""Encoding a signal in blocks (channel, sample), in constant memory and with no delay."""

from collections.abc import Callable, Iterable
from itertools import chain, repeat

import numpy as np
import soxr

from ambibench.acoustics.array import Array
from ambibench.acoustics.conventions import FloatArray
from ambibench.acoustics.format import DEFAULT_FORMAT, Format
from ambibench.arrays.reading import Device
from ambibench.corpora.sound_files.blocks import Blocks, in_blocks_of
from ambibench.encoders.protocol import Encoder, checked_estimate, native_rate, run_encoder
from ambibench.encoders.registry import load_encoder
from ambibench.errors import AmbibenchError, describe_exception

BLOCK = 16_384
_OVERLAP_SECONDS = 0.5
# From third order on, the ATFs are taken on the finer grid of benchmark v2's `full-band`.
_FINE_FROM_ORDER, _FINE_DIRECTIONS = 3, 384


def has_fixed_rate(encoder: Encoder) -> bool:
    """Whether the encoder takes its `native_rate` alone."""
    return getattr(encoder, "any_rate", False) is not True


def encoding_format(rate: int, order: int) -> Format:
    """The rate, the order and the grid of directions with which a recording is encoded."""
    directions = _FINE_DIRECTIONS if order >= _FINE_FROM_ORDER else DEFAULT_FORMAT.directions
    return Format(order=order, sample_rate=rate, directions=directions)


def encode_blocks(
    encoder: Encoder, device: Device, rate: int, order: int, source: Callable[[], Blocks], who: str
) -> Blocks:
    """Ambisonic blocks without end; the caller stops at the signal's length.

    At another rate than its own, an encoder adds its difference from LS to full-band LS.
    """
    directions = encoding_format(rate, order).directions
    array = device.array(rate, order, directions)
    its_rate = native_rate(encoder)
    if rate == its_rate or not has_fixed_rate(encoder):
        return _through(encoder, array, source(), who)

    def at_its_rate(method: Encoder) -> Blocks:
        resampled = _resampled(_endless(source()), rate, its_rate)
        return in_blocks_of(BLOCK, _through(method, its_array, resampled, who))

    static, its_array = load_encoder("ls"), device.array(its_rate, order, directions)
    difference = map(np.subtract, at_its_rate(encoder), at_its_rate(static))
    return map(
        np.add,
        in_blocks_of(BLOCK, _through(static, array, source(), who)),
        in_blocks_of(BLOCK, _resampled(difference, its_rate, rate)),
    )


def _endless(blocks: Blocks) -> Blocks:
    """Silence follows the signal, which flushes every filter after it."""
    first = next(blocks)
    return chain([first], blocks, repeat(np.zeros((len(first), BLOCK), np.float32)))


def _resampled(blocks: Iterable[FloatArray], rate: int, new_rate: int) -> Blocks:
    stream = None
    for block in blocks:
        stream = stream or soxr.ResampleStream(rate, new_rate, len(block))
        yield stream.resample_chunk(np.ascontiguousarray(block.T, np.float32)).T


def _through(encoder: Encoder, array: Array, blocks: Blocks, who: str) -> Blocks:
    blocks = _endless(blocks)
    if hasattr(encoder, "stream"):
        return _streamed(encoder.stream, array, blocks, who)
    return _windowed(encoder, array, blocks, who)


def _streamed(start: Callable, array: Array, blocks: Blocks, who: str) -> Blocks:
    """Encode through the encoder's own stream, and drop the stream's delay."""
    try:
        stream = start(array)
        late = stream.latency
        for block in in_blocks_of(BLOCK, blocks):
            yield checked_estimate(stream.process(block), array.channels, BLOCK)[:, late:]
            late = max(0, late - BLOCK)
    except AmbibenchError as error:
        raise AmbibenchError(f"{who} failed: {error}") from error
    except MemoryError:
        raise  # The caller knows the remedy.
    except Exception as error:
        raise AmbibenchError(f"{who} raised {describe_exception(error)}") from error


def _windowed(encoder: Encoder, array: Array, blocks: Blocks, who: str) -> Blocks:
    """For an encoder that cannot stream: scene-long windows, cross-faded where they overlap."""
    size, overlap = (
        round(time * array.sample_rate) for time in (DEFAULT_FORMAT.seconds, _OVERLAP_SECONDS)
    )
    fade = np.sin(np.pi / 2 * np.clip(np.linspace(-0.5, 1.5, overlap), 0, 1)) ** 2
    tail = None
    for window in in_blocks_of(size, blocks, overlap):
        estimate = run_encoder(encoder, window.copy(), array, who).astype(np.float32)
        if tail is not None:
            estimate[:, :overlap] = fade * estimate[:, :overlap] + (1 - fade) * tail
        tail = estimate[:, -overlap:]
        yield estimate[:, :-overlap]
