"""Reading a plan's file into the splits that it asks for, each with its kinds of scene."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import ConfigDict, Field

from ambibench.corpora.registry import ARCHIVES, SPEAKER_ARCHIVES
from ambibench.plans.config import MAX_SCENES, PLAN_VERSION, SHOEBOX_KEYS, Config, SourceChoices
from ambibench.scenes.rows import FormatKeys, SweptKey
from ambibench.support.console import note
from ambibench.support.errors import AmbibenchError, suggestion
from ambibench.support.records import Record, describe, toml_content, validated
from ambibench.versions.benchmark import Split
from ambibench.versions.catalogue import SPLITS, drawing_of
from ambibench.versions.fresh import is_simulated
from ambibench.versions.v2_rows import MICROPHONE_KEYS

Keys = dict[str, Any]

SHIPPED_PLANS = {path.stem: path for path in sorted(Path(__file__).parent.glob("shipped/*.toml"))}
"""The plans that come with the package, by the names that stand for their files."""

_LIST_KEYS = ("base", "array.file", "sources.corpus")
_KEYS_OF_THE_WHOLE = ("split", "scenes", "seed", "sweep", "parts")

# Where a plan has the first key, it replaces these choices of its base. A part does so to its plan.
_REPLACED: dict[tuple[str, str], dict[str, set[str]]] = {
    ("array", "file"): {"array": {"mics"}},
    ("room", "responses"): SHOEBOX_KEYS | {"array": {"mics", *SHOEBOX_KEYS["array"]}},
    ("room", "octave_rt60"): {"room": {"rt60"}},
    ("room", "ambisonic"): SHOEBOX_KEYS,
    ("sources", "speed"): {"sources": {"moving_share"}},
    ("recordings", "folder"): SHOEBOX_KEYS | {"sources": set(SourceChoices.model_fields)},
    ("sources", "folder"): {"sources": {"corpus", "speakers"}},
    ("sources", "corpus"): {"sources": {"folder"}},
    ("format", "sample_rate"): {"format": {"samples"}},
}

_MOST_VALUES, _MOST_KINDS = 100, 10_000
# A float holds every whole number of this many digits exactly.
_MOST_DIGITS = 15


def _with_base(keys: Keys, path: Path, version: int) -> list[Keys]:
    """A plan's keys on top of those of its ``base``, once for each kind of scene in that split."""
    name = keys.get("base")
    if name is None:
        return [_merged(MICROPHONE_KEYS, _with_own_noise(keys)) if version > 1 else keys]
    simulated = [
        split for split in SPLITS if SPLITS[split].role == "training" or is_simulated(split)
    ]
    if name not in simulated:
        remedy = suggestion(str(name), [*simulated, *SHIPPED_PLANS])
        if name in list(SPLITS):
            remedy = "Its room is measured, so it has no new scenes. Give a simulated split."
        raise _mistake(path, "base", name, remedy)
    split = SPLITS[name]
    kinds = [SPLITS[part] for part in split.parts] or [split]
    sounds = _sounds_of(split, _table(keys, "sources").get("corpus"))
    return [_overridden(_keys_of(kind, sounds), keys | {"base": kind.name}) for kind in kinds]


def _with_own_noise(keys: Keys) -> Keys:
    """Recordings hold their microphones' noise already, so they get none unless it is asked for."""
    return {"noise": "none"} | keys if keys.get("recordings") else keys


def _keys_of(kind: Split, sounds: Keys) -> Keys:
    """The keys that draw scenes like those of ``kind``, with those ``sounds``."""
    format = FormatKeys.of(kind.format) or FormatKeys()
    keys: Keys = {
        "format": format.model_dump(exclude_none=True),
        "array": {"mics": list(kind.mics)},
        "sources": {"count": list(kind.sources), **sounds},
    }
    return _merged(keys, drawing_of(kind.name).plan_keys(kind))


def _sounds_of(split: Split, chosen_corpus: object) -> Keys:
    """The keys of ``sources`` for the split's sounds, unless the plan has chosen another corpus."""
    archive = next(iter(split.archives), None)
    corpus = ARCHIVES[archive].corpus if archive else "white"
    if chosen_corpus not in (None, corpus):
        return {}
    # A plan gets the test speakers only if it asks for them.
    return {"speakers": "train"} if archive == SPEAKER_ARCHIVES["train"] else {"corpus": corpus}


def _overridden(base: Keys, plan: Keys) -> Keys:
    """The keys of ``plan`` on top of those of ``base``, less the ones that they replace."""
    base = dict(base)
    for (table, key), replaced in _REPLACED.items():
        if key in _table(plan, table):
            for name in filter(lambda name: _table(base, name), replaced):
                base[name] = {k: v for k, v in base[name].items() if k not in replaced[name]}
    return _merged(base, plan)


def _merged(under: Keys, over: Keys) -> Keys:
    """The tables of both. Where both have a key, ``over`` gives its value."""
    tables = [name for name, choices in over.items() if isinstance(choices, dict)]
    return under | over | {name: _table(under, name) | over[name] for name in tables}


def _table(keys: Keys, name: str) -> Keys:
    """The table of that name. It is empty if the plan has none, or has a plain value there."""
    return keys[name] if isinstance(keys.get(name), dict) else {}


class _SweepChoices(Record):
    key: Annotated[str, Field(pattern=r"^\w+(\.\w+)?$")]
    values: Annotated[list[object], Field(min_length=1, max_length=_MOST_VALUES)]


class _Part(Record):
    """Its other keys are those of a plan, and are checked with the plan's own."""

    model_config = ConfigDict(extra="allow")
    weight: Annotated[int, Field(ge=1, le=1000)] = 1


class _Sweep(Record):
    sweep: _SweepChoices


class _Parts(Record):
    parts: Annotated[list[_Part], Field(min_length=1, max_length=_MOST_VALUES)]


class Turns:
    """The order in which kinds of scene take turns, each as often as its weight says.

    A member is the index of a kind, or else a `Turns` of several that share the member's turns.

    >>> turns = Turns([0, Turns([1, 2])], weights=[1, 2])
    >>> [turns.at(index) for index in range(5)]
    [(1, 0), (0, 0), (2, 0), (1, 1), (0, 1)]
    """

    def __init__(self, members: Sequence["Turns | int"], weights: Sequence[int] = ()) -> None:
        self._members, self._weights = members, weights or [1] * len(members)
        # Each member's turns are spread evenly over the round.
        self._round = sorted(
            ((turn + 0.5) / weight, place, turn)
            for place, weight in enumerate(self._weights)
            for turn in range(weight)
        )

    def at(self, index: int) -> tuple[int, int]:
        """The kind of scene ``index``, and how many scenes of that kind come before it."""
        rounds, step = divmod(index, len(self._round))
        _, place, turn = self._round[step]
        member, number = self._members[place], rounds * self._weights[place] + turn
        return member.at(number) if isinstance(member, Turns) else (member, number)


class PlannedSplit(NamedTuple):
    """One split of a plan.

    Attributes:
        name: the plan's ``split``, and in a sweep its value too.
        kinds: the choices for each kind of scene.
        turns: the order in which the kinds come.
        sweep: its place in a sweep, if it has one.
        most_mics: in a sweep of ``array.mics``, the size of the array that each is a part of.
    """

    name: str
    kinds: list[Config]
    turns: Turns
    sweep: SweptKey | None = None
    most_mics: int | None = None

    @property
    def config(self) -> Config:
        """The choices of the first kind. All have the same ``split``, ``scenes`` and ``seed``."""
        return self.kinds[0]


def find_plan(name: str | Path) -> Path:
    """The file of that name, or if there is none, the shipped plan of that name."""
    return Path(name) if Path(name).is_file() else SHIPPED_PLANS.get(str(name), Path(name))


def read_plan(
    path: Path, version: int = PLAN_VERSION, *, mixed_formats: bool = False
) -> list[PlannedSplit]:
    """The splits of the plan in this TOML file: one, or one for each value of its sweep.

    All scenes of a split have one format, unless the reader can take ``mixed_formats``.
    """
    keys = toml_content(path)
    if "sweep" not in keys:
        return [_KindsOfScene(path, version, mixed_formats).split(keys, lambda part: part)]
    sweep = validated({"sweep": keys.pop("sweep")}, _Sweep, path).sweep
    names = [_spelling(value, path) for value in sweep.values]
    if len({name.lower() for name in names}) < len(names):
        raise _mistake(path, "sweep.values", sweep.values, "Give each once.")
    if sweep.key.partition(".")[0] in ("split", "sweep", "parts"):
        raise _mistake(path, "sweep.key", sweep.key, "Sweep another key.")
    splits = []
    for name, value in zip(names, sweep.values, strict=True):
        swept = partial(_with_value, key=sweep.key, value=value, path=path)
        split = _KindsOfScene(path, version, mixed_formats).split(keys, swept)
        place = SweptKey.model_validate({"key": sweep.key, "value": value})
        splits.append(split._replace(name=f"{split.name}-{name}", sweep=place))
    scenes = sum(split.config.scenes for split in splits)
    if scenes > MAX_SCENES:
        raise AmbibenchError(
            f"{path}: the sweep has {scenes:,} scenes in all, and the limit is {MAX_SCENES:,}. "
            "Lower scenes, or give fewer sweep.values."
        )
    if sweep.key != "array.mics":
        return splits
    most_mics = max(split.config.array.mics[0] for split in splits)
    return [split._replace(most_mics=most_mics) for split in splits]


class _KindsOfScene:
    """Collects a kind of scene for each part of a plan, and for each member of a part's lists."""

    def __init__(self, path: Path, version: int, mixed_formats: bool) -> None:
        self._path, self._version, self._mixed_formats = path, version, mixed_formats
        self._kinds: list[Config] = []

    def split(self, keys: Keys, finish: Callable[[Keys], Keys]) -> PlannedSplit:
        """The split of a plan's ``keys``. ``finish`` gives each part the keys that override all."""
        turns = self._of_parts(keys, finish)
        for key in () if self._mixed_formats else FormatKeys.model_fields:
            if len({getattr(kind.format.resolved(), key) for kind in self._kinds}) > 1:
                remedy = "The bases differ in it, but a split or a batch has one format. Add it."
                raise _mistake(self._path, f"format.{key}", None, remedy)
        has_own_formats = any("format" in part for part in keys.get("parts", []))
        if has_own_formats and not self._mixed_formats and self._path not in SHIPPED_PLANS.values():
            note("All parts take the plan's own format, since a split or a batch has only one.")
        return PlannedSplit(self._kinds[0].split, self._kinds, turns)

    def _of_parts(self, keys: Keys, finish: Callable[[Keys], Keys]) -> Turns:
        keys = dict(keys)
        parts = validated({"parts": keys.pop("parts", [{}])}, _Parts, self._path).parts
        members = []
        for place, part in enumerate(parts):
            own = dict(part.model_extra or {})
            for key in filter(own.__contains__, _KEYS_OF_THE_WHOLE):
                remedy = "It holds for the whole plan. Move it above the first [[parts]]."
                raise _mistake(self._path, f"parts[{place}].{key}", own[key], remedy)
            if not self._mixed_formats:
                own.pop("format", None)
            members.append(self._of_lists(finish(_overridden(keys, own))))
        return Turns(members, [part.weight for part in parts])

    def _of_lists(self, keys: Keys) -> Turns:
        path, base = self._path, keys.get("base")
        for field in _LIST_KEYS:
            table, _, key = field.rpartition(".")
            members = (_table(keys, table) if table else keys).get(key)
            if members == []:
                raise _mistake(path, field, members, "Name at least one, or remove the key.")
            if isinstance(members, list):
                return Turns([self._of_lists(_with_value(keys, field, m, path)) for m in members])
        if isinstance(base, str) and base in SHIPPED_PLANS:
            own = {key: value for key, value in keys.items() if key != "base"}
            shipped = {k: v for k, v in toml_content(SHIPPED_PLANS[base]).items() if k != "split"}
            return self._of_parts(shipped, partial(_overridden, plan=own))
        first = len(self._kinds)
        self._kinds += (validated(k, Config, path) for k in _with_base(keys, path, self._version))
        if len(self._kinds) > _MOST_KINDS:
            raise AmbibenchError(
                f"{path} has over {_MOST_KINDS:,} kinds of scene, which is the limit. Each "
                "combination of its lists' members is one kind, so shorten a list."
            )
        return Turns(range(first, len(self._kinds)))


def _with_value(keys: Keys, key: str, value: object, path: Path) -> Keys:
    table, _, name = key.partition(".")
    if not name:
        return keys | {table: value}
    choices = keys.get(table, {})
    if not isinstance(choices, dict):
        raise _mistake(path, table, choices, f"The sweep sets {key}. Keep one.")
    return keys | {table: choices | {name: value}}


def _mistake(path: Path, field: str, value: object, remedy: str) -> AmbibenchError:
    return AmbibenchError(f"{path}: {describe(field, value, remedy)}")


def _spelling(value: object, path: Path) -> str:
    """A value as it stands in the name of its split. A file goes by its name alone."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float) and abs(value) < 10**_MOST_DIGITS:
        return np.format_float_positional(value, trim="-")
    if isinstance(value, str):
        return Path(value.replace("\\", "/")).name
    remedy = (
        f"Give single numbers, of up to {_MOST_DIGITS} digits, or names, since each becomes part "
        "of a split's name."
    )
    raise _mistake(path, "A value of sweep.values", value, remedy)
