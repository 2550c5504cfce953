"""The commands that list, check and score methods, and report on them."""

from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Any

import click

from ambibench.acoustics.format import MAX_ORDER
from ambibench.cli import options
from ambibench.support.console import counted, note
from ambibench.support.errors import AmbibenchError, listing
from ambibench.versions.benchmark import Benchmark

_shipped = click.option(
    "--shipped", is_flag=True, help="Also show the leaderboard's entries, on the same scenes."
)
_baseline = click.option(
    "--baseline",
    metavar="NAME",
    help="Show gains over this row, which is from the results or else the leaderboard.  "
    "[default: ls on v1, and elsewhere linear]",
)

_NAME_WIDTH = 13


def _show_report(results: Path, form: str, latest: Collection[str] = (), **choices: Any) -> None:
    """Print the report's tables in that ``form``, and then write it. See `choose_lineup`."""
    from ambibench.leaderboard.shipped import choose_lineup
    from ambibench.reports.report import write_report
    from ambibench.reports.typesetting import render

    choose = partial(choose_lineup, **choices)
    files = write_report(results, choose, lambda tables: click.echo(render(tables, form)), latest)
    heading = (
        f"The report is {results / 'report.html'}. Beside it lie the folder figures, and a paper's "
        "table for:"
    )
    note(listing(heading, [f"{title}: {name}" for title, name in files.items()]))


def _splits_of_benchmark(data: Path, benchmark: Benchmark) -> list[str]:
    """Return the benchmark's test splits that the data folder has."""
    from ambibench.shards.folder import find_splits

    name, present = benchmark.name, find_splits(data.expanduser(), ())
    if not (splits := [split for split in benchmark.names("test", "extra") if split in present]):
        raise AmbibenchError(
            f"{data} has no test split of benchmark {name}. Run `ambibench generate --benchmark "
            f"{name}` first."
        )
    if lacking := [split for split in benchmark.test_splits if split not in present]:
        note(f"{data} lacks these splits of benchmark {name}: {', '.join(lacking)}.")
    return splits


@click.command()
@click.option(
    "--method",
    "methods",
    metavar="NAME",
    multiple=True,
    help="A name from `methods`, module:Name, file.py:Name or a checkpoint. Repeatable.",
)
@click.option("--predictions", type=options.FOLDER, help="Score the WAV files here; see `export`.")
@click.option("--name", help="What to call one method's results.  [default: the method's name]")
@options.data
@options.one_benchmark("Take only its test splits when no split is named.  [default: any]")
@options.splits("[default: all but the training splits]")
@options.limit
@options.folder("--out", "ambibench-results", "Where the results go; they add to what is there.")
@options.cluster
@options.device
@click.option(
    "--seed",
    type=click.IntRange(min=0),
    default=0,
    metavar="N",
    help="With each scene's id, it sets the draws of a random encoder.",
)
@click.option(
    "--save-estimates",
    type=options.FOLDER,
    help="Write one method's estimates here, as the WAV files that --predictions reads.",
)
@options.table_format
@_shipped
@_baseline
def score(
    methods: tuple[str, ...],
    predictions: Path | None,
    name: str | None,
    data: Path,
    benchmark: Benchmark | None,
    splits: tuple[str, ...],
    limit: int | None,
    out: Path,
    workers: int | None,
    scheduler: str | None,
    device: str | None,
    seed: int,
    save_estimates: Path | None,
    form: str,
    shipped: bool,
    baseline: str | None,
) -> None:
    """Score encoders and print the tables.

    A split of an order or sample rate that a method cannot do is left out, with a note.
    """
    methods = tuple(dict.fromkeys(methods))
    if bool(methods) == bool(predictions):
        raise AmbibenchError(
            "Give either --method NAME (see `ambibench methods`) or --predictions DIR."
        )
    if name is not None and len(methods) > 1:
        raise AmbibenchError("--name names one method. Score the others in a run of their own.")
    if save_estimates and len(methods) != 1:
        raise AmbibenchError("--save-estimates takes the estimates of one --method.")
    from ambibench.leaderboard.shipped import resolve_name
    from ambibench.scoring.contestants import method_contestant, predictions_contestant
    from ambibench.scoring.exchange import check_predictions, predicted_splits
    from ambibench.scoring.names import with_given_name, with_own_names
    from ambibench.scoring.results import read_runs
    from ambibench.scoring.run import score_all
    from ambibench.shards.reader import open_splits
    from ambibench.support.cluster import Resources

    wanted = _splits_of_benchmark(data, benchmark) if benchmark and not splits else splits
    scenes, runs = open_splits(data, wanted, limit), read_runs(out)
    chosen = [
        method_contestant(text, device, remote=bool(scheduler), seed=seed) for text in methods
    ]
    if predictions:
        scenes = scenes if splits else predicted_splits(predictions, scenes)
        chosen = [predictions_contestant(predictions, check_predictions(predictions, scenes))]
    chosen = with_own_names(chosen, runs) if name is None else [with_given_name(chosen[0], name)]
    # A mistyped name should not wait for the scoring to end.
    if baseline is not None and baseline not in methods:
        resolve_name(baseline, runs, [contestant.name for contestant in chosen])
    resources = Resources.for_encoding(workers, scheduler, device)
    score_all(chosen, scenes, out, resources, named=bool(splits), estimates=save_estimates)
    latest = [each.record.split for each in scenes]
    try:
        _show_report(out, form, latest, shipped=shipped, baseline=baseline)
    except AmbibenchError as error:
        raise AmbibenchError(f"The scores are saved, but not their report. {error}") from None


@click.command()
@options.results
@options.table_format
@_shipped
@_baseline
@click.option(
    "--only",
    metavar="NAME",
    multiple=True,
    help="Show only this method or group, from the results or else the leaderboard. Repeat it for "
    "each row, in their order.  [default: all, the best first]",
)
@click.option(
    "--group",
    metavar="NAME=PATTERN",
    multiple=True,
    help="Make one row of the training runs whose names match, as in 'ours=full-seed*'. A group of "
    "one renames a method. Repeatable.",
)
@click.option(
    "--metric",
    metavar="NAME",
    multiple=True,
    help="A column of the main table: a metric as scenes.csv names it, or order, parameters, "
    "latency or time. Repeat it for each. The first metric ranks, and has the gain.  "
    "[default: the benchmark's]",
)
def report(results: Path, form: str, **choices: Any) -> None:
    """Print the tables, and write report.html and its figures again."""
    _show_report(results, form, **choices)


@click.command()
def methods() -> None:
    """List the registered encoders, with their orders, sample rates and declared latency."""
    from ambibench.scoring.contestants import method_overview

    click.echo(method_overview())


@click.command()
@click.option("--method", metavar="NAME", help="As for `score`.")
@click.option(
    "--order", type=click.IntRange(1, MAX_ORDER), help="Only this order.  [default: as declared]"
)
@click.option(
    "--sample-rate",
    type=click.IntRange(8000, 96_000),
    metavar="HZ",
    help="Only this rate.  [default: as declared]",
)
@click.option("--predictions", type=options.FOLDER, help="Check the WAV files here; see `export`.")
@options.data
@options.splits("For --predictions.  [default: as for `score`]")
@options.limit
def check(
    method: str | None,
    order: int | None,
    sample_rate: int | None,
    predictions: Path | None,
    data: Path,
    splits: tuple[str, ...],
    limit: int | None,
) -> None:
    """Find the usual mistakes in an encoder, with no data set, or in files of estimates."""
    if method and not predictions:
        if splits or limit:
            raise AmbibenchError(
                "--split and --limit are for --predictions. A method needs no data."
            )
        from ambibench.scoring.check.trial import check_method

        sections = check_method(method, order, sample_rate)
    elif predictions and not method:
        if order or sample_rate:
            raise AmbibenchError(
                "--order and --sample-rate are for --method. The data has its own."
            )
        from ambibench.scoring.check.diagnosis import check_files
        from ambibench.scoring.exchange import predicted_splits
        from ambibench.shards.reader import open_splits

        scenes = open_splits(data, splits, limit)
        scenes = scenes if splits else predicted_splits(predictions, scenes)
        sections = check_files(predictions, scenes)
    else:
        raise AmbibenchError("Give either --method NAME or --predictions DIR.")
    failures = 0
    for heading, findings in sections:
        click.echo(f"{heading}:")
        for name, verdict, text in findings:
            start = f"{verdict:4}  {name:{_NAME_WIDTH}}  "
            click.echo(start + text.replace("\n", "\n" + " " * len(start)))
            failures += verdict == "FAIL"
    if failures:
        raise AmbibenchError(
            f"{method or predictions} failed {counted(failures, 'check')}. The lines above say why."
        )
