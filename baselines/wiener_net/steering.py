"""Running the model on a stream, with the microphones that are alive."""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np

from ambibench import Array
from ambibench.acoustics.array import with_microphones
from ambibench.acoustics.conventions import ComplexArray
from ambibench.acoustics.long_window import long_framing, plane_waves_at
from ambibench.encoders.streaming import Stream

from .bands import Bands, Values, bands_of
from .dead_microphones import LiveMicrophones
from .design import Design
from .model import Model
from .replay import Replay
from .short_delay import ShortDelayStream

OVERLAP = 2
"""How many of the 32 ms windows lie over each sample."""

# More would leave the cache; fewer would spend their time in Python and on reading the tables.
FRAMES_AT_ONCE = 32


class Steered:
    """Feeds one signal's spectra to a ``model``, and leaves out the microphones that are dead.

    Args:
        array: with plane-wave ATFs at the bins of the long window.
        model: a fresh one.
        convert: turns each NumPy table into the kind of array that the model computes with.
    """

    def __init__(
        self, array: Array, model: Model, convert: Callable[[np.ndarray], Values] = np.asarray
    ) -> None:
        self._model = model
        self._alive, self._in_use = LiveMicrophones(array), tuple(range(array.mics))
        # A cached method would refer back to `self`, and keep the tables after the stream ends.
        self._tables = lru_cache(maxsize=2)(partial(_tables_for, array, model.design, convert))
        # The tables are made now, so that the first block does not have to wait for them.
        self._tables(self._in_use)

    def encoded(self, spectra: ComplexArray) -> ComplexArray:
        """Encode the next spectra (microphone, bin, frame) as (channel, bin, frame)."""
        return np.concatenate(list(self._results(spectra.T))).T

    def filters(self, spectra: ComplexArray) -> Iterator[ComplexArray]:
        """Yield the filters (channel, microphone, bin) for spectra (frame, bin, microphone)."""
        for run in self._results(spectra):
            for of_live in run:
                filters = np.zeros((len(of_live), *spectra.shape[:0:-1]), np.complex64)
                filters[:, self._in_use] = of_live
                yield filters

    def _results(self, spectra: ComplexArray) -> Iterator[ComplexArray]:
        """Yield the model's result for each run of frames that have the same live microphones."""
        frames = np.ascontiguousarray(spectra, np.complex64)
        flags = self._alive(frames)
        changes = 1 + np.flatnonzero((flags[1:] != flags[:-1]).any(1))
        cuts = {*range(0, len(frames), FRAMES_AT_ONCE), *changes, len(frames)}
        for start, stop in pairwise(sorted(cuts)):
            if (kept := tuple(np.flatnonzero(flags[start]).tolist())) != self._in_use:
                self._use(kept)
            yield self._run(frames[start:stop].take(kept, axis=2))

    def _use(self, microphones: tuple[int, ...]) -> None:
        self._model.forget_microphones()
        self._in_use = microphones

    def _run(self, frames: Values) -> Values:
        """Run the model on spectra (frame, bin, microphone in use)."""
        return self._model(frames, self._tables(self._in_use))


def _tables_for(
    array: Array,
    design: Design,
    convert: Callable[[np.ndarray], Values],
    microphones: tuple[int, ...],
) -> Bands:
    return Bands(*map(convert, bands_of(with_microphones(array, microphones), design)))


class Replayed(Steered):
    """Runs a NumPy model, and takes single frames through a `Replay`, which is quicker for them."""

    def __init__(self, array: Array, model: Model) -> None:
        super().__init__(array, model)
        # A frame of silence is recorded now, and forgotten. That also loads the compiled kernels,
        # so the first block costs no more than the others.
        silence = np.zeros((1, len(array.atf), array.mics), np.complex64)
        with _without_false_warnings():
            self._replay: Replay | None = Replay(super()._run, silence)
        model.rewind()
        self._has_tables = True

    def _use(self, microphones: tuple[int, ...]) -> None:
        super()._use(microphones)
        self._replay, self._has_tables = None, False

    def _run(self, frames: Values) -> Values:
        with _without_false_warnings():
            return self._run_or_replay(frames)

    def _run_or_replay(self, frames: Values) -> Values:
        # New tables and a new recording each take a while, so they never fall on the same frame.
        if len(frames) > 1 or not self._has_tables:
            self._has_tables = True
            return super()._run(frames)
        if self._replay is None:
            self._replay = Replay(super()._run, frames)
            return self._replay.result.copy()
        return self._replay(frames).copy()


def _without_false_warnings() -> np.errstate:
    """Silence "invalid value encountered in matmul".

    OpenBLAS 0.3.31's AVX-512 kernel can raise that flag for rows of five numbers, depending on
    what earlier calls left on the stack. The product is right all the same.
    """
    return np.errstate(invalid="ignore")


def steered_stream(array: Array, design: Design, steered: Callable[[Array], Steered]) -> Stream:
    """A fresh stream for the ``array``, in the way that the ``design`` applies its filters."""
    framing = long_framing(array.sample_rate, OVERLAP)
    model = steered(plane_waves_at(array, framing.size))
    if design.short_delay:
        return ShortDelayStream(model.filters, array, framing)
    return Stream(model.encoded, array, framing)
