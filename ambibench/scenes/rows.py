"""A manifest row: everything about a scene that was drawn at random."""

import json
from typing import Annotated, Literal

from pydantic import Field

from ambibench.records import Record

Point = Annotated[list[float], Field(min_length=3, max_length=3)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]
Sha256 = Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]


class Room(Record):
    size: Point
    rt60: float


class Placement(Record):
    """An array in a room. ``positions`` are relative to ``centre``."""

    baffle: Literal["free", "rigid"]
    centre: Point
    positions: list[Point]
    removed: list[int] = []
    plane_wave_atf: bool | None = None


class Source(Record):
    """An excerpt of a corpus file (``item``, ``offset``) or white noise (``seed``)."""

    corpus: Literal["librispeech", "esc50", "white", "file"]
    item: str | None = None
    sha256: Sha256 | None = None
    offset: Annotated[int, Field(ge=0)] | None = None
    seed: Seed | None = None
    position: Point
    level_db: float


class Imperfections(Record):
    """How the real array differs from the nominal one that the encoder is told of."""

    positions: list[Point]
    gains_db: list[Annotated[float, Field(ge=-60, le=60)]]
    noise_db: Annotated[float, Field(le=60)]
    seed: Seed


class Pool(Record):
    """The utterances that a training epoch was drawn from."""

    sha256: Sha256
    hours: float


class Row(Record):
    id: str
    split: str
    room: Room
    array: Placement
    sources: list[Source]
    imperfections: Imperfections | None = None
    pool: Pool | None = None

    @property
    def kept(self) -> list[int]:
        """Indices of the microphones that are not removed."""
        return [i for i in range(len(self.array.positions)) if i not in self.array.removed]

    def line(self) -> str:
        """The one spelling of this row, which manifest hashes are taken over."""
        return json.dumps(self.model_dump(exclude_none=True))
