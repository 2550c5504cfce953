"""Deciding whether the scores of an earlier run still hold, before a run adds to them.

A score stands for one method on one scene, and either may have changed. The scene is known by its
fingerprint. The method is known by its `Identity`, and by scoring a few of the kept scenes again.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ambibench.cluster import Cluster
from ambibench.console import note
from ambibench.errors import AmbibenchError
from ambibench.files import locked
from ambibench.scenes.rows import Row
from ambibench.scenes.scene import Scene
from ambibench.scoring.columns import METRICS
from ambibench.scoring.estimators import Estimator
from ambibench.scoring.journal import Fingerprints, Journal, Line, read_fingerprints
from ambibench.scoring.per_scene import score_scene
from ambibench.scoring.results import Run, method_folders, read_run
from ambibench.scoring.tasks import Contestant, estimator_on_worker, stored_fingerprint
from ambibench.shards.fingerprints import TOLERANCE
from ambibench.shards.folder import find_splits
from ambibench.shards.format import SHARD_SCENES, DamagedShard
from ambibench.shards.measured_files import unpinned_files
from ambibench.shards.reader import Scenes

# How many of each split's kept scenes are scored again.
_FEWEST_REPEATED, _MOST_REPEATED = 3, 6

# A random encoder gets this many tries to come near a kept score. "Near" is within the range of its
# tries, widened on each side by a multiple of that range.
_TRIES = 12
_RANGE_MARGIN = 3
_RELATIVE_TOLERANCE = 1e-3


def splits_on_disk(chosen: Sequence[Scenes]) -> dict[str, Scenes]:
    """Every split in the data folder of the ``chosen`` ones, with all its scenes, by name.

    A report shows the kept scores that ``--split`` and ``--limit`` leave out, so they count too.
    """
    found = {}
    others = sorted(chosen[0].folder.parent.iterdir())
    for folder in (*others, *(scenes.folder for scenes in chosen)):
        with suppress(AmbibenchError, OSError):
            record = find_splits(folder.parent, [folder.name])[folder.name]
            found[record.split] = Scenes(folder, record)
    return found


def _scored_splits(run: Run, on_disk: Mapping[str, Scenes]) -> dict[str, Scenes]:
    """Those of the splits on disk that come from the same manifests as the run's."""
    return {
        split: scenes
        for split, scenes in on_disk.items()
        if split in run.splits
        and run.splits[split].manifest_sha256 == scenes.record.manifest_sha256
    }


def _readable(scenes: Scenes, rows: Collection[int]) -> Iterator[tuple[int, Scene]]:
    """A damaged shard is passed over here. Scoring refuses it, if the run asks for its scenes."""
    for row in rows:
        try:
            yield row, scenes.published(row)
        except DamagedShard:
            continue


def _batches(rows: Collection[int], scenes: Scenes, size: int) -> Iterator[list[int]]:
    present = sorted(row for row in rows if row < len(scenes))
    return (present[start : start + size] for start in range(0, len(present), size))


@dataclass(frozen=True, repr=False)
class _FingerprintTask:
    scenes: Scenes
    rows: list[int]

    def __repr__(self) -> str:
        return f"scenes {self.rows[0]} to {self.rows[-1]} of {self.scenes.record.split}"


def _fingerprints(task: _FingerprintTask) -> dict[int, list[float]]:
    return {row: stored_fingerprint(scene) for row, scene in _readable(task.scenes, task.rows)}


def set_aside_changed_splits(
    cluster: Cluster, results: Path, on_disk: Mapping[str, Scenes], held: Collection[Path]
) -> None:
    """Take each split that has changed since it was scored out of every method's results.

    The other methods in the folder are included, since a table would compare them with this run's.
    ``held`` are the methods' folders whose locks this run has already.
    """
    kept: dict[Path, Fingerprints] = {}
    rows: dict[str, set[int]] = defaultdict(set)
    for folder in method_folders(results):
        comparable = _scored_splits(run, on_disk) if (run := read_run(folder)) else {}
        kept[folder] = {s: each for s, each in read_fingerprints(folder).items() if s in comparable}
        for split, by_row in kept[folder].items():
            rows[split].update(by_row)
    tasks = (
        _FingerprintTask(on_disk[split], batch)
        for split in rows
        for batch in _batches(rows[split], on_disk[split], SHARD_SCENES)
    )
    changed: dict[Path, set[str]] = defaultdict(set)
    for task, now in cluster.map(_fingerprints, tasks):
        split = task.scenes.record.split
        for folder in kept:
            before = kept[folder].get(split, {})
            errors = (np.subtract(now[row], before[row]) for row in now if row in before)
            if any(np.abs(error).max() > TOLERANCE for error in errors):
                changed[folder].add(split)
    for folder, splits in changed.items():
        with nullcontext() if folder in held else locked(folder):
            if run := read_run(folder):
                Journal(folder, run).set_aside_splits(splits)


@dataclass(frozen=True, repr=False)
class _RepeatTask:
    """``lines`` are kept scores, by row. Those that are not ``sampled`` lack a fingerprint."""

    contestant: Contestant
    scenes: Scenes
    lines: dict[int, Line]
    sampled: bool

    def __repr__(self) -> str:
        first, last, split = min(self.lines), max(self.lines), self.scenes.record.split
        return f"{self.contestant}, scenes {first} to {last} of {split}"


def _repeat(task: _RepeatTask) -> dict[int, list[float]] | None:
    """The fingerprints of the task's scenes, or None if one of its scores does not come back."""
    fingerprints = {}
    for row, scene in _readable(task.scenes, task.lines):
        if task.lines[row]["scene"] != scene.id:
            continue  # The table was edited, which scoring reports.
        in_doubt = task.sampled or unpinned_files([Row.model_validate(scene.manifest)])
        if in_doubt and not reproduces(
            estimator_on_worker(task.contestant), scene, task.lines[row]
        ):
            return None
        fingerprints[row] = stored_fingerprint(scene)
    return fingerprints


def reproduces(estimator: Estimator, scene: Scene, line: Line) -> bool:
    """Whether the estimator can have given the scores in ``line``.

    A score may be off by half of the last digit that the tables print, plus 0.1%. A random
    estimator may also be off by as much as its own scatter explains.
    """
    keys = [key for key in METRICS if np.isfinite(line.get(key, np.nan))]
    kept = np.array([line[key] for key in keys])
    rounding = np.array([0.5 * 10.0 ** -METRICS[key].decimals for key in keys])
    tries = []
    for _ in range(_TRIES):
        # An encoder may write to its input.
        row = score_scene(estimator, deepcopy(scene)).row
        tries.append([row[key] for key in keys])
        low, high = np.min(tries, axis=0), np.max(tries, axis=0)
        margin = _RANGE_MARGIN * (high - low) + rounding + _RELATIVE_TOLERANCE * np.abs(kept)
        if np.all((low - margin <= kept) & (kept <= high + margin)):
            return True
    return False


def _sample(lines: Mapping[int, Line]) -> list[int]:
    """A few rows, with one for each microphone count, since each may have weights of its own."""
    rows = np.random.RandomState(0).permutation(sorted(lines)).tolist()
    one_of_each = list({lines[row]["mics"]: row for row in rows}.values())[:_MOST_REPEATED]
    others = [row for row in rows if row not in one_of_each]
    return [*one_of_each, *others][: max(len(one_of_each), _FEWEST_REPEATED)]


def confirm_kept_scores(
    cluster: Cluster, contestant: Contestant, journal: Journal, on_disk: Mapping[str, Scenes]
) -> None:
    """Score a few kept scenes again, and start the journal afresh if one of them differs.

    Results of releases up to 0.2 have no fingerprints, and get them here. Each of their scenes that
    was rendered from a user's measurements is scored again first.
    """
    tasks, known = [], read_fingerprints(journal.folder)
    for split, scenes in _scored_splits(journal.run, on_disk).items():
        lines = {row: line for row, line in journal.kept(split).items() if row < len(scenes)}
        sample = _sample(lines)
        tasks += [_RepeatTask(contestant, scenes, {row: lines[row]}, True) for row in sample]
        if not scenes.record.official:
            unknown = lines.keys() - known.get(split, {}).keys() - set(sample)
            tasks += [
                _RepeatTask(contestant, scenes, {row: lines[row] for row in batch}, False)
                for batch in _batches(unknown, scenes, _MOST_REPEATED)
            ]
    found: Fingerprints = defaultdict(dict)
    for task, fingerprints in cluster.map(_repeat, tasks):
        if fingerprints is None:
            journal.start_afresh()
            return
        if not task.scenes.record.official:
            found[task.scenes.record.split].update(fingerprints)
    journal.add_fingerprints(found)
    identity = journal.run.identity
    unchecked = [split for split in journal.run.splits if journal.kept(split)]
    if unchecked and not (tasks or identity.fingerprint or identity.probe):
        note(
            f"Warning: the earlier scores of {contestant} on {', '.join(unchecked)} cannot be "
            "checked, since this data folder lacks their scenes. If its weights have changed, "
            f"remove {journal.folder} and score again."
        )
