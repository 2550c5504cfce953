"""The two pictures that open the leaderboard. They are narrow enough to be read on a phone."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ambibench.ranking.board import Board
from ambibench.reporting.figures import as_bytes, clipped, house_style, looks_of
from ambibench.reporting.standings import BASELINE, Standing, leader
from ambibench.reporting.wording import in_words, ranked_splits
from ambibench.scoring.columns import METRICS
from ambibench.suites.benchmark import Split

_INCHES_WIDE = 3.5
_MOST_METHODS = 10  # Beyond that many, only the winner of a split is added.
_LEGEND_LINE_INCHES = 0.17


class Picture(NamedTuple):
    """A PNG, and a ``description`` that tells what it shows to someone who cannot see it."""

    name: str
    title: str
    caption: str
    description: str
    png: bytes


def draw_pictures(board: Board) -> list[Picture]:
    """Draw each picture that the board has the data for."""
    winners = {
        split: leader(by_method, board.ranking.metric)
        for split in board.benchmark.splits
        if split.device and (by_method := board.scores_by_method([split.name]))
    }
    ranked = board.best_first(board.entries)
    kept = {*ranked[:_MOST_METHODS], BASELINE, *(winner.method for winner in winners.values())}
    shown = [name for name in ranked if name in kept]
    looks = looks_of([name for name in board.entries if name in kept], size=4.5)
    with house_style():
        pictures = _devices(board, winners, shown, looks), _cost(board, shown, looks)
    return [picture for picture in pictures if picture]


def _devices(
    board: Board, winners: dict[Split, Standing], shown: list[str], looks: dict[str, Any]
) -> Picture | None:
    """Draw a panel for each kind of device, with each method's gain or else its score."""
    if not winners:
        return None
    metric = METRICS[board.ranking.metric]
    worst_gain = metric.merit(-metric.largest_plotted_loss)
    control = board.entries.get(BASELINE)
    is_relative = control is not None and control.has([split.name for split in winners])
    figure = Figure((_INCHES_WIDE, 0.8 + 0.68 * len(winners) + _LEGEND_LINE_INCHES * len(shown)))
    panels = figure.subplots(len(winners), squeeze=False)[:, 0]
    # Gains at higher orders are many times as large, so each ranking has a scale of its own.
    for ranking in board.benchmark.rankings:
        shared = [p for p, s in zip(panels, winners, strict=True) if s.name in ranking.splits]
        for axes in shared[:-1]:
            axes.sharex(shared[-1])
            axes.tick_params(labelbottom=False)
    answers, is_cut = [], False
    for axes, (split, winner) in zip(panels, winners.items(), strict=True):
        values = board.means([split.name])[board.ranking.metric]
        values -= values[BASELINE] if is_relative else 0
        for height, name in zip(np.linspace(0.7, -0.7, len(shown)), shown, strict=True):
            if name in values:
                value, look = values[name], looks[name]
                if is_relative and metric.merit(value) < metric.merit(worst_gain):
                    value, look, is_cut = worst_gain, look | {"fillstyle": "none"}, True
                axes.plot(value, height, linestyle="none", **look)
        answers.append(f"{split.device}: {_answer(winner)}.")
        score = metric.in_brief(values[winner.method], "+z" if is_relative else "z")
        _label_device(axes, split.device, winner, score, is_relative)
    quantity = f"gain over {BASELINE}" if is_relative else "score"
    panels[-1].set_xlabel(metric.axis_label(f": {quantity}"))
    _legend(figure, board, shown, looks)
    caption = f"The best entry for each kind of device in benchmark {board.benchmark.name}."
    better, beyond = ("right", "below") if metric.higher_is_better else ("left", "above")
    caption += f" Further {better} is better."
    if is_cut:
        caption += f" Hollow marks lie {beyond} {worst_gain:g} {metric.unit}".rstrip() + "."
    title = "Which encoder for my device?"
    return Picture("devices", title, caption, " ".join(answers), as_bytes(figure, "png"))


def _answer(winner: Standing) -> str:
    return winner.method + (f", tied with {in_words(winner.tied_with)}" if winner.tied_with else "")


def _label_device(axes: Any, device: str, winner: Standing, score: str, is_gain: bool) -> None:
    answer = f"{clipped(winner.method, 18)}, {score}"
    if not (ties := winner.tied_with):
        answer += f" over {BASELINE}" * is_gain
    elif len(ties) == 1:
        answer += f"; tied with {clipped(ties[0], 14)}"
    else:
        answer += f"; tied with {len(ties)} others"
    for text, rise, weight in ((device, 12, "normal"), (answer, 2.5, "bold")):
        place = {"xycoords": "axes fraction", "textcoords": "offset points"}
        axes.annotate(text, (0, 1), (0, rise), weight=weight, **place)
    axes.set(yticks=[], ylim=(-1.3, 1.3), facecolor="#f3f5f7")
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    axes.grid(axis="x", color="white")
    if is_gain:
        axes.axvline(0, color="black", lw=0.5, zorder=1.8)


def _cost(board: Board, shown: list[str], looks: dict[str, Any]) -> Picture | None:
    """Draw each method's score against its CPU time, and the Pareto frontier of the two."""
    scores = {s.method: s.score for ranked in board.tracks.values() for s in ranked}
    times = {name: time for name in shown if (time := board.entries[name].entry.relative_time)}
    if not times:
        return None
    figure = Figure((_INCHES_WIDE, 3 + _LEGEND_LINE_INCHES * len(times)))
    axes, metric = figure.subplots(), METRICS[board.ranking.metric]
    merits = {name: metric.merit(scores[name].mean) for name in times}
    frontier: list[str] = []
    for name in sorted(times, key=lambda name: (times[name], -merits[name])):
        axes.vlines(times[name], scores[name].low, scores[name].high, looks[name]["color"], lw=1)
        axes.plot(times[name], scores[name].mean, linestyle="none", **looks[name])
        if not frontier or merits[name] > merits[frontier[-1]]:
            frontier.append(name)
    steps = [times[name] for name in frontier], [scores[name].mean for name in frontier]
    axes.step(*steps, where="post", color="grey", lw=0.7, linestyle="dashed", zorder=1)
    axes.set(
        xscale="log", xlabel=f"CPU time, as a multiple of {BASELINE}", ylabel=metric.axis_label()
    )
    axes.set_xlim(min(1, *times.values()) / 1.5, max(10, *times.values()) * 1.5)
    axes.xaxis.set_major_formatter("{x:,g}×")
    axes.xaxis.set_minor_formatter("")
    axes.grid(lw=0.3)
    _legend(figure, board, list(times), looks, with_latency=True)
    caption = (
        f"Benchmark {board.benchmark.name}, over its {ranked_splits(board.benchmark)}, with 95% "
        "intervals. The dashed line joins the entries that nothing faster beats. The legend gives "
        "each one's latency."
    )
    description = " ".join(
        f"{name}: {metric.in_brief(scores[name].mean)} at {time:.3g} times the time of {BASELINE}."
        for name, time in times.items()
    )
    return Picture("cost", "Quality against cost", caption, description, as_bytes(figure, "png"))


def _legend(
    figure: Figure,
    board: Board,
    names: Sequence[str],
    looks: dict[str, Any],
    with_latency: bool = False,
) -> None:
    labels = []
    for entry in (board.entries[name].entry for name in names):
        label = f" {clipped(entry.method, 22)}"
        if with_latency and entry.latency is not None:
            label += f", {round(1000 * entry.latency, 1):g} ms"
        labels.append(clipped(f"{label}: {entry.tagline}" if entry.tagline else label, 54))
    handles = [Line2D([], [], linestyle="none", **looks[name]) for name in names]
    figure.legend(handles, labels, loc="outside lower left", handlelength=1, handletextpad=0.2)
