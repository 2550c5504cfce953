"""The one table that a paper prints: methods by metrics and costs, with marks of significance."""

from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from ambibench.metrics.columns import METRICS
from ambibench.reports.summary import Summary
from ambibench.reports.table import (
    GAIN_OVER,
    Cells,
    Row,
    Table,
    latency_text,
    number,
    sign_of_gains,
    time_text,
)
from ambibench.reports.tables import doubt
from ambibench.scoring.groups import runs_of
from ambibench.scoring.statistics import Estimate
from ambibench.support.console import counted, in_words

_BETTER_THAN_BASELINE = "†"
_TIED_WITH_BEST = "‡"
# Other papers report this metric, so the table has it on every benchmark.
_FOR_OTHER_PAPERS = "spectrum_error"
_MOST_SPLITS_NAMED = 6
_FACT_HEADINGS = {"order": "Order", "parameters": "Params", "latency": "Latency", "time": "Time"}


class MainTable(NamedTuple):
    """The table to set, the same content as numbers for a CSV file, and its answer in words."""

    table: Table
    numbers: pd.DataFrame
    answer: str


class _Line(NamedTuple):
    """What the table says of one method. ``gains`` is empty for the baseline itself.

    ``spreads`` are standard deviations between training runs, so only a group has them.
    """

    name: str
    scenes: int
    competes: bool
    means: dict[str, Estimate]
    spreads: dict[str, float]
    gains: dict[str, Estimate]
    tied_with_best: list[str]

    @property
    def better_than_baseline(self) -> list[str]:
        """The metrics in which the paired interval of the gain lies wholly on the good side."""
        return [
            key
            for key, gain in self.gains.items()
            if not gain.includes_zero and METRICS[key].merit(gain.mean) > 0
        ]


def main_table(summary: Summary) -> MainTable:
    """Tabulate the methods, averaged over their splits as the benchmark does it."""
    splits, metric = _averaged_splits(summary), METRICS[summary.metric]
    columns = _columns(summary)
    lines = _lines(summary, splits, [key for key in columns if key in METRICS])
    lines.sort(key=lambda line: (not line.competes, -metric.merit(line.means[summary.metric].mean)))
    if summary.rows:
        lines.sort(key=lambda line: summary.rows.index(line.name))
    most_scenes = max(line.scenes for line in lines)
    rows, numbers = [], []
    for line in lines:
        results = summary.methods[line.name]
        name = summary.short_name(line.name) + summary.mark(line.name)
        parameters, time = results.run.traits.parameters, results.relative_time(splits)
        order = summary.order(line.name, splits)
        facts = {
            "order": str(order),
            "parameters": "" if parameters is None else _short_count(parameters),
            "latency": latency_text(results.run.latency),
            "time": time_text(time),
        }
        count = counted(line.scenes, "scene")
        cells: Cells = {"Method": name if line.scenes == most_scenes else f"{name} ({count})"}
        for key in columns:
            if key in facts:
                cells[_FACT_HEADINGS[key]] = facts[key]
            else:
                cells |= _score_cells(summary, line, key)
        rows.append(Row(cells, is_aside=not line.competes))
        gain = line.gains.get(summary.metric, (None, None, None))
        numbers.append(
            {"method": line.name, "scenes": line.scenes}
            | {key: mean.mean for key, mean in line.means.items()}
            | dict(zip(("gain", "gain_low", "gain_high"), gain, strict=True))
            | {"parameters": parameters, "latency": results.run.latency, "relative_time": time}
            | {"better_than_baseline": " ".join(line.better_than_baseline)}
            | {"tied_with_best": " ".join(line.tied_with_best)}
            | ({"order": order} if "order" in columns else {})
            | {f"{key}_spread": spread for key, spread in line.spreads.items()}
        )
    table = Table(summary.title, _note(summary, splits, lines), rows)
    frame = summary.with_marks(pd.DataFrame(numbers).astype({"parameters": "Int64"}))
    frame["method"] = frame["method"].map(summary.short_name)
    return MainTable(table, frame, _answer(summary, splits))


def _columns(summary: Summary) -> list[str]:
    """The keys of the metrics and facts to show. The metric that ranks is always among them."""
    if summary.metric in summary.columns:
        return summary.columns
    if summary.columns:
        return [summary.metric, *summary.columns]
    metric, *others = dict.fromkeys([*summary.main_metrics, _FOR_OTHER_PAPERS])
    return [metric, *["order"] * summary.takes_any_order, *others, "parameters", "latency", "time"]


def _averaged_splits(summary: Summary) -> list[str]:
    """Choose splits that one method has all of, and whose scores can be averaged."""
    if summary.benchmark:
        scored = ([s for s in r.splits if s in summary.splits] for r in summary.benchmark.rankings)
        splits = next(filter(None, scored), summary.splits[:1])
    else:
        # A sweep has its own figure, and scores at different orders cannot be compared.
        records = summary.records
        plain = [split for split in summary.splits if not records[split].sweep] or summary.splits
        splits = [s for s in plain if records[s].format.order == records[plain[0]].format.order]
    of_methods = ([s for s in splits if name in summary.scores([s])] for name in summary.methods)
    return max(of_methods, key=len)


def _lines(summary: Summary, splits: list[str], keys: list[str]) -> list[_Line]:
    """The means, gains and ties of each method that has all of ``splits``."""
    contenders, lines = summary.contenders(splits), []
    tied: dict[str, list[str]] = {}
    for key in keys:
        rated = [name for name in contenders if pd.notna(summary.estimates(name, splits)[key].mean)]
        best = summary.standings(rated, splits, key)[:1]
        tied[key] = best[0].tied_with if best and pd.notna(best[0].score.low) else []
    for name, scores in summary.scores(splits).items():
        means, spreads = summary.estimates(name, splits), summary.spreads(name, splits)
        gains = summary.estimates(name, splits, summary.baseline)
        lines.append(
            _Line(
                name=name,
                scenes=len(scores),
                competes=name in contenders,
                means={key: means[key] for key in keys},
                spreads={key: spreads[key] for key in keys if spreads},
                gains={key: gains[key] for key in keys if gains},
                tied_with_best=[key for key in keys if name in tied[key]],
            )
        )
    return lines


def _score_cells(summary: Summary, line: _Line, key: str) -> Cells:
    """A method's cell for one metric, and then its gain if that metric ranks."""
    metric = METRICS[key]
    marks = _BETTER_THAN_BASELINE * (key in line.better_than_baseline)
    marks += _TIED_WITH_BEST * (key in line.tied_with_best)
    cell = number(line.means[key].mean, metric, marks=marks)
    if pd.notna(spread := line.spreads.get(key)):
        cell = replace(cell, interval=f"± {spread:.{metric.decimals}f}")
    cells: Cells = {f"{metric.axis_label()} {metric.arrow}": cell}
    if key == summary.metric:
        gain = line.gains.get(key)
        cell = number(gain, metric, is_gain=True, competes=False)
        # In a table with groups, ± stands for a standard deviation, so the interval keeps brackets.
        if gain and cell.interval and not summary.has_groups:
            cell = replace(cell, interval=f"± {gain.high - gain.mean:.{metric.decimals}f}")
        cells[GAIN_OVER + summary.short_name(summary.baseline)] = cell
    return cells


def _short_count(count: int) -> str:
    """Return a count with three significant digits.

    >>> [_short_count(count) for count in (0, 999, 33_412, 999_999, 12_500_000)]
    ['0', '999', '33.4k', '1M', '12.5M']
    """
    rounded = float(f"{count:.3g}")
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if rounded >= size:
            return f"{rounded / size:g}{suffix}"
    return str(count)


def _answer(summary: Summary, splits: list[str]) -> str:
    """Which method is best in the metric that ranks, and how it compares with the baseline."""
    standings = summary.standings(summary.contenders(splits), splits, summary.metric)
    if not standings:
        return ""
    metric, best = METRICS[summary.metric], standings[0]

    def value(score: float) -> str:
        return f"{score:z.{metric.decimals}f} {metric.unit}".rstrip()

    name = summary.short_name(best.method) + summary.mark(best.method)
    text = f"{name} {'is best, with' if standings[1:] else 'scores'} {value(best.score.mean)}"
    if gain := summary.estimates(best.method, splits, summary.baseline).get(summary.metric):
        text += f" against {value(best.score.mean - gain.mean)} for {summary.baseline}"
    return f"{metric.heading.replace('err.', 'error')}: {text}{doubt(best) * bool(standings[1:])}."


def _on_runs(summary: Summary, splits: list[str], lines: list[_Line]) -> list[str]:
    """Say which rows are means of training runs, and what the marks of the others compare."""
    compared = [summary.methods[line.name] for line in lines if line.competes]
    compared += filter(None, [summary.control(summary.baseline, splits)])
    methods = {summary.short_name(results.run.method): results for results in compared}
    counts = {name: len(runs_of(results)) for name, results in methods.items()}
    groups = [name for name in methods if counts[name] > 1]
    sentences = []
    if groups:
        runs = in_words([f"{counts[name]} of {name}" for name in groups])
        if len({counts[name] for name in groups}) == 1:
            runs = f"{counts[groups[0]]} for each such row"
        sentences.append(
            f"A score with ± is the mean and standard deviation of training runs, {runs}."
        )
    if groups and any(pd.notna(mean.low) for line in lines for mean in line.means.values()):
        sentences.append(
            "Intervals and tests count the variation between runs as well as between scenes."
        )
    # A method that does not declare its parameters may have been trained.
    singles = [n for n in methods if counts[n] == 1 and methods[n].run.traits.parameters != 0]
    if singles and any(line.better_than_baseline or line.tied_with_best for line in lines):
        which = in_words(singles) if groups else "each method"
        sentences.append(
            f"With a single run of {which}, the marks compare checkpoints and not designs."
        )
    return sentences


def _note(summary: Summary, splits: list[str], lines: list[_Line]) -> str:
    """Say what is averaged, and explain each column and mark that the table has."""
    metric, scenes = METRICS[summary.metric], max(line.scenes for line in lines)
    whole = sum(summary.records[split].manifest_scenes for split in splits)
    count = f"{scenes:,}" if scenes == whole else f"{scenes:,} of the {whole:,}"
    if summary.overall:
        where = f"the {summary.overall}"
    else:
        where = in_words(splits) if len(splits) <= _MOST_SPLITS_NAMED else f"{len(splits)} splits"
    weights = ", which weigh equally" if len(splits) > 1 else ""
    sentences = [f"Means over {count} scenes of {where}{weights}."]
    gains = [line.gains[summary.metric] for line in lines if line.gains]
    gain_is = f"The gain over {summary.baseline} is in {metric.heading}"
    if any(pd.notna(gain.low) for gain in gains):
        shown_as = "the brackets hold" if summary.has_groups else "± is half the width of"
        sentences.append(f"{gain_is}, and {shown_as} its paired 95% interval.")
    elif gains:
        sentences.append(f"{gain_is}, and the scenes are too few for intervals.")
    if gains:
        sentences.append(sign_of_gains(metric).strip())
    if any(line.better_than_baseline for line in lines):
        sentences.append(
            f"{_BETTER_THAN_BASELINE} Significantly better than {summary.baseline}, in a paired "
            "test at 5%."
        )
    if any(line.tied_with_best for line in lines):
        sentences.append(f"{_TIED_WITH_BEST} Not significantly worse than the best.")
    sentences += _on_runs(summary, splits, lines)
    if "order" in (columns := _columns(summary)):
        sentences.append("Order is the Ambisonic order of the method's output.")
    if summary.takes_any_order and set(lines[0].means) != {"ear_error"}:
        sentences.append("All metrics but the ear error take only the first order.")
    if "time" in columns and any(summary.methods[n.name].relative_time(splits) for n in lines):
        sentences.append("Time is CPU time, as a multiple of that of ls.")
    if any(summary.methods[line.name].run.is_oracle for line in lines):
        sentences.append("The oracle is a fixed filter that is fitted to each scene's target.")
    if any(summary.is_yardstick(line.name) for line in lines):
        sentences.append(
            "An ideal microphone gives the target at a lower order, and is not ranked."
        )
    shown = {line.name for line in lines}
    lacking = {name: None for s in splits for name in summary.scores([s]) if name not in shown}
    if lacking:
        sentences.append(f"Left out for lack of a split: {in_words(list(lacking))}.")
    return " ".join(filter(None, sentences)) + summary.caveats(line.name for line in lines)
