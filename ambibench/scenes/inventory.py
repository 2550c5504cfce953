"""Locating and checking every file that a run needs, before any rendering starts."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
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
from ambibench.errors import AmbibenchError, listing
from ambibench.records import describe
from ambibench.scenes.limits import MAX_SECONDS
from ambibench.scenes.manifest import Manifest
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
        field = f"{self.file.field}.{key}"
        return f"{self.manifest.path.name}, line {self.line}: {describe(field, value, remedy)}"

    def file_problem(self, remedy: str) -> str:
        return self.problem(_KEYS[self.file.kind], self.file.item, remedy)


def locate_audio(
    manifests: Sequence[Manifest], corpora: Corpora, limits: Mapping[str, int | None]
) -> dict[str, dict[str, Path]]:
    """The path of each item, by split, once every file is known to be there, sound and unaltered.

    Of each split it looks at the first ``limits[split]`` rows, or at all for None.
    """
    uses: dict[tuple[str, str, str, Path | None, Format], list[_Use]] = defaultdict(list)
    for manifest in manifests:
        for line, row in islice(manifest.numbered_rows(), limits[manifest.split]):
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
    if not problems:
        with ThreadPoolExecutor(4) as threads, progress("Checking audio", len(files)) as advance:
            for file_problems in threads.map(lambda file: _file_problems(*file), files):
                problems += file_problems
                advance(1)
    if problems:
        raise AmbibenchError(listing("Some source audio cannot be used:", problems))
    return located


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


def _file_problems(path: Path, uses: list[_Use]) -> list[str]:
    file = uses[0].file
    checks = {"sound": _sound_problems, "response": _response_problems, "sofa": _sofa_problems}
    try:
        if file.kind != "sound" and not _is_path(file) and file.item in pinned_files():
            _require_unaltered(path, measurement_sha256(path), pinned_files()[file.item][1])
        return list(checks[file.kind](path, uses))
    except AmbibenchError as error:
        return [uses[0].file_problem(str(error))]


def _require_unaltered(path: Path, sha256: str, expected: str) -> None:
    if sha256 != expected:
        raise AmbibenchError(f"The samples of {path} are altered. Restore the original file.")


def _sound_problems(path: Path, uses: list[_Use]) -> Iterator[str]:
    item, format = uses[0].file.item, uses[0].manifest.format
    samples, sha256 = decode(path, format.sample_rate)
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
            yield use.problem("offset", offset, remedy)
        elif np.ptp(samples[offset : offset + format.samples]) == 0:
            remedy = f"{item} is silent from there on for {format.seconds:g} s. Choose another."
            yield use.problem("offset", offset, remedy)


def _response_problems(path: Path, uses: list[_Use]) -> Iterator[str]:
    format = uses[0].manifest.format
    responses = read_responses(path, format.sample_rate)
    if responses.shape[1] > MAX_SECONDS * format.sample_rate:
        raise AmbibenchError(f"That file is longer than the limit of {MAX_SECONDS} s. Shorten it.")
    for use in {use.mics: use for use in reversed(uses)}.values():
        if len(responses) < use.mics:
            remedy = f"It has {len(responses)} channels, but array.positions has {use.mics}."
            yield use.file_problem(f"{remedy} Give a channel for each.")
        elif not responses[: use.mics, : format.samples].any():
            yield use.file_problem("It is silent for the length of the scene. Choose another.")


def _sofa_problems(path: Path, uses: list[_Use]) -> Iterator[str]:
    from ambibench.scenes.devices import measured_device

    for use in uses:
        assert use.sofa
        device, receivers = measured_device(use.sofa, path)
        count = len(device.positions)
        if max(receivers) >= count or len(receivers) != use.mics:
            remedy = (
                f"The file has {count} receivers. Give one index from 0 to {count - 1} for each "
                f"of the {use.mics} in array.positions."
            )
            yield use.problem("receivers", use.sofa.receivers, remedy)
