"""The record that describes one public download of a corpus."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Archive:
    """A public download.

    Attributes:
        name: The name that splits and the lists of pinned files use.
        corpus: The name of the corpus that it belongs to.
        title: The name that messages use.
        split: One of the splits that need it, for the command that downloads it.
        size: The approximate size in bytes.
        url: The publisher's address. ``{item}`` stands for a stem, if the files come one by one.
        filename: What the download is called once it is saved, and on a mirror.
        credit: Who made it, and on what terms.
        checksum: ``algorithm:digest`` of the download, if the publisher gives one. Pinned files
            are also checked one by one, against the hashes of their samples.
        folder: Where its files go. A packed archive has none, since it brings its folders along.
    """

    name: str
    corpus: str
    title: str
    split: str
    size: int
    url: str
    filename: str
    credit: str
    checksum: str | None = None
    folder: str | None = None
