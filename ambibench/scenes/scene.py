"""A rendered scene."""

from dataclasses import dataclass, field
from typing import Any

from ambibench.acoustics.array import Array
from ambibench.acoustics.conventions import FloatArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Scene:
    """What the microphones heard, and the FOA that an encoder should make of it.

    Attributes:
        id: such as ``"seen-0000"``.
        mixture: float32 (microphone, sample) at 16 kHz.
        target: float32 (4, sample), ACN/SN3D.
        array: the array as the encoder is told of it.
        manifest: the scene's manifest row.
    """

    id: str
    mixture: FloatArray = field(repr=False)
    target: FloatArray = field(repr=False)
    array: Array
    manifest: dict[str, Any] = field(repr=False)
