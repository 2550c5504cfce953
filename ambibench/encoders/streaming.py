"""Encoders that work on STFT frames, and so can take audio block by block."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ambibench.acoustics.array import Array
from ambibench.acoustics.conventions import ComplexArray, FloatArray
from ambibench.acoustics.stft import analyse_frames, overlap_add
from ambibench.errors import AmbibenchError

FrameProcessor = Callable[[ComplexArray], ComplexArray]

_FRAMES_AT_ONCE = 1024


class Stream:
    """Gives as many samples as it gets: the offline result, ``latency`` samples late."""

    def __init__(self, processor: FrameProcessor, array: Array) -> None:
        self._processor, self._hop = processor, (len(array.frequencies) - 1) // 2
        self.latency = 2 * self._hop
        self._input: FloatArray = np.zeros((array.mics, self._hop), np.float32)
        self._ready: FloatArray = np.zeros((4, self.latency), np.float32)
        self._overlap: FloatArray | None = None

    def process(self, block: FloatArray) -> FloatArray:
        """Microphone samples (P, n) in, FOA samples (4, n) out; n may differ from call to call."""
        block = np.asarray(block)
        if block.ndim != 2 or len(block) != len(self._input):
            raise AmbibenchError(
                f"The signal has shape {block.shape}, but the array has {len(self._input)} "
                f"microphones. Give it as ({len(self._input)}, samples)."
            )
        pieces, step = [self._ready], _FRAMES_AT_ONCE * self._hop
        for start in range(0, block.shape[1], step):
            pieces.append(self._advance(block[:, start : start + step]))
        ready = np.concatenate(pieces, axis=1, dtype=np.float32)
        self._ready = ready[:, block.shape[1] :].copy()
        return ready[:, : block.shape[1]]

    def flush(self) -> FloatArray:
        """The last ``latency`` samples, once the input has ended."""
        return self.process(np.zeros((len(self._input), self.latency), np.float32))

    def _advance(self, block: FloatArray) -> FloatArray:
        hop = self._hop
        self._input = np.concatenate([self._input, block], axis=1, dtype=np.float32)
        if self._input.shape[1] < 2 * hop:
            return np.empty((4, 0), np.float32)
        spectra = analyse_frames(self._input, hop)
        self._input = self._input[:, spectra.shape[-1] * hop :].copy()
        samples = overlap_add(self._processor(spectra))
        if self._overlap is None:
            samples = samples[:, hop:]  # The first frame starts a hop before time zero.
        else:
            samples[:, :hop] += self._overlap
        self._overlap = samples[:, -hop:].copy()
        return samples[:, :-hop]


class SpectralEncoder(ABC):
    """A causal encoder in the STFT domain. Write `processor`; get `encode` and `stream`."""

    causal = True

    @abstractmethod
    def processor(self, array: Array) -> FrameProcessor:
        """A function from spectra (P, bin, frame) to FOA spectra (4, bin, frame).

        It is called with one signal's frames in order, a few at a time, and may keep state.
        """

    def stream(self, array: Array) -> Stream:
        return Stream(self.processor(array), array)

    def encode(self, mixture: FloatArray, array: Array) -> FloatArray:
        """Microphone signals (P, N) to FOA (4, N)."""
        stream = self.stream(array)
        return np.concatenate([stream.process(mixture), stream.flush()], 1)[:, stream.latency :]
