"""White Gaussian noise, made from a seed."""

import numpy as np

from ambibench.acoustics.conventions import FloatArray
from ambibench.corpora.corpus import Corpus


def white_noise(seed: int, samples: int, sample_rate: int) -> FloatArray:
    """Noise (sample,) of unit variance from NumPy's frozen stream. The rate has no effect."""
    return np.random.RandomState(seed).standard_normal(samples)


CORPUS = Corpus(name="white", generate=white_noise)
