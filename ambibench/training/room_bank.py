"""An endless series of scenes that reuses each room's responses, which are most of the work.

Here a room is all that the responses depend on: the shoebox, the device and where the sources are.
"""

from copy import deepcopy
from functools import cached_property
from statistics import mean

from ambibench.acoustics.conventions import ComplexArray
from ambibench.rendering.convolution import Response
from ambibench.scenes.mixing import Acoustics, acoustics_of, mix_scene
from ambibench.scenes.rows import Row
from ambibench.scenes.scene import Scene
from ambibench.training.pools import SlidingPool
from ambibench.training.sources import TrainingRows

USES_PER_ROOM = 32

# The bank starts small, so that the first batches come quickly, and then grows.
_FIRST_ROOMS = 8
_MOST_ROOMS = 64
_MOST_BYTES = 400_000_000
# A kept spectrum is complex64, and its FFT is up to 2.5 times as long as the response.
_BYTES_PER_RESPONSE_SAMPLE = 10
_PLACE_KEYS = ("position", "path", "response")


class ReusedRooms:
    """The scenes of one series, which depend only on the series' name and on their own number.

    Scenes go round a bank of rooms. After every ``uses_per_room`` scenes, a new room replaces the
    oldest. Each use has new sounds, levels, gain errors and noise, and is exactly what its
    manifest row renders to. Asking for the scenes in order is by far the fastest.

    Args:
        rows: the rows to draw from.
        name: seeds the series, and is part of each scene's id.
        uses_per_room: how many scenes each room serves.
    """

    def __init__(self, rows: TrainingRows, name: str, uses_per_room: int = USES_PER_ROOM) -> None:
        self._rows, self._name, self._uses = rows, name, uses_per_room
        self._bank = SlidingPool(self._room)

    def __getitem__(self, number: int) -> Scene:
        end = number // self._uses + min(_FIRST_ROOMS, self._capacity)
        oldest = max(0, end - self._capacity)
        room = oldest + (number - oldest) % (end - oldest)
        room_row, (responses, array) = self._bank.get(room, oldest)
        row = _with_sounds_of(self._rows.draw(f"{self._name}/{number}", room), room_row)
        row = row.model_copy(update={"id": f"{row.split[:50]}-{self._name}-{number}"})
        return mix_scene(row, self._rows.paths, Acoustics(responses, deepcopy(array)))

    @cached_property
    def _capacity(self) -> int:
        """How many rooms the bank holds: fewer where they are large, to bound the memory."""
        if self._uses == 1:
            return 1
        typical = mean(_bytes_of(*self._room(number)) for number in range(_FIRST_ROOMS))
        return max(1, min(_MOST_ROOMS, int(_MOST_BYTES / typical)))

    def _room(self, number: int) -> tuple[Row, Acoustics]:
        row = self._rows.draw(self._name, number)
        responses, array = acoustics_of(row, self._rows.paths)
        return row, Acoustics([list(map(_KeptResponse, each)) for each in responses], array)


class _KeptResponse:
    """A `Response` that computes its spectra once. Every use of a room asks for the same size."""

    def __init__(self, response: Response) -> None:
        self.lead, self.length = response.lead, response.length
        self._source: Response | ComplexArray = response

    def spectra(self, size: int) -> ComplexArray:
        if hasattr(self._source, "spectra"):
            # A copy lets go of the oversampled spectra that the result may be a view of. The
            # response goes too, since a rigid sphere's tables take several megabytes.
            self._source = self._source.spectra(size).copy()
        assert self._source.shape[1] == size // 2 + 1
        return self._source


def _bytes_of(row: Row, acoustics: Acoustics) -> int:
    """About the most memory that a room takes in the bank."""
    channels = len(row.array.positions) + row.signal_format.channels
    samples = sum(response.length for source in acoustics.responses for response in source)
    return _BYTES_PER_RESPONSE_SAMPLE * channels * samples + acoustics.array.atf.nbytes


def _with_sounds_of(fresh: Row, room: Row) -> Row:
    """The ``room``'s row with the sounds, levels, gain errors and noise of the ``fresh`` one."""
    sources = [
        sound.model_copy(update={key: getattr(place, key) for key in _PLACE_KEYS})
        for sound, place in zip(fresh.sources, room.sources, strict=True)
    ]
    flaws = fresh.imperfections
    if flaws and room.imperfections:
        flaws = flaws.model_copy(update={"positions": room.imperfections.positions})
    return room.model_copy(update={"sources": sources, "imperfections": flaws})
