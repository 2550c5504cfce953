"""CI's `--no-skips`, without which a missing corpus, browser or PyTorch would pass unnoticed."""

import os
import subprocess
import sys
from pathlib import Path

from helpers import ROOT


def test_a_skip_fails_wherever_it_arises():
    Path("test_module.py").write_text("import pytest\npytest.importorskip('no_such_library')")
    Path("test_fixture.py").write_text(
        "def test_sound(real_recordings): pass\ndef test_plain(): pass"
    )
    command = [sys.executable, "-m", "pytest", "-p", "conftest", "--continue-on-collection-errors"]
    environment = os.environ | {
        "PYTHONPATH": str(ROOT / "tests"),
        "PYTEST_ADDOPTS": "--no-skips",
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
        "AMBIBENCH_CORPORA": str(Path.cwd() / "corpora"),
    }
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.returncode == 1 and "1 passed, 2 errors" in run.stdout
    assert "no_such_library" in run.stdout and "needs the real recordings" in run.stdout
