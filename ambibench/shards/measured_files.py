"""Tying shards to the user's files that they were rendered from.

A manifest has the hash of each sound, but only the name of a SOFA file or of a room response. So
each shard records the hashes of such files, and a shard whose files have changed counts as stale.
"""

from collections.abc import Iterable

from ambibench.scenes.rows import FileUse, Row


def unpinned_files(rows: Iterable[Row]) -> dict[str, FileUse]:
    """The files, by name, whose content may change while the rows stay the same."""
    return {
        use.item: use
        for row in rows
        for use in row.files()
        if use.corpus == "file" and not (use.kind == "sound" and use.source and use.source.sha256)
    }
