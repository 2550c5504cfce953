import os
from pathlib import Path

import pytest
from helpers import cli
from hypothesis import settings

from ambibench.corpora.finding import Corpora
from ambibench.corpora.registry import ARCHIVES

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    report_multiple_bugs=False,
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--no-skips", action="store_true", help="Fail what would be skipped, as in CI."
    )


def _failed_if_skipped(report, config):
    if report.skipped and not hasattr(report, "wasxfail") and config.getoption("no_skips"):
        report.outcome = "failed"
        report.longrepr = f"{report.longrepr[2]}, which --no-skips forbids"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    return _failed_if_skipped((yield), item.config)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report(collector):
    return _failed_if_skipped((yield), collector.config)


def pytest_configure(config):
    """The test processes fill the cores, so more threads would only wait for each other."""
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def corpora():
    """The folder that holds all of the corpora."""
    if not os.environ.get("AMBIBENCH_CORPORA"):
        pytest.skip("needs the corpora under AMBIBENCH_CORPORA")
    on_disk = Corpora()
    if absent := [archive.title for name, archive in ARCHIVES.items() if not on_disk.folders(name)]:
        pytest.skip(f"needs {', '.join(absent)} under AMBIBENCH_CORPORA")
    return on_disk.root


@pytest.fixture(scope="session")
def beside_corpora(corpora):
    """The folder that may hold example recordings and geometry files, next to the corpora."""
    if not all((corpora.parent / name).is_dir() for name in ("arrays", "recordings")):
        pytest.skip("needs the folders arrays and recordings beside AMBIBENCH_CORPORA")
    return corpora.parent


@pytest.fixture(scope="session")
def kemar():
    folders = (Path(prefix) / "share/libmysofa" for prefix in ("/usr", "/usr/local"))
    paths = [folder / "MIT_KEMAR_normal_pinna.sofa" for folder in folders]
    return next(filter(Path.exists, paths), None) or pytest.skip("needs libmysofa's KEMAR file")


@pytest.fixture(scope="session")
def data(tmp_path_factory):
    """The first eight scenes of `white`. Tests must not change it."""
    folder = tmp_path_factory.mktemp("data")
    cli("generate", "--split", "white", "--limit", 8, "--out", folder)
    return folder


@pytest.fixture(scope="session")
def results(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    methods = [word for name in ("ls", "ls-far", "oracle") for word in ("--method", name)]
    cli("score", *methods, "--data", data, "--out", folder, "--workers", 1)
    return folder


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
