"""Running the model on a stream, with the microphones that are alive."""

from collections.abc import Callable, Iterator
from functools import lru_cache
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
        place: carries a NumPy array to where the model runs.
        fetch: carries the model's result back.
    """

    def __init__(
        self,
        array: Array,
        model: Model,
        place: Callable[[np.ndarray], Values] = np.asarray,
        fetch: Callable[[Values], np.ndarray] = np.asarray,
    ) -> None:
        self._array, self._model, self._place, self._fetch = array, model, place, fetch
        self._alive, self._in_use = LiveMicrophones(array), tuple(range(array.mics))
        self._tables = lru_cache(maxsize=2)(
            lambda kept: Bands(*map(place, bands_of(with_microphones(array, kept))))
        )
        self._replay = None
        # The tables are made now, so that the first block does not have to wait for them.
        self._tables(self._in_use)

    def encoded(self, spectra: ComplexArray) -> ComplexArray:
        """Encode the next spectra (microphone, bin, frame) as (channel, bin, frame)."""
        return np.concatenate(list(self._results(self._model.spectra, spectra.T))).T

    def filters(self, spectra: ComplexArray) -> Iterator[ComplexArray]:
        """Yield the filters (channel, microphone, bin) of each of the next frames' spectra."""
        for run in self._results(self._model.filters, spectra):
            for of_live in run:
                filters = np.zeros((len(of_live), *spectra.shape[:0:-1]), np.complex64)
                filters[:, self._in_use] = of_live
                yield filters

    def _results(self, method, spectra: ComplexArray) -> Iterator[ComplexArray]:
        frames = np.ascontiguousarray(spectra, np.complex64)
        flags = self._alive(frames)
        changes = 1 + np.flatnonzero((flags[1:] != flags[:-1]).any(1))
        cuts = {*range(0, len(frames), FRAMES_AT_ONCE), *changes, len(frames)}
        for start, stop in pairwise(sorted(cuts)):
            if (kept := tuple(np.flatnonzero(flags[start]).tolist())) != self._in_use:
                self._model.forget_microphones()
                self._in_use = kept; self._replay=None
            run = frames[start:stop].take(kept, axis=2)
            if len(run)==1 and self._place is np.asarray:
                if self._replay is None:
                    self._replay = Replay(lambda x: method(x, self._tables(kept)), run)
                    yield self._replay.result.copy()
                else: yield self._replay(run).copy()
            else: yield self._fetch(method(self._place(run), self._tables(kept)))


def steered_stream(array: Array, design: Design, steered: Callable[[Array], Steered]) -> Stream:
    """A fresh stream for the ``array``, in the way that the ``design`` applies its filters."""
    framing = long_framing(array.sample_rate, OVERLAP)
    model = steered(plane_waves_at(array, framing.size))
    if design.short_delay:
        return ShortDelayStream(model.filters, array, framing)
    return Stream(model.encoded, array, framing)
