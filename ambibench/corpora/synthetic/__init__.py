"""Speech-like and everyday sounds that are made from a seed, at any rate and of any length.

Rows name these sounds by their seeds alone, so the samples must never change. Different sounds
need a new corpus with a new name.
"""

from ambibench.acoustics.conventions import FloatArray
from ambibench.corpora.corpus import Corpus


def synthetic_sound(seed: int, samples: int, sample_rate: int) -> FloatArray:
    """The sound (sample,) of ``seed``, at a rate of 8,000 to 96,000 Hz and an arbitrary level.

    A seed is the same sound at every rate, up to 0.4 of the rate. A shorter sound is the start of
    a longer one.

    >>> synthetic_sound(7, 40_000, 16_000).shape
    (40000,)
    """
    # The synthesis needs SciPy, which reading a manifest should not have to import.
    from ambibench.corpora.synthetic.kinds import kind_of
    from ambibench.corpora.synthetic.synthesizer import Synthesizer

    synthesizer = Synthesizer(seed, samples, sample_rate)
    return synthesizer.finish(kind_of(seed)(synthesizer))


CORPUS = Corpus(name="synthetic", generate=synthetic_sound)
