"""Scoring one scene, and scoring an encoder object in this process."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ambibench.acoustics.conventions import FloatArray
from ambibench.console import progress
from ambibench.encoders.protocol import Encoder, run_encoder
from ambibench.encoders.registry import load_encoder
from ambibench.errors import AmbibenchError
from ambibench.scenes.scene import Scene
from ambibench.scoring.columns import COLUMNS, scene_facts
from ambibench.scoring.measures import evaluate_with_spectrum
from ambibench.shards.reader import open_splits

if TYPE_CHECKING:
    import pandas as pd

Estimator = Callable[[Scene], FloatArray]


class Scored(NamedTuple):
    row: dict[str, Any]
    spectrum: FloatArray


def estimator_of(encoder: Encoder, name: str) -> Estimator:
    """The encoder is handed the mixture and the array, and nothing else."""
    return lambda scene: run_encoder(
        encoder, scene.mixture, scene.array, f"Method {name!r}, on scene {scene.id},"
    )


def score_scene(scene: Scene, estimate: FloatArray) -> Scored:
    scores, spectrum = evaluate_with_spectrum(estimate, scene.target)
    return Scored(scene_facts(scene.manifest) | scores, spectrum)


def score(
    encoder: Encoder | str,
    data: str | Path = "ambibench-data",
    *,
    splits: Sequence[str] | str = (),
    limit: int | None = None,
) -> "pd.DataFrame":
    """A row for each scene in ``data``, with the columns of scenes.csv.

    It runs in this process and writes nothing, so any object works, also in a notebook. By default
    it takes every split but ``train``; ``limit`` takes the first scenes of each.
    """
    import pandas as pd

    name = encoder if isinstance(encoder, str) else type(encoder).__name__
    if isinstance(encoder, str):
        encoder = load_encoder(encoder)
    if isinstance(encoder, type) or not isinstance(encoder, Encoder):
        raise AmbibenchError("Give an object with a method encode(mixture, array): MyEncoder().")
    estimator = estimator_of(encoder, name)
    chosen = open_splits(Path(data), [splits] if isinstance(splits, str) else splits, limit)
    rows = []
    with progress(f"Scoring {name}", sum(map(len, chosen))) as advance:
        for scenes in chosen:
            for index in scenes.indices:
                scene = scenes.published(index)
                rows.append(score_scene(scene, estimator(scene)).row)
                advance(1)
    return pd.DataFrame(rows, columns=COLUMNS)
