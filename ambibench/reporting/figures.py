"""The figures of a report, sized for a two-column paper."""

import io
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ambibench.acoustics.conventions import bin_frequencies
from ambibench.reporting.standings import BASELINE
from ambibench.reporting.summary import FACTORS, Section, Summary
from ambibench.scoring.columns import METRICS
from ambibench.scoring.results import read_spectra

# Okabe and Ito's colours without the yellow, then three darker ones. Markers work in grey too.
_COLOURS = ["#000000", "#E69F00", "#56B4E9", "#009E73", "#D55E00", "#0072B2", "#CC79A7",
            "#882255", "#999999", "#999933"]  # fmt: skip
_MARKERS = "osD^vPXp<>h"
_LEGEND_LINE_INCHES = 0.17
_LINEAR_BELOW_HZ = 125  # A logarithmic axis has no place for the bin at 0 Hz.
_PAPER_CELL = {"mics": 6, "sources": 1}
_STYLE: Any = {
    "font.size": 8,
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "figure.constrained_layout.use": True,
}


@contextmanager
def house_style() -> Iterator[None]:
    """Draw and save every figure within this. Users' text is never read as mathematics."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|constrained_layout")
        yield


def as_bytes(figure: Figure, form: str) -> bytes:
    """The content of a file in the ``form`` png, pdf or svg."""
    content = io.BytesIO()
    figure.savefig(content, format=form, dpi=300 if form == "png" else 72)
    figure.set_layout_engine("none")  # Another format need not lay it out again.
    return content.getvalue()


def looks_of(names: Iterable[str], size: float = 3.5) -> dict[str, dict[str, Any]]:
    """A colour and a marker for each method, as arguments of ``plot``."""
    return {
        name: {
            "color": _COLOURS[place % len(_COLOURS)],
            "marker": _MARKERS[place % len(_MARKERS)],
            "markersize": size,
        }
        for place, name in enumerate(names)
    }


def clipped(text: str, width: int) -> str:
    """The text, cut to at most that many characters."""
    return text if len(text) <= width else f"{text[: width - 1]}…"


def _legend(figure: Figure, summary: Summary, names: Sequence[str]) -> None:
    """It goes above the axes in as many columns as fit, and the figure grows to hold it."""
    looks, (width, height) = looks_of(summary.methods), figure.get_size_inches()
    handles = [Line2D([], [], **looks[name]) for name in names]
    labels = [f" {clipped(name, 30)}" for name in names]  # A leading _ would hide the label.
    columns = max(1, int(width / (0.55 + 0.06 * max(map(len, labels)))))
    figure.set_size_inches(width, height + _LEGEND_LINE_INCHES * -(-len(names) // columns))
    figure.legend(handles, labels, loc="outside upper center", ncols=columns)


def mse_by_frequency(summary: Summary) -> Figure | None:
    """The paper's Figure 3, for the first split with spectra, and its P and K if they occur."""
    kept = {name: read_spectra(method.folder) for name, method in summary.methods.items()}
    for split in summary.splits:
        if spectra := {n: kept[n][split] for n in summary.scores(split) if kept[n].get(split)}:
            break
    else:
        return None
    first = summary.methods[next(iter(spectra))]
    scores, title = first.of(split), split
    if (in_cell := scores[list(_PAPER_CELL)].eq(_PAPER_CELL).all(axis=1)).any():
        scores, title = (
            scores[in_cell],
            "{}, P = {mics}, K = {sources}".format(split, **_PAPER_CELL),
        )
    scenes = [scene for scene in scores["scene"] if all(scene in s for s in spectra.values())]
    if not scenes:
        return None
    form = first.run.splits[split].format
    frequencies = bin_frequencies(form.sample_rate)
    low, high = form.band or (0, frequencies[-1])
    inside = (low <= frequencies) & (frequencies <= high)
    figure, looks = Figure((3.4, 2.6)), looks_of(summary.methods)
    axes = figure.subplots()
    for name, by_scene in spectra.items():
        mean = np.mean([by_scene[scene] for scene in scenes], axis=0)[inside]
        marked = range(min(5, len(mean)))
        axes.plot(frequencies[inside], mean + 1e-9, lw=1, markevery=marked, **looks[name])
    axes.set_xscale("symlog", linthresh=_LINEAR_BELOW_HZ, linscale=0.5)
    axes.set_yscale("log")
    ticks = [0, *(_LINEAR_BELOW_HZ * (2 if form.band else 4) ** step for step in range(9))]
    axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
    axes.yaxis.set_major_formatter("{x:g}")
    bottom, top = axes.get_ylim()
    axes.yaxis.set_minor_formatter("{x:g}" if top < 10 * bottom else "")
    axes.set(xlabel="Frequency (Hz)", ylabel="MSE", xlim=(low - 5, min(high, frequencies[-1])))
    axes.set_title(f"{title}; {len(scenes)} scenes", fontsize=8)
    _legend(figure, summary, list(spectra))
    return figure


def _dots(axes: Any, summary: Summary, rows: pd.DataFrame, key: str) -> None:
    """Each method's mean and interval at each value of the column ``key``."""
    looks = looks_of(summary.methods)
    places, names = list(dict.fromkeys(rows[key])), list(dict.fromkeys(rows["method"]))
    for turn, name in enumerate(names):
        points = rows[rows["method"] == name]
        x = [places.index(at) + 0.7 * ((turn + 0.5) / len(names) - 0.5) for at in points[key]]
        axes.vlines(x, points["low"], points["high"], color=looks[name]["color"], lw=1)
        axes.plot(x, points["mean"], linestyle="none", **looks[name])
    axes.set_xticks(range(len(places)), [textwrap.fill(place, 10) for place in places])
    axes.set_xlim(-0.5, len(places) - 0.5)
    axes.grid(axis="y", lw=0.3)


def _gains_or_means(rows: pd.DataFrame, section: Section) -> tuple[pd.DataFrame, str]:
    """Choose the rows to plot, and return them with their axis label.

    They are the gains if every split has some, because those have far narrower intervals.
    """
    metric, gains = METRICS[section.metric], rows[rows["baseline"] == BASELINE]
    if set(gains["split"]) == set(rows["split"]):
        return gains, metric.axis_label(f" gain over {BASELINE}")
    return rows[rows["baseline"] == ""], metric.axis_label()


def gains_by_split(summary: Summary) -> Figure:
    """A panel for each section, with each method on each split."""
    figure, drawn = Figure((7, 2.4 * len(summary.sections))), set()
    panels = figure.subplots(len(summary.sections), squeeze=False)[:, 0]
    for axes, section in zip(panels, summary.sections, strict=True):
        rows = summary.intervals[summary.intervals["metric"] == section.metric]
        scopes = filter(None, (*section.splits, section.overall))
        rows, label = _gains_or_means(pd.concat(rows[rows["split"] == s] for s in scopes), section)
        _dots(axes, summary, rows, "split")
        axes.axhline(0, color="black", lw=0.6)
        axes.set_ylabel(label)
        if len(panels) > 1:
            axes.set_title(section.title, fontsize=8, loc="left")
        drawn |= set(rows["method"])
    _legend(figure, summary, [name for name in summary.methods if name in drawn])
    return figure


def breakdown(summary: Summary) -> Figure | None:
    """A panel for each factor that varies, in the first split that has one."""
    splits = ((section, split) for section in summary.sections for split in section.splits)
    for section, split in splits:
        if len(rows := summary.breakdown(split, section.metric)):
            break
    else:
        return None
    rows, label = _gains_or_means(rows, section)
    factors = dict(list(rows.groupby("factor", sort=False)))
    widths = [levels["level"].nunique() for levels in factors.values()]
    figure = Figure((7, 2.4))
    panels = figure.subplots(1, len(factors), sharey=True, squeeze=False, width_ratios=widths)[0]
    for axes, (factor, levels) in zip(panels, factors.items(), strict=True):
        _dots(axes, summary, levels, "level")
        axes.set_xlabel(FACTORS[factor])
    panels[0].set_ylabel(f"{label}\non {clipped(split, 30)}")
    _legend(figure, summary, list(dict.fromkeys(rows["method"])))
    return figure


def room_plan(manifest: dict[str, Any]) -> Figure | None:
    """A simulated room from above, with each source at the end of its path."""
    if not manifest.get("room"):
        return None
    figure = Figure((2.3, 2.1))
    axes, (width, depth, _) = figure.subplots(), manifest["room"]["size"]
    axes.spines[:].set_visible(True)
    axes.set(xlim=(0, width), ylim=(0, depth), aspect="equal")
    axes.set(xlabel="x, front (m)", ylabel="y, left (m)")
    centre = manifest["array"]["centre"][:2]
    axes.plot(*centre, ">", color=_COLOURS[5])
    axes.annotate("array", centre, (0, 6), textcoords="offset points", ha="center")
    for source in manifest["sources"]:
        x, y, _ = np.transpose(source.get("path") or [source["position"]])
        axes.plot(x, y, "-o", color=_COLOURS[4], lw=1, markersize=4, markevery=[-1])
    return figure
