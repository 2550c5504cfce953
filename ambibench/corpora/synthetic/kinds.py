"""Which kind of sound a seed stands for."""

from collections.abc import Callable

from ambibench.acoustics.conventions import FloatArray
from ambibench.corpora.synthetic import everyday
from ambibench.corpora.synthetic.speech import speech
from ambibench.corpora.synthetic.synthesizer import Synthesizer

Kind = Callable[[Synthesizer], FloatArray]

_EVERYDAY_KINDS: tuple[Kind, ...] = (
    everyday.impacts,
    everyday.notes,
    everyday.engine,
    everyday.rustle,
    everyday.weather,
    everyday.chirps,
)
_SPEECH_SEEDS_PER_CYCLE = 9
_CYCLE = (speech,) * _SPEECH_SEEDS_PER_CYCLE + _EVERYDAY_KINDS


def kind_of(seed: int) -> Kind:
    """The function that makes this seed's sound. Nine of every fifteen seeds are speech-like."""
    return _CYCLE[seed % len(_CYCLE)]
