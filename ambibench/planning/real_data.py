"""The rooms and recordings that a plan names in place of shoeboxes, checked before any drawing."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ambibench.acoustics.format import Format
from ambibench.console import progress
from ambibench.corpora.room_responses import ResponseFile
from ambibench.corpora.sound_files.reader import SoundReader
from ambibench.corpora.takes import Survey, survey_take
from ambibench.errors import AmbibenchError
from ambibench.planning.config import Config
from ambibench.planning.inputs import AUDIBLE_SHARE, ArrayFile
from ambibench.scenes.ambisonic_files import ambisonic_warnings, room_order
from ambibench.scenes.notes import Notes
from ambibench.scenes.rows import Placement
from ambibench.scenes.sampling import Clip, Place

# `generate` reads every file that rows name, but training reads them only as it goes.
_AMBISONIC_FILES_READ = 8
# A take is silent if its loudest excerpt is this far below that of the loudest take.
_SILENT_TAKE_DB = -50


@dataclass(frozen=True)
class RealData:
    """What scenes are drawn from. It has either ``places`` or ``takes``.

    Attributes:
        array: that of ``array.file``, with its channels in the files; None for random arrays.
        places: the source positions of a room.
        takes: the recordings that hold sound.
        room_order: the order of a room in Ambisonics.
        notes: what the user should know about the files.
    """

    array: Placement | None
    places: Sequence[Place] = ()
    takes: Sequence[Clip] = ()
    room_order: int | None = None
    notes: Sequence[str] = field(default_factory=list)


def read_real_data(config: Config, paths: Mapping[str, Path], array: ArrayFile | None) -> RealData:
    """Check the files of the config's `Config.real_data`, given by the names that rows use."""
    if config.room.ambisonic:
        return _ambisonic_room(config.format.resolved(), paths, array)
    assert array is not None
    if config.recordings.folder:
        return _recordings(config, paths, array)
    return _measured_room(config, paths, array)


def _ambisonic_room(format: Format, paths: Mapping[str, Path], array: ArrayFile | None) -> RealData:
    """The source positions of a room in Ambisonics, whose files must share one order and rate."""
    files = {name: ResponseFile(path) for name, path in paths.items()}
    listed = list(files.values())
    order = min(room_order(file, format) for file in listed)
    _require_one_kind(listed)
    notes = Notes()
    for file in listed[:: -(-len(listed) // _AMBISONIC_FILES_READ)]:
        notes.add(ambisonic_warnings(file, None, format))
    places = _places("ambisonic", files)
    return RealData(array and array.placement, places, room_order=order, notes=notes.lines())


def _measured_room(config: Config, paths: Mapping[str, Path], array: ArrayFile) -> RealData:
    """The source positions of a room that the array itself has measured."""
    files = {name: ResponseFile(path) for name, path in paths.items()}
    listed, places = list(files.values()), _places("response", files)
    if config.array.keep or not listed[0].sound:
        _require_one_kind(listed)
        return RealData(_with_channels(array, listed[0]), places)
    # Plans of earlier releases take the first channels of each file, at any rate.
    notes = [f"Warning: {text}" for text in [_mixed_rates(listed)] if text]
    if listed[0].channels == array.mics and array.receivers != [*range(len(array.receivers))]:
        notes.append(
            f"Warning: the first {len(array.receivers)} channels of each response are taken for "
            "the microphones of array.receivers, although the files have one for each microphone "
            "of array.file. To choose among those, use array.keep or array.removed."
        )
    return RealData(array.placement, places, notes=notes)


def _recordings(config: Config, paths: Mapping[str, Path], array: ArrayFile) -> RealData:
    """The takes that hold sound, each with the offsets at which an excerpt may start."""
    format, files = config.format.resolved(), [SoundReader(path) for path in paths.values()]
    _require_one_kind(files)
    placement = _with_channels(array, files[0])
    if format.band and format.band[1] > (top := AUDIBLE_SHARE * files[0].rate):
        raise AmbibenchError(
            f"{files[0].path} has a rate of {files[0].rate} Hz. End format.band at {top:g} Hz."
        )
    surveys: dict[str, Survey] = {}
    with ThreadPoolExecutor(4) as threads, progress("Reading takes", len(files)) as advance:
        surveyed = threads.map(lambda f: survey_take(f, placement.file_channels, format), files)
        for name, survey in zip(paths, surveyed, strict=True):
            surveys[name] = survey
            advance(1)
    faintest = 10 ** (_SILENT_TAKE_DB / 10) * max(survey.power for survey in surveys.values())
    takes = [Clip(name, survey.runs) for name, survey in surveys.items() if survey.power > faintest]
    length, notes = f"{format.seconds:g} s", []
    if not takes:
        raise AmbibenchError(
            f"Every take is silent in format.band, or shorter than a scene of {length}. For "
            "shorter scenes, set format.samples."
        )
    if unusable := sorted(paths.keys() - {take.item for take in takes}):
        notes.append(
            f"Left out: takes that are silent or shorter than {length} ({len(unusable)}, such as "
            f"{unusable[0]})."
        )
    samples = sum(int((np.diff(take.runs) + format.samples - 1).sum()) for take in takes)
    if (apart := samples // format.samples) < config.scenes:
        notes.append(
            f"The takes hold about {apart:,} excerpts of {length} that do not overlap. Scenes "
            f"share their sound, so intervals over all {config.scenes:,} will be too narrow."
        )
    return RealData(placement, takes=takes, notes=notes)


def _places(key: str, files: Mapping[str, ResponseFile]) -> list[Place]:
    return [
        {key: name} if file.sound else {key: name, "measurement": measurement}
        for name, file in files.items()
        for measurement in range(file.measurements)
    ]


def _mixed_rates(files: Sequence[ResponseFile | SoundReader]) -> str | None:
    first = files[0]
    if other := next((file for file in files if file.rate != first.rate), None):
        return (
            f"The sample rates differ: {first.path} has {first.rate:g} Hz, but {other.path} has "
            f"{other.rate:g} Hz. Move away the files of another source, or resample them."
        )
    return None


def _require_one_kind(files: Sequence[ResponseFile | SoundReader]) -> None:
    """Files of one array, or of one simulator, share their rate and their channel count."""
    first = files[0]
    if other := next((file for file in files if file.channels != first.channels), None):
        raise AmbibenchError(
            f"The channel counts differ: {first.path} has {first.channels} channels, but "
            f"{other.path} has {other.channels}. Move away the files of another kind."
        )
    if problem := _mixed_rates(files):
        raise AmbibenchError(problem)


def _with_channels(array: ArrayFile, file: ResponseFile | SoundReader) -> Placement:
    """The file has a channel for each microphone of ``array.file``, or of ``array.receivers``."""
    if file.channels == array.mics and array.receivers != list(range(array.mics)):
        return array.placement.model_copy(update={"channels": array.receivers})
    if file.channels == len(array.receivers):
        return array.placement
    hint = "To drop spare channels, list the others: sox IN.wav OUT.wav remix 1 2 ..."
    if file.channels == 1:
        hint = "To join a take's mono files: sox -M 1.wav 2.wav ... take.wav"
    channels = f"{file.channels} channel{'s' * (file.channels > 1)}"
    raise AmbibenchError(
        f"{file.path} has {channels}, but array.file has {array.mics} microphones. Give one "
        f"channel for each, in their order. {hint}"
    )
