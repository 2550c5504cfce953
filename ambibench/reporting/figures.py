"""The figures of a report, sized for a two-column paper."""

import io
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ambibench.acoustics.conventions import bin_frequencies
from ambibench.reporting.summary import FACTORS, Summary
from ambibench.scoring.journal import read_spectra

# Okabe and Ito's colours, which stay apart for colour-blind readers; markers do so in grey.
_COLOURS = ["#000000", "#E69F00", "#56B4E9", "#009E73", "#D55E00", "#0072B2", "#CC79A7", "#999999"]
_MARKERS = "osD^vPX*<>"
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
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|constrained_layout")
        yield


def as_bytes(figure: Figure, form: str) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format=form, dpi=300 if form == "png" else 72)
    figure.set_layout_engine("none")  # Another format need not lay it out again.
    return content.getvalue()


def _looks(summary: Summary) -> dict[str, dict[str, Any]]:
    return {
        method.run.method: {"color": _COLOURS[i % 8], "marker": _MARKERS[i % 10], "markersize": 3.5}
        for i, method in enumerate(summary.results)
    }


def _legend(
    figure: Figure, looks: dict[str, dict[str, Any]], names: list[str], columns: int
) -> None:
    handles = [Line2D([], [], **looks[name]) for name in names]
    labels = [f" {name if len(name) < 30 else name[:27] + '...'}" for name in names]
    figure.legend(handles, labels, loc="outside upper center", ncols=columns)


def mse_by_frequency(summary: Summary) -> Figure | None:
    """The paper's Figure 3: ``seen`` with P = 6 and K = 1, or else the first custom split."""
    spectra = {method.run.method: read_spectra(method.folder) for method in summary.results}
    split = next((s for s in summary.splits if any(s in own for own in spectra.values())), None)
    methods = [method for method in summary.results if split in spectra[method.run.method]]
    if split is None:
        return None
    scores, title = methods[0].of(split), split
    if len(chosen := scores.query("mics == 6 and sources == 1")):
        scores, title = chosen, f"{split}, P = 6, K = 1"
    scenes = [s for s in scores["scene"] if all(s in spectra[m.run.method][split] for m in methods)]
    if not scenes:
        return None
    figure, looks = Figure((3.4, 2.9)), _looks(summary)
    axes, names = figure.subplots(), [method.run.method for method in methods]
    for name in names:
        mean = np.mean([spectra[name][split][scene] for scene in scenes], axis=0)
        axes.plot(bin_frequencies(), mean + 1e-9, lw=1, markevery=range(5), **looks[name])
    axes.set_xscale("symlog", linthresh=125, linscale=0.5)
    axes.set_yscale("log")
    axes.set_xticks([0, 125, 500, 2000, 8000], ["0", "125", "500", "2,000", "8,000"])
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
    axes.set(xlabel="Frequency (Hz)", ylabel="MSE", xlim=(-5, 8000))
    axes.set_title(f"{title}; {len(scenes)} scenes", fontsize=8)
    _legend(figure, looks, names, 3)
    return figure


def _dots(axes: Any, rows: Any, key: str, looks: dict[str, dict[str, Any]]) -> list[str]:
    places, names = list(dict.fromkeys(rows[key])), list(dict.fromkeys(rows["method"]))
    for turn, name in enumerate(names):
        own = rows[rows["method"] == name]
        x = [places.index(at) + 0.7 * ((turn + 0.5) / len(names) - 0.5) for at in own[key]]
        axes.vlines(x, own["low"], own["high"], color=looks[name]["color"], lw=1)
        axes.plot(x, own["mean"], linestyle="none", **looks[name])
    axes.set_xticks(range(len(places)), [textwrap.fill(place, 10) for place in places])
    axes.set_xlim(-0.5, len(places) - 0.5)
    axes.grid(axis="y", lw=0.3)
    return names


def _gains_or_means(rows: Any) -> tuple[Any, str]:
    if len(gains := rows[rows["baseline"] == "ls"]):
        return gains, "SI-SDR gain over ls (dB)"
    return rows[rows["baseline"] == ""], "SI-SDR (dB)"


def gains_by_split(summary: Summary) -> Figure:
    rows, label = _gains_or_means(summary.intervals.query("metric == 'si_sdr'"))
    figure, looks = Figure((7, 2.6)), _looks(summary)
    axes = figure.subplots()
    _legend(figure, looks, _dots(axes, rows, "split", looks), 6)
    axes.axhline(0, color="black", lw=0.6)
    axes.set_ylabel(label)
    return figure


def breakdown(summary: Summary) -> Figure:
    """Of the first split; the tables have them all."""
    split = summary.splits[0]
    rows, label = _gains_or_means(summary.breakdowns[summary.breakdowns["split"] == split])
    figure, looks = Figure((7, 2.4)), _looks(summary)
    panels = figure.subplots(1, 4, sharey=True, width_ratios=[2, 2, 2, 4.5])
    for axes, (factor, heading) in zip(panels, FACTORS.items(), strict=True):
        names = _dots(axes, rows[rows["factor"] == factor], "level", looks)
        axes.set_xlabel(heading)
    panels[0].set_ylabel(f"{label}\non {split}")
    _legend(figure, looks, names, 6)
    return figure


def room_plan(manifest: dict[str, Any]) -> Figure:
    """The room from above."""
    figure = Figure((2.3, 2.1))
    axes, (width, depth, _) = figure.subplots(), manifest["room"]["size"]
    axes.spines[:].set_visible(True)
    axes.set(xlim=(0, width), ylim=(0, depth), aspect="equal")
    axes.set(xlabel="x, front (m)", ylabel="y, left (m)")
    centre = manifest["array"]["centre"][:2]
    axes.plot(*centre, ">", color=_COLOURS[5])
    axes.annotate("array", centre, (0, 6), textcoords="offset points", ha="center")
    for source in manifest["sources"]:
        axes.plot(*source["position"][:2], "o", color=_COLOURS[4], markersize=4)
    return figure
