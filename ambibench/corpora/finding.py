"""Finding the corpora on disk, wherever an unpacking tool or their owner has put them."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import platformdirs

from ambibench.corpora.corpus import AUDIO_SUFFIXES, Layout
from ambibench.corpora.registry import ARCHIVES, CORPORA
from ambibench.support.console import format_size, quoted_for_shell
from ambibench.support.errors import AmbibenchError

_SEARCH_DEPTH = 8


class Corpora:
    """The corpora in or under ``root``, unless their own folders are named.

    ``root`` defaults to ``AMBIBENCH_CORPORA``, and then to the user's cache folder. Each folder is
    searched once, on first use.
    """

    def __init__(
        self,
        root: str | Path | None = None,
        librispeech: Path | None = None,
        esc50: Path | None = None,
    ) -> None:
        chosen = root or os.environ.get("AMBIBENCH_CORPORA")
        cache = platformdirs.user_cache_path("ambibench") / "corpora"
        self.root = Path(chosen or cache).expanduser().absolute()
        self._option = f" --corpora {quoted_for_shell(str(self.root))}" if root else ""
        named = {"librispeech": librispeech, "esc50": esc50}
        self._roots = {name: path.expanduser().absolute() for name, path in named.items() if path}
        self._surveys: dict[Path, dict[str, list[Path]]] = {}
        self._confirmed_places: dict[str, list[Path]] = {}

    def root_of(self, corpus: str) -> Path:
        """The folder that is searched for ``corpus``."""
        return self._roots.get(corpus, self.root)

    def _places(self, corpus: str) -> list[Path]:
        if corpus not in self._confirmed_places:
            root = self.root_of(corpus)
            if root not in self._surveys:
                self._surveys[root] = _survey(root)
            candidates = self._surveys[root].get(corpus, [])
            self._confirmed_places[corpus] = _layout(corpus).confirmed(candidates)
        return self._confirmed_places[corpus]

    def folders(self, archive: str) -> list[Path]:
        """The folders that hold files of ``archive``. The list is empty if it is absent."""
        corpus = ARCHIVES[archive].corpus
        return _layout(corpus).folders(self._places(corpus), archive)

    def find(self, corpus: str, item: str) -> Path | None:
        """The file of ``item``, which is usually the file's stem, or None if it is absent."""
        return _layout(corpus).find(self._places(corpus), item)

    def utterances(self, archive: str, speaker: str) -> dict[str, Path]:
        """All files that the user has of one speaker of a LibriSpeech ``archive``, by stem."""
        pattern = f"{speaker}/*/{speaker}-*"
        paths = [path for folder in self.folders(archive) for path in folder.glob(pattern)]
        return {
            path.stem: path for path in sorted(paths, reverse=True) if path.suffix in AUDIO_SUFFIXES
        }

    def download_command(self, archives: Iterable[str]) -> str:
        """The command that fetches or restores these archives."""
        splits = "".join(f" --split {ARCHIVES[name].split}" for name in archives)
        return f"ambibench download{splits}{self._option}"

    def require(self, archives: Iterable[str]) -> None:
        """Name each archive that is absent, once, with its size and the command that gets it."""
        absent = [ARCHIVES[name] for name in dict.fromkeys(archives) if not self.folders(name)]
        if not absent:
            return
        lines = [
            f"{archive.title} (a download of about {format_size(archive.size)}) is not in "
            f"{self.root_of(archive.corpus)}."
            for archive in absent
        ]
        lines.append(f"Fetch with:  {self.download_command(each.name for each in absent)}")
        lines.append(
            "Each split in that command stands for a corpus, which other splits share. If you have "
            "a copy, unpack it and name its folder with --corpora."
        )
        raise AmbibenchError("\n".join(lines))


def _layout(corpus: str) -> Layout:
    layout = CORPORA[corpus].layout
    assert layout is not None
    return layout


def _survey(root: Path) -> dict[str, list[Path]]:
    """The places under ``root`` that each corpus's layout recognises, by corpus."""
    places: dict[str, list[Path]] = defaultdict(list)
    for folder, subfolders, files in _walk(root):
        for corpus in CORPORA.values():
            if corpus.layout:
                places[corpus.name] += corpus.layout.places_in(folder, subfolders, files)
    return dict(places)


def _walk(root: Path) -> Iterator[tuple[Path, list[str], list[str]]]:
    """Walk as `os.walk` does. Follow links unless they form a loop, and skip hidden folders."""
    for name, subfolders, files in os.walk(root, followlinks=True):
        folder = Path(name)
        if folder.is_symlink() and folder != root and _leads_back(folder, root):
            subfolders.clear()
            continue
        yield folder, subfolders, files
        if len(folder.parts) - len(root.parts) >= _SEARCH_DEPTH:
            subfolders.clear()
        subfolders[:] = sorted(sub for sub in subfolders if not sub.startswith((".", "__")))


def _leads_back(link: Path, root: Path) -> bool:
    return any(link.samefile(above) for above in link.parents if above.is_relative_to(root))
