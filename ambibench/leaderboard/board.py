"""One benchmark's leaderboard: who stands where, and the tables that show it."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ambibench.encoders.registry import ORACLE
from ambibench.leaderboard.audits import read_audit
from ambibench.leaderboard.entries import (
    Entry,
    Submission,
    is_clone,
    is_name_taken,
    read_entries,
    shipped_entries,
)
from ambibench.metrics.columns import METRICS, Metric, method_order
from ambibench.reports.summary import GEOMETRY_BASELINE, LS, Standing, Summary
from ambibench.reports.table import (
    Cell,
    Cells,
    Row,
    Table,
    latency_text,
    number,
    sign_of_gains,
    time_text,
    units,
)
from ambibench.reports.tables import method_row, metric_cells, score_cell, split_cells
from ambibench.support.console import in_words, note
from ambibench.support.errors import AmbibenchError
from ambibench.versions.benchmark import Benchmark, Ranking
from ambibench.versions.catalogue import BENCHMARKS, SPLITS

_MEAN_RANK = Metric("Mean rank", unit="", range=(1, math.inf), higher_is_better=False, decimals=1)
_ORACLE_NOTE = (
    "The best fixed matrix for each scene and bin. It is fitted with the target in hand, and so is "
    "never ranked."
)
_SHAPED_MARK = "§"


class Track(NamedTuple):
    """Methods that are ranked among themselves. ``controls`` are baselines for this track alone."""

    title: str
    note: str
    controls: tuple[str, ...] = ()


TRACKS = {
    "atf": Track(
        "Track 1: ATFs only",
        "These methods see only the recording and the array's transfer functions (ATFs), as the "
        "paper's do.",
    ),
    "geometry": Track(
        "Track 2: ATFs and geometry",
        "These methods also read the microphones' positions or the baffle.",
        (GEOMETRY_BASELINE,),
    ),
}
_ONLY_TRACK = Track("Ranking", "")


class Board(Summary):
    """The summary of the submissions to one benchmark. Of two with one name, the later counts.

    Attributes:
        everyone: by name, with the references.
        entries: by name, those that are ranked.
        ranking: the benchmark's main one.
        tracks: the main ranking within each track.
        audits: by name; None for an entry whose present scores have had no audit.
    """

    def __init__(self, benchmark: Benchmark, submissions: Iterable[Submission]) -> None:
        named = {submission.run.method: submission for submission in submissions}
        self.everyone = {name: named[name] for name in sorted(named, key=method_order)}
        # The shipped entry stands in where the board has none of a baseline's name.
        baselines = [benchmark.baseline, *([GEOMETRY_BASELINE] if benchmark.tracks else [])]
        lacking = [name for name in baselines if name not in named]
        controls = shipped_entries(benchmark, lacking) if lacking else []
        super().__init__(benchmark, self.everyone.values(), benchmark.baseline, controls)
        self.entries = {name: each for name, each in self.everyone.items() if self.is_ranked(name)}
        self.ranking = benchmark.rankings[0]
        self.audits = {name: read_audit(each) for name, each in self.everyone.items()}
        members: dict[Track, list[str]] = {track: [] for track in (*TRACKS.values(), _ONLY_TRACK)}
        for name, each in self.entries.items():
            members[TRACKS[str(each.entry.track)] if benchmark.tracks else _ONLY_TRACK].append(name)
        self.tracks = {
            track: self.standings(names, self.ranking.splits, self.metric)
            for track, names in members.items()
            if names
        }

    def highest_order(self, name: str) -> int:
        """Return the highest Ambisonic order at which the method was scored, on any split."""
        entry = self.everyone[name].entry
        return entry.order or max(SPLITS[split].format.order for split in entry.manifests)

    def name_cell(self, name: str) -> Cell:
        """Return the method's name, with a mark if test scores shaped it."""
        is_shaped = self.everyone[name].entry.shaped_by_test_scores
        return Cell(name, marks=_SHAPED_MARK if is_shaped else "")

    def legend(self) -> str:
        """Return a sentence to append to a note, if any name has the mark of `name_cell`."""
        if not any(self.name_cell(name).marks for name in self.everyone):
            return ""
        return f" {_SHAPED_MARK} marks a method that was changed in response to test scores."

    def mean_ranks(self, ranking: Ranking) -> dict[str, float]:
        """Return each entry's mean rank over the ranking's metric and the secondary metrics.

        An entry that lacks one of those metrics has no mean rank, or it could hide its worst.
        """
        metrics = [ranking.metric, *self.rules.secondary_metrics]
        merits = {
            name: [METRICS[m].merit(self.estimates(name, ranking.splits)[m].mean) for m in metrics]
            for name in self.contenders(ranking.splits)
        }
        # Two runs of one encoder tie, although their last digits may differ.
        table = pd.DataFrame.from_dict(merits, "index").dropna().round(8)
        return table.rank(ascending=False).mean(axis=1).to_dict()


def read_boards(folder: Path | None) -> list[Board]:
    """The board of each benchmark that has entries in ``folder``, the newest first.

    By default they hold the shipped entries and those in ./leaderboard.
    """
    local, boards = folder or Path("leaderboard"), []
    for benchmark in reversed(BENCHMARKS.values()):
        submissions = read_entries(local, benchmark)
        if not is_clone(local):
            shipped = [] if folder else shipped_entries(benchmark)
            submissions = [*shipped, *map(_apart_from_its_namesake, submissions)]
        if submissions:
            boards.append(Board(benchmark, submissions))
    boards = [board for board in boards if board.entries]
    if not boards:
        raise AmbibenchError(f"{local} has no entries. `submit` writes one.")
    return boards


def _apart_from_its_namesake(submission: Submission) -> Submission:
    """Rename a local entry that has a shipped entry's name, but not its scores."""
    entry = submission.entry
    if not is_name_taken(entry.method, submission.scores, BENCHMARKS[entry.benchmark]):
        return submission
    name = f"{entry.method} (local)"
    note(f"{submission.folder} is shown as {name!r}, since a shipped entry has its name.")
    return submission.renamed(name)


def explanation(board: Board) -> list[str]:
    """Return the paragraphs that say how to read the board's rankings."""
    metric, secondary = METRICS[board.metric], board.rules.secondary_metrics
    paragraphs = [
        f"Ranked by {metric.heading_with_unit}, averaged equally over the {board.overall}. A split "
        f"is a set of scenes of one kind.{sign_of_gains(metric)}"
        + (f" {metric.heading} {metric.caveat}." if metric.caveat else ""),
        "Brackets are 95% confidence intervals. Methods are tied (=) when the paired interval of "
        "their difference includes zero. A rank is one more than the number of methods that "
        "clearly beat the entry, so two entries that tie can have different ranks.",
        "Order is the highest at which an entry was scored, on any split. Latency is how far it "
        f"looks ahead. Time is its CPU time, as a multiple of that of {LS} on the same scenes."
        + board.legend(),
    ]
    if any(board.audits.values()):
        paragraphs.append("An audit runs the entry's code on fresh scenes, and tests its claim.")
    if secondary:
        others = "The mean rank averages an entry's places by all the metrics shown."
        if SPLITS[board.ranking.splits[0]].format.any_order:
            others = f"The other metrics take only the first four channels. {others}"
        paragraphs.insert(1, f"{others} {units(secondary)}")
    return paragraphs


def main_rankings(board: Board) -> list[Table]:
    """The main ranking of each track, with each entry's costs and audit."""
    tables = []
    for track, standings in board.tracks.items():
        rows = []
        for row in _ranked_rows(board, board.ranking, standings, track.controls):
            name = row["Method"].text
            cells = {**row.cells, "Order": str(board.highest_order(name))}
            cells |= cost_cells(board.everyone[name].entry)
            if audit := board.audits[name]:
                outcome = "passed" if audit.passed else "FAILED"
                cells["Audit"] = Cell(outcome, f"({audit.scenes:,} scenes)")
            rows.append(Row(cells, is_aside=row.is_aside))
        tables.append(Table(track.title, track.note, rows, labels=2))
    return tables


def further_tables(board: Board) -> list[Table]:
    """The main ranking split by split, and the rankings that an entry need not have."""
    tables = [_by_split(board)]
    for ranking in board.rules.rankings[1:]:
        splits = ranking.splits
        if standings := board.standings(board.contenders(splits), splits, ranking.metric):
            devices = "".join(f"{SPLITS[s].device}. " for s in splits if SPLITS[s].device)
            note = f"{devices}It has its own ranking, of every entry that was scored on it."
            rows = _ranked_rows(board, ranking, standings)
            tables.append(Table(f"The {in_words(splits)} split", note, rows, labels=2))
    return tables


def _ranked_rows(
    board: Board, ranking: Ranking, standings: Sequence[Standing], controls: Sequence[str] = ()
) -> list[Row]:
    """A row for each standing, with its scores and gains. The references follow, with no rank."""
    splits, key, secondary = ranking.splits, ranking.metric, board.rules.secondary_metrics
    places = {standing.method: standing.place for standing in standings}
    places |= {name: "" for name in board.scores(splits) if name not in board.entries}
    mean_ranks, rows = board.mean_ranks(ranking) if secondary else {}, []
    for name, place in places.items():
        cells: Cells = {"Rank": place, "Method": board.name_cell(name)}
        cells[METRICS[key].label] = score_cell(board, name, splits, key, interval=True)
        for baseline in (board.baseline, *controls):
            cells[f"Gain over {baseline}"] = score_cell(board, name, splits, key, baseline)
        cells |= metric_cells(board, name, splits, secondary)
        cells[_MEAN_RANK.label] = number(mean_ranks.get(name), _MEAN_RANK)
        rows.append(Row(cells, is_aside=not place))
    return rows


def cost_cells(entry: Entry) -> Cells:
    return {"Time": time_text(entry.relative_time), "Latency": latency_text(entry.latency)}


def _by_split(board: Board) -> Table:
    """The ranking's metric on each of its splits, and their mean."""
    splits, rows = board.ranking.splits, []
    for name in board.best_first():
        mean = score_cell(board, name, splits, board.metric)
        rows.append(method_row(board, name, split_cells(board, name, splits) | {"Mean": mean}))
    devices = "".join(f" {s}: {SPLITS[s].device}." for s in splits if SPLITS[s].device)
    return Table("By split", f"{METRICS[board.metric].heading_with_unit}.{devices}", rows)


def stated_means(entry: Entry) -> Table:
    """One entry's mean of every metric on each of its splits, with the ranking's metric first."""
    keys = dict.fromkeys([BENCHMARKS[entry.benchmark].rankings[0].metric, *METRICS])
    rows = [
        Row(
            {"Split": split}
            | {METRICS[k].label: number(means.get(k), METRICS[k], competes=False) for k in keys}
        )
        for split, means in entry.means.items()
    ]
    stated = (key for key in keys if any(key in means for means in entry.means.values()))
    return Table("Splits", units(stated), rows)


def facts(board: Board, name: str) -> dict[str, str]:
    """Return what the authors say of a method, and whom it ties with. Any text may be empty."""
    entry = board.everyone[name].entry
    standings = (standing for ranked in board.tracks.values() for standing in ranked)
    ties = next((standing.tied_with for standing in standings if standing.method == name), [])
    reads = {"atf": "ATFs", "geometry": "ATFs and geometry", None: ""}[entry.track]
    return {
        "Notes": entry.notes or (_ORACLE_NOTE if name == ORACLE else ""),
        "Authors": ", ".join(entry.authors),
        "Code": entry.code_url or "",
        "Training data": entry.training_data,
        "Parameters": f"{entry.parameters:,}",
        "Reads": "The target" if board.everyone[name].run.is_reference else reads,
        "Causal": "yes" if entry.causal else "no",
        "Tied with": ", ".join(ties),
    }


def about_the_entries(board: Board) -> Table:
    """The `facts` of every method, for Markdown, where nothing opens on a click."""
    rows = [Row({"Method": name, **facts(board, name)}) for name in board.best_first()]
    return Table("About the entries", "As stated on submission.", rows, len(rows[0].cells))
