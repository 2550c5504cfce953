"""Options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ambibench.versions.catalogue import BENCHMARKS, DEFAULT_BENCHMARK

Decorator = Callable[[Any], Any]

FILE = click.Path(dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)
COUNT = click.IntRange(min=1)


class _BaffleChoice(click.Choice):
    """The modelled baffles. Their table is read on first use, because it imports NumPy."""

    def __init__(self) -> None:
        self.case_sensitive = True

    @property
    def choices(self) -> tuple[str, ...]:  # type: ignore[override]
        from ambibench.acoustics.baffles import BAFFLES

        return tuple(BAFFLES)


def _together(*options: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


def folder(flag: str, default: str, text: str) -> Decorator:
    return click.option(flag, type=FOLDER, default=default, help=text)


def splits(text: str) -> Decorator:
    return click.option(
        "--split",
        "splits",
        metavar="NAME",
        multiple=True,
        help=f"A split to take. Repeatable. {text}",
    )


def one_benchmark(text: str) -> Decorator:
    """An option ``--benchmark`` with no default, which gives the command a `Benchmark` or None."""
    names = click.Choice(list(BENCHMARKS))
    return click.option(
        "--benchmark", type=names, callback=lambda _, __, name: BENCHMARKS.get(name), help=text
    )


def sample_rate(default: int, text: str, lowest: int = 8000) -> Decorator:
    rates = click.IntRange(lowest, 192_000)
    return click.option("--sample-rate", type=rates, default=default, metavar="HZ", help=text)


data = folder("--data", "ambibench-data", "The folder that `generate` wrote.")
results = folder("--results", "ambibench-results", "The folder that `score` wrote.")
benchmark = click.option(
    "--benchmark",
    type=click.Choice(list(BENCHMARKS)),
    default=DEFAULT_BENCHMARK.name,
    help="Whose test splits to take when no split is named.",
)
limit = click.option(
    "--limit",
    type=COUNT,
    metavar="N",
    help="Only the first N scenes of each split.  [default: all]",
)
device = click.option(
    "--device",
    help="A PyTorch device, such as cuda, for encoders that have to(device).  "
    "[default: the encoder's own]",
)
force = click.option(
    "--force", is_flag=True, help="Replace --out even if ambibench did not write it."
)
table_format = click.option(
    "--format",
    "form",
    type=click.Choice(["text", "markdown", "latex"]),
    default="text",
    help="How to print the tables.",
)
corpora = click.option(
    "--corpora",
    type=FOLDER,
    help="The corpora lie in or under it.  [default: $AMBIBENCH_CORPORA, or your cache]",
)
each_corpus = _together(
    corpora,
    click.option(
        "--librispeech", type=FOLDER, help="LibriSpeech's folder.  [default: under --corpora]"
    ),
    click.option("--esc50", type=FOLDER, help="ESC-50's folder.  [default: under --corpora]"),
)
cluster = _together(
    click.option(
        "--workers", type=COUNT, metavar="N", help="Local processes.  [default: all cores]"
    ),
    click.option(
        "--scheduler", metavar="ADDRESS", help="A Dask cluster to use.  [default: a local one]"
    ),
)
geometry_reading = _together(
    click.option(
        "--unit",
        type=click.Choice(["m", "cm", "mm", "in"]),
        help="Of the geometry file's lengths.  [default: from the file]",
    ),
    click.option(
        "--angles",
        type=click.Choice(["deg", "rad"]),
        help="Of the geometry file's angles.  [default: from the file]",
    ),
    click.option(
        "--columns",
        metavar="LIST",
        help="Such as x,y,z or skip,azimuth,elevation,radius.  [default: from the file]",
    ),
    click.option(
        "--layout",
        type=click.Choice(["rows", "columns"]),
        help="Whether a microphone is a row or a column of the file.  [default: from the file]",
    ),
    click.option("--radius", type=float, metavar="METRES", help="For a file that has only angles."),
)


def array_reading(otherwise: str) -> Decorator:
    """The options for a geometry or SOFA file.

    ``otherwise`` says what the command does if the file does not say what its microphones are.
    """
    default = f"[default: from the file, or else {otherwise}]"
    return _together(
        click.option(
            "--baffle", type=_BaffleChoice(), help=f"Open air, or a rigid sphere.  {default}"
        ),
        click.option(
            "--pattern",
            metavar="NAME|SHARE",
            help="Of all capsules: omni, subcardioid, cardioid, supercardioid, hypercardioid, "
            "figure-of-eight, or the omni share from 0 to 1. They point outwards unless the file "
            f"has aims.  {default}",
        ),
        geometry_reading,
        click.option("--recentre", is_flag=True, help="Move the origin to the array's centre."),
        click.option(
            "--repair",
            is_flag=True,
            help="If a SOFA file's positions contradict its responses, trust the responses.",
        ),
    )
