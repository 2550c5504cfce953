"""Finding the files of a user's own code that an encoder is made of, without running any of it.

The search follows ``import`` statements, also those inside functions. It stops at installed
libraries. A module that is imported by a computed name goes unseen.
"""

import ast
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from importlib import invalidate_caches, util
from pathlib import Path

from ambibench.encoders.user_code import is_installed

_loaded_hashes: dict[str, str] = {}
_lock = threading.Lock()


def imported_files(source: str, folders: Sequence[Path]) -> dict[str, Path]:
    """The user's modules that ``source`` imports, directly or through each other, by name.

    ``folders`` are searched after Python's own path, as they are when the code runs.
    """
    found: dict[str, Path] = {}
    seen: set[str] = set()
    waiting = list(_imported_names(source, package=""))
    while waiting:
        if (name := waiting.pop()) in seen:
            continue
        seen.add(name)
        if parent := name.rpartition(".")[0]:
            waiting.append(parent)
        if path := _source_file(name, folders):
            found[name] = path
            package = name if path.name == "__init__.py" else parent
            waiting += _imported_names(path.read_bytes(), package)
    return dict(sorted(found.items()))


def forget_edited_modules(hashes: Mapping[str, str]) -> None:
    """Make this process import the named modules afresh, if any has changed since the last call.

    A cluster's worker outlives a command, and would otherwise go on running the old code.
    """
    with _lock:
        if any(_loaded_hashes.get(name, sha256) != sha256 for name, sha256 in hashes.items()):
            for name in hashes:
                sys.modules.pop(name, None)
            invalidate_caches()
        _loaded_hashes.update(hashes)


def _imported_names(source: str | bytes, package: str) -> Iterator[str]:
    """Every name that may be a module. In ``from a import b``, that is ``a`` and ``a.b``."""
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source)
    except (SyntaxError, ValueError):
        return  # Running the code reports the mistake, with its line.
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                module = util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{module}.{alias.name}" for alias in node.names)


def _source_file(name: str, folders: Sequence[Path]) -> Path | None:
    """The file of one of the user's own modules, or None for an installed or unknown one."""
    top, *rest = name.split(".")
    if top == "ambibench" or not top.isidentifier():
        return None
    for place in _places_of(top, folders):
        stem = place.joinpath(*rest)
        for path in (stem / "__init__.py", stem.with_name(f"{stem.name}.py")):
            if path.is_file():
                return None if is_installed(str(path)) else path
    return None


def _places_of(top: str, folders: Sequence[Path]) -> list[Path]:
    """Where a top-level module may lie: a package's folder, or a file's path without ``.py``."""
    try:
        spec = util.find_spec(top)
    except (ImportError, ValueError):
        spec = None
    if spec is None:
        return [folder / top for folder in folders]
    if spec.submodule_search_locations:
        return [Path(place) for place in spec.submodule_search_locations]
    return [Path(spec.origin).with_suffix("")] if spec.origin and spec.has_location else []
