"""Data generator and benchmark for Ambisonic encoding.

The public API is the names in ``__all__`` and the modules ``dsp``, ``metrics`` and ``training``.
Everything loads on first use, so that importing the package is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ambibench._numba_cache import ensure_numba_cache
from ambibench._version import __version__
from ambibench.errors import AmbibenchError

if TYPE_CHECKING:
    from ambibench import dsp, metrics
    from ambibench.acoustics.array import Array
    from ambibench.arrays.loading import load_array
    from ambibench.encoders.protocol import Encoder
    from ambibench.encoders.registry import load_encoder
    from ambibench.encoders.streaming import SpectralEncoder
    from ambibench.ranking.shipped import shipped_scores
    from ambibench.scenes.scene import Scene
    from ambibench.scoring.comparison import compare
    from ambibench.scoring.per_scene import score
    from ambibench.shards.reader import open_split

__all__ = [
    "AmbibenchError",
    "Array",
    "Encoder",
    "Scene",
    "SpectralEncoder",
    "__version__",
    "compare",
    "dsp",
    "load_array",
    "load_encoder",
    "metrics",
    "open_split",
    "score",
    "shipped_scores",
]

_HOMES = {
    "Array": "acoustics.array",
    "Encoder": "encoders.protocol",
    "Scene": "scenes.scene",
    "SpectralEncoder": "encoders.streaming",
    "compare": "scoring.comparison",
    "load_array": "arrays.loading",
    "load_encoder": "encoders.registry",
    "open_split": "shards.reader",
    "score": "scoring.per_scene",
    "shipped_scores": "ranking.shipped",
}

# Before any module with compiled functions is imported.
ensure_numba_cache()


def __getattr__(name: str) -> Any:
    if name in ("dsp", "metrics", "training"):
        return import_module(f"ambibench.{name}")
    if name in _HOMES:
        return getattr(import_module(f"ambibench.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'ambibench' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
