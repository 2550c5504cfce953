"""The names and folders of results. No two methods share either, also where case is ignored.

A method is known by its *origin*: where its code and its weights come from. If another method has
its name already, it gets a longer one, with the part of its origin in which the two differ.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ambibench.encoders.registry import (
    LONGEST_NAME,
    REFERENCES,
    method_name,
    method_origin,
    registered,
)
from ambibench.scoring.contestants import Contestant
from ambibench.scoring.results import Run, method_folders, read_run
from ambibench.support.console import note
from ambibench.support.errors import AmbibenchError
from ambibench.support.files import folder_name

_REPORT_FILES = {"figures", "report.html", "intervals.csv", "breakdowns.csv"} | {
    f"{name}.{end}" for name in ("tables", "main-table") for end in ("csv", "md", "tex")
}


def with_own_names(contestants: Sequence[Contestant], runs: Sequence[Run]) -> list[Contestant]:
    """The contestants, once each, under names that no other method has among them or ``runs``."""
    unique = list({(each.name, *each.origin): each for each in contestants}.values())
    named: list[Contestant] = []
    for contestant in unique:
        rivals = [other for other in (*unique, *named) if other is not contestant]
        named.append(replace(contestant, name=_own_name(contestant, rivals, runs)))
    return named


def with_given_name(contestant: Contestant, name: str) -> Contestant:
    """The contestant under a user's ``name``, which must not make it pass for a shipped method."""
    if name in _shipped_names() and contestant.origin != [name]:
        raise AmbibenchError(
            f"{name!r} is the name of an installed method, and the tables would take this one for "
            "it. Choose another --name."
        )
    return replace(contestant, name=name)


def _own_name(contestant: Contestant, rivals: Sequence[Contestant], runs: Sequence[Run]) -> str:
    """The name of the method's earlier results, or else one that no rival and no run has."""
    for run in runs:
        has_moved = _is_gone(run) and run.identity.matches(contestant.identity)
        if _is_run_of(run, contestant.name, contestant.origin) or (
            has_moved and run.method == contestant.name
        ):
            return run.method
    is_shipped = contestant.origin == [contestant.name]
    taken = [] if is_shipped else [(rival.name, rival.origin) for rival in rivals]
    taken += [(run.method, run.origin or []) for run in runs]
    taken += [] if is_shipped else [(name, [name]) for name in _shipped_names()]
    holders = [
        (name, origin) for name, origin in taken if name.casefold() == contestant.name.casefold()
    ]
    if not holders:
        return contestant.name
    shared = {word for _, origin in holders for word in _words(origin)}
    for word in _words(contestant.origin):
        longer = f"{word}-{contestant.name}"
        if word in shared or f"-{word}-" in f"-{contestant.name}-" or len(longer) > LONGEST_NAME:
            continue
        if all(name.casefold() != longer.casefold() for name, _ in taken):
            note(f"The name {holders[0][0]!r} is another method's too, so this one is {longer!r}.")
            return longer
    if any(name == contestant.name for name, _ in holders):
        raise AmbibenchError(
            f"The name {contestant.name!r} is another method's. Score this one with --name."
        )
    return contestant.name


def results_folders(results: Path, names: Sequence[str]) -> list[Path]:
    """The folder of each name's scores. A new one never differs from another in case alone."""
    folders = {run.method: f for f in method_folders(results) if (run := read_run(f))}
    for name in names:
        if name not in folders:
            taken = _REPORT_FILES | {folder.name.casefold() for folder in folders.values()}
            stem = folder_name(name)
            if stem.casefold() in taken:
                stem += f"-{hashlib.sha256(name.encode()).hexdigest()[:6]}"
            folders[name] = results / stem
    return [folders[name] for name in names]


def scored_name(text: str, runs: Sequence[Run]) -> str:
    """The name among ``runs`` that ``text`` means, which is a name or what ``--method`` was given.

    If the method is not among them, it is the name that the method would usually get.
    """
    if any(run.method == text for run in runs):
        return text
    name, origin = method_name(text), method_origin(text)
    for run in runs:
        if _is_run_of(run, name, origin):
            return run.method
    for run in runs:
        if run.method == name and not _is_gone(run):
            raise AmbibenchError(
                f"{text} has not been scored into these results. Their method {name!r} is "
                f"{' with '.join(run.origin or [])}."
            )
    return name


def _is_run_of(run: Run, name: str, origin: list[str]) -> bool:
    """Whether the results came from that origin, under that name or a longer form of it."""
    if run.origin is None:
        return run.method == name and (name not in _shipped_names() or origin == [name])
    return run.origin == origin and (run.method == name or run.method.endswith(f"-{name}"))


def _is_gone(run: Run) -> bool:
    """Whether a file that was scored has since been moved or deleted."""
    return any(path.is_absolute() and not path.exists() for path in map(Path, run.origin or []))


def _shipped_names() -> list[str]:
    return [*registered(), *REFERENCES]


def _words(origin: Sequence[str]) -> list[str]:
    """The names of an origin's files and folders, the weights' first and from the inside out.

    >>> _words(["/code/net.py", "/exp/full/best.safetensors"])
    ['best', 'full', 'exp', 'net', 'code']
    """
    paths = [Path(place.removesuffix(".py").removesuffix(".safetensors")) for place in origin]
    return [part.name for path in reversed(paths) for part in (path, *path.parents) if part.name]
