"""Reading each file that rows name, to find what would spoil their scenes."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ambibench.corpora.audio import decode
from ambibench.corpora.measurements import measurement_sha256
from ambibench.corpora.pinned import pinned_files
from ambibench.corpora.registry import find_corpus
from ambibench.corpora.room_responses import ResponseFile
from ambibench.corpora.sound_files.reader import SoundReader
from ambibench.corpora.takes import dead_clause, leaving_out, read_around, survey_take
from ambibench.errors import AmbibenchError
from ambibench.records import describe
from ambibench.scenes.limits import MAX_SECONDS
from ambibench.scenes.manifest import Manifest
from ambibench.scenes.response_warnings import dead_channels, lead_in_warning, sound_file_warnings
from ambibench.scenes.rows import Excerpt, FileUse, Placement

_KEYS = {"sound": "item", "sofa": "file", "recording": "file"}


class Use(NamedTuple):
    """A file as one line of a manifest names it. A sound's use has no ``array``."""

    manifest: Manifest
    line: int
    file: FileUse
    array: Placement | None
    excerpt: Excerpt | None

    def problem(self, key: str, value: object, remedy: str) -> str:
        sentence = describe(f"{self.file.field}.{key}", value, remedy)
        return f"{self.manifest.path.name}, line {self.line}: {sentence}"

    def file_problem(self, remedy: str) -> str:
        return self.problem(_KEYS.get(self.file.kind, self.file.kind), self.file.item, remedy)


@dataclass
class Findings:
    """Why a file cannot be used, notes on it by topic, and its channels if it holds responses."""

    problems: list[str] = field(default_factory=list)
    notes: dict[str, str] = field(default_factory=dict)
    response_channels: int = 0


def is_path(file: FileUse) -> bool:
    """Whether the file is named by its path from the manifest's folder."""
    return find_corpus(file.corpus).items_are_paths


def check_file(path: Path, uses: list[Use], paths: Mapping[str, Path]) -> Findings:
    """Check a file for ``uses`` of one kind and format. ``paths`` has all files of their split."""
    file = uses[0].file
    checks: dict[str, Callable[[Path, list[Use]], Findings]] = {
        "sound": _check_sound,
        "response": partial(_check_responses, paths=paths),
        "ambisonic": _check_ambisonic,
        "recording": partial(_check_recording, paths=paths),
        "sofa": _check_sofa,
    }
    try:
        if file.kind != "sound" and not is_path(file) and file.item in pinned_files():
            _require_unaltered(path, measurement_sha256(path), pinned_files()[file.item][1])
        return checks[file.kind](path, uses)
    except AmbibenchError as error:
        return Findings([uses[0].file_problem(str(error))])


def _require_unaltered(path: Path, sha256: str, expected: str) -> None:
    if sha256 != expected:
        raise AmbibenchError(f"The samples of {path} are altered. Restore the original file.")


def _check_sound(path: Path, uses: list[Use]) -> Findings:
    """Check that a source's file is unaltered, and that each excerpt of it holds sound."""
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
    return Findings(problems, notes)


def _check_responses(path: Path, uses: list[Use], paths: Mapping[str, Path]) -> Findings:
    """Check that an array's room responses have a live channel for each microphone."""
    from ambibench.scenes.channel_warnings import channel_warnings, excited

    format, file = uses[0].manifest.format, ResponseFile(path)
    findings, rate = Findings(response_channels=file.channels), format.sample_rate
    distinct = {(_measurement(use), *_array(use).file_channels): use for use in reversed(uses)}
    for use in distinct.values():
        array, label = _array(use), file.label(_measurement(use))
        responses, channels = file.read(_measurement(use), rate), array.file_channels
        _require_short(responses.shape[1] / rate)
        if max(channels) >= len(responses):
            remedy = f"It has {len(responses)} channels, but {_channels_needed(array)}."
            findings.problems.append(use.file_problem(f"{remedy} Give a channel for each."))
            continue
        if not responses[channels, : format.samples].any():
            subject = "It" if file.sound else f"Its measurement {_measurement(use) or 0}"
            remedy = "is silent for the length of the scene. Cut its lead-in, or remove it."
            findings.problems.append(use.file_problem(f"{subject} {remedy}"))
            continue
        findings.notes |= sound_file_warnings(file.sound) if file.sound else {}
        findings.notes |= lead_in_warning(label, responses[channels], format)
        dead = dead_channels(responses, channels, rate)
        # Releases up to 0.2 had only the other kind of row, and rendered it with a dead channel.
        if array.target_from_removed or not file.sound:
            if dead:
                raise AmbibenchError(
                    f"In {label}, {dead_clause(dead)}, which would spoil the target. In the plan, "
                    f"{leaving_out(dead)}."
                )
            if use is uses[0]:
                findings.notes |= channel_warnings(
                    label, excited(responses, rate), rate, array, paths
                )
        elif dead:
            findings.notes["dead channel"] = (
                f"Warning: in {label}, {dead_clause(dead)}, which spoils the target, even if it is "
                "in array.removed. Take it out of the responses and out of the array, or measure "
                "again."
            )
    return findings


def _check_ambisonic(path: Path, uses: list[Use]) -> Findings:
    """Check the order, the length and the convention of a room response in Ambisonics."""
    from ambibench.scenes.ambisonic_files import ambisonic_warnings, room_order

    format, file, findings = uses[0].manifest.format, ResponseFile(path), Findings()
    room_order(file, format)
    for measurement in dict.fromkeys(map(_measurement, uses)):
        findings.notes |= ambisonic_warnings(file, measurement, format)
    _require_short(file.seconds)
    return findings


def _check_recording(path: Path, uses: list[Use], paths: Mapping[str, Path]) -> Findings:
    """Check a take's channels, and that each excerpt lies inside it and holds sound."""
    from ambibench.scenes.channel_warnings import channel_warnings

    format, take, findings = uses[0].manifest.format, SoundReader(path), Findings()
    by_channels = defaultdict(list)
    for use in uses:
        by_channels[tuple(_array(use).file_channels)].append(use)
    for channels, alike in by_channels.items():
        array = _array(alike[0])
        if max(channels) >= take.channels or (not array.channels and take.channels > len(channels)):
            raise AmbibenchError(f"It has {take.channels} channels, but {_channels_needed(array)}.")
        survey = survey_take(take, list(channels), format)
        if (last := survey.samples - format.samples) < 0:
            raise AmbibenchError(f"That file is shorter than {format.seconds:g} s. Choose another.")
        for use in alike:
            assert use.excerpt
            offset, (starts, stops) = use.excerpt.offset, survey.runs.T
            if offset > last:
                remedy = f"That runs past the end of {path}. Use at most {last}, or plan again."
                findings.problems.append(use.problem("offset", offset, remedy))
            elif not ((starts <= offset) & (offset < stops)).any():
                remedy = f"{path} is mostly silent there. Choose another, or plan again."
                findings.problems.append(use.problem("offset", offset, remedy))
        if not findings.problems:
            findings.notes |= sound_file_warnings(take)
            signals = read_around(take, int(survey.runs[0, 0]), format, 0)
            findings.notes |= channel_warnings(str(path), signals, format.sample_rate, array, paths)
    return findings


def _check_sofa(path: Path, uses: list[Use]) -> Findings:
    """Check that a device's SOFA file has the receivers that the rows name."""
    from ambibench.scenes.devices import measured_device

    problems = []
    for use in uses:
        sofa, mics = _array(use).sofa, len(_array(use).positions)
        assert sofa
        device, receivers = measured_device(sofa, path)
        count = len(device.positions)
        if max(receivers) >= count or len(receivers) != mics:
            remedy = (
                f"The file has {count} receivers. Give one index from 0 to {count - 1} for each "
                f"of the {mics} in array.positions."
            )
            problems.append(use.problem("receivers", sofa.receivers, remedy))
    return Findings(problems)


def _array(use: Use) -> Placement:
    assert use.array is not None
    return use.array


def _measurement(use: Use) -> int | None:
    return use.file.source.measurement if use.file.source else None


def _channels_needed(array: Placement) -> str:
    if array.channels:
        return f"array.channels reaches {max(array.channels)}, counted from 0"
    return f"array.positions has {len(array.positions)}"


def _require_short(seconds: float) -> None:
    if seconds > MAX_SECONDS:
        raise AmbibenchError(f"That file is longer than the limit of {MAX_SECONDS} s. Shorten it.")
