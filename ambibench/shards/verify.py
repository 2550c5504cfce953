"""Finding missing, truncated, altered and foreign shards."""

from collections.abc import Iterator
from pathlib import Path

from ambibench.console import Advance
from ambibench.files import file_sha256
from ambibench.shards.fingerprints import TOLERANCE, deviation
from ambibench.shards.folder import SplitRecord, require_header, shard_files, shard_path
from ambibench.shards.format import DamagedShard, Header, open_shard


def split_problems(folder: Path, record: SplitRecord, advance: Advance) -> Iterator[str]:
    """One finding for each file that is not as it should be."""
    strays = set(shard_files(folder))
    for header in record.headers():
        path = shard_path(folder, header)
        strays.discard(path)
        try:
            check_shard(path, header, record.official)
        except DamagedShard as error:
            yield error.finding
        advance(header.scenes)
    for path in sorted(strays):
        yield f"{path} is not one of this split's shards; move it away"
    manifest = folder / "manifest.jsonl"
    if manifest.exists() and file_sha256(manifest) != record.manifest_sha256:
        yield f"{manifest} is altered"


def check_shard(path: Path, header: Header, official: bool) -> None:
    with open_shard(path) as shard:
        require_header(shard, header, path)
        for index in range(header.first_scene, header.first_scene + header.scenes):
            scene = shard.scene(index)
            if official and not (found := deviation(scene, header.split, index)) <= TOLERANCE:
                raise DamagedShard(
                    path,
                    f"differs from the published data: the fingerprint of {scene.id} is off by "
                    f"{found:.3g}, where {TOLERANCE} is allowed",
                )
