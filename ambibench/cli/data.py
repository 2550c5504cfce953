"""The commands that fetch, plan, render, verify and export data."""

import tempfile
from pathlib import Path

import click

from ambibench.cli import options
from ambibench.support.console import counted, note, progress
from ambibench.support.errors import AmbibenchError, suggestion
from ambibench.versions.catalogue import BENCHMARKS, SPLITS, find_benchmark, manifest_path
from ambibench.versions.v1 import V1

_WHICH = f"One of {', '.join(SPLITS)}.  [default: the benchmark's test splits]"


@click.command()
@options.corpora
@options.benchmark
@options.splits(_WHICH)
@click.option(
    "--mirror",
    metavar="URL",
    help="Ask for each file under this address instead.  [default: its publisher's]",
)
def download(
    corpora: Path | None, benchmark: str, splits: tuple[str, ...], mirror: str | None
) -> None:
    """Fetch the corpora that the chosen splits need.

    It keeps the files that are there and intact, and resumes a transfer that broke off.
    """
    from ambibench.corpora import download as fetching
    from ambibench.corpora.finding import Corpora
    from ambibench.corpora.registry import ARCHIVES

    chosen = _known(splits) or find_benchmark(benchmark).test_splits
    needed = dict.fromkeys(name for split in chosen for name in SPLITS[split].archives)
    root = Corpora(corpora).root
    for name in needed:
        state = "now" if fetching.download(ARCHIVES[name], root, mirror) else "already"
        click.echo(f"{ARCHIVES[name].title} is {state} in {root}.")
    if not needed:
        click.echo("That split needs no corpus.")


@click.command()
@click.argument("path", metavar="PLAN", type=options.FILE)
@click.option("--out", type=options.FILE, required=True, help="The manifest to write.")
@options.each_corpus
def plan(
    path: Path, out: Path, corpora: Path | None, librispeech: Path | None, esc50: Path | None
) -> None:
    """Draw a custom split, or a sweep of several, from a TOML file of your choices.

    PLAN may also be the name of a shipped plan, such as varied.
    """
    from ambibench.corpora.finding import Corpora
    from ambibench.plans import drawing

    # Plans may already use the names of later benchmarks' splits; hashes tell those apart.
    reserved = [split.name for split in V1.splits]
    for split in drawing.plan(path, out, Corpora(corpora, librispeech, esc50), reserved):
        click.echo(f"{out}: {counted(split.config.scenes, 'scene')} of the split {split.name}")
    note(f"Next: ambibench generate --manifest {out}")


def _known(splits: tuple[str, ...]) -> list[str]:
    for split in splits:
        if split not in SPLITS:
            raise AmbibenchError(f"No benchmark has a split {split!r}. {suggestion(split, SPLITS)}")
    return list(dict.fromkeys(splits))


@click.command()
@options.benchmark
@options.splits(_WHICH)
@click.option(
    "--manifest", "files", type=options.FILE, multiple=True, help="Render these rows. Repeatable."
)
@click.option(
    "--epoch",
    type=click.IntRange(min=0),
    metavar="N",
    help="Which epoch of a training split.  [default: 0]",
)
@options.limit
@options.each_corpus
@options.folder("--out", "ambibench-data", "Where the shards go.")
@options.cluster
def generate(
    benchmark: str,
    splits: tuple[str, ...],
    files: tuple[Path, ...],
    epoch: int | None,
    limit: int | None,
    corpora: Path | None,
    librispeech: Path | None,
    esc50: Path | None,
    out: Path,
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Render scenes to HDF5 shards.

    It keeps the shards that are there and intact, so it also resumes, extends or repairs a folder.
    """
    from ambibench.corpora.finding import Corpora
    from ambibench.scenes.manifest import read_manifest, write_manifest
    from ambibench.support.cluster import Resources

    resources, found = Resources(workers, scheduler), Corpora(corpora, librispeech, esc50)
    manifests = [manifest for file in files for manifest in read_manifest(file)]
    own = {manifest.split for manifest in manifests}
    if own & set(splits):
        manifests = [manifest for manifest in manifests if manifest.split in splits]
    names = _known(tuple(s for s in splits if s not in own)) or (
        [] if files else BENCHMARKS[benchmark].test_splits
    )
    training = {each.training_split: each for each in BENCHMARKS.values()}
    if epoch is not None and not set(training) & set(names):
        flag = f"--split {BENCHMARKS[benchmark].training_split}"
        raise AmbibenchError(f"--epoch chooses an epoch of a training split. Add {flag}.")
    from ambibench.shards import generate as rendering

    with tempfile.TemporaryDirectory() as scratch:
        for name in names:
            path = manifest_path(name)
            if name in training:
                from ambibench.versions.fresh import TrainingPlan

                path = Path(scratch) / f"{name}.jsonl"
                write_manifest(path, TrainingPlan(found, training[name]).rows(epoch or 0))
            manifests += read_manifest(path)
        counts = rendering.generate(manifests, found, out, resources, limit)
    for split, (scenes, new) in counts.items():
        click.echo(f"{out / split}: {counted(scenes, 'scene')}, {new:,} rendered now")


@click.command()
@options.data
def verify(data: Path) -> None:
    """Find missing, truncated and altered shards.

    It also finds those whose SOFA file or room responses have changed since they were rendered.
    The benchmark's own scenes are also compared with their published fingerprints.
    """
    from ambibench.shards.folder import find_splits
    from ambibench.shards.verify import split_problems

    records, lines, problems = find_splits(data), [], 0
    with progress("Verifying", sum(record.scenes for record in records.values())) as advance:
        for name, record in records.items():
            found = list(split_problems(data / name, record, advance))
            kind = "match the published fingerprints" if record.official else "are whole (custom)"
            share = f"{record.scenes:,} of the split's {record.manifest_scenes:,} scenes"
            lines += found or [f"{name}: {share} are here, and all {kind}"]
            problems += len(found)
    click.echo("\n".join(lines))
    if problems:
        raise AmbibenchError(
            f"The check found {counted(problems, 'fault')}. The same `ambibench generate` rebuilds "
            "just the files that are named above."
        )


@click.command()
@options.data
@options.splits("[default: all but the training splits]")
@options.limit
@click.option("--out", type=options.FOLDER, required=True, help="Where the files go.")
def export(data: Path, splits: tuple[str, ...], limit: int | None, out: Path) -> None:
    """Write mixtures and ATFs as WAV and MAT files, for MATLAB and others."""
    from ambibench.scoring import exchange
    from ambibench.shards.reader import open_splits

    count = exchange.export(open_splits(data, splits, limit), out)
    click.echo(f"{out}: {counted(count, 'scene')}")
    note("Write your estimates under the same names in another folder, for `score --predictions`.")
