"""Compiled code is kept, but only while all the modules that went into it stay the same."""

import sys
from importlib import import_module, invalidate_caches
from pathlib import Path

from ambibench import _kernels

KERNEL = """
from ambibench._kernels import cached_njit
from .steps import GAIN

@cached_njit()
def amplify(number):
    return GAIN * number
"""


def test_a_change_two_imports_away_compiles_a_kernel_again(tmp_path, monkeypatch):
    Path("library").mkdir()
    Path("library/kernel.py").write_text(KERNEL)
    Path("library/steps.py").write_text("from library.constants import GAIN")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run_as_a_new_process(gain):
        Path("library/constants.py").write_text(f"GAIN = {gain}")
        invalidate_caches()
        _kernels._sources_sha256.cache_clear()
        _kernels._text_and_imports.cache_clear()
        kernel = import_module("library.kernel").amplify
        result = kernel(10), sum(kernel.stats.cache_hits.values())
        for name in [name for name in sys.modules if name.partition(".")[0] == "library"]:
            del sys.modules[name]
        return result

    assert [run_as_a_new_process(gain) for gain in (2, 2, 3)] == [(20, 0), (20, 1), (30, 0)]


def test_no_kernel_uses_numbas_own_cache():
    root = Path(_kernels.__file__).parent.parent
    sources = (path for name in ("ambibench", "baselines") for path in (root / name).rglob("*.py"))
    users = {path.name for path in sources if "cache=True" in path.read_text("utf-8")}
    assert users == {"_kernels.py", "_numba_cache.py"}
