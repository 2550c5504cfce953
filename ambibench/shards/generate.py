"""Rendering manifests to shards. A run does whatever its folder lacks, and nothing else."""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from ambibench.corpora.finding import Corpora
from ambibench.scenes.inventory import locate_audio
from ambibench.scenes.manifest import Manifest, write_manifest
from ambibench.scenes.rows import Row
from ambibench.scenes.scene import Scene
from ambibench.shards.folder import (
    SplitRecord,
    read_record,
    shard_files,
    shard_number,
    shard_path,
)
from ambibench.shards.format import (
    DamagedShard,
    Header,
    open_shard,
    scenes_per_shard,
    write_shard,
)
from ambibench.shards.verify import (
    ORIGIN_FILE,
    check_shard,
    current_sha256,
    unpinned_files,
    write_origin,
)
from ambibench.support.cluster import Resources, connect, use_one_thread
from ambibench.support.console import format_size, note, progress
from ambibench.support.errors import AmbibenchError
from ambibench.support.files import file_sha256, locked
from ambibench.support.overwriting import refuse_foreign, require_not_input
from ambibench.support.stalls import working_on

_BOOKKEEPING_BYTES = 6000  # HDF5's groups and attributes, for each scene.


@dataclass(frozen=True, repr=False)
class _ShardTask:
    path: Path
    header: Header
    lines: str
    audio: dict[str, Path]
    file_hashes: dict[str, str]

    def __repr__(self) -> str:
        return str(self.path)


def generate(
    manifests: Sequence[Manifest],
    corpora: Corpora,
    out: Path,
    resources: Resources,
    limit: int | None = None,
) -> dict[str, tuple[int, int]]:
    """For each split, how many scenes its folder now holds and how many of them are new."""
    names = [manifest.split.casefold() for manifest in manifests]
    if twice := [name for name in names if names.count(name) > 1]:
        raise AmbibenchError(
            f"Two manifests have the split {twice[0]!r}. Rename one, or join them."
        )
    records = {m.split: _planned(out / m.split, m, limit) for m in manifests}
    audio = locate_audio(manifests, corpora, {split: r.scenes for split, r in records.items()})
    _announce(manifests, records, out)
    rendered = dict.fromkeys(records, 0)
    with ExitStack() as stack:
        for manifest in manifests:
            stack.enter_context(locked(out / manifest.split))
            # Another run may have finished in this folder since the first look.
            if _planned(out / manifest.split, manifest, limit) != records[manifest.split]:
                raise AmbibenchError(f"Another run has just changed {out}. Run this one again.")
        shards = sum(-(-record.scenes // record.shard_scenes) for record in records.values())
        inputs = sorted({path for paths in audio.values() for path in paths.values()})
        cluster = stack.enter_context(connect(resources, shards, inputs, out))
        for manifest in manifests:
            _prepare(out / manifest.split, manifest, records[manifest.split], audio[manifest.split])
        tasks = chain(*(_tasks(out / split, r, audio[split]) for split, r in records.items()))
        with progress("Rendering", sum(record.scenes for record in records.values())) as advance:
            for task, is_new in cluster.map(_ensure_shard, tasks):
                rendered[task.header.split] += is_new * task.header.scenes
                advance(task.header.scenes)
    return {split: (record.scenes, rendered[split]) for split, record in records.items()}


def _holds_copy(folder: Path, manifest: Manifest) -> bool:
    copy = folder / "manifest.jsonl"
    return copy.exists() and file_sha256(copy) == manifest.sha256


def _prepare(
    folder: Path, manifest: Manifest, record: SplitRecord, audio: Mapping[str, Path]
) -> None:
    """Write all that lies beside the split's shards."""
    if not _holds_copy(folder, manifest):
        require_not_input(folder / "manifest.jsonl", [manifest.path])
        write_manifest(folder / "manifest.jsonl", manifest.rows())
    record.write(folder)
    origin = manifest.path.absolute().parent
    if any(path == origin / name for name, path in audio.items()):
        write_origin(folder, origin)


def _planned(folder: Path, manifest: Manifest, limit: int | None) -> SplitRecord:
    """What the folder will hold. A smaller ``limit`` never gives up what is there."""
    earlier, files = read_record(folder), shard_files(folder)
    if earlier is None:
        in_the_way = [folder / ORIGIN_FILE, *(f for f in files if shard_number(f) is not None)]
        if not _holds_copy(folder, manifest):
            in_the_way.append(folder / "manifest.jsonl")
        refuse_foreign(in_the_way, "generate")
    for path in files:
        with suppress(DamagedShard), open_shard(path) as shard:
            if shard.header.manifest_sha256 != manifest.sha256:
                raise AmbibenchError(
                    f"{path} comes from another manifest (or epoch) of the split "
                    f"{manifest.split!r}. Choose another --out, or delete {folder} if you no "
                    "longer need its scenes."
                )
    scenes = min(manifest.scenes, limit or manifest.scenes)
    shard_scenes = scenes_per_shard(manifest.format, manifest.most_mics)
    if earlier and earlier.manifest_sha256 == manifest.sha256:
        shard_scenes = earlier.shard_scenes
        shards = 1 + max((n for n in map(shard_number, files) if n is not None), default=-1)
        scenes = max(scenes, min(earlier.scenes, shards * shard_scenes))
    return SplitRecord(
        split=manifest.split,
        manifest_sha256=manifest.sha256,
        manifest_scenes=manifest.scenes,
        scenes=scenes,
        shard_scenes=shard_scenes,
        format=manifest.format,
    )


def _announce(manifests: Sequence[Manifest], records: Mapping[str, SplitRecord], out: Path) -> None:
    """Say how much disk the scenes take, and warn if there is too little."""
    total = present = 0
    for manifest in manifests:
        rows = islice(manifest.rows(), records[manifest.split].scenes)
        total += sum(
            manifest.format.scene_bytes(len(row.kept)) + _BOOKKEEPING_BYTES for row in rows
        )
        present += sum(path.stat().st_size for path in shard_files(out / manifest.split))
    scenes = sum(record.scenes for record in records.values())
    already = f", of which {format_size(min(present, total))} is already there" if present else ""
    note(f"Scenes: {scenes:,}. They take up to {format_size(total)} in {out}{already}.")
    existing = next(path for path in (out, *out.absolute().parents) if path.exists())
    if (free := shutil.disk_usage(existing).free) < total - present:
        note(f"Warning: the disk has only {format_size(free)} free. The run stops when it is full.")


def _tasks(folder: Path, record: SplitRecord, audio: Mapping[str, Path]) -> Iterator[_ShardTask]:
    """A task for each shard of a split, with only the files that its rows name."""
    with (folder / "manifest.jsonl").open() as file:
        for header in record.headers():
            lines = list(islice(file, header.scenes))
            rows = [Row.model_validate_json(line) for line in lines]
            paths = {use.item: audio[use.item] for row in rows for use in row.files()}
            hashes = {name: current_sha256(paths[name]) for name in unpinned_files(rows)}
            path = shard_path(folder.absolute(), header)
            yield _ShardTask(path, header, "".join(lines), paths, hashes)


def _ensure_shard(task: _ShardTask) -> bool:
    """Render the shard unless it is there and intact, and say whether that was needed."""
    rows = [Row.model_validate_json(line) for line in task.lines.splitlines()]
    with suppress(DamagedShard):
        check_shard(task.path, task.header, task.file_hashes)
        return False
    use_one_thread()
    write_shard(task.path, task.header, (_render(task, row) for row in rows), task.file_hashes)
    return True


def _render(task: _ShardTask, row: Row) -> Scene:
    from ambibench.scenes.mixing import render_scene

    with working_on(f"scene {row.id}"):
        return render_scene(row, task.audio)
