"""Reading a split's scenes lazily."""

from collections.abc import Sequence
from pathlib import Path
from typing import overload

from ambibench.scenes.scene import Scene
from ambibench.shards.folder import SplitRecord, find_splits, require_header, shard_path
from ambibench.shards.format import DamagedShard, open_shard


def open_split(data: str | Path, split: str) -> Sequence[Scene]:
    """The scenes that ``ambibench generate`` wrote to the folder ``data``, in manifest order.

    Each is read, and checked against its checksum, when it is asked for. The result can be sliced,
    pickled and used after a fork.
    """
    data = Path(data).expanduser()
    return whole_split(data / split, find_splits(data, [split])[split])


def whole_split(folder: Path, record: SplitRecord) -> "Scenes":
    """The record's scenes, once every shard is known to be there and the last one opens."""
    for header in record.headers():
        if not (path := shard_path(folder, header)).exists():
            raise DamagedShard(path, "is missing")
    with open_shard(path) as shard:
        require_header(shard, header, path)
    return Scenes(folder.absolute(), record, range(record.scenes))


class Scenes(Sequence[Scene]):
    def __init__(self, folder: Path, record: SplitRecord, indices: range) -> None:
        self.folder, self.record, self.indices = folder, record, indices

    def __len__(self) -> int:
        return len(self.indices)

    @overload
    def __getitem__(self, index: int) -> Scene: ...
    @overload
    def __getitem__(self, index: slice) -> "Scenes": ...
    def __getitem__(self, index: int | slice) -> "Scene | Scenes":
        if isinstance(index, slice):
            return Scenes(self.folder, self.record, self.indices[index])
        number = self.indices[index]
        header = self.record.header(number)
        with open_shard(path := shard_path(self.folder, header)) as shard:
            require_header(shard, header, path)
            return shard.scene(number)

    def __repr__(self) -> str:
        return f"<{len(self)} scenes of {self.record.split}>"
