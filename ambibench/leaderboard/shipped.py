"""Comparing with the entries that ship with ambibench, without scoring them again."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from ambibench.encoders.registry import YARDSTICKS
from ambibench.leaderboard.entries import (
    Submission,
    entry_folders,
    holds_scores,
    shipped_entries,
    shipped_leaderboard,
    stated_name,
)
from ambibench.metrics.columns import COLUMNS, METRICS, method_order
from ambibench.reports.summary import FACTS, LS, SHIPPED, Summary, summaries
from ambibench.reports.tables import paper_splits
from ambibench.scoring.groups import grouped, members_of
from ambibench.scoring.names import scored_name
from ambibench.scoring.results import Results, Run
from ambibench.support.console import note
from ambibench.support.errors import AmbibenchError, suggestion
from ambibench.versions.catalogue import BENCHMARKS, find_benchmark

# These entries give the paper's rows a counterpart on our scenes.
_BESIDE_THE_PAPER = (LS, "si", "sd")


def shipped_scores(
    methods: Sequence[str] | str = (),
    *,
    benchmark: str | None = None,
    splits: Sequence[str] | str = (),
) -> pd.DataFrame:
    """The per-scene scores of the leaderboard's entries and of the oracle. Nothing is scored.

    Args:
        methods: their names on the leaderboard; by default all.
        benchmark: ``v1``, ``v2`` or ``v3``; by default all.
        splits: by default all that each entry has.

    Returns:
        A row for each method and scene: ``benchmark``, ``method`` and the columns that `score`
        gives. Join the two on ``scene`` for a paired comparison.

    >>> scores = shipped_scores("sd", splits="seen")
    >>> len(scores), scores["scene"][0]
    (252, 'seen-0000')
    """
    benchmarks = [find_benchmark(benchmark)] if benchmark else list(BENCHMARKS.values())
    names = [methods] if isinstance(methods, str) else list(methods)
    submissions = [each for one in benchmarks for each in shipped_entries(one, names)]
    if set(names) - {each.entry.method for each in submissions}:
        # The error below suggests one of all the names.
        submissions = [each for one in benchmarks for each in shipped_entries(one)]
    submissions.sort(key=lambda submission: method_order(submission.entry.method))
    scores = pd.concat(
        each.of(split).assign(benchmark=each.entry.benchmark, method=each.entry.method)
        for each in submissions
        for split in each.splits
    )
    for column, wanted in (("method", methods), ("split", splits)):
        asked, known = [wanted] if isinstance(wanted, str) else wanted, scores[column].unique()
        for name in asked:
            if name not in known:
                hint = suggestion(str(name), known)
                raise AmbibenchError(f"No shipped scores have the {column} {name!r}. {hint}")
        scores = scores[scores[column].isin(list(asked) or known)]
    return scores[["benchmark", "method", *COLUMNS]].reset_index(drop=True)


def resolve_name(text: str, runs: Sequence[Run], coming: Collection[str] = ()) -> str:
    """Return the name of the results or shipped entry that ``--baseline`` or ``--only`` means.

    ``text`` is such a name, or what ``score --method`` was given. ``coming`` are the names of
    methods that are about to be scored.
    """
    shipped = _shipped_names()
    known = [*(run.method for run in runs), *coming, *shipped]
    if text in known or text.removesuffix(SHIPPED) in shipped:
        return text
    if (name := scored_name(text, runs)) in known:
        return name
    raise AmbibenchError(
        f"Neither the results nor the shipped entries have a method {text!r}. "
        f"{suggestion(text, dict.fromkeys(known))}"
    )


def _shipped_names() -> list[str]:
    folders = (
        f for each in BENCHMARKS.values() for f in entry_folders(shipped_leaderboard(), each)
    )
    return sorted(set(map(stated_name, folders)), key=method_order)


def choose_lineup(
    scored: Sequence[Results],
    *,
    shipped: bool = False,
    baseline: str | None = None,
    only: Sequence[str] = (),
    group: Sequence[str] = (),
    metric: Sequence[str] = (),
) -> list[Summary]:
    """Return a report's summaries. A name means a group, results, or else a shipped entry.

    Args:
        scored: all methods of the results folder.
        shipped: whether to add every shipped entry.
        baseline: the method that gains are measured over; by default each benchmark's own.
        only: the methods to show, in their order; by default all, with the best first.
        group: NAME=PATTERN for each group of training runs, or for a method to rename.
        metric: the columns of the main table; by default the benchmark's.
    """
    runs = [results.run for results in scored]
    names = [run.method for run in runs]
    groups = members_of(group, names, _shipped_names()) if group else {}
    chosen = list(dict.fromkeys(_row_name(text, runs, groups) for text in only))
    baseline = None if baseline is None else _row_name(baseline, runs, groups)
    renamed = {methods[0]: name for name, methods in groups.items() if len(methods) == 1}
    scored = _with_groups(scored, groups)
    local = [results.run.method for results in scored]
    shown = [results for results in scored if results.run.method in chosen or not chosen]
    covered = summaries(shown or scored)
    borrowed = [name.removesuffix(SHIPPED) for name in chosen if name not in local]
    for name in filter(None, (*chosen, baseline)):
        plain = name.removesuffix(SHIPPED)
        if name not in local:
            _borrowed(plain, covered)
    if shipped and not any(summary.benchmark for summary in covered):
        note("No shipped entry was scored on these scenes, so none is shown.")

    lineup = []
    rows = [name if name in local else name.removesuffix(SHIPPED) + SHIPPED for name in chosen]
    for summary in covered:
        methods = list(summary.methods.values()) if shown else []
        if borrowed or (shipped and not chosen):
            methods += shipped_beside(summary, borrowed)
        default = summary.rules.baseline
        if not (summary.benchmark or default in names):
            default = LS
        asked = baseline or renamed.get(default)
        base = asked or summary.rules.baseline
        stand_ins = _stand_ins(summary, [base], scored)
        summarise = partial(Summary, summary.benchmark, baseline=asked, rows=rows, columns=metric)
        if chosen or shipped:
            controls = [each for each in scored if each.run.method in (base, asked or LS)]
            controls = [each for each in controls if set(each.splits) & set(summary.splits)]
            lineup.append(summarise(methods, controls=[*controls, *stand_ins]))
            continue
        stand_ins += _stand_ins(summary, [*YARDSTICKS] * summary.takes_any_order, scored)
        counterparts = [
            name
            for name in _BESIDE_THE_PAPER
            if name not in (base, *renamed) and paper_splits(summary)
        ]
        lineup.append(
            summarise(
                [*methods, *stand_ins],
                unasked=[each.run.method for each in stand_ins],
                beside_paper=_stand_ins(summary, counterparts, scored),
            )
        )
    lineup = [summary for summary in lineup if summary.methods]
    _require_columns(metric, lineup)
    return lineup


def _row_name(text: str, runs: Sequence[Run], groups: Mapping[str, Sequence[str]]) -> str:
    """As `resolve_name`, among groups too. A renamed method also answers to its former name."""
    name = resolve_name(text, runs, groups)
    for group, methods in groups.items():
        if name in methods and name not in groups:
            if len(methods) > 1:
                raise AmbibenchError(f"{name!r} is one run of the group {group!r}. Name the group.")
            return group
    return name


def _with_groups(scored: Sequence[Results], groups: Mapping[str, Sequence[str]]) -> list[Results]:
    """The results, with each group in place of its runs."""
    by_name = {results.run.method: results for results in scored}
    members = {method for methods in groups.values() for method in methods}
    rows = [results for name, results in by_name.items() if name not in members]
    for name, methods in groups.items():
        if methods[0] in by_name:
            rows.append(grouped(name, [by_name[method] for method in methods]))
        else:
            rows += [entry.renamed(name) for entry in _borrowed(methods[0], summaries(scored))]
    return rows


def _borrowed(name: str, covered: Sequence[Summary]) -> list[Submission]:
    """A shipped entry on the scenes of each summary. It must have some of them."""
    if entries := [entry for summary in covered for entry in shipped_beside(summary, [name])]:
        return entries
    raise AmbibenchError(
        f"The shipped entry {name!r} was not scored on any of these scenes. Score that method "
        "into the same results first."
    )


def _require_columns(columns: Sequence[str], lineup: Sequence[Summary]) -> None:
    """Refuse a column that no table can have, and a first metric that some method lacks."""
    known = [key for key in METRICS if any(key in summary.metrics for summary in lineup)]
    for key in columns:
        if key not in (*known, *FACTS):
            raise AmbibenchError(
                f"These results have no metric {key!r}. Choose from: {', '.join([*known, *FACTS])}."
            )
    for summary in lineup if columns else ():
        for name, results in summary.methods.items():
            if results.scores[summary.metric].isna().any():
                raise AmbibenchError(
                    f"{name} lacks scores in {summary.metric}, so that metric cannot rank. Name "
                    "another one first, or leave that method out with --only."
                )


def shipped_beside(summary: Summary, names: Sequence[str] = ()) -> list[Submission]:
    """The shipped entries, on just the scenes that the summary's methods were scored on.

    If no ``names`` are given, it returns all but those whose scores the summary already has.
    """
    if summary.benchmark is None:
        return []
    keys, companions = ["split", "scene"], []
    scenes = pd.concat(each.scores[keys] for each in summary.methods.values()).drop_duplicates()
    for entry in shipped_entries(summary.benchmark, names):
        name, scores = entry.run.method, entry.scores.merge(scenes, on=keys)
        namesake = summary.methods.get(name)
        is_known = not names and namesake and holds_scores(namesake.scores, scores)
        if len(scores) and not is_known and name + SHIPPED not in summary.methods:
            companions.append(replace(entry, scores=scores).renamed(name + SHIPPED))
    return companions


def _stand_ins(summary: Summary, names: Sequence[str], scored: Sequence[Results]) -> list[Results]:
    """Return the shipped entries of these names that have a split which the results lack."""
    sound = [each for each in scored if not each.run.wrong_convention]
    stand_ins: list[Results] = []
    for name in names:
        own = {split for each in sound if each.run.method == name for split in each.splits}
        if lacking := set(summary.splits) - own:
            entries = shipped_beside(summary, [name.removesuffix(SHIPPED)])
            stand_ins += [entry for entry in entries if lacking & set(entry.splits)]
    return stand_ins
