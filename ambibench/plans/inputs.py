"""The user's files that a plan names: an array, sounds and room responses."""

import os
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ambibench.acoustics.array import MAX_MICS
from ambibench.acoustics.baffles import MEASURED
from ambibench.arrays.device import Reading
from ambibench.arrays.loading import load_device, load_room_array
from ambibench.audio.folders import list_sound_files
from ambibench.corpora.finding import Corpora
from ambibench.corpora.registry import CORPORA, EM32, SPEAKER_ARCHIVES, USER_FILES
from ambibench.corpora.room_responses import SOFA_SUFFIX, is_sofa
from ambibench.plans.config import ArrayChoices, Config
from ambibench.scenes.devices import shape_problem
from ambibench.scenes.pools import pinned_sounds, training_sounds, usable_clips
from ambibench.scenes.randomness import rounded
from ambibench.scenes.rooms.kind import ArrayFile, RoomKind, RoomPlan
from ambibench.scenes.rows import Capsule, Placement, SofaFile
from ambibench.scenes.sampling import Sounds
from ambibench.support.console import note
from ambibench.support.errors import AmbibenchError
from ambibench.support.files import require_file
from ambibench.support.overwriting import require_not_input
from ambibench.support.records import describe

_OPTION = re.compile(
    rf"(?<!\S)--({'|'.join(Reading.model_fields)})\b"
    r"(?: (rigid|free|mm|deg|rad|columns|\w+(?:,\w+)+)\b( or free)?)?"
)


@dataclass(frozen=True)
class Inputs:
    """Finds files from the plan's folder, and names them from the manifest's.

    So a manifest and its files can move together. Unless it ``corrects``, files are taken as they
    are, as in plan version 1. Rows for training have no ``manifest``, and name their files from the
    plan's folder.
    """

    plan_folder: Path
    manifest: Path | None
    corpora: Corpora
    corrects: bool = True
    _said: set[str] = field(default_factory=set)
    _rooms: dict[str, RoomKind] = field(default_factory=dict)

    def say(self, notes: Iterable[str]) -> None:
        """Print each note only once, although all splits of a sweep may give it."""
        for text in notes:
            if text not in self._said:
                self._said.add(text)
                note(text)

    def array(self, choices: ArrayChoices, rooms: Collection[Path]) -> ArrayFile | None:
        """The array of ``array.file``, not yet placed in a room; None if there is no file.

        If that file is one of the ``rooms``, only the positions of its receivers are read.
        """
        if not choices.file:
            return None
        path, name = self._array_file(choices.file)
        repair = choices.repair or name == EM32  # That file has known mistakes.
        is_room = is_sofa(path) and path.resolve() in rooms
        try:
            load = load_room_array if is_room else load_device
            device = load(path, choices.model_copy(update={"repair": repair}))
            if self.corrects:
                device.refuse_doubts(path)
        except AmbibenchError as error:
            key = "room.responses" if is_room else "array.file"
            raise AmbibenchError(f"{key}: {_in_a_plans_words(str(error))}") from None
        count = len(device.positions)
        if count > MAX_MICS:
            raise AmbibenchError(
                f"array.file: {path} has {count} microphones, and the limit is {MAX_MICS}."
            )
        chosen = choices.receivers or list(range(count))
        if max(chosen) >= count:
            remedy = f"Give distinct indices from 0 to {count - 1}."
            raise AmbibenchError(describe("array.receivers", chosen, remedy))
        positions, capsules, sofa = device.positions[chosen].tolist(), None, None
        if problem := shape_problem(positions, device.baffle):
            raise AmbibenchError(f"array.file: {path}: {problem}")
        if device.aims is not None and device.omni is not None:
            # An omni among capsules needs no aim, but a row's capsule has one.
            aims = np.where(device.aims.any(1, keepdims=True), device.aims, [1, 0, 0])
            capsules = [Capsule(aim=rounded(aims[i]), omni=device.omni[i]) for i in chosen]
        if device.baffle == MEASURED:
            sofa = self._pinned_sofa(path, name, chosen, repair)
        else:
            self.say(map(_in_a_plans_words, device.notes))
        placement = Placement.model_validate(
            {"baffle": device.baffle, "positions": positions, "capsules": capsules, "sofa": sofa}
            | choices.model_dump(include={"removed", "trim_db"})
        )
        return ArrayFile(placement, chosen, count, {name: path})

    def _pinned_sofa(self, path: Path, name: str, receivers: list[int], repair: bool) -> SofaFile:
        """With the fitted delay and gain written down, no later reader can change the samples."""
        from ambibench.arrays.measured import load_measured

        device = load_measured(path, repair=repair, corrected=self.corrects)
        self.say(device.notes)
        return SofaFile(
            file=name,
            receivers=receivers,
            repair=repair or None,
            corrected=self.corrects or None,
            delay=round(device.delay, 9),
            gain_db=round(device.gain_db, 4),
        )

    def sounds(self, config: Config) -> Sounds:
        """The sounds of ``sources.folder`` if it is given, or else those of ``sources.corpus``."""
        choices, format = config.sources, config.format.resolved()
        if not config.room_kind.has_sources:
            return Sounds("white")  # Recordings draw no sounds, and this needs no files.
        if choices.is_librispeech and choices.speakers == "train":
            return training_sounds(self.corpora, format)[0]
        if choices.is_librispeech:
            return pinned_sounds(self.corpora, SPEAKER_ARCHIVES[choices.speakers], format)
        if choices.folder is None:
            corpus = CORPORA[choices.corpus]
            if corpus.is_seeded:
                return Sounds(corpus.name)
            return pinned_sounds(self.corpora, corpus.archives[0].name, format)
        paths, length = self.sound_files(choices.folder), f"{format.seconds:g} s"
        clips = [[clip] for clip, _ in usable_clips(paths, format, corrects=self.corrects)]
        if not clips:
            folder = self._path(choices.folder)
            raise AmbibenchError(
                f"sources.folder: {folder} has no audible sound file of {length} or more."
            )
        if unusable := len(paths) - len(clips):
            note(f"{unusable} files are silent or shorter than {length}, and are left out.")
        return Sounds(USER_FILES, clips)

    def sound_files(self, folder: str, *, or_sofa: bool = False) -> dict[str, Path]:
        """The sound files in or under ``folder``, by the names that rows give them.

        With ``or_sofa``, a folder that has no sound files gives its SOFA files instead.
        """
        path = self._path(folder)
        top = path.resolve() if path.exists() else path
        paths, notes = list_sound_files(top)
        if or_sofa and not paths and (sofa_files := list_sound_files(top, [SOFA_SUFFIX]).paths):
            paths, notes = sofa_files, []
        self.say(notes)
        if not paths:
            raise AmbibenchError(f"The folder {path} holds no sound files. Check the path.")
        return {self._name(path): path for path in paths}

    def response_files(self, given: str) -> dict[str, Path]:
        """One SOFA file, or the sound files of a folder, or if it has none, its SOFA files."""
        path = self._path(given)
        if is_sofa(path) and not path.is_dir():
            require_file(path)
            return {self._name(path.resolve()): path.resolve()}
        return self.sound_files(given, or_sofa=True)

    def room(self, config: Config, files: Mapping[str, Path], array: ArrayFile | None) -> RoomKind:
        """The plan's room, with those ``files``. The splits of a sweep read them only once."""
        plan = RoomPlan(
            files=files,
            format=config.format.resolved(),
            array=array,
            scenes=config.scenes,
            convention=config.room.convention,
            draws_device=bool(config.array.keep),
            corrects=self.corrects,
        )
        key = repr([config.room_kind, plan])
        if key not in self._rooms:
            self._rooms[key] = config.room_kind(plan)
        return self._rooms[key]

    def _array_file(self, given: str) -> tuple[Path, str]:
        if given == EM32 and not self._path(given).exists():
            self.corpora.require([EM32])
            if path := self.corpora.find(EM32, EM32):
                return path, given
        return self._path(given), self._name(self._path(given).resolve())

    def _path(self, given: str) -> Path:
        return self.plan_folder / Path(given.replace("\\", "/")).expanduser()

    def _name(self, path: Path) -> str:
        """The file's name in rows. Every file that a plan reads gets one."""
        folder = self.plan_folder
        if self.manifest:
            require_not_input(self.manifest, [path])
            folder = self.manifest.parent
        try:
            return Path(os.path.relpath(path, folder.resolve())).as_posix()
        except ValueError:  # On Windows, no relative path leads to another drive.
            return path.as_posix()


def _in_a_plans_words(text: str) -> str:
    """The readers of arrays name the command line's options, which a plan has as keys.

    >>> _in_a_plans_words("On a ball, give --baffle rigid. Or give --repair, or --pattern.")
    'On a ball, give array.baffle = "rigid". Or give array.repair = true, or array.pattern.'
    """

    def as_key(option: re.Match[str]) -> str:
        name, value, or_free = option.groups()
        if Reading.model_fields[name].annotation is bool:
            return f"array.{name} = true"
        values = f'"{value}" or "free"' if or_free else f'"{value}"'
        return f"array.{name} = {values}" if value else f"array.{name}"

    return _OPTION.sub(as_key, text)
