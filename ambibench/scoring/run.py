"""A scoring run on a cluster. It does whatever the results folder lacks."""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from ambibench._version import __version__
from ambibench.cluster import Cluster, Resources, connect
from ambibench.console import note, progress
from ambibench.encoders.identity import Identity, Traits, declared_identity
from ambibench.encoders.registry import ORACLE, find_method
from ambibench.errors import AmbibenchError
from ambibench.files import folder_name, locked
from ambibench.scoring.exchange import check_predictions, predictions_digest
from ambibench.scoring.journal import Journal
from ambibench.scoring.results import (
    Run,
    ScoredSplit,
    method_folders,
    read_run,
    require_same_manifests,
)
from ambibench.scoring.tasks import Contestant, ScoreTask, probe_contestant, score_task
from ambibench.shards.folder import shard_path
from ambibench.shards.format import SHARD_SCENES
from ambibench.shards.reader import Scenes

_FEWEST_SCENES_A_TASK = 4
_SECONDS_A_TASK = 1.0
_RESERVED = {"figures", "report.html", "intervals.csv", "breakdowns.csv"} | {
    f"tables.{end}" for end in ("csv", "md", "tex")
}


class Entrant(NamedTuple):
    contestant: Contestant
    traits: Traits


def method_entrant(text: str, name: str | None, device: str | None) -> Entrant:
    """Loads the method once here, so that a mistake shows before any cluster starts."""
    session = uuid.uuid4().hex
    if text == ORACLE:
        return Entrant(Contestant(ORACLE, session, Identity(fingerprint=ORACLE)), Traits())
    method = find_method(text)
    encoder = method.load()
    identity, traits = declared_identity(method, encoder), Traits.of(encoder)
    if device and not hasattr(encoder, "to"):
        note(f"Method {method.name!r} has no to(device), so it ignores --device.")
        device = None
    elif device:
        method.moved(encoder, device)
    return Entrant(Contestant(name or method.name, session, identity, method, device), traits)


def predictions_entrant(folder: Path, name: str | None, splits: Sequence[Scenes]) -> Entrant:
    check_predictions(folder, splits)
    identity, folder = Identity(fingerprint=predictions_digest(folder)), folder.resolve()
    return Entrant(Contestant(name or folder.name, "", identity, predictions=folder), Traits())


def score_all(
    entrants: Sequence[Entrant], splits: Sequence[Scenes], out: Path, resources: Resources
) -> None:
    folders = [out / folder_name(entrant.contestant.name) for entrant in entrants]
    names = [folder.name.casefold() for folder in folders]
    if taken := [name for name in names if names.count(name) > 1 or name in _RESERVED]:
        raise AmbibenchError(f"The name {taken[0]!r} is taken. Score that method with --name.")
    scored = {
        s.record.split: ScoredSplit(**s.record.model_dump(include=set(ScoredSplit.model_fields)))
        for s in splits
    }
    earlier = [
        item for f in method_folders(out) if (run := read_run(f)) for item in run.splits.items()
    ]
    require_same_manifests(out, [*earlier, *scored.items()])
    inputs = [shard_path(s.folder, header) for s in splits for header in s.record.headers()]
    inputs += [path for entrant in entrants if (path := entrant.contestant.predictions)]
    tasks = sum(-(-len(scenes) // _FEWEST_SCENES_A_TASK) for scenes in splits)
    with ExitStack() as stack:
        for folder in folders:
            stack.enter_context(locked(folder))
        cluster = stack.enter_context(
            connect(resources, tasks, inputs, out, [score_task.__module__])
        )
        for (contestant, traits), folder in zip(entrants, folders, strict=True):
            run = Run(
                id=uuid.uuid4().hex[:12],
                method=contestant.name,
                generator=f"ambibench {__version__}",
                identity=_full_identity(cluster, contestant),
                traits=traits,
                splits=scored,
            )
            _score_one(cluster, contestant, Journal(folder, run), splits, out)


def _full_identity(cluster: Cluster, contestant: Contestant) -> Identity:
    if contestant.method is None or contestant.identity.fingerprint:
        return contestant.identity
    [(_, probe)] = cluster.map(probe_contestant, [contestant])
    return contestant.identity.model_copy(update={"probe": probe})


def _score_one(
    cluster: Cluster, contestant: Contestant, journal: Journal, splits: Sequence[Scenes], out: Path
) -> None:
    """Tasks start small, and grow for a method so fast that scheduling would take its time."""
    size = _FEWEST_SCENES_A_TASK

    def tasks() -> Iterator[ScoreTask]:
        for scenes in splits:
            start = 0
            while part := scenes[start : start + size]:
                start += len(part)
                done = journal.scored(scenes.record.split, part.indices)
                yield ScoreTask(contestant, part, done, out.absolute(), journal.run.id)

    kept = 0
    with progress(f"Scoring {contestant.name}", sum(map(len, splits))) as advance:
        for task, (lines, seconds) in cluster.map(score_task, tasks()):
            journal.add(lines)
            if lines:
                fitting = int(_SECONDS_A_TASK * len(lines) / max(seconds, 1e-3))
                size = min(max(fitting, _FEWEST_SCENES_A_TASK), SHARD_SCENES)
            kept += len(task.done)
            advance(len(task.scenes))
    journal.finish()
    if kept:
        note(f"{contestant.name}: kept the scores of {kept:,} scenes from an earlier run.")
