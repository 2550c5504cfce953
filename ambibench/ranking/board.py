"""One benchmark's leaderboard: who stands where, from the entries' per-scene scores."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import pandas as pd

from ambibench.errors import AmbibenchError
from ambibench.files import folder_name, packaged
from ambibench.ranking.entries import (
    ENTRIES,
    Submission,
    benchmark_folder,
    holds_scores,
    read_entries,
    read_entry,
    stated_name,
)
from ambibench.reporting.standings import BASELINE, GEOMETRY_BASELINE, Standing, gain, standings
from ambibench.reporting.wording import in_words
from ambibench.scoring.columns import METRICS, method_order
from ambibench.scoring.statistics import Estimate
from ambibench.suites.benchmark import Benchmark, Ranking
from ambibench.suites.catalogue import BENCHMARKS


class Track(NamedTuple):
    """Methods that are ranked among themselves, and those that their gains are measured over."""

    number: int
    title: str
    note: str
    baselines: tuple[str, ...]


TRACKS = {
    "atf": Track(
        1, "ATFs only", "Methods that see the mixture and the ATFs, as the paper's do.", (BASELINE,)
    ),
    "geometry": Track(
        2,
        "ATFs and geometry",
        "Methods that also read the microphones' positions or the baffle.",
        (BASELINE, GEOMETRY_BASELINE),
    ),
}


class Board:
    """The submissions to one benchmark. Of two with one name, the later counts.

    Attributes:
        everyone: by name, with the references.
        entries: by name, those that are ranked.
        ranking: the benchmark's main one.
    """

    def __init__(self, benchmark: Benchmark, submissions: Iterable[Submission]) -> None:
        self.benchmark, self.ranking = benchmark, benchmark.rankings[0]
        named = {submission.entry.method: submission for submission in submissions}
        self.everyone = {name: named[name] for name in sorted(named, key=method_order)}
        self.entries = {name: s for name, s in self.everyone.items() if not s.is_reference}
        # The shipped entry stands in where the board has none of that name.
        self._baselines = {
            name: self.entries.get(name) or self.shipped(name)
            for name in (BASELINE, GEOMETRY_BASELINE)
        }

    def scores_by_method(
        self, splits: Sequence[str], track: str | None = None
    ) -> dict[str, pd.DataFrame]:
        """Return the scores of each entry that has all ``splits``, in one track or in any."""
        return {
            name: submission.on(splits)
            for name, submission in self.entries.items()
            if submission.has(splits) and track in (None, submission.entry.track)
        }

    @cached_property
    def tracks(self) -> dict[str | None, list[Standing]]:
        """The main ranking in each track. A benchmark that has one track calls it None."""
        names: Sequence[str | None] = list(TRACKS) if self.benchmark.tracks else [None]
        splits, metric = self.ranking.splits, self.ranking.metric
        return {track: standings(self.scores_by_method(splits, track), metric) for track in names}

    @cached_property
    def places(self) -> dict[str, str]:
        """Each entry's place in the main ranking, in words that need no other context."""
        return {
            standing.method: standing.place + (f" in track {TRACKS[track].number}" if track else "")
            for track, ranked in self.tracks.items()
            for standing in ranked
        }

    def gain(self, name: str, ranking: Ranking, baseline: str) -> Estimate | None:
        """The paired gain over a baseline; None if that has no entry on these splits."""
        control = self._baselines[baseline]
        if control is None:
            return None
        return gain(self.everyone[name].on(ranking.splits), control.scores, ranking.metric)

    def means(self, splits: Sequence[str]) -> pd.DataFrame:
        """Each metric (column) of everyone (row) who has ``splits``, which weigh equally."""
        means = {
            name: [
                fmean(submission.entry.means[split].get(metric, math.nan) for split in splits)
                for metric in METRICS
            ]
            for name, submission in self.everyone.items()
            if submission.has(splits)
        }
        return pd.DataFrame.from_dict(means, "index", columns=list(METRICS))

    def within_latency(self, seconds: float | None) -> list[str]:
        """Return the entries that are known to look no further ahead, or all for None."""
        latencies = {name: each.entry.latency for name, each in self.entries.items()}
        return [
            name
            for name, latency in latencies.items()
            if seconds is None or (latency is not None and latency <= seconds)
        ]

    def best_first(self, names: Iterable[str]) -> list[str]:
        """Sort methods by their score in the main ranking, whatever their tracks."""
        metric = self.ranking.metric
        scores = self.means(self.ranking.splits)[metric]
        return sorted(names, key=lambda name: -METRICS[metric].merit(scores[name]))

    def mean_ranks(self, ranking: Ranking) -> dict[str, float]:
        """Return each entry's mean rank over the ranking's metric and the secondary metrics."""
        means = self.means(ranking.splits)
        means = means[means.index.isin(list(self.entries))]
        ranks = [
            means[metric].rank(ascending=not METRICS[metric].higher_is_better)
            for metric in (ranking.metric, *self.benchmark.secondary_metrics)
        ]
        return pd.concat(ranks, axis=1).mean(axis=1).to_dict()

    def shipped(self, name: str) -> Submission | None:
        """Return the shipped entry of this name, whether or not the board shows it."""
        home = benchmark_folder(packaged("leaderboard"), self.benchmark)
        folder = home / ENTRIES / folder_name(name)
        if name in self.entries and self.entries[name].folder == folder:
            return self.entries[name]
        # A file system may ignore case, so the folder's existence does not settle it.
        if folder.is_dir() and stated_name(folder) == name:
            return read_entry(folder, self.benchmark)
        return None


def name_warnings(board: Board) -> Iterator[str]:
    """Tell of entries that replace a shipped one with other scores, and of look-alike names."""
    spellings: dict[str, list[str]] = {}
    for name, submission in board.everyone.items():
        spellings.setdefault(name.casefold(), []).append(name)
        shipped = board.shipped(name)
        if shipped and not holds_scores(submission.scores, shipped.scores):
            is_baseline = name in (BASELINE, GEOMETRY_BASELINE)
            yield (
                f"{submission.folder} replaces the shipped entry {name!r} of benchmark "
                f"{board.benchmark.name}, and its scores differ."
                + f" Every gain over {name} is now a gain over this entry." * is_baseline
                + " To show both, submit it under another --name and remove that folder."
            )
    for names in spellings.values():
        if len(names) > 1:
            yield (
                f"The entries {in_words([repr(name) for name in names])} of benchmark "
                f"{board.benchmark.name} differ only in case. Rename one of them."
            )


def read_boards(folder: Path | None) -> list[Board]:
    """The board of each benchmark that has entries in ``folder``, the newest first.

    By default they hold the shipped entries and those in ./leaderboard.
    """
    folders = [folder] if folder else [packaged("leaderboard"), Path("leaderboard")]
    boards = [
        Board(benchmark, (each for base in folders for each in read_entries(base, benchmark)))
        for benchmark in reversed(BENCHMARKS.values())
    ]
    if not (boards := [board for board in boards if board.entries]):
        raise AmbibenchError(f"{folders[-1]} has no entries. `submit` writes one.")
    return boards
