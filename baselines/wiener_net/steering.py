"""Running the model on a stream of spectra, with the microphones that are alive."""

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise

import numpy as np

from ambibench import Array
from ambibench.acoustics.array import with_microphones

from ..ls import Processor
from .bands import Bands, Values, bands_of
from .live import LiveMicrophones
from .model import Model

OVERLAP = 2
"""How many of the 32 ms windows lie over each sample."""

# More would leave the cache; fewer would spend their time in Python and on reading the tables.
FRAMES_AT_ONCE = 32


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
        """Encode the next frames, in runs that have the same live microphones."""
        nonlocal in_use
        frames = np.ascontiguousarray(spectra.T, np.complex64)
        encoded = np.empty((*frames.shape[:2], array.channels), np.complex64)
        flags = live(frames)
        changes = 1 + np.flatnonzero((flags[1:] != flags[:-1]).any(1))
        cuts = {*range(0, len(frames), FRAMES_AT_ONCE), *changes, len(frames)}
        for start, stop in pairwise(sorted(cuts)):
            if (kept := tuple(np.flatnonzero(flags[start]).tolist())) != in_use:
                model.forget_microphones()
                in_use = kept
            part = frames[start:stop].take(kept, axis=2)
            encoded[start:stop] = fetch(model(place(part), tables(kept)))
        return encoded.T

    return process
