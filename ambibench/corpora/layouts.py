"""How the files of a corpus lie on disk."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable
from pathlib import Path

AUDIO_SUFFIXES = (".flac", ".wav", ".FLAC", ".WAV")


class Layout(ABC):
    """Recognises one corpus during a walk through folders, and then finds its files.

    A *place* is a folder or a file that the layout has recognised. The defaults suit a corpus whose
    places are folders of sound files, each named after its item.
    """

    @abstractmethod
    def places_in(self, folder: Path, subfolders: list[str], files: list[str]) -> list[Path]:
        """The places in one folder of the walk. Names removed from ``subfolders`` are skipped."""

    def confirmed(self, places: list[Path]) -> list[Path]:
        """The places that pass any check that is too slow for the walk. It runs on first use."""
        return places

    def folders(self, places: list[Path], archive: str) -> list[Path]:
        """The folders that hold files of ``archive``."""
        return places

    def find(self, places: list[Path], item: str) -> Path | None:
        """The file of ``item``, or None if it is absent."""
        return first_sound_file(places, item)

    def sound_files(self, folder: Path, group: str) -> Iterable[Path]:
        """Files of one of `folders`, which include all files of ``group``."""
        return folder.iterdir()


class FlatFolders(Layout):
    """Folders that hold sound files whose names match a regular expression, in any letter case."""

    def __init__(self, file_name: str) -> None:
        self._file_name = re.compile(file_name, re.IGNORECASE)

    def places_in(self, folder: Path, subfolders: list[str], files: list[str]) -> list[Path]:
        return [folder] if any(map(self._file_name.fullmatch, files)) else []


def first_sound_file(folders: Iterable[Path], stem: str) -> Path | None:
    """The first FLAC or WAV file with that stem in any of the folders, or None."""
    candidates = (folder / (stem + suffix) for folder in folders for suffix in AUDIO_SUFFIXES)
    return next((path for path in candidates if path.is_file()), None)
