"""Applying the model's filters with a latency of 8 ms, although the model analyses 32 ms.

Every 16 ms the model reads the newest 32 ms, through a window that favours their end. Its filters
become FIR filters that look 8 ms ahead and 16 ms back, and these filter the next 16 ms of output.
So the filters keep the fine resolution of the long window, but they are up to 16 ms old.

Lengths are multiples of the delay D, which is a quarter of the window: a hop is 2 D, a filter has
3 D taps, and the FFT that applies it to a hop by overlap-save has 5 D points.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ambibench import Array
from ambibench.acoustics.conventions import ComplexArray, FloatArray
from ambibench.acoustics.stft import Framing
from ambibench.encoders.streaming import Stream

from . import numpy_ops
from .bands import Values


class Shapes(NamedTuple):
    """The fixed curves for one delay D.

    Attributes:
        analysis: the model's window, (4 D,). It rises slowly and falls in its last 6 ms.
        shift: the spectrum (bin,) of a delay by D samples, which makes a filter causal.
        taper: the window (3 D,) that cuts a filter's response to its length.
        fade: the weight (2 D,) of a new filter against the one before, over its hop. The fade
            takes 4 ms.
    """

    analysis: Values
    shift: Values
    taper: Values
    fade: Values


@cache
def shapes_for(delay: int) -> Shapes:
    """The curves for a ``delay`` in samples."""

    def rising(length: int) -> FloatArray:
        return np.sin(np.pi / 2 * (np.arange(length) + 0.5) / length)

    def padded(start: FloatArray, length: int, end: FloatArray) -> FloatArray:
        middle = np.ones(length - len(start) - len(end))
        return np.concatenate([start, middle, end], dtype=np.float32)

    end = 3 * delay // 4
    return Shapes(
        analysis=padded(rising(4 * delay - end), 4 * delay, rising(end)[::-1]),
        shift=np.resize(np.array([1, -1j, -1, 1j], np.complex64), 2 * delay + 1),
        taper=padded(rising(delay) ** 2, 3 * delay, rising(delay)[::-1] ** 2),
        fade=padded(rising(delay // 2) ** 2, 2 * delay, np.ones(0)),
    )


def causal_filters(ops: Any, filters: Values, shapes: Shapes) -> Values:
    """Delay and shorten ``filters`` (..., bin), and return their spectra at the 5 D points."""
    delay = len(shapes.fade) // 2
    taps = ops.irfft(filters * shapes.shift, 4 * delay)[..., : 3 * delay]
    return ops.rfft(taps * shapes.taper, 5 * delay)


def filtered_hops(ops: Any, segments: Values, old: Values, new: Values, shapes: Shapes) -> Values:
    """Filter each hop, while the ``old`` filters fade into the ``new`` ones.

    Args:
        ops: the module `numpy_ops` or `torch_ops`.
        segments: each hop with the 3 D samples before it, (..., microphone, 5 D).
        old, new: results of `causal_filters`, (..., channel, microphone, bin).
        shapes: the curves for D.

    Returns:
        The delayed output, (..., channel, 2 D).
    """
    size, hop = segments.shape[-1], len(shapes.fade)
    spectra = ops.rfft(segments, size)[..., None, :, :]
    both = ops.stack([(old * spectra).sum(-2), (new * spectra).sum(-2)], 0)
    before, after = ops.irfft(both, size)[..., size - hop :]
    return before + shapes.fade * (after - before)


class ShortDelayStream(Stream):
    """A stream that filters the waveform, and renews its filters at the start of every hop.

    Args:
        steer: takes the next spectra (frame, bin, microphone), and yields the filters
            (channel, microphone, bin) of each frame.
        array: the array.
        framing: the long window and its hop.
    """

    def __init__(
        self, steer: Callable[[ComplexArray], Any], array: Array, framing: Framing
    ) -> None:
        super().__init__(steer, array, framing)
        self.latency = framing.window // 4
        self._shapes = shapes_for(self.latency)
        # The input starts a window before the current hop, of which some may be done already.
        self._input = np.zeros((array.mics, framing.window), np.float32)
        self._ready = self._ready[:, :0]
        self._old = self._new = np.empty(0)

    def _advance(self, block: FloatArray) -> FloatArray:
        """Take in a block (microphone, sample), and return as many samples of the output."""
        window, hop, delay = self._framing.window, self._framing.hop, self.latency
        done = self._input.shape[1] - window
        known = done + block.shape[1]
        # No output depends on the input after it, so zeros can stand for the rest of the last hop.
        unknown = np.zeros((len(block), -known % hop), np.float32)
        samples = np.concatenate([self._input, block, unknown], axis=1, dtype=np.float32)
        self._input = samples[:, known - known % hop : window + known].copy()

        starts = range(0, known, hop)
        new_starts = starts[1:] if done else starts
        frames = np.array([samples[:, start : start + window] for start in new_starts])
        if new_starts:
            spectra = numpy_ops.rfft(frames * self._shapes.analysis, window)
            filters = iter(self._processor(spectra.mT))
        hops = []
        for start in starts:
            if start in new_starts:
                new = causal_filters(numpy_ops, next(filters), self._shapes)
                self._old, self._new = self._new if self._new.size else new, new
            segment = samples[:, start + delay : start + window + hop]
            hops.append(filtered_hops(numpy_ops, segment, self._old, self._new, self._shapes))
        return np.concatenate(hops, axis=1)[:, done:known]
