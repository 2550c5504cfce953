"""What a worker does while scoring."""

import threading
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ambibench.cluster import use_one_thread
from ambibench.encoders.identity import Identity, declared_identity, probe
from ambibench.encoders.protocol import Encoder
from ambibench.encoders.registry import Method
from ambibench.errors import AmbibenchError
from ambibench.scoring.examples import EXAMPLES_A_SPLIT, example_path, write_example
from ambibench.scoring.exchange import read_prediction
from ambibench.scoring.oracle import oracle_estimate
from ambibench.scoring.per_scene import Estimator, estimator_of, score_scene
from ambibench.shards.reader import Scenes

_SPECTRA_A_SPLIT = 256
_loaded = threading.local()


@dataclass(frozen=True, repr=False)
class Contestant:
    """Where estimates come from: a ``method``, a folder of ``predictions``, or else the oracle.

    ``session`` is new for each command, so that no worker reuses an encoder from an earlier one.
    """

    name: str
    session: str
    identity: Identity
    method: Method | None = None
    device: str | None = None
    predictions: Path | None = None

    def __repr__(self) -> str:
        return f"method {self.name!r}"


@dataclass(frozen=True, repr=False)
class ScoreTask:
    """Every one of ``scenes`` is checked for damage; those not ``done`` (by index) are scored."""

    contestant: Contestant
    scenes: Scenes
    done: dict[int, str]
    results: Path
    run_id: str

    def __repr__(self) -> str:
        indices = self.scenes.indices
        return (
            f"{self.contestant}, scenes {indices[0]} to {indices[-1]} of {self.scenes.record.split}"
        )


def _encoder(contestant: Contestant) -> Encoder:
    """Each of a worker's threads has its own, since an encoder need not be thread-safe."""
    if getattr(_loaded, "contestant", None) != contestant:
        _loaded.encoder, _loaded.contestant = _load(contestant), contestant
    return _loaded.encoder


def _load(contestant: Contestant) -> Encoder:
    assert contestant.method
    encoder = contestant.method.load()
    if declared_identity(contestant.method, encoder) != contestant.identity:
        raise AmbibenchError(
            f"A worker has other code or weights for {contestant} than this machine. Install the "
            "same everywhere and restart the workers."
        )
    return contestant.method.moved(encoder, contestant.device)


def probe_contestant(contestant: Contestant) -> list[float] | None:
    encoder = _encoder(contestant)
    use_one_thread()
    return probe(encoder)


def _estimator(contestant: Contestant) -> Estimator:
    if contestant.method:
        return estimator_of(_encoder(contestant), contestant.name)
    if contestant.predictions:
        return partial(read_prediction, contestant.predictions)
    return oracle_estimate


def score_task(task: ScoreTask) -> tuple[list[dict[str, object]], float]:
    """The journal's new lines, and the seconds that they took."""
    estimator, record, lines = _estimator(task.contestant), task.scenes.record, []
    use_one_thread()
    start = time.perf_counter()
    for index in task.scenes.indices:
        scene = task.scenes.published(index)
        if task.done.get(index, scene.id) != scene.id:
            raise AmbibenchError(
                f"The scenes.csv of {task.contestant} has {task.done[index]} where {scene.id} "
                "belongs, so it was edited. Move it away, and score again."
            )
        if index in task.done:
            continue
        estimate = estimator(scene)
        row, spectrum = score_scene(scene, estimate)
        row["index"] = index
        if index < _SPECTRA_A_SPLIT and (record.split == "seen" or not record.official):
            row["spectrum"] = [float(f"{value:.4g}") for value in spectrum]
        if index < EXAMPLES_A_SPLIT:
            path = example_path(task.results, task.run_id, record.split, index)
            write_example(path, scene, estimate)
        lines.append(row)
    return lines, time.perf_counter() - start
