"""A table as content, before it is set for a terminal, Markdown, LaTeX or HTML."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from ambibench.metrics.columns import METRICS, Metric
from ambibench.scoring.statistics import Estimate
from ambibench.support.console import in_words

GAIN_OVER = "Gain over "
"""What stands before the baseline's name in a heading."""


@dataclass(frozen=True)
class Cell:
    """One value of a table.

    Attributes:
        text: the words, or the number as it is shown.
        interval: the number's 95% interval or its spread, as it is shown.
        merit: higher is better. None keeps the cell out of its column's contest.
        is_best: whether it won that contest, which `Table` decides.
        marks: signs of significance that follow the number, such as a dagger.
    """

    text: str = ""
    interval: str = ""
    merit: float | None = None
    is_best: bool = False
    marks: str = ""

    def with_interval(self, text: str) -> str:
        """Return ``text``, which is the cell's own as some format sets it, and what follows."""
        return text + self.marks + (f" {self.interval}" if self.interval else "")


Cells = dict[str, Cell | str]


def number(
    value: Estimate | float | None,
    metric: Metric,
    *,
    is_gain: bool = False,
    competes: bool = True,
    marks: str = "",
) -> Cell:
    """A score or a gain as a cell, which is empty if there is none. Values that look alike tie."""
    mean, low, high = value if isinstance(value, Estimate) else (value, math.nan, math.nan)
    if mean is None or math.isnan(mean):
        return Cell()

    def shown(figure: float) -> str:
        has_sign = is_gain and round(figure, metric.decimals) != 0
        return f"{figure:{'+' if has_sign else ''}z.{metric.decimals}f}"

    merit = round(metric.merit(mean), metric.decimals)
    if is_gain and merit <= 0:  # A loss is never best, since the baseline itself is better.
        merit = -math.inf
    interval = "" if math.isnan(low) else f"[{shown(low)}, {shown(high)}]"
    return Cell(shown(mean), interval, merit if competes else None, marks=marks)


@dataclass(frozen=True)
class Row:
    """One line of a table.

    Attributes:
        cells: by the heading of their column.
        group: the heading that it stands under, if any.
        is_aside: whether it is only there to compare with, as the oracle is. It is never best.
    """

    cells: Mapping[str, Cell | str]
    group: str = ""
    is_aside: bool = False

    def __getitem__(self, column: str) -> Cell:
        cell = self.cells.get(column, "")
        return Cell(cell) if isinstance(cell, str) else cell


@dataclass(frozen=True)
class Table:
    """Rows under a title and a note. A column in which every cell is empty is left out.

    The first ``labels`` columns are words, and the rest numbers. A ``finding`` says what the table
    shows, ahead of the note.
    """

    title: str
    note: str
    rows: Sequence[Row]
    labels: int = 1
    finding: str = ""

    @cached_property
    def columns(self) -> list[str]:
        return [name for name in self._headings if any(row[name].text for row in self.rows)]

    @cached_property
    def label_columns(self) -> list[str]:
        return [name for name in self._headings[: self.labels] if name in self.columns]

    @cached_property
    def groups(self) -> dict[str, list[Row]]:
        """The rows under each heading, with the best of each column marked."""
        groups: dict[str, list[Row]] = {}
        for row in self.rows:
            groups.setdefault(row.group, []).append(row)
        return {heading: _marked(rows, self.columns) for heading, rows in groups.items()}

    def caption(self, mark: str = "Bold") -> str:
        """Return the finding and the note, and say that ``mark`` shows the best values."""
        rows = (row for group in self.groups.values() for row in group)
        has_best = any(row[name].is_best for row in rows for name in self.columns)
        legend = f"{mark} marks the best of a column." if has_best else ""
        return " ".join(filter(None, (self.finding, self.note, legend)))

    def panels(self, width: float, measure: Callable[[str], float]) -> list[list[str]]:
        """The columns, in runs that fit that ``width``. Each run starts with the labels.

        ``measure`` gives a column's width.
        """
        widths = {name: measure(name) for name in self.columns}
        labels = self.label_columns
        panels = [list(labels)]
        for column in self.columns[len(labels) :]:
            if panels[-1] != labels and sum(widths[name] for name in (*panels[-1], column)) > width:
                panels.append(list(labels))
            panels[-1].append(column)
        return panels

    @property
    def _headings(self) -> list[str]:
        return list(dict.fromkeys(name for row in self.rows for name in row.cells))


def _marked(rows: list[Row], columns: list[str]) -> list[Row]:
    """A column has a best value only where at least two compete."""
    cells = [{name: row[name] for name in columns} for row in rows]
    for name in columns:
        merits = {
            place: merit
            for place, row in enumerate(rows)
            if not row.is_aside and (merit := row[name].merit) is not None
        }
        for place, merit in merits.items():
            if len(merits) > 1 and merit == max(merits.values()) > -math.inf:
                cells[place][name] = replace(cells[place][name], is_best=True)
    return [replace(row, cells=marked) for row, marked in zip(rows, cells, strict=True)]


def sign_of_gains(metric: Metric) -> str:
    """Return a sentence to append to a note on gains, if a good gain is negative in this metric."""
    return (
        "" if metric.higher_is_better else " Lower is better, so a negative gain is an improvement."
    )


def latency_text(seconds: float | None) -> str:
    """Return a latency as a table shows it, or "" if it is not known."""
    return "" if seconds is None else f"{round(1000 * seconds, 1):g} ms"


def time_text(relative_time: float | None) -> str:
    """Return a multiple of the time of ``ls`` as a table shows it, or "" if it is not known."""
    if relative_time is None:
        return ""
    return f"{relative_time:,.{0 if relative_time >= 10 else 1}f}×"


def units(metrics: Iterable[str]) -> str:
    """Return sentences that give the unit of each of these metrics that has one.

    >>> units(["si_sdr", "mse", "ild_error", "direction_error"])
    'SI-SDR and ILD err. are in dB. Direction err. is in degrees.'
    """
    by_unit: dict[str, list[str]] = {}
    for key in metrics:
        by_unit.setdefault(METRICS[key].unit, []).append(METRICS[key].heading)
    return " ".join(
        f"{in_words(names)} {'are' if len(names) > 1 else 'is'} in {unit}."
        for unit, names in by_unit.items()
        if unit
    )
