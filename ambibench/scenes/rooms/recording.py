"""Recordings by a large array: some of its microphones are the device, the rest give the target."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from ambibench.acoustics.conventions import FloatArray
from ambibench.acoustics.format import Format
from ambibench.audio.reader import SoundReader
from ambibench.corpora.takes import Survey, read_around, survey_take
from ambibench.rendering.convolution import HIGH_PASS_RINGING, band_limited, filtered
from ambibench.scenes.devices import reference_filters
from ambibench.scenes.findings import Findings, Notes, Problem, Use, in_threads
from ambibench.scenes.randomness import Rng
from ambibench.scenes.rooms import microphones
from ambibench.scenes.rooms.kind import (
    RoomKind,
    RoomPlan,
    Shortfall,
    common_rate,
    needless_places,
    rate_shortfall,
)
from ambibench.scenes.rows import Placement, Row
from ambibench.scenes.sampling import Clip, SceneSampler
from ambibench.support.console import counted
from ambibench.support.errors import AmbibenchError

# A take is silent if its loudest excerpt is this far below that of the loudest take.
_SILENT_TAKE_DB = -50
# An excerpt is read in double precision, and copied as it is resampled, trimmed and filtered.
_BYTES_PER_SAMPLE = 32


class Recording(RoomKind):
    """A scene is an excerpt of a take that holds sound and is not clipped. It has no sources."""

    plan_key = "recordings.folder"
    file_kind = "recording"
    has_reference = True
    has_sources = False
    array: Placement

    def __init__(self, plan: RoomPlan) -> None:
        super().__init__(plan)
        assert plan.array is not None
        self._files = {name: SoundReader(path) for name, path in plan.files.items()}
        self.array = microphones.array_in_files(plan.array, list(self._files.values()))
        self._rate = common_rate(list(self._files.values()))
        self._survey(plan.format)

    @classmethod
    def problems(cls, row: Row) -> Iterator[Problem]:
        return needless_places(row)

    @classmethod
    def channels(cls, row: Row, paths: Mapping[str, Path]) -> FloatArray:
        assert row.recording is not None
        format, take = row.signal_format, SoundReader(paths[row.recording.file])
        filters = reference_filters(row.array, paths, format)
        lead = filters.shape[-1] // 2
        # The filters reach beyond the excerpt, so they get what the take holds there.
        margin = lead + int(HIGH_PASS_RINGING * format.sample_rate)
        excerpt = read_around(take, row.recording.offset, format, margin)
        mics = band_limited(microphones.microphone_signals(excerpt, row.array), format.sample_rate)
        target = filtered(filters, mics)[:, lead:]
        scene = slice(margin, margin + format.samples)
        return np.vstack([mics[:, scene], target[:, scene]], dtype=np.float32)

    @classmethod
    def rendering_bytes(cls, row: Row, paths: Mapping[str, Path]) -> float:
        assert row.recording is not None
        format, take = row.signal_format, SoundReader(paths[row.recording.file])
        samples = take.channels * max(take.rate, format.sample_rate) * (format.seconds + 1)
        return microphones.bytes_with_reference(row, _BYTES_PER_SAMPLE * samples)

    @classmethod
    def check_file(cls, path: Path, uses: Sequence[Use], paths: Mapping[str, Path]) -> Findings:
        format, take = uses[0].format, SoundReader(path)
        findings = Findings(flaws=microphones.target_flaws(uses, paths))
        by_channels = defaultdict(list)
        for use in uses:
            assert use.array is not None
            by_channels[tuple(use.array.file_channels)].append(use)
        for alike in by_channels.values():
            array = alike[0].array
            assert array is not None
            microphones.require_channels(take.channels, array, exactly=True)
            survey = survey_take(take, array.file_channels, format)
            found = _take_findings(take, survey, format, array, paths)
            findings.flaws |= found.flaws
            findings.notes |= found.notes
            for use in alike:
                _check_excerpt(use, path, survey, findings)
        return findings

    def shortfalls(self, arrays: Sequence[Placement], frequencies: FloatArray) -> list[Shortfall]:
        format = self.plan.format
        excerpts = (
            _excerpt(self._files[take.item], take.runs, format, self.array)
            for take in microphones.sample_of(self._takes)
        )
        return [
            rate_shortfall(self._rate, frequencies),
            microphones.target_shortfall(arrays, self._array_paths, format, frequencies, excerpts),
        ]

    def prepare(self, format: Format, most_sources: int) -> None:
        if format != self._surveyed_for:  # What counts as silent depends on the band.
            self._survey(format)

    def draw(
        self, sampler: SceneSampler, rng: Rng, index: int, array: Placement, sources: int
    ) -> Row:
        return sampler.from_takes(rng, index, self._takes, array)

    def _survey(self, format: Format) -> None:
        """Read all takes, and keep each with the offsets at which an excerpt may start."""

        def read(take: SoundReader) -> Survey:
            return survey_take(take, self.array.file_channels, format)

        def check(name: str) -> Findings:
            return _take_findings(
                self._files[name], surveys[name], format, self.array, self._array_paths
            )

        found = in_threads(read, list(self._files.values()), "Reading takes")
        surveys = dict(zip(self._files, found, strict=True))
        faintest = 10 ** (_SILENT_TAKE_DB / 10) * max(survey.power for survey in surveys.values())
        audible = {name: survey for name, survey in surveys.items() if survey.power > faintest}
        self._takes = [
            Clip(name, survey.unclipped_runs)
            for name, survey in audible.items()
            if len(survey.unclipped_runs)
        ]
        self._surveyed_for, self.notes = format, Notes()
        self._account_for(audible, format)
        for findings in in_threads(check, [take.item for take in self._takes], "Checking takes"):
            findings.refuse_flaws()
            self.notes.add(findings.notes)

    def _account_for(self, audible: Mapping[str, Survey], format: Format) -> None:
        """Say what is left out of the takes, and refuse if nothing remains."""
        length, notes = f"{format.seconds:g} s", {}
        if not audible:
            raise AmbibenchError(
                f"Every take is silent in format.band, or shorter than a scene of {length}. For "
                "shorter scenes, set format.samples."
            )
        if not self._takes:
            raise AmbibenchError(
                f"Every excerpt of {length} that holds sound is clipped, which would spoil the "
                "target. Record again with less gain, or set fewer format.samples."
            )
        if unusable := sorted(self._files.keys() - audible.keys()):
            notes["silent"] = (
                f"Left out: takes that are silent or shorter than {length} ({len(unusable)}, such "
                f"as {unusable[0]})."
            )
        clipped = [
            name
            for name, survey in audible.items()
            if not np.array_equal(survey.runs, survey.unclipped_runs)
        ]
        if clipped:
            notes["clipped"] = (
                f"Left out: the clipped parts of takes ({len(clipped)}, such as {clipped[0]})."
            )
        starts = np.concatenate([np.diff(take.runs) for take in self._takes])
        if (apart := int(np.ceil(starts / format.samples).sum())) < self.plan.scenes:
            notes["overlap"] = (
                f"Without overlap, the takes hold only {counted(apart, 'excerpt')} of {length}. "
                f"So the {self.plan.scenes:,} scenes share their sound, and intervals over them "
                "will be too narrow."
            )
        self.notes.add(notes)


def _take_findings(
    take: SoundReader, survey: Survey, format: Format, array: Placement, paths: Mapping[str, Path]
) -> Findings:
    """What is wrong with a take's header, and with its channels in one excerpt."""
    findings = microphones.header_findings(take)
    if len(survey.unclipped_runs):
        signals = _excerpt(take, survey.unclipped_runs, format, array)
        findings.flaws |= microphones.channel_flaws(
            str(take.path), signals, format.sample_rate, array, paths
        )
    return findings


def _excerpt(take: SoundReader, runs: np.ndarray, format: Format, array: Placement) -> FloatArray:
    """The signals (microphone, sample) of the first excerpt that the ``runs`` allow."""
    return microphones.microphone_signals(read_around(take, int(runs[0, 0]), format, 0), array)


def _check_excerpt(use: Use, path: Path, survey: Survey, findings: Findings) -> None:
    """Add to the ``findings`` if a row's excerpt lies outside the take, is silent or is clipped."""
    assert use.excerpt is not None
    offset = use.excerpt.offset

    def is_among(runs: np.ndarray) -> bool:
        return bool(((runs[:, 0] <= offset) & (offset < runs[:, 1])).any())

    if problem := use.excerpt_problem(offset, survey.samples):
        findings.problems.append(problem)
    elif not is_among(survey.runs):
        remedy = f"{path} is mostly silent there. Choose another, or plan again."
        findings.problems.append(use.problem("offset", offset, remedy))
    elif not is_among(survey.unclipped_runs):
        findings.flaws["clipped"] = (
            f"Excerpts of {path} are clipped, which spoils the target. Plan again to skip them."
        )
