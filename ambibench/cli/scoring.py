"""Commands that score methods and show results."""

from functools import partial
from pathlib import Path

import click

from ambibench.cli import options
from ambibench.console import note
from ambibench.errors import AmbibenchError
from ambibench.overwriting import files_beside_page, filling

_DEMO_SCENES = 8
_DEMO_METHODS = ("ls", "ls-far", "si", "sd", "parametric", "wiener-net")
_REPORT_OF_0_2 = (
    *("tables.csv", "tables.md", "tables.tex", "intervals.csv", "breakdowns.csv"),
    *(f"figures/{name}.p[nd][gf]" for name in ("gains", "mse-by-frequency", "breakdown")),
)


_shipped = click.option(
    "--shipped", is_flag=True, help="Also show the leaderboard's entries, on the same scenes."
)


def _show_report(results: Path, form: str = "text", shipped: bool = False) -> None:
    from ambibench.ranking.shipped import shipped_beside
    from ambibench.reporting.report import write_report
    from ambibench.reporting.typesetting import render

    released_files = partial(files_beside_page, results / "report.html", _REPORT_OF_0_2)
    with filling(results, "report", released_files):
        tables = write_report(results, shipped_beside if shipped else None)
    click.echo(render(tables, form))
    note(f"The report is {results / 'report.html'}; tables.csv, .md and .tex lie beside it.")


@click.command()
@click.option(
    "--method",
    "methods",
    metavar="NAME",
    multiple=True,
    help="A name from `methods`, module:Name, file.py:Name or a checkpoint. Repeatable.",
)
@click.option("--predictions", type=options.FOLDER, help="Score the WAV files here; see `export`.")
@click.option("--name", help="What to call the results, if there is one method.")
@options.data
@options.splits("[default: all but the training splits]")
@options.limit
@options.folder("--out", "ambibench-results", "Where the results go; they add to what is there.")
@options.cluster
@click.option("--device", help="A PyTorch device, such as cuda, for encoders that have to(device).")
@options.table_format
@_shipped
def score(
    methods: tuple[str, ...],
    predictions: Path | None,
    name: str | None,
    data: Path,
    splits: tuple[str, ...],
    limit: int | None,
    out: Path,
    workers: int | None,
    scheduler: str | None,
    device: str | None,
    form: str,
    shipped: bool,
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
    from ambibench.cluster import Resources
    from ambibench.scoring.run import method_entrant, predictions_entrant, score_all
    from ambibench.shards.reader import open_splits

    # Each worker would load its own copy of the model onto the one device.
    alone = device not in (None, "cpu") and not (workers or scheduler)
    resources = Resources(1 if alone else workers, scheduler)
    scenes = open_splits(data, splits, limit)
    entrants = [
        method_entrant(
            method, scenes, named=bool(splits), name=name, device=device, remote=bool(scheduler)
        )
        for method in methods
    ]
    if predictions:
        entrants = [predictions_entrant(predictions, name, scenes)]
    score_all(entrants, out, resources)
    _show_report(out, form, shipped)


@click.command()
@options.results
@options.table_format
@_shipped
def report(results: Path, form: str, shipped: bool) -> None:
    """Print the tables, and write report.html and its figures again."""
    _show_report(results, form, shipped)


@click.command()
def methods() -> None:
    """List the registered encoders, with their orders, sample rates and declared latency."""
    from ambibench.scoring.overview import method_overview

    click.echo(method_overview())


@click.command()
@options.folder("--out", "ambibench-demo", "Where its data and results go.")
@options.corpora
def demo(out: Path, corpora: Path | None) -> None:
    """Render and score a few scenes, with no download."""
    from ambibench.cluster import Resources
    from ambibench.corpora.finding import Corpora
    from ambibench.scenes.manifest import read_manifest
    from ambibench.scoring.run import method_entrant, score_all
    from ambibench.shards.generate import generate
    from ambibench.shards.reader import open_splits
    from ambibench.suites.catalogue import manifest_path

    library = Corpora(corpora)
    splits = ["seen", "white"] if library.folders("test-clean") else ["white"]
    if "seen" not in splits:
        note("LibriSpeech was not found, so this is white noise alone, the hardest case.")
    note("The first run also compiles the kernels, once.")
    manifests = [read_manifest(manifest_path(split))[0] for split in splits]
    generate(manifests, library, out / "data", Resources(), _DEMO_SCENES)
    scenes = open_splits(out / "data", splits, _DEMO_SCENES)
    entrants = [method_entrant(name, scenes) for name in _DEMO_METHODS]
    score_all(entrants, out / "results", Resources())
    _show_report(out / "results")
    note("The whole benchmark: ambibench download; ambibench generate; ambibench score --method sd")
