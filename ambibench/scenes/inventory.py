"""Locating and checking the files of a run, and warning of odd rows, before any rendering."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ambibench.acoustics.format import Format
from ambibench.console import progress
from ambibench.corpora.audio import decode, read_responses
from ambibench.corpora.finding import Corpora
from ambibench.corpora.measurements import measurement_sha256
from ambibench.corpora.pinned import pinned_files
from ambibench.corpora.registry import find_corpus
from ambibench.corpora.sound_files.reader import SoundReader
from ambibench.errors import AmbibenchError, listing
from ambibench.records import describe
from ambibench.scenes.limits import MAX_SECONDS
from ambibench.scenes.manifest import Manifest
from ambibench.scenes.notes import Notes
from ambibench.scenes.response_warnings import channel_count_warning, response_warnings
from ambibench.scenes.row_warnings import row_warnings
from ambibench.scenes.rows import FileUse, SofaFile

_KEYS = {"sound": "item", "response": "response", "sofa": "file"}
_ABSENT_FILES_NAMED = 5


class _Use(NamedTuple):
    manifest: Manifest
    line: int
    file: FileUse
    mics: int
    sofa: SofaFile | None

    def problem(self, key: str, value: object, remedy: str) -> str:
        sentence = describe(f"{self.file.field}.{key}", value, remedy)
        return f"{self.manifest.path.name}, line {self.line}: {sentence}"

    def file_problem(self, remedy: str) -> str:
        return self.problem(_KEYS[self.file.kind], self.file.item, remedy)


@dataclass
class _Findings:
    """Why a file cannot be used, notes on it by topic, and its channels if it holds responses."""

    problems: list[str] = field(default_factory=list)
    notes: dict[str, str] = field(default_factory=dict)
    response_channels: int = 0


def locate_audio(
    manifests: Sequence[Manifest], corpora: Corpora, limits: Mapping[str, int | None]
) -> dict[str, dict[str, Path]]:
    """The path of each item, by split, once every file is known to be there, sound and unaltered.

    Of each split it looks at the first ``limits[split]`` rows, or at all for None. It prints
    warnings on the rows and files that can be rendered, but are unlikely to be what was meant.
    """
    notes = Notes()
    uses: dict[tuple[str, str, str, Path | None, Format], list[_Use]] = defaultdict(list)
    for manifest in manifests:
        for line, row in islice(manifest.numbered_rows(), limits[manifest.split]):
            notes.add(row_warnings(row))
            for file in row.files():
                base = manifest.path.absolute().parent if _is_path(file) else None
                use = _Use(manifest, line, file, len(row.array.positions), row.array.sofa)
                uses[file.kind, file.corpus, file.item, base, manifest.format].append(use)
    pinned = pinned_files()
    from_corpora = (item for _, _, item, base, _ in uses if base is None)
    corpora.require(sorted({pinned[item][0] for item in from_corpora if item in pinned}))

    problems, files = [], []
    located: dict[str, dict[str, Path]] = {manifest.split: {} for manifest in manifests}
    absent: dict[tuple[str, str | None], dict[str, _Use]] = defaultdict(dict)
    for (_, corpus, item, base, _), item_uses in uses.items():
        path = base / item if base else corpora.find(corpus, item)
        if path is None:
            archive = pinned[item][0] if item in pinned else None
            absent[corpus, archive].setdefault(item, item_uses[0])
        elif not path.is_file():
            problems.append(item_uses[0].file_problem(f"No such file at {path}. Check the name."))
        else:
            files.append((path, item_uses))
            for use in item_uses:
                located[use.manifest.split][item] = path
    for (_, archive), by_item in absent.items():
        problems += _absence_problems(list(by_item.values()), archive, corpora)
    if problems := problems or _content_problems(files, notes):
        raise AmbibenchError(listing("Some source audio cannot be used:", problems))
    notes.show()
    return located


def _content_problems(files: list[tuple[Path, list[_Use]]], notes: Notes) -> list[str]:
    """Read every file. What is only worth a warning goes into ``notes``."""
    problems = []
    channel_counts: dict[tuple[str, int], dict[Path, int]] = defaultdict(dict)
    with ThreadPoolExecutor(4) as threads, progress("Checking audio", len(files)) as advance:
        checked = threads.map(lambda file: _check(*file), files)
        for (path, uses), findings in zip(files, checked, strict=True):
            problems += findings.problems
            notes.add(findings.notes)
            for use in uses if findings.response_channels else []:
                channel_counts[use.manifest.split, use.mics][path] = findings.response_channels
            advance(1)
    for (_, mics), counts in channel_counts.items():
        notes.add(channel_count_warning(counts, mics))
    return problems


def _is_path(file: FileUse) -> bool:
    return find_corpus(file.corpus).items_are_paths


def _absence_problems(uses: list[_Use], archive: str | None, corpora: Corpora) -> list[str]:
    """Name each absent file if there are few, as they may be typing mistakes, or else just one."""
    corpus = uses[0].file.corpus
    where = f"No such file of {corpus} under {corpora.root_of(corpus)}"
    command = f"`{corpora.download_command([archive] if archive else [])}`"
    if len(uses) <= _ABSENT_FILES_NAMED:
        remedy = f"Run {command}." if archive else f"Check the name, or run {command}."
        return [use.file_problem(f"{where}. {remedy}") for use in uses]
    remedy = "Name a whole copy with --corpora" + (f", or run {command}." if archive else ".")
    return [uses[0].file_problem(f"{where}, nor {len(uses) - 1:,} others of it. {remedy}")]


def _check(path: Path, uses: list[_Use]) -> _Findings:
    file = uses[0].file
    checks = {"sound": _check_sound, "response": _check_responses, "sofa": _check_sofa}
    try:
        if file.kind != "sound" and not _is_path(file) and file.item in pinned_files():
            _require_unaltered(path, measurement_sha256(path), pinned_files()[file.item][1])
        return checks[file.kind](path, uses)
    except AmbibenchError as error:
        return _Findings([uses[0].file_problem(str(error))])


def _require_unaltered(path: Path, sha256: str, expected: str) -> None:
    if sha256 != expected:
        raise AmbibenchError(f"The samples of {path} are altered. Restore the original file.")


def _check_sound(path: Path, uses: list[_Use]) -> _Findings:
    item, format, problems = uses[0].file.item, uses[0].manifest.format, []
    samples, sha256, notes = decode(path, format.sample_rate)
    pinned = pinned_files().get(item, (None, sha256))[1]
    for use in uses:
        assert use.file.source
        _require_unaltered(path, sha256, use.file.source.sha256 or pinned)
        offset, last = use.file.source.offset or 0, len(samples) - format.samples
        if last < 0:
            raise AmbibenchError(f"That file is shorter than {format.seconds:g} s. Choose another.")
        if offset > last:
            unit = f"{format.sample_rate / 1000:g} kHz samples"
            remedy = f"That runs past the end of {item}. Use at most {last}, in {unit}."
            problems.append(use.problem("offset", offset, remedy))
        elif np.ptp(samples[offset : offset + format.samples]) == 0:
            remedy = f"{item} is silent from there on for {format.seconds:g} s. Choose another."
            problems.append(use.problem("offset", offset, remedy))
    return _Findings(problems, notes)


def _check_responses(path: Path, uses: list[_Use]) -> _Findings:
    format, file = uses[0].manifest.format, SoundReader(path)
    responses, findings = read_responses(file, format.sample_rate), _Findings()
    if responses.shape[1] > MAX_SECONDS * format.sample_rate:
        raise AmbibenchError(f"That file is longer than the limit of {MAX_SECONDS} s. Shorten it.")
    findings.response_channels = file.channels
    for use in {use.mics: use for use in reversed(uses)}.values():
        if len(responses) < use.mics:
            remedy = f"It has {len(responses)} channels, but array.positions has {use.mics}."
            findings.problems.append(use.file_problem(f"{remedy} Give a channel for each."))
        elif not responses[: use.mics, : format.samples].any():
            remedy = "It is silent for the length of the scene. Cut its lead-in, or choose another."
            findings.problems.append(use.file_problem(remedy))
        else:
            findings.notes |= response_warnings(file, responses[: use.mics], format)
    return findings


def _check_sofa(path: Path, uses: list[_Use]) -> _Findings:
    from ambibench.scenes.devices import measured_device

    problems = []
    for use in uses:
        assert use.sofa
        device, receivers = measured_device(use.sofa, path)
        count = len(device.positions)
        if max(receivers) >= count or len(receivers) != use.mics:
            remedy = (
                f"The file has {count} receivers. Give one index from 0 to {count - 1} for each "
                f"of the {use.mics} in array.positions."
            )
            problems.append(use.problem("receivers", use.sofa.receivers, remedy))
    return _Findings(problems)
