"""The tables of a report, and the rows and cells that the leaderboard's tables share with them."""

import math
from collections.abc import Iterator, Mapping, Sequence

from ambibench.metrics.columns import METRICS, PAPER_METRICS
from ambibench.reports.summary import FACTORS, GEOMETRY_BASELINE, LS, Standing, Summary
from ambibench.reports.table import (
    Cell,
    Cells,
    Row,
    Table,
    number,
    sign_of_gains,
    units,
)
from ambibench.scoring.statistics import Estimate
from ambibench.support.console import in_words
from ambibench.versions.catalogue import SPLITS

# Tables 1 and 2 of Hu, Jin, Xu and Zhu (arXiv 2609.37691) come from the authors' own, unpublished
# scenes. They are shown labelled, and never ranked.
_PAPER_NOTE = (
    "Rows marked 'paper' are the figures of Hu et al. on their own scenes, not measured here."
)
_PAPER_NAMES = {"ls": "Static LS", "si": "SI", "sd": "SD"}

# The paper prints `seen` and `unseen-sources` twice. Here each stands once.
_PAPER_TABLES = {
    "Table 1: microphone and source counts, on LibriSpeech": {
        "seen": "Seen counts, P = 4, 6 and K = 1, 2 (seen)",
        "unseen-mics": "Unseen microphone counts, P = 5, 7 (unseen-mics)",
        "unseen-sources": "Unseen source counts, K = 5, 7 (unseen-sources)",
    },
    "Table 2: source domains other than speech, with P = 4, 6 and K = 5, 7": {
        "esc50": "ESC-50 (esc50)",
        "white": "White noise (white)",
    },
}

# SI-SDR, MSE, coherence, ILD error and IC error.
_PAPER_FIGURES = {
    "seen": {
        "ls": (6.961, 3.864, 0.377, 2.440, 0.1296),
        "si": (8.060, 3.309, 0.381, 2.358, 0.1266),
        "sd": (8.436, 3.125, 0.391, 2.263, 0.1243),
    },
    "unseen-mics": {
        "ls": (8.012, 3.252, 0.398, 2.279, 0.1211),
        "si": (9.351, 2.622, 0.402, 2.161, 0.1180),
        "sd": (9.759, 2.445, 0.414, 2.042, 0.1148),
    },
    "unseen-sources": {
        "ls": (6.513, 3.952, 0.340, 2.398, 0.1327),
        "si": (7.505, 3.392, 0.343, 2.340, 0.1300),
        "sd": (7.769, 3.242, 0.350, 2.256, 0.1285),
    },
    "esc50": {
        "ls": (2.791, 6.789, 0.343, 2.404, 0.1336),
        "si": (3.163, 6.533, 0.346, 2.349, 0.1309),
        "sd": (3.737, 6.007, 0.355, 2.248, 0.1294),
    },
    "white": {
        "ls": (-4.268, 12.616, 0.317, 2.158, 0.1343),
        "si": (-4.161, 12.530, 0.319, 2.123, 0.1324),
        "sd": (-4.028, 12.382, 0.325, 2.031, 0.1320),
    },
}


def method_row(summary: Summary, name: str, cells: Cells, suffix: str = "", group: str = "") -> Row:
    """A row that starts with the method's name and marks. An unranked method is never best."""
    label: Cells = {"Method": name + summary.mark(name) + suffix}
    return Row(label | cells, group, is_aside=not summary.is_ranked(name))


def score_cell(
    summary: Summary,
    name: str,
    splits: Sequence[str],
    metric: str,
    baseline: str = "",
    *,
    interval: bool = False,
) -> Cell:
    """A mean, or a gain over the ``baseline``. A gain always has its interval."""
    value = summary.estimates(name, splits, baseline).get(metric)
    return number(
        value if value is None or interval or baseline else value.mean,
        METRICS[metric],
        is_gain=bool(baseline),
        competes=name in summary.contenders(splits),
    )


def metric_cells(
    summary: Summary, name: str, splits: Sequence[str], metrics: Sequence[str]
) -> Cells:
    """A method's mean in each of the ``metrics``."""
    return {METRICS[key].label: score_cell(summary, name, splits, key) for key in metrics}


def split_cells(summary: Summary, name: str, splits: Sequence[str], baseline: str = "") -> Cells:
    """A method's score on each of the ``splits``, or its gain over the ``baseline``."""
    return {split: score_cell(summary, name, [split], summary.metric, baseline) for split in splits}


def answer(summary: Summary) -> Table:
    """The short table that says which method is best."""
    metric, baseline, rows = METRICS[summary.metric], summary.baseline, []
    lone_split = summary.splits[0] if len(summary.splits) == 1 else None
    scope, names = summary.overall or lone_split, summary.listed()
    for name in names:
        cells: Cells = {"Order": str(summary.order(name))} if summary.takes_any_order else {}
        if scope:
            splits = summary.scopes[scope]
            cells[scope] = score_cell(summary, name, splits, summary.metric, interval=True)
            gain = score_cell(summary, name, splits, summary.metric, baseline)
            cells[f"Gain over {baseline}"] = gain
        if not lone_split:
            cells |= split_cells(summary, name, summary.splits)
        rows.append(method_row(summary, name, cells, _partial(summary, name)))
    has_intervals = scope and any(row[scope].interval for row in rows)
    note = metric.heading_with_unit + (", with 95% intervals." if has_intervals else ".")
    note += sign_of_gains(metric) + summary.caveats(names)
    if references := [name for name in names if summary.methods[name].run.is_reference]:
        note += f" The ranking leaves out what is made from the target: {in_words(references)}."
    return Table(summary.title, note, rows, finding=verdict(summary))


def verdict(summary: Summary) -> str:
    """Which method is best, in words; nothing where no two were scored on the same scenes."""
    scopes: dict[str, list[str]] = {}
    for scope in [summary.overall] if summary.overall else summary.splits:
        splits = summary.scopes[scope]
        contenders = summary.contenders(splits)
        if len(contenders) > 1:
            best = summary.standings(contenders, splits, summary.metric)[0]
            winner = best.method + summary.mark(best.method) + doubt(best)
            scopes.setdefault(winner, []).append(scope)
    sentences = []
    for winner, won in scopes.items():
        where = f"over the {summary.overall}" if summary.overall else f"on {in_words(won)}"
        sentences.append(f"Best {where}: {winner}.")
    return " ".join(sentences)


def doubt(best: Standing) -> str:
    """Any reason not to trust the best method's lead, as the end of a sentence."""
    if math.isnan(best.score.low):
        return ", but the scenes are too few for intervals, so its lead is untested"
    if best.tied_with:
        return f", but its lead over {in_words(best.tied_with)} is not significant"
    return ""


def details(summary: Summary) -> list[Table]:
    """The main metrics and the paired gains, split by split."""
    tables = [*paper_tables(summary), by_split(summary)]
    if len(summary.splits) > 1:  # Or else the answer has them.
        tables.append(gains(summary, summary.baseline))
    if _geometry_matters(summary):
        tables.append(gains(summary, GEOMETRY_BASELINE))
    return _filled(tables)


def _geometry_matters(summary: Summary) -> bool:
    """Whether gains over `ls-far` would say anything new. With plane-wave ATFs, it is `ls`."""
    if summary.baseline != LS or (summary.benchmark and not summary.benchmark.tracks):
        return False
    for split in summary.splits:
        if far := summary.control(GEOMETRY_BASELINE, [split]):
            lead = summary.estimates(far.run.method, [split], LS).get(summary.metric)
            if lead is None or round(lead.mean, METRICS[summary.metric].decimals):
                return True
    return False


def further_metrics(summary: Summary) -> Table:
    """The metrics that `details` leaves out."""
    metrics = [metric for metric in summary.metrics if metric not in summary.main_metrics]
    rows = _split_rows(summary, _headings(summary, summary.splits), metrics)
    return Table(f"{summary.title}: further metrics", units(metrics), list(rows))


def paper_splits(summary: Summary) -> list[str]:
    """The splits for which the paper has figures."""
    return [split for split in summary.splits if summary.benchmark and split in _PAPER_FIGURES]


def _in_paper_tables(summary: Summary) -> list[str]:
    """The splits that stand beside the paper's rows. A user who chose the rows gets no others."""
    return [] if summary.rows else paper_splits(summary)


def paper_tables(summary: Summary) -> list[Table]:
    """The paper's tables, as far as there are scores for their splits."""
    if summary.beside_paper:
        summary = Summary(summary.benchmark, [*summary.methods.values(), *summary.beside_paper])
    tables = []
    for title, groups in _PAPER_TABLES.items():
        headings = {
            split: text for split, text in groups.items() if split in _in_paper_tables(summary)
        }
        rows = list(_split_rows(summary, headings, PAPER_METRICS))
        rows += [
            Row(_paper_cells(name, figures), heading, is_aside=True)
            for split, heading in headings.items()
            for name, figures in _PAPER_FIGURES[split].items()
        ]
        tables.append(Table(title, f"{units(PAPER_METRICS)} {_PAPER_NOTE}", rows))
    return tables


def _paper_cells(name: str, figures: Sequence[float]) -> Cells:
    cells: Cells = {"Method": f"paper: {_PAPER_NAMES[name]}"}
    for key, value in zip(PAPER_METRICS, figures, strict=True):
        cells[METRICS[key].label] = number(value, METRICS[key])
    return cells


def by_split(summary: Summary) -> Table:
    """The main metrics on each split that the paper's tables lack."""
    splits = [split for split in summary.splits if split not in _in_paper_tables(summary)]
    rows = _split_rows(summary, _headings(summary, splits), summary.main_metrics)
    title = "other splits" if _in_paper_tables(summary) else "by split"
    return Table(f"{summary.title}: {title}", units(summary.main_metrics), list(rows))


def gains(summary: Summary, baseline: str) -> Table:
    """Each method's paired gain over a baseline on each split."""
    metric, splits, rows = METRICS[summary.metric], summary.splits, []
    for name in summary.listed():
        cells = split_cells(summary, name, splits, baseline)
        row = method_row(summary, name, cells, _partial(summary, name))
        if any(row[split].text for split in splits):
            rows.append(row)
    note = f"{metric.heading_with_unit}, with paired 95% intervals, on the scenes that both have."
    return Table(f"{summary.title}: gains over {baseline}", note + sign_of_gains(metric), rows)


def breakdowns(summary: Summary) -> list[Table]:
    """For each split, the ranking's metric at each level of the factors that vary in it."""
    metric, tables = METRICS[summary.metric], []
    for split, heading in _headings(summary, summary.splits).items():
        means, contenders = summary.breakdown(split), summary.contenders([split])
        cells: dict[str, Cells] = {}
        for row in means[means["baseline"] == ""].itertuples():
            value = Estimate(row.mean, row.low, row.high)
            cell = number(value, metric, competes=row.method in contenders)
            cells.setdefault(row.method, {})[f"{FACTORS[row.factor]}: {row.level}"] = cell
        rows = [method_row(summary, name, cells[name]) for name in cells]
        tables.append(Table(heading, f"{metric.heading_with_unit}, with 95% intervals.", rows))
    return _filled(tables)


def _filled(tables: Sequence[Table]) -> list[Table]:
    """Those that have something to show beside their labels."""
    return [table for table in tables if len(table.columns) > len(table.label_columns)]


def _partial(summary: Summary, name: str) -> str:
    return " (partial)" if summary.is_partial(name, summary.splits) else ""


def _headings(summary: Summary, splits: Sequence[str]) -> dict[str, str]:
    if summary.benchmark is None:
        return {split: f"{split} (custom)" for split in splits}
    return {s: f"{SPLITS[s].device} ({s})" if SPLITS[s].device else s for s in splits}


def _split_rows(
    summary: Summary, headings: Mapping[str, str], metrics: Sequence[str]
) -> Iterator[Row]:
    """A row for each method, under a heading for each split."""
    for split, heading in headings.items():
        whole = summary.records[split].manifest_scenes
        for name in summary.listed(split):
            count = len(summary.scores([split])[name])
            cells: Cells = {
                "Scenes": f"partial: {count} of {whole}" if count < whole else str(count)
            }
            cells |= metric_cells(summary, name, [split], metrics)
            yield method_row(summary, name, cells, group=heading)
