"""How a user wants an array file read, and what comes of reading it."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import PositiveFloat, field_validator

from ambibench.acoustics.array import Array, checked_grid
from ambibench.acoustics.baffles import BAFFLES, array_response
from ambibench.acoustics.capsules import PATTERNS, capsule_gains
from ambibench.acoustics.conventions import (
    ATF_DISTANCE,
    SAMPLE_RATE,
    ComplexArray,
    FloatArray,
)
from ambibench.acoustics.format import DEFAULT_FORMAT
from ambibench.support.errors import AmbibenchError, suggestion
from ambibench.support.records import Record, one_of

# Patterns by their letters and digits alone, with the other names that data sheets use.
_SHARES = {
    **{name.replace("-", ""): share for name, share in PATTERNS.items()},
    "omnidirectional": PATTERNS["omni"],
    "widecardioid": PATTERNS["subcardioid"],
    **dict.fromkeys(
        ("figureeight", "figureof8", "figure8", "fig8", "bidirectional", "dipole"),
        PATTERNS["figure-of-eight"],
    ),
}


def _spelling(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def is_pattern_name(text: str) -> bool:
    """Whether ``text`` names a pattern, in any case and with any spaces or hyphens."""
    return _spelling(text) in _SHARES


def omni_share(pattern: object) -> float:
    """The omnidirectional share of a pattern that is given by its name, or as that share.

    >>> omni_share("Figure of eight"), omni_share("0.6")
    (0.0, 0.6)
    """
    text = str(pattern)
    try:
        share = float(text.replace(",", "."))
    except ValueError:
        share = _SHARES.get(_spelling(text), np.nan)
    if not 0 <= share <= 1:
        raise AmbibenchError(
            "Give a share from 0 (figure-of-eight) to 1 (omni), or a name. "
            + suggestion(text[:80], PATTERNS)
        )
    return share


class Reading(Record):
    """Each choice is needed only where the file does not settle it; docs/arrays.md has them."""

    baffle: Annotated[str, one_of(lambda: BAFFLES)] | None = None
    unit: Literal["m", "cm", "mm", "in"] | None = None
    angles: Literal["deg", "rad"] | None = None
    columns: str | None = None
    layout: Literal["rows", "columns"] | None = None
    radius: PositiveFloat | None = None
    recentre: bool = False
    repair: bool = False
    pattern: str | float | None = None

    @field_validator("pattern", mode="before")
    @classmethod
    def _is_a_pattern(cls, pattern: Any) -> Any:
        if pattern is not None:
            omni_share(pattern)
        return pattern


@dataclass(frozen=True)
class Device:
    """A microphone array as its file describes it, at no particular rate or order.

    Attributes:
        positions: (microphone, 3) in metres.
        baffle: ``"free"``, ``"rigid"`` or ``"measured"``.
        distance: of the sources that ``responses`` are for, in metres; ``inf`` for plane waves.
        responses: maps frequencies and directions to ATFs (frequency, microphone, direction),
            which include the capsules' patterns.
        notes: what the user should know about how the file was read.
        aims: unit vectors (microphone, 3) along which the capsules point; None for omnis.
        omni: the capsules' omnidirectional shares (microphone,); None for omnis.
        names: the microphones' names, if the file has a column of them.
        numbers: the rows' numbers, if they are out of order and may or may not be channels.
        channels: each microphone's channel in the device's recordings, counted from 1, if the file
            says that the microphones are not simply all channels.
        alternatives: the other kinds of device that the file may describe, if neither the file nor
            an option says what its microphones are. Capsules among them have no certain pattern.
        doubts: those of the notes that say that the positions may not be the ones that were meant.
    """

    positions: FloatArray
    baffle: str
    distance: float
    responses: Callable[[FloatArray, FloatArray], ComplexArray]
    notes: list[str]
    aims: FloatArray | None = None
    omni: FloatArray | None = None
    names: list[str] | None = None
    numbers: list[int] | None = None
    channels: list[int] | None = None
    alternatives: Sequence["Device"] = ()
    doubts: Sequence[str] = ()

    def refuse_doubts(self, file: Path) -> None:
        """Raise if the positions in ``file`` may not be the ones that were meant."""
        if self.doubts:
            raise AmbibenchError(f"{file}: {' '.join(self.doubts)}")

    def with_microphones(self, mics: list[int]) -> "Device":
        """The device that has only those of its microphones."""

        def responses(frequencies: FloatArray, directions: FloatArray) -> ComplexArray:
            return self.responses(frequencies, directions)[:, mics]

        aims, omni = (None if each is None else each[mics] for each in (self.aims, self.omni))
        return Device(self.positions[mics], self.baffle, self.distance, responses, [], aims, omni)

    def array(
        self,
        sample_rate: int = SAMPLE_RATE,
        order: int = 1,
        directions: int = DEFAULT_FORMAT.directions,
    ) -> Array:
        """What an encoder is told about this device, at that rate and order and on that grid."""
        frequencies, grid = checked_grid(sample_rate, directions)
        return Array(
            atf=np.ascontiguousarray(self.responses(frequencies, grid), np.complex64),
            frequencies=frequencies,
            directions=grid,
            positions=self.positions,
            baffle=self.baffle,
            atf_distance=self.distance,
            order=order,
            aims=self.aims,
            omni=self.omni,
        )


def modelled_device(
    positions: FloatArray, baffle: str, aims: FloatArray | None, omni: FloatArray | None
) -> Device:
    """The device that a baffle's model gives. The arguments are those of `Device`."""
    distance = ATF_DISTANCE if omni is None else np.inf

    def responses(frequencies: FloatArray, directions: FloatArray) -> ComplexArray:
        atf = array_response(positions, baffle, frequencies, directions, distance)
        return atf if aims is None or omni is None else atf * capsule_gains(aims, omni, directions)

    return Device(positions, baffle, distance, responses, [], aims, omni)
