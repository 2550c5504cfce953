"""The record that describes a corpus to the rest of the package."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from ambibench.acoustics.conventions import FloatArray
from ambibench.corpora.archives import Archive
from ambibench.corpora.layouts import Layout

Content = Literal["sound", "response", "sofa"]
"""What a file holds: a source's sound, a room's impulse responses, or a measured device."""


@dataclass(frozen=True, kw_only=True)
class Corpus:
    """A collection of sounds or measurements that rows can name.

    A corpus has exactly one of ``generate``, ``layout`` and ``items_are_paths``.

    Attributes:
        name: The name in a row's ``corpus`` and in a plan's ``sources.corpus``.
        content: What its files hold. Only a corpus of sounds can be a source's ``corpus``.
        generate: Maps a seed, a length in samples and a rate in hertz to a signal (sample,).
            The sources of such a corpus have a ``seed``, and no ``item`` or ``offset``.
        layout: How its files are found on disk. A source is an excerpt of one file.
        items_are_paths: Whether an item is a path from the manifest's folder.
        archives: Its public downloads.
        test_archive: The name of the archive whose pinned files a plan draws on.
        training_archive: The name of the archive that holds the pinned training speakers.
        group_of: Maps an item to its group, such as its speaker. The sources of a scene come from
            different groups. By default each item is a group of its own.
        claims: Tells whether a row's ``response`` or ``sofa.file`` is one of its items. Those keys
            name no corpus, and a name that no corpus claims is a path.
        needs_repair: Whether its SOFA files have known mistakes, which a plan then repairs.
    """

    name: str
    content: Content = "sound"
    generate: Callable[[int, int, int], FloatArray] | None = None
    layout: Layout | None = None
    items_are_paths: bool = False
    archives: tuple[Archive, ...] = ()
    test_archive: str | None = None
    training_archive: str | None = None
    group_of: Callable[[str], str] = str
    claims: Callable[[str], bool] | None = None
    needs_repair: bool = False

    def __post_init__(self) -> None:
        own_archives = {archive.name for archive in self.archives if archive.corpus == self.name}
        requirements = {
            "exactly one of generate, layout and items_are_paths": (
                self.is_seeded + (self.layout is not None) + self.items_are_paths == 1
            ),
            "archives that name it as their corpus": len(own_archives) == len(self.archives),
            "its test_archive and training_archive among its archives": (
                {self.test_archive, self.training_archive} - {None} <= own_archives
            ),
            "claims, because it holds measurements": self.content == "sound" or self.claims,
        }
        for requirement, is_met in requirements.items():
            if not is_met:
                raise TypeError(f"The corpus {self.name!r} needs {requirement}.")

    @property
    def is_seeded(self) -> bool:
        """Whether a source is made from a seed, and so needs no file."""
        return self.generate is not None
