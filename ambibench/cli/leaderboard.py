"""The commands that submit, rank and audit entries."""

import secrets
from pathlib import Path
from typing import Any

import click

from ambibench.cli import options
from ambibench.leaderboard import DEFAULT_SCENES
from ambibench.support.console import counted, note
from ambibench.support.errors import AmbibenchError, listing
from ambibench.versions.benchmark import Benchmark

_TRACK = click.Choice(["atf", "geometry"])
_DECLARED = "[default: as the encoder declares, or else asked for]"
_QUESTIONS: dict[str, tuple[str, str, Any]] = {
    "authors": ("--author", "Authors, with semicolons between them", str),
    "code_url": ("--code-url", "Link to the code, or 'none'", str),
    "track": ("--track", "Does it use only the ATFs, or the geometry too", _TRACK),
    "causal": ("--causal or --not-causal", "Is it causal", bool),
    "parameters": ("--parameters", "Number of trained parameters", click.IntRange(min=0)),
    "training_data": ("--training-data", "Training data, or 'none'", str),
}


@click.command()
@click.option("--method", metavar="NAME", required=True, help="As it was scored.")
@options.results
@options.folder("--leaderboard", "leaderboard", "The entries go into this folder.")
@options.one_benchmark("Enter only this one.  [default: each that is scored in full]")
@click.option("--name", help="The name to show.  [default: the method's]")
@click.option(
    "--author", "authors", multiple=True, metavar="NAME", help="Repeatable.  [default: asked for]"
)
@click.option(
    "--code-url", metavar="URL", help="A link to the code, or 'none'.  [default: asked for]"
)
@click.option(
    "--track", type=_TRACK, help=f"geometry, if it reads positions or baffle.  {_DECLARED}"
)
@click.option("--causal/--not-causal", default=None, help=f"As `check` found.  {_DECLARED}")
@click.option(
    "--latency",
    type=click.FloatRange(0, 1),
    metavar="SECONDS",
    help="How far it looks ahead, if `score` could not measure that.  [default: as measured]",
)
@click.option(
    "--parameters",
    type=click.IntRange(min=0),
    metavar="N",
    help=f"How many were trained.  {_DECLARED}",
)
@click.option("--training-data", help=f"What it was trained on, or 'none'.  {_DECLARED}")
@click.option(
    "--shaped-by-test-scores",
    is_flag=True,
    help="A score on a test split prompted a change to the method. The rankings mark that.",
)
@click.option(
    "--notes",
    default="",
    help="What else readers should know. A short first sentence is shown beside the name.",
)
@click.option("--force", is_flag=True, help="Replace an entry of the same name.")
def submit(
    method: str,
    results: Path,
    leaderboard: Path,
    benchmark: Benchmark | None,
    name: str | None,
    force: bool,
    **given: Any,
) -> None:
    """Write a leaderboard entry for each benchmark that you have scored in full.

    It asks for the details that neither an option nor the encoder gives.
    """
    from ambibench.leaderboard import submitting
    from ambibench.leaderboard.entries import is_clone
    from ambibench.scoring.kept import require_unchanged

    scored = submitting.find_results(results, method)
    eligible = submitting.eligible_results(scored, benchmark)
    require_unchanged(scored, method)
    name = scored.run.method if name is None else name
    folders = submitting.entry_folders_for(eligible, leaderboard, name, force=force)
    given["authors"] = ";".join(given["authors"]) or None
    details = submitting.known_details(scored) | {k: v for k, v in given.items() if v is not None}
    if not any(each.tracks for each in eligible):
        details.setdefault("track", None)
    details = _completed(details) | {"method": name}
    details["authors"] = [part.strip() for part in details["authors"].split(";") if part.strip()]
    if details["code_url"].strip().lower() == "none":
        details["code_url"] = None
    for each, folder in folders.items():
        submitting.write_entry(eligible[each], each, folder, details)
        click.echo(folder)
    steps = [
        f"Copy {folder.absolute()} to {'leaderboard' / folder.relative_to(leaderboard)} there."
        for folder in folders.values()
        if not is_clone(leaderboard)
    ]
    steps.append("Run `python tools/make_tables.py` there, commit, and open a pull request.")
    heading = "`ambibench leaderboard` shows it. To publish it from your clone of the repository:"
    note(listing(heading, steps))


def _completed(details: dict[str, Any]) -> dict[str, Any]:
    """The ``details`` of an entry, once the user has been asked for those that are missing."""
    lacking = {key: question for key, question in _QUESTIONS.items() if key not in details}
    try:
        answers = {key: _answer(text, kind) for key, (_, text, kind) in lacking.items()}
    except click.Abort:
        flags = ", ".join(flag for flag, _, _ in lacking.values())
        click.echo(err=True)
        raise AmbibenchError(f"The entry needs more details. Give {flags}.") from None
    return details | answers


def _answer(question: str, kind: Any) -> Any:
    if kind is bool:
        return click.confirm(question, default=None, err=True)
    return click.prompt(question, type=kind, err=True)


@click.command()
@click.option(
    "--leaderboard",
    "folder",
    type=options.FOLDER,
    help="The folder that `submit` wrote.  [default: the shipped entries and ./leaderboard]",
)
@options.folder("--out", "ambibench-leaderboard", "Where the page and the Markdown go.")
@click.option(
    "--rescore", metavar="ENTRY", help="First score a sample of this entry's scenes again."
)
@click.option(
    "--method", metavar="NAME", help="The encoder for --rescore.  [default: the entry's name]"
)
@click.option("--sample", type=options.COUNT, default=10, help="Scenes to re-score.")
@click.option("--seed", default=0, help="Chooses the scenes to re-score.")
@options.folder("--data", "ambibench-data", "Scenes for --rescore, and v3's for the player.")
def leaderboard(
    folder: Path | None,
    out: Path,
    rescore: str | None,
    method: str | None,
    sample: int,
    seed: int,
    data: Path,
) -> None:
    """Validate every entry, and build the leaderboard."""
    from ambibench.leaderboard import auditing
    from ambibench.leaderboard.board import read_boards
    from ambibench.leaderboard.publishing import overview, write_leaderboard

    boards = read_boards(folder)
    if rescore is not None:
        count = auditing.rescore(boards, rescore, method, data, sample, seed)
        click.echo(f"{rescore}: The entry holds on {counted(count, 'scene')}, scored again.\n")
    write_leaderboard(boards, out, data)
    click.echo(overview(boards))
    count = sum(len(board.entries) for board in boards)
    note(f"All {count} entries are valid. The page is {out / 'index.html'}.")


@click.command()
@click.argument("entry")
@options.one_benchmark("Audit the entry on this one.  [default: the newest that it is on]")
@click.option(
    "--method",
    metavar="NAME",
    help="The entry's code, as for `score`.  [default: the entry's name]",
)
@click.option(
    "--seed", type=click.IntRange(min=0), metavar="N", help="Chooses the scenes.  [default: random]"
)
@click.option(
    "--scenes",
    type=click.IntRange(1, 1_000_000),
    default=DEFAULT_SCENES,
    metavar="N",
    help="Of all splits together.",
)
@click.option(
    "--leaderboard",
    type=options.FOLDER,
    help="The folder that `submit` wrote.  [default: ./leaderboard and the shipped entries]",
)
@options.each_corpus
@options.cluster
@options.device
def audit(
    entry: str,
    benchmark: Benchmark | None,
    method: str | None,
    seed: int | None,
    scenes: int,
    leaderboard: Path | None,
    corpora: Path | None,
    librispeech: Path | None,
    esc50: Path | None,
    workers: int | None,
    scheduler: str | None,
    device: str | None,
) -> None:
    """Test whether an entry's gain over ls holds on newly drawn scenes.

    ENTRY is the entry's name or its folder. The command exits with status 1 if the fresh scenes
    contradict the entry. It writes audit.json into the entry's folder, or into ambibench-audits
    if the entry is a shipped one or already has an audit with more scenes.
    """
    from ambibench.corpora.finding import Corpora
    from ambibench.leaderboard import auditing
    from ambibench.support.cluster import Resources

    submission = auditing.find_entry(entry, benchmark, leaderboard)
    name = submission.entry.method
    method = auditing.code_of(name, method)
    seed = secrets.randbelow(2**32) if seed is None else seed
    note(f"Auditing {name} on benchmark {submission.entry.benchmark}, with the seed {seed}.")
    result = auditing.audit(
        submission,
        method,
        seed=seed,
        scenes=scenes,
        corpora=Corpora(corpora, librispeech, esc50),
        resources=Resources.for_encoding(workers, scheduler, device),
        device=device,
    )
    if result.checks:
        click.echo(result.as_text())
    auditing.keep_record(
        result, submission, is_named=bool(leaderboard) or len(Path(entry).parts) > 1
    )
    if not result.passed:
        cause = result.error or "Its gain on fresh scenes is too poor to be chance."
        raise AmbibenchError(f"The entry {name!r} failed its audit. {cause}")
    click.echo(f"{name} passed: {result.scenes:,} fresh scenes do not contradict its scores.")
    if scenes < DEFAULT_SCENES:
        note(f"With fewer than {DEFAULT_SCENES} scenes, a claim that is 1 dB too good may pass.")
