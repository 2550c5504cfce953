"""Who is ahead of whom. Two methods tie when their paired interval includes zero."""

from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

import pandas as pd

from ambibench.scoring.columns import METRICS
from ambibench.scoring.statistics import Estimate, differences, estimate

ScoresByMethod = Mapping[str, pd.DataFrame]
"""Each method's per-scene scores, on the same scenes."""

BASELINE = "ls"
"""The method that gains and costs are measured against."""
GEOMETRY_BASELINE = "ls-far"
"""The same with the geometry in hand: the control for methods that read it."""


class Standing(NamedTuple):
    """``rank`` is one more than the number of methods that beat this one."""

    method: str
    score: Estimate
    rank: int
    tied_with: list[str]

    @property
    def place(self) -> str:
        return f"{self.rank}=" if self.tied_with else str(self.rank)


def mean_of(scores: pd.DataFrame, metric: str) -> Estimate:
    """Return the metric's mean over the splits in ``scores``, with its interval."""
    return estimate(scores, [metric])[metric]


def gain(scores: pd.DataFrame, other: pd.DataFrame, metric: str) -> Estimate | None:
    """Return the mean of ``scores`` minus ``other``, scene by scene, or None if they share none.

    In a metric for which lower is better, an improvement is a negative gain.
    """
    paired = differences(scores, other, [metric])
    return mean_of(paired, metric) if len(paired) else None


def standings(scores_by_method: ScoresByMethod, metric: str) -> list[Standing]:
    """Rank all methods by the metric, with the best first."""
    means = _best_first(scores_by_method, metric)
    ranks = dict.fromkeys(means, 1)
    ties: dict[str, list[str]] = {name: [] for name in means}
    for above, below in combinations(means, 2):
        if _is_tie(scores_by_method[above], scores_by_method[below], metric):
            ties[above].append(below)
            ties[below].append(above)
        else:
            ranks[below] += 1
    return [Standing(name, mean, ranks[name], ties[name]) for name, mean in means.items()]


def leader(scores_by_method: ScoresByMethod, metric: str) -> Standing:
    """Return the first of `standings`, without comparing the others among themselves."""
    (best, mean), *others = _best_first(scores_by_method, metric).items()
    tied = [
        name
        for name, _ in others
        if _is_tie(scores_by_method[best], scores_by_method[name], metric)
    ]
    return Standing(best, mean, 1, tied)


def _best_first(scores_by_method: ScoresByMethod, metric: str) -> dict[str, Estimate]:
    means = {name: mean_of(scores, metric) for name, scores in scores_by_method.items()}
    return dict(sorted(means.items(), key=lambda item: -METRICS[metric].merit(item[1].mean)))


def _is_tie(scores: pd.DataFrame, other: pd.DataFrame, metric: str) -> bool:
    lead = gain(scores, other, metric)
    return lead is not None and lead.includes_zero
