"""A small network that steers a Wiener filter. README.md beside this file is its model card."""

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise

import numpy as np

from ambibench import Array
from ambibench.acoustics.array import with_microphones

from ..long_window import LongWindowEncoder
from ..ls import Processor
from ..trained import TrainedEncoder
from . import numpy_ops
from .bands import Bands, Values, bands_of
from .live import LiveMicrophones
from .model import Model

# More would leave the cache; fewer would spend their time in Python and on reading the tables.
_FRAMES_AT_ONCE = 32


def steered(
    array: Array,
    model: Model,
    place: Callable[[np.ndarray], Values] = np.asarray,
    fetch: Callable[[Values], np.ndarray] = np.asarray,
) -> Processor:
    """The processor that runs ``model`` on the microphones that are alive.

    ``place`` and ``fetch`` carry values to where the model runs, and back.
    """
    live, in_use = LiveMicrophones(array), tuple(range(array.mics))

    @lru_cache(maxsize=2)
    def tables(kept: tuple[int, ...]) -> Bands:
        return Bands(*map(place, bands_of(with_microphones(array, kept))))

    def process(spectra: np.ndarray) -> np.ndarray:
        nonlocal in_use
        frames = np.ascontiguousarray(spectra.T, np.complex64)
        encoded = np.empty((*frames.shape[:2], array.channels), np.complex64)
        flags = live(frames)
        changes = 1 + np.flatnonzero((flags[1:] != flags[:-1]).any(1))
        cuts = {*range(0, len(frames), _FRAMES_AT_ONCE), *changes, len(frames)}
        for start, stop in pairwise(sorted(cuts)):
            if (kept := tuple(np.flatnonzero(flags[start]).tolist())) != in_use:
                model.forget_microphones()
                in_use = kept
            part = frames[start:stop].take(kept, axis=2)
            encoded[start:stop] = fetch(model(place(part), tables(kept)))
        return encoded.T

    return process


class WienerNet(LongWindowEncoder, TrainedEncoder):
    """A Wiener filter that a small network steers: for any array, order and sample rate."""

    model = "wiener-net"
    any_rate = True
    max_order = 7
    ideal_atfs_only = False
    atf_directions = None
    _overlap = 2
    _data = "v1 train, v2-train and coloured noise"

    def processor(self, array: Array) -> Processor:
        numpy_ops.keep_freed_memory()
        return steered(array, Model(numpy_ops, self._weights))
