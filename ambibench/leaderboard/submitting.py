"""Turning a method's results into leaderboard entries."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ambibench.leaderboard.entries import (
    ENTRIES,
    REFERENCES,
    Entry,
    admitted_splits,
    benchmark_folder,
    entry_folders,
    is_clone,
    is_name_taken,
    means_of,
    score_problems,
    shipped_leaderboard,
    stated_name,
)
from ambibench.scoring.names import results_folders, scored_name
from ambibench.scoring.results import (
    CURVES_FILE,
    Results,
    joined_curves,
    read_method,
    read_runs,
    write_curves,
    write_scores,
)
from ambibench.support.console import in_words, note
from ambibench.support.errors import AmbibenchError, listing, suggestion
from ambibench.support.files import folder_name, write_whole
from ambibench.support.overwriting import refuse_foreign
from ambibench.support.records import validated
from ambibench.versions.benchmark import Benchmark
from ambibench.versions.catalogue import BENCHMARKS, DEFAULT_BENCHMARK


def find_results(results: Path, method: str) -> Results:
    """A method's results, by their name or by what ``score --method`` was given."""
    runs = read_runs(results)
    name = scored_name(method, runs)
    others = [run.method for run in runs if run.method != name]
    scored = read_method(results_folders(results, [name])[0]) if len(others) < len(runs) else None
    if scored is None:
        hint = suggestion(method, others) if others else "Run `ambibench score` first."
        raise AmbibenchError(f"{results} has no scores of {method!r}. {hint}")
    return scored


def eligible_results(scored: Results, only: Benchmark | None) -> dict[Benchmark, Results]:
    """For each benchmark that the results are whole for, the part of them that enters it."""
    if test_data := scored.run.traits.trained_on_test_data:
        raise AmbibenchError(
            f"{scored.run.method} cannot be submitted, because it was trained on test data: "
            f"{test_data}. Train it again without that data."
        )
    if scored.run.wrong_convention:
        raise AmbibenchError(
            f"{scored.run.method} cannot be submitted, because its output is not in ACN/SN3D. "
            f"{scored.run.wrong_convention} Mend that, test it with `ambibench check`, and score "
            "it again."
        )
    begun = [
        benchmark
        for benchmark in BENCHMARKS.values()
        if any(s in benchmark.test_splits and scored.run.is_official(s) for s in scored.splits)
    ]
    candidates = [only] if only else begun or [DEFAULT_BENCHMARK]
    parts = {benchmark: _part_for(benchmark, scored) for benchmark in candidates}
    admitted = {split for part in parts.values() for split in part.splits}
    for split in scored.splits:
        is_unwanted = only and split not in admitted_splits(only)
        if split not in admitted and not is_unwanted:
            note(f"Leaving out {split}: it is partial, custom or not a leaderboard split.")
    refusals = {b: text for b, part in parts.items() if (text := _refusal(b, part))}
    if len(refusals) == len(parts):
        raise AmbibenchError("\n".join(refusals.values()))
    for refusal in refusals.values():
        note(refusal)
    return {benchmark: part for benchmark, part in parts.items() if benchmark not in refusals}


def _part_for(benchmark: Benchmark, scored: Results) -> Results:
    """The splits that an entry needs, and those that it may have if they are whole and official."""
    kept = [
        split
        for split in scored.splits
        if split in benchmark.rankings[0].splits
        or (
            split in admitted_splits(benchmark)
            and scored.run.is_official(split)
            and not scored.is_partial(split)
        )
    ]
    return scored.only(kept)


def _refusal(benchmark: Benchmark, part: Results) -> str:
    if not (problems := list(score_problems(part.scores, _manifests(part), benchmark))):
        return ""
    return (
        listing(f"{part.run.method} cannot be submitted to benchmark {benchmark.name}:", problems)
        + f"\nRun `ambibench generate --benchmark {benchmark.name}`, and `ambibench score` on all "
        f"of {in_words(benchmark.rankings[0].splits)}."
    )


def _manifests(results: Results) -> dict[str, str]:
    return {split: results.run.splits[split].manifest_sha256 for split in results.splits}


def entry_folders_for(
    eligible: Mapping[Benchmark, Results], leaderboard: Path, name: str, *, force: bool
) -> dict[Benchmark, Path]:
    """Where each entry goes. It replaces another only by ``force``, and never a user's files."""
    folders = {}
    for benchmark, results in eligible.items():
        _require_distinct_name(leaderboard, benchmark, name, results)
        kind = REFERENCES if results.run.is_reference else ENTRIES
        folder = benchmark_folder(leaderboard, benchmark) / kind / folder_name(name)
        if not (folder / "entry.json").exists():
            refuse_foreign([folder / "scenes.csv", folder / CURVES_FILE], "submit")
        elif not force:
            remedy = "--name or one --benchmark" if len(eligible) > 1 else "--name"
            raise AmbibenchError(
                f"{folder} holds an entry. Choose another {remedy}, or give --force."
            )
        folders[benchmark] = folder
    return folders


def _require_distinct_name(
    leaderboard: Path, benchmark: Benchmark, name: str, results: Results
) -> None:
    """Refuse a name that readers would take for that of another entry.

    That is a shipped entry's name with other scores, or a name that differs from another only in
    case. The folders of two such names are also one on Windows and macOS.
    """
    names = []
    for home in (shipped_leaderboard(), leaderboard):
        for folder in entry_folders(home, benchmark):
            with suppress(AmbibenchError):  # A broken entry must not stand in the way of another.
                names.append(stated_name(folder))
    if taken := [other for other in names if other != name and other.casefold() == name.casefold()]:
        raise AmbibenchError(
            f"The name {name!r} differs only in case from that of the entry {taken[0]!r}. Choose "
            "another with --name."
        )
    if not is_clone(leaderboard) and is_name_taken(name, results.scores, benchmark):
        raise AmbibenchError(
            f"{name!r} is the name of a shipped entry, whose scores are not these. Choose another "
            "with --name."
        )


def known_details(results: Results) -> dict[str, Any]:
    """The details of an entry that the encoder declared."""
    traits = results.run.traits
    details = traits.model_dump(include={"causal", "parameters", "training_data"})
    if traits.uses_geometry is not None:
        details["track"] = "geometry" if traits.uses_geometry else "atf"
    return {key: value for key, value in details.items() if value is not None}


def write_entry(
    results: Results, benchmark: Benchmark, folder: Path, details: dict[str, Any]
) -> None:
    """Write one entry from the entrant's ``details`` and from what was measured."""
    if results.run.traits.uses_geometry and details["track"] != "geometry":
        raise AmbibenchError("This method says that it uses the geometry. Give --track geometry.")
    time = results.relative_time(benchmark.rankings[0].splits)
    form = results.run.splits[benchmark.rankings[0].splits[0]].format
    measured = {
        "benchmark": benchmark.name,
        "order": form.order_asked(results.run.traits.max_order) if form.any_order else None,
        "relative_time": time and float(f"{time:.3g}"),
        "package_version": results.run.generator.removeprefix("ambibench "),
        "manifests": _manifests(results),
        "means": means_of(results.scores),
    }
    if results.run.latency is not None:
        if details.get("latency", results.run.latency) != results.run.latency:
            note(f"Keeping the latency that `score` measured, {results.run.latency:g} s.")
        measured["latency"] = results.run.latency
    entry = validated(details | measured, Entry, "These details")
    write_scores(folder / "scenes.csv", results.scores)
    curves = results.curves
    write_curves(folder, joined_curves(curves[curves["split"] == s] for s in results.splits))
    write_whole(folder / "entry.json", entry.model_dump_json(indent=2) + "\n")
