"""How often an audit errs, by simulation on the per-scene scores of the shipped entries.

    python -m ambibench.auditing.simulation [AUDITS] [SCENES]

An entry's published gains stand for the population of scenes. Each simulated audit draws from them,
within their cells, both a new set of published scenes and the fresh scenes.
"""

import sys
from typing import NamedTuple

import numpy as np

from ambibench.auditing import DEFAULT_SCENES
from ambibench.auditing.claims import CONTROL, Claim
from ambibench.auditing.verdict import Gains, checks_of, shares_of
from ambibench.files import packaged
from ambibench.ranking.entries import read_entries
from ambibench.suites.catalogue import BENCHMARKS, original_of
from ambibench.suites.fresh import is_simulated


class FailureRates(NamedTuple):
    """The share of audits that fail, and the share that the main ranking's check alone fails."""

    audit: float
    main_check: float


def failure_rates(
    claim: Claim, excess: float, audits: int, scenes: int = DEFAULT_SCENES
) -> FailureRates:
    """Simulate ``audits`` audits of an entry whose every claimed score is ``excess`` too high."""
    rng = np.random.default_rng(0)
    population = {split: gains for split, gains in claim.gains.items() if is_simulated(split)}
    counts, failures = shares_of(scenes, list(population), claim.main), []
    for _ in range(audits):
        claimed, fresh, drawn = {}, {}, {}
        for split, (values, cells) in population.items():
            # A split that repeats another's scenes gets the same published rows as that one.
            if (original := original_of(split)) not in drawn:
                drawn[original] = _draw_rows(rng, cells, cells)
            claimed[split] = Gains(values[drawn[original]] + excess, cells)
            wanted = np.resize(cells, counts[split])
            fresh[split] = Gains(values[_draw_rows(rng, cells, wanted)], wanted)
        failed = [not check.passed for check in checks_of(claimed, fresh, claim.main)]
        failures.append((any(failed), failed[0]))
    return FailureRates(*np.mean(failures, axis=0).tolist())


def _draw_rows(rng: np.random.Generator, cells: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each ``wanted`` cell, a random one of the rows that lie in it."""
    sizes = np.bincount(cells)
    starts = np.cumsum(sizes) - sizes
    return np.argsort(cells, kind="stable")[starts[wanted] + rng.integers(sizes[wanted])]


def _print_table(audits: int = 2000, scenes: int = DEFAULT_SCENES) -> None:
    """Print how often simulated audits of each shipped entry fail, as a Markdown table."""
    print("| Benchmark | Entry | Honest: fails | 1 dB too high: fails | By the main check alone |")
    print("| --- | --- | --: | --: | --: |")
    for benchmark in BENCHMARKS.values():
        for submission in read_entries(packaged("leaderboard"), benchmark):
            if not submission.is_reference and (name := submission.entry.method) != CONTROL:
                claim = Claim(submission)
                honest, inflated = (failure_rates(claim, db, audits, scenes) for db in (0, 1))
                rates = f"{honest.audit:.2%} | {inflated.audit:.1%} | {inflated.main_check:.1%}"
                print(f"| {benchmark.name} | `{name}` | {rates} |")


if __name__ == "__main__":
    _print_table(*map(int, sys.argv[1:]))
