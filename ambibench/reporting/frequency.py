"""Figures against frequency: each split's curves, and the paper's figure of the MSE."""

import numpy as np
from matplotlib.figure import Figure

from ambibench.acoustics.conventions import bin_frequencies
from ambibench.reporting.figures import COLUMN_INCHES, PAGE_INCHES, add_legend, clipped
from ambibench.reporting.looks import looks_of
from ambibench.reporting.summary import Summary
from ambibench.scoring.curves import CURVES
from ambibench.scoring.results import read_spectra
from ambibench.suites.v1 import V1

_PANEL_INCHES = 1.3
_MARGIN_INCHES = {"left": 0.62, "right": 0.22, "bottom": 0.4, "top": 0.32}
_MARKERS_PER_CURVE = 5
_OCTAVES_HZ = 62.5 * 2 ** np.arange(12)
_MOST_TICKS = 5
_LINEAR_BELOW_HZ = 125  # A logarithmic axis has no place for the bin at 0 Hz.
_PAPER_CELL = {"mics": 6, "sources": 1}


def curves_of_split(summary: Summary, split: str) -> Figure | None:
    """Draw a row of panels for each order, with a column for each of the `CURVES`."""
    tables = {}
    for name in summary.scores(split):
        curves = summary.methods[name].curves
        if len(rows := curves[(curves["split"] == split) & (curves["frequency"] > 0)]):
            tables[name] = rows
    if not tables:
        return None
    first, looks = next(iter(tables.values())), looks_of(summary.methods)
    orders, frequencies = first["order"].unique(), first["frequency"].unique()
    figure, panels = _curve_panels(summary, split, list(tables), len(orders))
    octaves = _OCTAVES_HZ[(frequencies.min() <= _OCTAVES_HZ) & (frequencies.max() >= _OCTAVES_HZ)]
    ticks = octaves[1::2] if len(octaves) > _MOST_TICKS else octaves
    for order, row in zip(orders, panels, strict=True):
        for turn, (name, table) in enumerate(tables.items()):
            curves = table[table["order"] == order]
            marked = _marked_points(curves["frequency"].to_numpy(), (turn + 0.5) / len(tables))
            for axes, column in zip(row, CURVES, strict=True):
                axes.plot(curves["frequency"], curves[column], markevery=marked, **looks[name])
        row[0].set_ylabel(f"Order {order}")
        for axes in row:
            axes.set_xscale("log")
            axes.set_xticks(ticks, [f"{tick:,.0f}" for tick in ticks])
            axes.minorticks_off()
            axes.margins(x=0)
            axes.locator_params(axis="y", nbins=4)
            axes.tick_params(labelbottom=order == orders[-1])
            axes.grid(lw=0.3)
        row[list(CURVES).index("coherence")].set_ylim(0, 1.03)
        row[list(CURVES).index("magnitude_error")].set_ylim(bottom=0)
    for top, bottom, label in zip(panels[0], panels[-1], CURVES.values(), strict=True):
        # Given a height, Matplotlib does not measure every tick label to find one.
        top.set_title(label, fontsize=8, y=1)
        bottom.set_xlabel("Frequency (Hz)")
    return figure


def _curve_panels(
    summary: Summary, split: str, names: list[str], orders: int
) -> tuple[Figure, np.ndarray]:
    """Lay the figure out by hand: an automatic layout of this many panels takes seconds."""
    margins = _MARGIN_INCHES
    height = orders * _PANEL_INCHES + margins["bottom"] + margins["top"]
    figure = Figure((PAGE_INCHES, height), layout="none")  # type: ignore[arg-type]
    counts = {name: len(summary.scores(split)[name]) for name in names}
    title, remarks = clipped(split, 60), {}
    if len(set(counts.values())) == 1:
        title += f", mean of {counts[names[0]]} scenes"
    else:
        remarks = {name: f" ({count} scenes)" for name, count in counts.items()}
    add_legend(figure, summary, names, title, remarks)
    whole_height = figure.get_figheight()
    grid = {
        "left": margins["left"] / PAGE_INCHES,
        "right": 1 - margins["right"] / PAGE_INCHES,
        "bottom": margins["bottom"] / whole_height,
        "top": (height - margins["top"]) / whole_height,
        "wspace": 0.24,
        "hspace": 0.14,
    }
    return figure, figure.subplots(orders, len(CURVES), squeeze=False, gridspec_kw=grid)


def _marked_points(frequencies: np.ndarray, offset: float) -> list[int]:
    """Return places that are evenly spaced on a logarithmic axis, ``offset`` of a step along."""
    steps = (np.arange(_MARKERS_PER_CURVE) + offset) / _MARKERS_PER_CURVE
    wanted = frequencies[0] * (frequencies[-1] / frequencies[0]) ** steps
    return np.abs(frequencies[:, None] - wanted).argmin(0).tolist()


def mse_by_frequency(summary: Summary) -> Figure | None:
    """The paper's Figure 3, for v1's first split with spectra, and its P and K if they occur."""
    splits = [s for section in summary.sections if section.rules == V1 for s in section.splits]
    if not splits:
        return None
    kept = {name: read_spectra(method.folder) for name, method in summary.methods.items()}
    for split in splits:
        if spectra := {n: kept[n][split] for n in summary.scores(split) if kept[n].get(split)}:
            break
    else:
        return None
    first = summary.methods[next(iter(spectra))]
    scores, title = first.of(split), split
    if (in_cell := scores[list(_PAPER_CELL)].eq(_PAPER_CELL).all(axis=1)).any():
        scores = scores[in_cell]
        title = "{}, P = {mics}, K = {sources}".format(split, **_PAPER_CELL)
    scenes = [scene for scene in scores["scene"] if all(scene in s for s in spectra.values())]
    if not scenes:
        return None
    frequencies = bin_frequencies(first.run.splits[split].format.sample_rate)
    figure = Figure((COLUMN_INCHES, 2.6))
    axes, looks = figure.subplots(), looks_of(summary.methods)
    for name, by_scene in spectra.items():
        mean = np.mean([by_scene[scene] for scene in scenes], axis=0)
        axes.plot(frequencies, mean + 1e-9, markevery=range(5), **looks[name])
    axes.set_xscale("symlog", linthresh=_LINEAR_BELOW_HZ, linscale=0.5)
    axes.set_yscale("log")
    ticks = [0, *(_LINEAR_BELOW_HZ * 4**step for step in range(4))]
    axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
    axes.yaxis.set_major_formatter("{x:g}")
    bottom, top = axes.get_ylim()
    axes.yaxis.set_minor_formatter("{x:g}" if top < 10 * bottom else "")
    axes.set(xlabel="Frequency (Hz)", ylabel="MSE", xlim=(-5, frequencies[-1]))
    axes.set_title(f"{title}; {len(scenes)} scenes", fontsize=8)
    add_legend(figure, summary, list(spectra))
    return figure
