"""Writing a results folder's tables, figures and report.html."""

import io
from collections.abc import Callable, Iterator, Sequence
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from ambibench.acoustics.conventions import FloatArray
from ambibench.files import locked, write_whole
from ambibench.reporting import figures, tables
from ambibench.reporting.pages import data_url, fill
from ambibench.reporting.summary import Section, Summary
from ambibench.reporting.table import Table
from ambibench.reporting.typesetting import csv_text, render
from ambibench.scoring.columns import METRICS
from ambibench.scoring.examples import EXAMPLES_PER_SPLIT, example_path, read_example
from ambibench.scoring.results import Results, method_folders, no_results, read_results
from ambibench.suites.catalogue import original_of

_EXAMPLES = 3
_EXAMPLE_SECONDS = 5  # The page holds its sound, so a long scene is cut.
_FIGURES = {
    "gains": figures.gains_by_split,
    "mse-by-frequency": figures.mse_by_frequency,
    "breakdown": figures.breakdown,
}


def write_report(
    results: Path, companions: Callable[[Sequence[Results]], list[Results]] | None = None
) -> list[Table]:
    """Bring everything up to date with the methods in the folder, and give the tables to print.

    ``companions`` gives further results to show beside those of the folder.
    """
    if not method_folders(results):  # Locking would make the folder, so this comes first.
        raise no_results(results)
    with locked(results, wait=600), figures.house_style():
        scored = read_results(results)
        summary = Summary([*scored, *(companions(scored) if companions else ())])
        answers, details = tables.answers(summary), tables.details(summary)
        further = tables.further_metrics(summary)
        write_whole(results / "tables.csv", csv_text(summary.means()))
        write_whole(results / "intervals.csv", csv_text(summary.intervals))
        write_whole(results / "breakdowns.csv", csv_text(summary.breakdowns))
        write_whole(results / "tables.md", render([*answers, *details, *further], "markdown"))
        write_whole(results / "tables.tex", render([*answers, *details, *further], "latex"))
        page = fill(
            "report.html",
            answers=answers,
            details=details,
            further=further,
            breakdowns=tables.breakdowns(summary),
            pictures=_write_figures(summary, results / "figures"),
            examples=list(islice(_examples(results, summary), _EXAMPLES)),
            custom=sorted(summary.custom),
            partial=any(summary.is_partial(name, summary.splits) for name in summary.methods),
            shipped=len(summary.methods) > len(scored),
        )
        write_whole(results / "report.html", page)
    return [*answers, *details]


def _write_figures(summary: Summary, folder: Path) -> dict[str, str]:
    """The address of each figure that there is data for. Any older one of the others is removed."""
    pictures = {}
    for name, draw in _FIGURES.items():
        if figure := draw(summary):
            png = figures.as_bytes(figure, "png")
            write_whole(folder / f"{name}.png", png)
            write_whole(folder / f"{name}.pdf", figures.as_bytes(figure, "pdf"))
            pictures[name] = data_url("image/png", png)
        else:
            for form in ("png", "pdf"):
                (folder / f"{name}.{form}").unlink(missing_ok=True)
    return pictures


def _audio_url(ears: FloatArray, sample_rate: int) -> str:
    content, excerpt = io.BytesIO(), ears[:, : _EXAMPLE_SECONDS * sample_rate]
    soundfile.write(content, excerpt.T, sample_rate, "PCM_16", format="WAV")
    return data_url("audio/wav", content.getvalue())


def _examples(results: Path, summary: Summary) -> Iterator[dict[str, Any]]:
    """The sections take turns, and a split that repeats another's scenes comes last."""
    queues = [
        sorted(
            ((section, s, index) for index in range(EXAMPLES_PER_SPLIT) for s in section.splits),
            key=lambda place: original_of(place[1]) != place[1],
        )
        for section in summary.sections
    ]
    for turn in zip_longest(*queues):
        for place in filter(None, turn):
            if example := _example(results, summary, *place):
                yield example


def _example(
    results: Path, summary: Summary, section: Section, split: str, index: int
) -> dict[str, Any] | None:
    scores, examples = summary.scores(split), {}
    for name in scores:
        path = example_path(results, summary.methods[name].run.id, split, index)
        if index < len(scores[name]) and (example := read_example(path)):
            examples[name] = example
    if not examples:
        return None
    name, first = next(iter(examples.items()))
    facts, plan = scores[name].iloc[index].dropna().to_dict(), figures.room_plan(first.manifest)
    # One gain for all keeps their levels comparable; only a far louder estimate is turned down.
    peak = 2 * np.abs(first.target).max() + 1e-9
    clips = [("target", "", _audio_url(first.target / peak, first.sample_rate))]
    for name, example in examples.items():
        ears = example.estimate / max(peak, 1.01 * np.abs(example.estimate).max())
        score = METRICS[section.metric].in_brief(scores[name][section.metric].iloc[index])
        clips.append((name, score, _audio_url(ears, example.sample_rate)))
    return {
        "facts": facts,
        "metric": METRICS[section.metric].heading,
        "plan": plan and data_url("image/png", figures.as_bytes(plan, "png")),
        "clips": clips,
    }
