"""Adding to a method's results so that a killed run loses nothing.

Each finished scene is appended to a journal. At the end of a run the journal moves into scenes.csv
and the files beside it. Doing that twice, after a killed run, does no harm.
"""

import base64
import json
import shutil
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from itertools import chain, count
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field, NonNegativeInt

from ambibench.acoustics.conventions import FloatArray
from ambibench.metrics.columns import COLUMNS
from ambibench.metrics.measures import CURVES, curve_table
from ambibench.scoring.results import (
    CURVES_FILE,
    SPECTRA_FILE,
    TIMES_FILE,
    Run,
    joined_curves,
    read_method,
    read_run,
    read_side_file,
    read_spectra,
    read_times,
    write_curves,
    write_scores,
)
from ambibench.support.console import note
from ambibench.support.files import write_error, write_whole
from ambibench.support.overwriting import refuse_foreign
from ambibench.support.records import Record
from ambibench.versions.catalogue import in_order

_JOURNAL = "journal.jsonl"
_CURVE_SUMS_FILE = "curve-sums.json"
_FINGERPRINTS_FILE = "fingerprints.json"
_FILES = (
    "scenes.csv",
    _JOURNAL,
    SPECTRA_FILE,
    TIMES_FILE,
    CURVES_FILE,
    _CURVE_SUMS_FILE,
    _FINGERPRINTS_FILE,
    "run.json",
)

Line = dict[str, Any]
"""A row of scenes.csv, its ``index`` in the manifest, and any of ``curves``, ``spectrum``,
``times`` and ``fingerprint``."""

Fingerprints = dict[
    str, dict[NonNegativeInt, Annotated[list[float], Field(min_length=6, max_length=6)]]
]
"""The fingerprint that each scene of a custom split had when it was scored, by split and row."""


class _CurveSums(Record):
    """The flattened curves of a split's first ``scenes``, added up."""

    scenes: NonNegativeInt = 0
    values: list[float] = [0.0]


def packed(curves: FloatArray) -> str:
    """Return one scene's curves as short text, for a line of the journal."""
    return base64.b64encode(curves.astype("<f4").tobytes()).decode()


def read_fingerprints(folder: Path) -> Fingerprints:
    """Those of all the scenes that a method's folder has scores of, also in its journal."""
    fingerprints = read_side_file(folder / _FINGERPRINTS_FILE, Fingerprints)
    for line in _read_lines(folder):
        if "fingerprint" in line:
            fingerprints.setdefault(line["split"], {})[line["index"]] = line["fingerprint"]
    return fingerprints


def _read_lines(folder: Path) -> Iterator[Line]:
    """The journal's whole lines. A killed run may have left an unfinished one."""
    if not (path := folder / _JOURNAL).exists():
        return
    with path.open("rb") as file:
        for text in file:
            try:
                yield json.loads(text)
            except ValueError:
                continue


class Journal:
    """A method's results folder during a run. Nothing changes before the first new score.

    Attributes:
        run: the new run's record, with what it takes over from an earlier run of the same method.
        kept: all that earlier runs have scored, by split and row.
    """

    def __init__(self, folder: Path, run: Run) -> None:
        self.folder, self.run, self._new_run, self._started = folder, run, run, False
        if (earlier := read_run(folder)) is None:
            refuse_foreign((folder / name for name in _FILES), "score")
        self._replaces = earlier is not None and not (
            earlier.identity.matches(run.identity) and earlier.seed == run.seed
        )
        self.kept: dict[str, dict[int, Line]] = defaultdict(dict)
        if earlier and not self._replaces:
            taken = earlier.model_dump(include={"id", "latency", "wrong_convention", "examined"})
            joined = {"splits": earlier.splits | run.splits, "data": earlier.data | run.data}
            # The order of predictions is known only from the splits that were scored.
            if earlier.traits.max_order > run.traits.max_order:
                taken["traits"] = earlier.traits
            self.run, self.kept = run.model_copy(update=taken | joined), self._all_lines()

    def start_afresh(self) -> None:
        """Keep none of the earlier scores. They are set aside when the first new one arrives."""
        self.run, self._replaces, self.kept = self._new_run, True, defaultdict(dict)

    def set_aside_splits(self, splits: Collection[str]) -> None:
        """Take out the scores of splits whose scenes have changed, and keep a copy of them."""
        place = self._shelve(shutil.copyfile)
        self._store(without=splits)
        note(
            f"The scenes of {', '.join(in_order(splits))} have changed since {self.run.method!r} "
            f"was scored on them. Its scores on them no longer count, and are kept in {place}."
        )

    def add(self, lines: Sequence[Line]) -> None:
        """Append finished scenes. They may come in any order."""
        if not lines:
            return
        try:
            if not self._started:
                self._start()
            with (self.folder / _JOURNAL).open("a") as file:
                # The leading break ends any line that a killed run left unfinished.
                file.write("".join(f"\n{json.dumps(line)}" for line in lines))
        except OSError as error:
            raise write_error(self.folder / _JOURNAL, error) from error

    def finish(self, wrong_convention: str | None) -> None:
        """Record the verdict, and empty the journal as far as that is possible.

        An earlier run's verdict stands for as long as its scores do.
        """
        verdict = self.run.wrong_convention or wrong_convention
        self.run = self.run.model_copy(update={"wrong_convention": verdict, "examined": True})
        self.run.write(self.folder)
        if (self.folder / _JOURNAL).exists():
            self._store()

    def _start(self) -> None:
        """Set aside any scores that this run replaces, and write the run's record."""
        self._started = True
        if self._replaces:
            place = self._shelve(Path.rename)
            note(
                f"Method {self.run.method!r} has changed since it was last scored (its code, "
                "settings, weights, files or seed), or its scenes have. Starting afresh; the "
                f"earlier scores are in {place}."
            )
        self.run.write(self.folder)

    def _shelve(self, transfer: Callable[[Path, Path], object]) -> Path:
        """Move or copy the method's files to a new folder under ``.replaced``, and return that."""
        shelf = self.folder.parent / ".replaced"
        places = (shelf / f"{self.folder.name}-{number}" for number in count(1))
        place = next(place for place in places if not place.exists())
        place.mkdir(parents=True)
        for path in filter(Path.exists, (self.folder / name for name in _FILES)):
            transfer(path, place / path.name)
        return place

    def _all_lines(self) -> dict[str, dict[int, Line]]:
        """The lines of the journal and of scenes.csv, by split and row, without their curves."""
        lines: dict[str, dict[int, Line]] = defaultdict(dict)
        for line in _read_lines(self.folder):
            lines[line["split"]][line["index"]] = line | {"curves": None}
        if results := read_method(self.folder):
            for split in results.splits:
                lines[split].update(enumerate(results.of(split).to_dict("records")))
        return lines

    def _store(self, without: Collection[str] = ()) -> None:
        """Move each split's unbroken run of scenes into the files, and drop the splits ``without``.

        The fingerprints and the journal go last, so the next run finishes the job of a killed one.
        """
        lines = self._all_lines()
        rows: dict[str, list[Line]] = {}
        for split in in_order(lines.keys() - without):
            first_gap = next(row for row in count() if row not in lines[split])
            rows[split] = [lines[split][row] for row in range(first_gap)]
        for key, name, series in (
            ("spectrum", SPECTRA_FILE, read_spectra(self.folder)),
            ("times", TIMES_FILE, read_times(self.folder)),
        ):
            for line in chain(*rows.values()):
                if key in line:
                    series.setdefault(line["split"], {})[line["scene"]] = line[key]
            self._write_by_split(name, series, without)
        self._store_curves({split: len(stored) for split, stored in rows.items() if stored})
        write_scores(
            self.folder / "scenes.csv", pd.DataFrame(chain(*rows.values()), columns=COLUMNS)
        )
        if fingerprints := read_fingerprints(self.folder):
            self._write_by_split(_FINGERPRINTS_FILE, fingerprints, without)
        waiting = [
            json.dumps(line)
            for line in _read_lines(self.folder)
            if line["split"] in rows and line["index"] >= len(rows[line["split"]])
        ]
        if waiting:
            write_whole(self.folder / _JOURNAL, "\n".join(waiting))
        else:
            (self.folder / _JOURNAL).unlink(missing_ok=True)

    def _write_by_split(
        self, name: str, content: Mapping[str, Any], without: Collection[str]
    ) -> None:
        left = {split: values for split, values in content.items() if split not in without}
        write_whole(self.folder / name, json.dumps(left))

    def _store_curves(self, counts: Mapping[str, int]) -> None:
        """Bring the mean curves up to that many scenes of each split.

        A split gets curves only if every one of those scenes has some. Scenes that were scored by
        a release up to 0.2 have none.
        """
        stored = read_side_file(self.folder / _CURVE_SUMS_FILE, dict[str, _CurveSums])
        begun = {line["split"] for line in _read_lines(self.folder) if line["index"] == 0}
        totals, awaited = {}, {}
        for split, scenes in counts.items():
            earlier = stored[split] if split in stored and split not in begun else _CurveSums()
            if earlier.scenes <= scenes:
                totals[split] = np.array(earlier.values)
                awaited[split] = set(range(earlier.scenes, scenes))
        for line in _read_lines(self.folder):
            if "curves" in line and line["index"] in awaited.get(split := line["split"], ()):
                awaited[split].remove(line["index"])
                curves = np.frombuffer(base64.b64decode(line["curves"]), "<f4")
                totals[split] = totals[split] + curves
        sums, tables = {}, []
        for split, total in totals.items():
            if not awaited[split]:
                form = self.run.splits[split].format.compared
                sums[split] = {"scenes": counts[split], "values": total.tolist()}
                means = total.reshape(form.order + 1, -1, len(CURVES)) / counts[split]
                tables.append(curve_table(means, form.sample_rate, form.band).assign(split=split))
        write_whole(self.folder / _CURVE_SUMS_FILE, json.dumps(sums))
        write_curves(self.folder, joined_curves(tables))
