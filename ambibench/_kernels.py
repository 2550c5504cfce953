"""Compiling with numba, with a cache that notices a change in any module that a kernel uses.

numba keeps compiled code until the kernel's own file changes. But that code also holds copies of
the functions and constants that the file imports, and an upgrade may change only those.
"""

import ast
import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile


def cached_njit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """The decorator ``numba.njit(cache=True, **options)``, with a cache that cannot go stale."""

    def compile_on_first_call(function: Callable[..., Any]) -> Any:
        kernel = numba.njit(**options)(function)
        if kernel is not function:  # NUMBA_DISABLE_JIT gives the function back.
            kernel._cache = _CacheOfAllSources(function)
        return kernel

    return compile_on_first_call


class _CacheOfAllSources(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _sources_sha256(function.__module__)
        self._cache_file = IndexDataCacheFile(self.cache_path, self._impl.filename_base, stamp)


@cache
def _sources_sha256(module: str) -> str:
    """The hash of a module's text, and of all the modules of its package that it depends on."""
    packages, texts, waiting = {"ambibench", module.partition(".")[0]}, {}, [module]
    while waiting:
        name = waiting.pop()
        is_ours = name.partition(".")[0] in packages
        if is_ours and name not in texts and getattr(sys.modules.get(name), "__file__", None):
            texts[name], imports = _text_and_imports(name)
            waiting += imports
    return hashlib.sha256(repr(sorted(texts.items())).encode()).hexdigest()


@cache
def _text_and_imports(name: str) -> tuple[bytes, list[str]]:
    """A loaded module's source, and the names that its top-level imports may refer to."""
    module = sys.modules[name]
    text = Path(module.__file__ or "").read_bytes()
    names = []
    with suppress(SyntaxError, ValueError):  # It may be installed as compiled code alone.
        for node in ast.parse(text).body:
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                home = resolve_name("." * node.level + (node.module or ""), module.__package__)
                names += [home, *(f"{home}.{alias.name}" for alias in node.names)]
    return text, names
