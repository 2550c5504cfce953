"""Finding the microphones in nested lists and mappings, as JSON, YAML and MATLAB hold them."""

import itertools
import re
from collections.abc import Iterable, Iterator
from string import digits
from typing import Any

import numpy as np

from ambibench.acoustics.baffles import MEASURED
from ambibench.arrays.device import is_pattern_name
from ambibench.arrays.geometry.grid import Grid, is_aim, number_in, role_of, words
from ambibench.support.errors import AmbibenchError, shorten

MOST_TABLE_VALUES = 5000
_MOST_VALUES = 200_000
_MOST_DEPTH = 30
_TABLE_KEY = re.compile(r"pos|mic|coord|xyz|point|capsule|sensor|geom|array|data|channel|loc", re.I)
_MICROPHONE_KEY = re.compile(r"mic|capsule|sensor|receiver", re.I)
_POSITION_KEY = re.compile(r"pos|coord|xyz|loc", re.I)
_SHAPE = re.compile(r"circ|ring|spiral|line|grid|square|rect|tetra|spher|random", re.I)
_SOURCE_KEY = re.compile(r"source|src|speaker|talker", re.I)
_NOT_APPLIED = {"scale", "offset", "rotation", "origin", "centre", "center"}
_NUMBERED_KEY = re.compile(r"(\D*)(\d{1,9})")
# Where a record keeps the key of its position, which may name a unit, as "position_mm" does.
_POSITION_NAME = "name of the position"
_EXAMPLE = 'Give {"positions": [[x, y, z], ...]}.'


def distinct_keys(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """A mapping, unless a key is repeated: parsers would keep only its last value."""
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if key in mapping:
            raise AmbibenchError(f"it has the key {shorten(key)} twice. Keep one, or use a list.")
        mapping[key] = value
    return mapping


def plain(content: Any, depth: int = 0, visits: Iterator[int] | None = None) -> Any:
    """``content`` as dictionaries, lists and strings alone. Large or 3-D arrays are left out."""
    visits = visits or itertools.count()
    if depth > _MOST_DEPTH or next(visits) > _MOST_VALUES:
        raise AmbibenchError("it holds far more than an array's positions. Is it the right file?")
    if isinstance(content, np.ndarray):
        array = content.squeeze()
        if array.size > MOST_TABLE_VALUES or array.ndim > 2:
            return ""
        content = {name: array[name] for name in array.dtype.names or []} or array.tolist()
    if isinstance(content, dict):
        return {str(key): plain(value, depth + 1, visits) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [plain(value, depth + 1, visits) for value in content]
    return "" if content is None else str(content)


def variables_grid(variables: dict[str, Any]) -> Grid:
    """The table among a program's variables, of which few lone values concern it."""
    return tree_grid(
        {
            name: value
            for name, value in plain(variables).items()
            if not isinstance(value, str) or role_of(name) or re.search("unit|baffle", name, re.I)
        }
    )


def tree_grid(content: Any) -> Grid:
    """The table of microphones in parsed content, with what stands around it as its context."""
    grid = Grid(rows=[])
    _descend(plain(content), grid)
    if not grid.rows or not grid.rows[0]:
        raise AmbibenchError(f"no list of microphones was found in it. {_EXAMPLE}")
    return grid


def _is_flat(value: Any) -> bool:
    return not isinstance(value, str) and all(isinstance(item, str) for item in _values(value))


def _values(value: Any) -> list[Any]:
    return list(value.values()) if isinstance(value, dict) else value


def _descend(content: Any, grid: Grid) -> None:
    """Search nested data for the microphones, and put what is found into ``grid``."""
    if isinstance(content, list):
        records = [_record(item) for item in ([content] if _is_flat(content) else content)]
        if len(content) == 1 and not records[0]:
            return _descend(content[0], grid)
        if lacking := [number for number, record in enumerate(records, 1) if not record]:
            raise AmbibenchError(f"item {lacking[0]} of its list is no position. {_EXAMPLE}")
        return _take_records(records, grid)
    if not isinstance(content, dict):
        return None
    nested = {key: value for key, value in content.items() if value and not isinstance(value, str)}
    columns = [key for key, value in nested.items() if _is_coordinate(key) and _is_flat(value)]
    records = [_record(value) for key, value in nested.items() if not _describes_capsules(key)]
    is_by_name = len(records) > 1 and all(records) and len({len(r) for r in records}) == 1
    candidates = [
        key
        for key, value in nested.items()
        if _is_table(value) and not _describes_capsules(key) and not _SOURCE_KEY.search(key)
    ]
    tables = _likeliest(candidates, _MICROPHONE_KEY, _POSITION_KEY, _TABLE_KEY)
    if len(columns) >= 2 and "positions" not in nested:
        taken = _take_columns(nested, columns, grid)
    elif is_by_name and not any(map(_is_table, nested.values())):
        taken = [key for key in nested if not _describes_capsules(key)]
        stems = {key.rstrip(digits) for key in taken}
        if lacking_keys := [k for k in content if k not in taken and k.rstrip(digits) in stems]:
            raise AmbibenchError(f"{shorten(lacking_keys[0])} is no position. Give [x, y, z].")
        _take_records([_record(nested[key]) for key in _in_order(taken, grid)], grid)
    elif len(tables) > 1:
        raise AmbibenchError(f"it has several lists {shorten(tables)}. Keep one, as 'positions'.")
    else:
        taken = tables
        if isinstance(names := content.get("columns"), list) and _is_flat(names):
            grid.header = names if any(map(role_of, names)) else None
        for key in tables:
            grid.context.append(key)
            _descend(nested[key], grid)
    if (others := [key for key in candidates if key not in taken]) and taken != ["positions"]:
        grid.notes.append(
            f"The microphones were read from {shorten(taken)}, not {shorten(others)}."
        )
    for key, value in content.items():
        if key not in taken:
            _take_neighbour(key, value, grid)
    return None


def _is_coordinate(key: str) -> bool:
    return role_of(key) is not None and not _describes_capsules(key)


def _describes_capsules(key: str) -> bool:
    return is_aim(key) or role_of(key) == "pattern" or "unit" in key.lower()


def _is_table(value: Any) -> bool:
    """Whether this holds several microphones, at any depth."""
    if isinstance(value, str) or _record(value):
        return False
    items = _values(value)
    return sum(bool(_record(item)) for item in items) > 1 or any(map(_is_table, items))


def _likeliest(keys: list[str], *patterns: re.Pattern[str]) -> list[str]:
    """The key "positions", or else those that are left when each pattern in turn prefers some."""
    for pattern in (re.compile("^positions$"), *patterns):
        keys = list(filter(pattern.search, keys)) or keys
    return keys


def _record(item: Any) -> dict[str | int, str]:
    """One microphone's cells, by name or else by place; empty if ``item`` is no microphone."""
    if isinstance(item, str):
        return {}
    if _is_flat(item) and (isinstance(item, list) or all(map(str.isdigit, item))):
        cells = _values(item)
        return dict(enumerate(cells)) if sum(map(bool, map(number_in, cells))) >= 2 else {}
    if isinstance(item, list):
        return {}
    record: dict[str | int, str] = {k: v for k, v in item.items() if isinstance(v, str)}
    vectors = {key: inner for key, value in item.items() if (inner := _record(value))}
    places = [key for key in vectors if _TABLE_KEY.search(key) and not is_aim(key)]
    places = _likeliest(places, _POSITION_KEY)
    if len(places) > 1 or (len(item) == 1 and not places and vectors):
        return {}
    for key in filter(is_aim, vectors):
        record |= _as_aim(vectors[key])
    for key in places:
        record |= {**vectors[key], _POSITION_NAME: key}
    return record if places or sum(_is_coordinate(str(key)) for key in record) >= 2 else {}


def _as_aim(vector: dict[str | int, str]) -> dict[str | int, str]:
    if 0 in vector and len(vector) != 3:  # A quaternion, say: an error only if aims are needed.
        return {"aim_x": ""}
    return {f"aim_{'xyz'[k] if isinstance(k, int) else k}": cell for k, cell in vector.items()}


def _take_records(records: list[dict[str | int, str]], grid: Grid) -> None:
    """Fill ``grid`` from one record for each microphone."""
    keys = list(dict.fromkeys(key for record in records for key in record))
    named = {key: [r.get(key, "") for r in records] for key in keys if isinstance(key, str)}
    grid.layout = "rows" if named else None
    grid.context += set(named.pop(_POSITION_NAME, []))
    if len({sum(isinstance(key, int) for key in record) for record in records}) > 1:
        raise AmbibenchError(f"its rows differ in length. {_EXAMPLE}")
    if 0 in keys:
        grid.rows = [[cell for k, cell in r.items() if isinstance(k, int)] for r in records]
        grid.extras |= named
    else:
        grid.header, grid.rows = list(named), list(map(list, zip(*named.values(), strict=True)))


def _take_columns(nested: dict[str, Any], coordinates: list[str], grid: Grid) -> list[str]:
    """Take the lists of coordinates and all others of their length, and return their keys."""
    labels = {
        key: list(value) if isinstance(value, dict) else len(value) for key, value in nested.items()
    }
    if any(labels[key] != labels[coordinates[0]] for key in coordinates):
        raise AmbibenchError(f"{shorten(coordinates)} differ in length, or in their keys.")
    keys = [k for k in nested if labels[k] == labels[coordinates[0]] and _is_flat(nested[k])]
    keys = [k for k in keys if role_of(k) or not (is_aim(k) or _NOT_APPLIED & set(words(k)))]
    first = nested[coordinates[0]]
    order = _in_order(list(first), grid) if isinstance(first, dict) else range(len(first))
    grid.header, grid.rows = keys, [[nested[key][row] for key in keys] for row in order]
    return keys


def _in_order(names: list[str], grid: Grid) -> list[str]:
    """The microphones' names in the file's order, or in that of their numbers if they have any."""
    matches = [match for name in names if (match := _NUMBERED_KEY.fullmatch(name))]
    if len(matches) == len(names) and len({match[1] for match in matches}) == 1:
        counted = [match[0] for match in sorted(matches, key=lambda match: int(match[2]))]
        if names in (counted, sorted(names)):
            return counted
        names = counted
    grid.notes.append(f"Its microphones were taken in this order: {shorten(names, 200)}.")
    return names


def _take_neighbour(key: str, value: Any, grid: Grid) -> None:
    """Take what a key beside the table says about it. The nearest key to the table wins."""
    role, cells = role_of(key), [value] if isinstance(value, str) else _values(value)
    taken = {role_of(name) for name in [*(grid.header or []), *grid.extras]}
    if key.lower() == "baffle":
        baffle = str(value).strip().lower()
        grid.baffle = grid.baffle or (None if baffle == MEASURED else baffle)
    elif is_aim(key) and not role and not isinstance(value, str):
        if _is_table(value) and len(cells) == 3 != len(cells[0]) and isinstance(cells[0], list):
            cells = list(map(list, zip(*cells, strict=False)))  # A microphone in each column.
        aims = [_as_aim(_record(aim)) for aim in ([value] if _is_flat(value) else cells)]
        for name in aims[0] if aims else []:
            grid.extras.setdefault(str(name), [aim.get(name, "") for aim in aims])
    elif role == "pattern" and isinstance(value, str) and _SHAPE.search(value):
        return  # The pattern in which the microphones are laid out.
    elif cells and _is_flat(cells) and _completes(key, grid, taken):
        if role not in taken - {None}:
            grid.extras[key] = cells
    elif cells and _is_flat(cells) and is_pattern_name(cells[0]) and "pattern" not in taken:
        grid.extras["pattern"] = cells
    elif _NOT_APPLIED & set(words(key)):
        if set(re.findall(r"[1-9]", str(value))) and number_in(str(value)) != (1, None):
            grid.doubts.append(
                f"Its {key} was not applied. Work it into the positions, and take the key out."
            )
    elif isinstance(value, str) or "unit" in key.lower():
        quoted = value if isinstance(value, str) else ", ".join(map(str, cells))
        grid.context.append(f'{"" if role else key}: "{quoted}"')


def _completes(key: str, grid: Grid, taken: set[str | None]) -> bool:
    """Whether ``key`` adds to a table whose columns have the roles ``taken``."""
    role = role_of(key)
    if role in ("radius", "elevation", "colatitude"):
        return bool(taken & {"azimuth", "theta", "phi"}) and not taken & {"x", "y"}
    if role == "z" or {"height", "heights"} & set(words(key)):
        has_pairs = not grid.header and bool(grid.rows) and min(np.shape(grid.rows)) == 2
        return "z" not in taken and (has_pairs or {"x", "y"} <= taken)
    return role is not None and role.startswith(("aim_", "pattern"))
