"""What the rooms have in common that are given as files of impulse responses."""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np

from ambibench.acoustics.conventions import FloatArray
from ambibench.acoustics.format import Format
from ambibench.corpora.room_responses import ResponseFile
from ambibench.rendering.reference import FILTER_SECONDS
from ambibench.scenes.findings import Findings, Problem, Use, in_threads
from ambibench.scenes.randomness import Rng
from ambibench.scenes.rooms.kind import RoomKind, RoomPlan, needless_places
from ambibench.scenes.rows import MAX_SECONDS, Convention, Placement, Row
from ambibench.scenes.sampling import Place, SceneSampler
from ambibench.support.console import counted
from ambibench.support.errors import AmbibenchError

_Summary = TypeVar("_Summary")

# The direct sound starts where the power first reaches this share of its peak.
_ONSET_SHARE = 0.01
# A lead-in is cut if it is longer than sound takes for 17 m, and than this share of a scene.
_LONGEST_TRAVEL_SECONDS, _NOTABLE_SHARE_OF_SCENE = 0.05, 0.1
_KEPT_LEAD_IN_SECONDS = 0.01


class Position(NamedTuple):
    """A source position: a sound file, or a measurement of a SOFA file. Rows use the ``name``."""

    name: str
    file: ResponseFile
    measurement: int | None

    @property
    def room(self) -> Path:
        """A SOFA file is one room, and so are the sound files that lie together in a folder."""
        return self.file.path.parent if self.file.sound else self.file.path

    @property
    def label(self) -> str:
        return self.file.label(self.measurement)


class ResponseRoom(RoomKind):
    """Each source is heard through a response, and those of a scene come from one room.

    Attributes:
        files: the plan's files, of which only the headers have been read.
        positions: all source positions of all rooms.
    """

    file_kind: ClassVar[str]

    def __init__(self, plan: RoomPlan) -> None:
        super().__init__(plan)
        self.files = [open_responses(path) for path in plan.files.values()]
        self.positions = [
            Position(name, file, None if file.sound else measurement)
            for name, file in zip(plan.files, self.files, strict=True)
            for measurement in range(file.measurements)
        ]
        corrections = self._corrections() if plan.corrects else [{} for _ in self.positions]
        rooms: dict[Path | None, list[Place]] = defaultdict(list)
        for position, keys in zip(self.positions, corrections, strict=True):
            place = {self.file_kind: position.name, "measurement": position.measurement, **keys}
            rooms[position.room if plan.corrects else None].append(place)
        self._rooms = list(rooms.values())

    @abstractmethod
    def _corrections(self) -> list[Place]:
        """For each position, the keys of a source that correct it. A flaw is an error."""

    @classmethod
    @abstractmethod
    def _checked(
        cls,
        position: Position,
        format: Format,
        array: Placement | None,
        paths: Mapping[str, Path],
        convention: Convention | None,
    ) -> tuple[FloatArray, Findings]:
        """The responses (channel, sample) that a scene would use, and what is wrong with them."""

    @classmethod
    def problems(cls, row: Row) -> Iterator[Problem]:
        for index, source in enumerate(row.sources):
            field = f"sources[{index}]"
            if source.response and source.ambisonic:
                yield Problem(
                    f"{field}.ambisonic", source.ambisonic, "It has a response too. Keep one."
                )
            elif not getattr(source, cls.file_kind):
                yield Problem(
                    f"{field}.{cls.file_kind}", None, "Give one for every source, or for none."
                )
        yield from needless_places(row)

    @classmethod
    def _files_of(cls, row: Row, paths: Mapping[str, Path]) -> list[ResponseFile]:
        """The file of each source."""
        return [ResponseFile(paths[getattr(source, cls.file_kind)]) for source in row.sources]

    @classmethod
    def check_file(cls, path: Path, uses: Sequence[Use], paths: Mapping[str, Path]) -> Findings:
        file, format, findings, seen = open_responses(path), uses[0].format, Findings(), set()
        for use in uses:
            source, array = use.file.source, use.array
            assert source is not None and array is not None
            key = source.measurement, source.lead_in, source.convention, *array.file_channels
            if key in seen:
                continue
            seen.add(key)
            position = Position(use.file.item, file, source.measurement)
            responses, found = cls._checked(position, format, array, paths, source.convention)
            responses = without_lead_in(responses, source.lead_in, format)
            if not responses[:, : format.samples].any():
                remedy = f"{position.label} is silent for the length of the scene. Plan again."
                findings.problems.append(use.file_problem(remedy))
            elif seconds := _lead_in(responses, format):
                found.flaws["lead-in"] = (
                    f"The direct sound in {position.label} comes only after {seconds:.2f} s, so "
                    f"{min(seconds / format.seconds, 1):.0%} of each scene holds nothing but the "
                    "file's noise. Plan again, which cuts the lead-in."
                )
            findings.flaws |= found.flaws
            findings.notes |= found.notes
        return findings

    def _read_all(
        self, summarise: Callable[[FloatArray], _Summary], convention: Convention | None = None
    ) -> Iterator[tuple[_Summary, float | None]]:
        """For each position, a summary of its responses, and the seconds of lead-in to cut."""
        format, paths = self.plan.format, self._array_paths

        def read(position: Position) -> tuple[_Summary, float | None, dict[str, str]]:
            responses, findings = self._checked(position, format, self.array, paths, convention)
            findings.refuse_flaws()
            seconds = _lead_in(responses, format)
            cut = seconds and round(seconds - _KEPT_LEAD_IN_SECONDS, 3)
            if cut:
                findings.notes["lead-in"] = f"A lead-in of {cut:g} s is cut from {position.label}."
            return summarise(without_lead_in(responses, cut, format)), cut, findings.notes

        for summary, cut, notes in in_threads(read, self.positions, "Reading rooms"):
            self.notes.add(notes)
            yield summary, cut

    def prepare(self, format: Format, most_sources: int) -> None:
        sizes, key = [len(room) for room in self._rooms], self.plan_key
        if max(sizes) < most_sources:
            raise AmbibenchError(
                f"sources.count reaches {most_sources}, but no room of {key} has more than "
                f"{counted(max(sizes), 'source position')}. Each source of a scene needs its own "
                "position in one room, which is a SOFA file or the sound files of one folder. "
                "Lower sources.count."
            )
        if len(sizes) > 1:
            text = f"{key} has {len(sizes):,} rooms, and each scene lies in one of them."
            if too_small := sum(size < most_sources for size in sizes):
                text += f" {too_small:,} serve only scenes of fewer than {most_sources} sources."
            self.notes.add({"rooms": text})

    def draw(
        self, sampler: SceneSampler, rng: Rng, index: int, array: Placement, sources: int
    ) -> Row:
        places = self._rooms[0]
        if len(self._rooms) > 1:
            # The first choice ignores the count, so that a sweep of it keeps each scene's room.
            of_room = rng.part("room")
            places = of_room.pick(self._rooms)
            if len(places) < sources:
                places = of_room.pick([room for room in self._rooms if len(room) >= sources])
        return sampler.in_room_of_files(rng, index, places, array, sources)


def open_responses(path: Path) -> ResponseFile:
    """The file, unless its responses are too long."""
    file = ResponseFile(path)
    if file.is_longer_than(MAX_SECONDS):
        raise AmbibenchError(f"{path} is longer than the limit of {MAX_SECONDS} s. Shorten it.")
    return file


def filtered_seconds(files: Sequence[ResponseFile]) -> float:
    """The length of the longest response, once it has passed a device's or a target's filters."""
    longest = max(file.seconds for file in files)
    # Longer responses have been refused, so such a length is the placeholder of a pipe.
    return FILTER_SECONDS + (longest if longest <= MAX_SECONDS else 1)


def without_lead_in(responses: FloatArray, seconds: float | None, format: Format) -> FloatArray:
    """The ``responses`` (channel, sample), at the format's rate, less their first ``seconds``."""
    return responses[:, round((seconds or 0) * format.sample_rate) :]


def onset(responses: FloatArray) -> int:
    """The sample at which the direct sound in ``responses`` (channel, sample) starts."""
    powers = np.square(responses).sum(0)
    return int(np.argmax(powers >= _ONSET_SHARE * powers.max()))


def _lead_in(responses: FloatArray, format: Format) -> float | None:
    """The seconds before the direct sound, if they would fill a notable part of a scene."""
    seconds = onset(responses) / format.sample_rate
    longest = max(_LONGEST_TRAVEL_SECONDS, _NOTABLE_SHARE_OF_SCENE * format.seconds)
    return seconds if seconds > longest else None
