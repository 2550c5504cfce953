"""Leaderboard entries: their record, and the checks that make them trustworthy."""

import json
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import (
    AfterValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationInfo,
    field_validator,
)

from ambibench.acoustics.bands import scored_bins
from ambibench.acoustics.conventions import bin_frequencies
from ambibench.encoders.identity import Identity
from ambibench.encoders.registry import ORACLE, YARDSTICKS
from ambibench.encoders.traits import Traits
from ambibench.metrics.columns import METRICS, SCENE_COLUMNS, method_order, scene_facts
from ambibench.scenes.rows import Sha256
from ambibench.scoring.results import (
    CURVES_FILE,
    Results,
    Run,
    ScoredSplit,
    read_curves,
    read_scores,
)
from ambibench.scoring.statistics import cell_mean
from ambibench.support.errors import AmbibenchError, listing
from ambibench.support.files import folder_name, packaged, read_text
from ambibench.support.records import Record, one_of, read_json
from ambibench.versions.benchmark import Benchmark
from ambibench.versions.catalogue import BENCHMARKS, SPLITS, frozen_sha256, manifest_path
from ambibench.versions.v1 import V1

FORMAT_VERSION = 1
ENTRIES = "entries"
REFERENCES = "reference"
"""The folder of what is shown with the entries but never ranked: the oracle and yardsticks."""

_LONGEST_TAGLINE = 40
# The largest shipped CSV file has 0.3 MB, 3,260 lines and 16 columns.
_MOST_CSV_BYTES = 5_000_000
_MOST_CSV_LINES = 20_000
_MOST_CSV_COLUMNS = 100


def _plain(text: str) -> str:
    # Persian and Indic names, and emoji, need the two joiners.
    if not " ".join(re.split(r"[\s\u200c\u200d]", text)).isprintable():
        raise ValueError("Leave out control characters")
    return text


Text = Annotated[str, Field(pattern=r"\S", max_length=500), AfterValidator(_plain)]
MetricName = Annotated[str, one_of(METRICS.keys)]


class Entry(Record):
    """An ambibench leaderboard entry. Its per-scene scores are in scenes.csv beside it."""

    format_version: Literal[1] = 1
    # An entry that names no benchmark was written when there was only the first.
    benchmark: Annotated[str, one_of(BENCHMARKS.keys)] = V1.name
    method: Annotated[Text, Field(max_length=100)]
    authors: Annotated[list[Text], Field(min_length=1, max_length=100)]
    code_url: Annotated[str, Field(pattern=r"^https?://\S+$", max_length=500)] | None = Field(
        description="Where the code is; null if it is not public, or if it ships with ambibench."
    )
    track: Literal["atf", "geometry"] | None = Field(
        default=None,
        validate_default=True,
        description="'geometry' if the method reads the array's positions or baffle. It may be "
        "null in a benchmark that has one track.",
    )
    order: PositiveInt | None = Field(
        default=None,
        validate_default=True,
        description="The Ambisonic order of its output, in a benchmark that leaves the order to "
        "the encoder; null in any other.",
    )
    causal: bool
    latency: NonNegativeFloat | None = Field(
        default=None, description="How far it looks ahead, in seconds; null if that is not known."
    )
    relative_time: PositiveFloat | None = Field(
        default=None,
        description="Its CPU time over that of ls, on the same scenes of the main ranking; null if "
        "it was not timed.",
    )
    parameters: NonNegativeInt
    training_data: Text
    shaped_by_test_scores: bool = Field(
        default=False, description="Whether a score on a test split prompted a change to it."
    )
    notes: Annotated[str, Field(max_length=2000), AfterValidator(_plain)] = ""
    package_version: Text = Field(description="The version of ambibench that did the scoring.")
    manifests: dict[str, Sha256] = Field(description="The SHA-256 of each split's manifest.")
    means: dict[str, dict[MetricName, float]] = Field(description="By split, then by metric.")

    @field_validator("track")
    @classmethod
    def _tracks_need_one(cls, track: str | None, info: ValidationInfo) -> str | None:
        benchmark = BENCHMARKS.get(info.data.get("benchmark", ""))
        if track is None and benchmark and benchmark.tracks:
            raise ValueError(f"Benchmark {benchmark.name} needs 'atf' or 'geometry'")
        return track

    @field_validator("order")
    @classmethod
    def _order_is_possible(cls, order: int | None, info: ValidationInfo) -> int | None:
        if benchmark := BENCHMARKS.get(info.data.get("benchmark", "")):
            form = SPLITS[benchmark.rankings[0].splits[0]].format
            if form.any_order and not (order and order <= form.order):
                raise ValueError(f"Benchmark {benchmark.name} needs one from 1 to {form.order}")
            if order and not form.any_order:
                raise ValueError(f"Leave it out: benchmark {benchmark.name} sets the order itself")
        return order

    @property
    def tagline(self) -> str:
        """The first sentence of the notes, if it is short enough to go wherever the name goes."""
        sentence = re.split(r"\.(?:\s|$)", self.notes.strip())[0]
        return sentence if len(sentence) <= _LONGEST_TAGLINE else ""


@dataclass(frozen=True)
class Submission(Results):
    """A method's results on one benchmark, with what its authors say of it."""

    entry: Entry

    @classmethod
    def from_entry(cls, folder: Path, entry: Entry, scores: pd.DataFrame) -> Self:
        """Join an entry's record and its scores, which must be those of the benchmark's splits."""
        is_reference = folder.parent.name == REFERENCES
        splits = {
            split: ScoredSplit(
                manifest_sha256=sha256,
                manifest_scenes=SPLITS[split].scenes,
                format=SPLITS[split].format,
            )
            for split, sha256 in entry.manifests.items()
        }
        reference = next((k for k, order in YARDSTICKS.items() if order == entry.order), ORACLE)
        parameters = None if is_reference else entry.parameters
        run = Run(
            id="0",
            method=entry.method,
            generator=f"ambibench {entry.package_version}",
            identity=Identity(fingerprint=reference if is_reference else None),
            traits=Traits(parameters=parameters, max_order=entry.order or 1),
            latency=entry.latency,
            splits=splits,
        )
        # Twin splits pair their rows by place, so the file's order must not matter.
        return cls(folder, run, scores.sort_values("scene", ignore_index=True), entry)

    def renamed(self, name: str) -> Self:
        """The same, for tables to show under another name."""
        return replace(self, run=self.run.model_copy(update={"method": name}))

    def relative_time(self, splits: Iterable[str]) -> float | None:
        """An entry has one time, which was taken on the splits of its main ranking."""
        is_timed = set(splits) <= set(BENCHMARKS[self.entry.benchmark].rankings[0].splits)
        return self.entry.relative_time if is_timed else None

    @cached_property
    def curves(self) -> pd.DataFrame:
        """An entry's curves are means over whole splits, so a part of a split has none."""
        curves = read_curves(self.folder)
        return curves[curves["split"].isin([s for s in self.splits if not self.is_partial(s)])]


def shipped_leaderboard() -> Path:
    """Return the installation's folder of entries."""
    return packaged("entries")


def is_clone(leaderboard: Path) -> bool:
    """Whether a user's folder of entries is the installation's own, as it is in the repository."""
    return leaderboard.resolve() == shipped_leaderboard().resolve()


def benchmark_folder(leaderboard: Path, benchmark: Benchmark) -> Path:
    """Return the folder of a benchmark's entries and references. v1's is the leaderboard's own."""
    return leaderboard if benchmark == V1 else leaderboard / benchmark.name


def admitted_splits(benchmark: Benchmark) -> tuple[str, ...]:
    """The splits that an entry may have. It must have those of the main ranking."""
    return benchmark.names("test", "extra")


def shipped_entries(benchmark: Benchmark, names: Collection[str] = ()) -> list[Submission]:
    """Return the shipped entries and references of these names, in any case, or else all.

    They were checked when they were published, so they are not checked again.
    """
    wanted, submissions = {folder_name(name).casefold() for name in names}, []
    for folder in entry_folders(shipped_leaderboard(), benchmark):
        if not names or folder.name.casefold() in wanted:
            entry = read_json(folder / "entry.json", Entry, FORMAT_VERSION)
            scores = read_scores(folder / "scenes.csv")
            submissions.append(Submission.from_entry(folder, entry, scores))
    return sorted(submissions, key=lambda submission: method_order(submission.entry.method))


def means_of(scores: pd.DataFrame) -> dict[str, dict[str, float]]:
    """The means that an entry states, by split and then by metric."""
    return {
        str(split): cell_mean(rows, list(METRICS)).dropna().round(6).to_dict()
        for split, rows in scores.groupby("split", sort=False)
    }


def holds_scores(scores: pd.DataFrame, shipped: pd.DataFrame) -> bool:
    """Whether ``scores`` holds every row of ``shipped``, but for rounding."""
    rows = shipped[["split", "scene"]].merge(scores, "left", on=["split", "scene"])
    # Either may lack a metric that was added after it was scored.
    metrics = [m for m in METRICS if shipped[m].notna().all() and scores[m].notna().all()]
    return bool(np.allclose(rows[metrics], shipped[metrics], rtol=1e-3, atol=1e-3))


def is_name_taken(name: str, scores: pd.DataFrame, benchmark: Benchmark) -> bool:
    """Whether a shipped entry has this name, but other scores on the splits that both have."""
    return any(
        not holds_scores(scores, namesake.scores[namesake.scores["split"].isin(scores["split"])])
        for namesake in shipped_entries(benchmark, [name])
    )


@cache
def _expected_scenes(split: str) -> set[tuple[Any, ...]]:
    lines = manifest_path(split).read_bytes().splitlines()
    return set(_scene_keys(pd.DataFrame(scene_facts(json.loads(line)) for line in lines)))


def _scene_keys(rows: pd.DataFrame) -> Iterator[tuple[Any, ...]]:
    """The leading columns of each row, the scene's id first. A blank RT60 equals another."""
    return zip(*(rows[column].fillna(-1).tolist() for column in SCENE_COLUMNS), strict=True)


def score_problems(
    scores: pd.DataFrame, manifests: dict[str, str], benchmark: Benchmark
) -> Iterator[str]:
    """Why these are not the whole scores of the benchmark's own scenes."""
    for split in dict.fromkeys([*benchmark.rankings[0].splits, *manifests, *scores["split"]]):
        rows = scores[scores["split"] == split]
        if split not in admitted_splits(benchmark):
            yield f"{split}: this split has no place on the leaderboard of {benchmark.name}"
        elif not len(rows):
            yield f"{split}: not scored, so the run is partial"
        elif manifests.get(split) != frozen_sha256(split):
            yield f"{split}: its manifest was changed; the hash is not that of {benchmark.name}"
        else:
            yield from (f"{split}: {problem}" for problem in _row_problems(rows, split, benchmark))


def _row_problems(rows: pd.DataFrame, split: str, benchmark: Benchmark) -> Iterator[str]:
    """How an entry's rows of one split differ from its manifest, or hold impossible scores."""
    expected = _expected_scenes(split)
    unmatched = [key[0] for key in _scene_keys(rows) if key not in expected]
    if (twice := rows["scene"].duplicated()).any():
        yield f"scene {rows['scene'][twice].iloc[0]} is there twice"
    elif len(rows) < len(expected):
        yield f"partial, with {len(rows)} of {len(expected)} scenes"
    elif unmatched:
        yield f"the row of {unmatched[0]} does not match the manifest"
    for ranking in benchmark.rankings:
        if split in ranking.splits and rows[ranking.metric].isna().any():
            yield f"it was scored without {ranking.metric}, by which it is ranked"
    for metric, record in METRICS.items():
        (low, high), values = record.range, rows[metric].to_numpy()
        if (is_outside := (values < low - 1e-6) | (values > high + 1e-6)).any():
            yield f"{metric} of {rows['scene'][is_outside].iloc[0]} is outside {low:g} to {high:g}"


def _curve_problems(curves: pd.DataFrame, splits: Collection[str]) -> Iterator[str]:
    """How an entry's curves differ from what its splits would give."""
    for split, rows in curves.groupby("split"):
        if split not in splits:
            yield f"{split}: it has curves, but no scenes"
            continue
        form = SPLITS[split].format.compared
        inside = bin_frequencies(form.sample_rate)[scored_bins(form.sample_rate, form.band).inside]
        expected = [(order, hertz) for order in range(form.order + 1) for hertz in inside]
        found = rows[["order", "frequency"]]
        if len(found) != len(expected) or not np.allclose(found, expected):
            yield f"{split}: {CURVES_FILE} needs one row for each order and scored frequency"
        elif not rows["coherence"].between(0, 1).all() or (rows["magnitude_error"] < 0).any():
            yield f"{split}: {CURVES_FILE} has an impossible coherence or magnitude error"


def _require_size_of_an_entry(path: Path) -> None:
    """Refuse a CSV file that is far larger than an entry's, before it is parsed."""
    lines = read_text(path, _MOST_CSV_BYTES, legacy=True).splitlines()
    columns = 1 + max((line.count(mark) for line in lines for mark in ",;\t"), default=0)
    sizes = (len(lines), _MOST_CSV_LINES, "lines"), (columns, _MOST_CSV_COLUMNS, "columns")
    for count, most, unit in sizes:
        if count > most:
            raise AmbibenchError(
                f"{path} has {count:,} {unit}, but an entry's file may have at most {most:,}. "
                "Write it again with `ambibench submit`."
            )


def read_entry(folder: Path, benchmark: Benchmark) -> Submission:
    """An entry of that benchmark, once its rows match the manifests and its means its rows."""
    entry = read_json(folder / "entry.json", Entry, FORMAT_VERSION)
    if entry.benchmark != benchmark.name:
        home = benchmark_folder(Path("leaderboard"), BENCHMARKS[entry.benchmark])
        raise AmbibenchError(
            f"{folder} is an entry of benchmark {entry.benchmark}, among those of "
            f"{benchmark.name}. Move it to {home / folder.parent.name}."
        )
    for path in (folder / "scenes.csv", folder / CURVES_FILE):
        if path.exists():
            _require_size_of_an_entry(path)
    scores, curves = read_scores(folder / "scenes.csv"), read_curves(folder)
    problems = list(score_problems(scores, entry.manifests, benchmark))
    problems = problems or list(_curve_problems(curves, entry.manifests))
    if folder.name != folder_name(entry.method):
        problems.append(f"the folder of {entry.method!r} must be named {folder_name(entry.method)}")
    if unscored := set(entry.means) - set(entry.manifests):
        problems.append(f"{min(unscored)}: it has means, but no scenes")
    for split, means in ({} if problems else means_of(scores)).items():
        if unfounded := set(entry.means.get(split, {})) - set(means):
            problems.append(f"{split}: {min(unfounded)} has a mean, but not a value for each scene")
        for metric, mean in means.items():
            stated = entry.means.get(split, {}).get(metric, np.nan)
            if not np.isclose(stated, mean, rtol=1e-6, atol=1e-5):
                problems.append(f"{split}: {metric} is given as {stated}; its scenes give {mean}")
    if problems:
        raise AmbibenchError(listing(f"{folder} is not a valid entry:", problems))
    return Submission.from_entry(folder, entry, scores)


def entry_folders(leaderboard: Path, benchmark: Benchmark) -> list[Path]:
    """Return the folder of each of a benchmark's entries and references."""
    home = benchmark_folder(leaderboard, benchmark)
    return [path for kind in (ENTRIES, REFERENCES) for path in sorted((home / kind).glob("[!.]*/"))]


def stated_name(folder: Path) -> str:
    """Return the name of the method whose entry is in ``folder``, without checking its scores."""
    return read_json(folder / "entry.json", Entry, FORMAT_VERSION).method


def read_entries(leaderboard: Path, benchmark: Benchmark) -> list[Submission]:
    """A benchmark's entries and references. All that are not valid are named at once."""
    submissions, problems = [], []
    for folder in entry_folders(leaderboard, benchmark):
        try:
            submissions.append(read_entry(folder, benchmark))
        except AmbibenchError as error:
            problems.append(str(error))
    if problems:
        raise AmbibenchError("\n".join(problems))
    return submissions
