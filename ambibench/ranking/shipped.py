"""The scores of the entries that ship with ambibench, to compare with without scoring them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ambibench.console import note
from ambibench.encoders.identity import Identity, Traits
from ambibench.encoders.registry import ORACLE
from ambibench.errors import AmbibenchError, suggestion
from ambibench.files import packaged
from ambibench.ranking.entries import Submission, read_entries
from ambibench.reporting.summary import SHIPPED
from ambibench.scoring.columns import COLUMNS, METRICS, method_order
from ambibench.scoring.results import Results, Run, ScoredSplit
from ambibench.suites.benchmark import Benchmark
from ambibench.suites.catalogue import BENCHMARKS, SPLITS, benchmark_of, find_benchmark, in_order


def shipped_scores(
    methods: Sequence[str] | str = (),
    *,
    benchmark: str | None = None,
    splits: Sequence[str] | str = (),
) -> pd.DataFrame:
    """The per-scene scores of the leaderboard's entries and of the oracle. Nothing is scored.

    Args:
        methods: their names on the leaderboard; by default all.
        benchmark: ``v1`` or ``v2``; by default both.
        splits: by default all that each entry has.

    Returns:
        A row for each method and scene: ``benchmark``, ``method`` and the columns that `score`
        gives. Join the two on ``scene`` for a paired comparison.

    >>> scores = shipped_scores("sd", splits="seen")
    >>> len(scores), scores["scene"][0]
    (252, 'seen-0000')
    """
    submissions = _read([find_benchmark(benchmark)] if benchmark else BENCHMARKS.values())
    submissions.sort(key=lambda submission: method_order(submission.entry.method))
    scores = pd.concat(
        each.on([split]).assign(benchmark=each.entry.benchmark, method=each.entry.method)
        for each in submissions
        for split in in_order(each.entry.manifests)
    )
    for column, wanted in (("method", methods), ("split", splits)):
        names, known = [wanted] if isinstance(wanted, str) else wanted, scores[column].unique()
        for name in names:
            if name not in known:
                hint = suggestion(str(name), known)
                raise AmbibenchError(f"No shipped scores have the {column} {name!r}. {hint}")
        scores = scores[scores[column].isin(list(names) or known)]
    return scores[["benchmark", "method", *COLUMNS]].reset_index(drop=True)


def shipped_beside(scored: Sequence[Results]) -> list[Results]:
    """The shipped entries on just the scenes that were scored, where the manifests' hashes agree.

    An entry is left out if the results already have its scores under its name.
    """
    named = {method.run.method: method for method in scored}
    manifests = {(s, m.run.splits[s].manifest_sha256) for m in scored for s in m.splits}
    keys = ["split", "scene"]
    scenes = pd.concat(method.scores[keys] for method in scored).drop_duplicates()
    benchmarks = [b for b in BENCHMARKS.values() if any(benchmark_of(s) == b for s, _ in manifests)]
    companions, has_match = [], False
    for results in as_results(_read(benchmarks)):
        splits = [s for s, m in results.run.splits.items() if (s, m.manifest_sha256) in manifests]
        scores = results.scores[results.scores["split"].isin(splits)].merge(scenes, on=keys)
        name, has_match = results.run.method, has_match or len(scores) > 0
        is_known = name in named and _has_scores(named[name].scores, scores)
        if len(scores) and not is_known and SHIPPED.format(name) not in named:
            run = results.run.model_copy(update={"method": SHIPPED.format(name)})
            companions.append(replace(results, run=run, scores=scores))
    if not has_match:
        note("No shipped entry was scored on these scenes, so none is shown.")
    return companions


def as_results(submissions: Iterable[Submission]) -> list[Results]:
    """Entries in the form that a report takes, with those of one name joined."""
    named: dict[str, list[Submission]] = {}
    for submission in submissions:
        named.setdefault(submission.entry.method, []).append(submission)
    return [_joined(name, named[name]) for name in sorted(named, key=method_order)]


def _joined(name: str, submissions: Sequence[Submission]) -> Results:
    first = submissions[0]
    splits = {
        split: ScoredSplit(
            manifest_sha256=sha256,
            manifest_scenes=SPLITS[split].scenes,
            format=SPLITS[split].format,
        )
        for submission in submissions
        for split, sha256 in submission.entry.manifests.items()
    }
    run = Run(
        id="0",
        method=name,
        generator=f"ambibench {first.entry.package_version}",
        identity=Identity(fingerprint=ORACLE if first.is_reference else None),
        traits=Traits(),
        splits=splits,
    )
    return Results(first.folder, run, pd.concat(submission.scores for submission in submissions))


def _read(benchmarks: Iterable[Benchmark]) -> list[Submission]:
    folder = packaged("leaderboard")
    return [each for benchmark in benchmarks for each in read_entries(folder, benchmark)]


def _has_scores(scores: pd.DataFrame, shipped: pd.DataFrame) -> bool:
    """Whether ``scores`` holds every row of ``shipped``, but for rounding."""
    rows = shipped[["split", "scene"]].merge(scores, "left", on=["split", "scene"])
    # A shipped entry lacks any metric that was added after it was scored.
    metrics = [metric for metric in METRICS if shipped[metric].notna().all()]
    return bool(np.allclose(rows[metrics], shipped[metrics], rtol=1e-3, atol=1e-3))
