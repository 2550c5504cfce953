"""The dry signal of a source, before any room has heard it."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ambibench.acoustics.conventions import FloatArray
from ambibench.acoustics.format import Format
from ambibench.corpora.audio import read_excerpt
from ambibench.scenes.rows import Source


def source_signal(source: Source, paths: Mapping[str, Path], format: Format) -> FloatArray:
    """The source's excerpt or noise, less its mean."""
    signal: FloatArray
    if source.item is None:
        signal = np.random.RandomState(source.seed).standard_normal(format.samples)
    else:
        signal = read_excerpt(paths[source.item], source.offset or 0, format)
    return signal - signal.mean()
