"""Two methods never share a name."""

import json
import shlex
import shutil
from pathlib import Path

import pytest
from helpers import ROOT, cli, refused

from ambibench import AmbibenchError
from ambibench.encoders.registry import method_name
from ambibench.leaderboard.submitting import find_results
from ambibench.scoring.names import scored_name
from ambibench.scoring.results import read_results, read_runs
from ambibench.support.console import quoted_for_shell

RESULTS = Path("ambibench-results")


@pytest.fixture
def score(data, monkeypatch):
    monkeypatch.setattr("ambibench.cli.scoring._show_report", lambda *_, **__: None)

    def run(*methods, name=None, expect=cli):
        options = [word for method in methods for word in ("--method", method)]
        options += ["--name", name] if name else []
        return expect("score", *options, "--data", data, "--limit", 1)

    return run


def write(path, name="Mine", gain=1):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text(f"class {name}:\n    def encode(self, x, _): return {gain} * x[:4]\n")
    return f"{path}:{name}"


def names():
    return sorted(results.run.method for results in read_results(RESULTS))


def test_no_given_name_lets_a_method_pass_for_a_shipped_one(score):
    assert "Choose another --name" in score(write("mine.py"), name="linear", expect=refused)
    score("linear", name="linear")
    assert names() == ["linear"]


def test_the_seeds_of_two_designs_are_named_after_the_designs():
    assert method_name("exp/full/seed0/best.safetensors") == "full-seed0-best"
    assert method_name("net.py:Net@exp/noatf/seed0/best.safetensors") == "Net-noatf-seed0-best"
    assert method_name("ambibench-training/sd/best.safetensors") == "sd-best"


def test_checkpoints_in_folders_of_one_name_keep_their_own_scores(score):
    paths = [f"exp/{design}/run/best.safetensors" for design in ("a", "b")]
    for path, weights in zip(paths, ("weights", "devices"), strict=True):
        Path(path).parent.mkdir(parents=True)
        shutil.copy(ROOT / f"baselines/si/{weights}.safetensors", path)
    score(paths[0])
    with pytest.raises(AmbibenchError, match="has not been scored"):
        scored_name(paths[1], read_runs(RESULTS))
    assert "so this one is 'b-run-best'" in score(paths[1]).stderr
    assert score(*paths).stderr.count("kept the scores of 1") == 2
    assert [scored_name(path, read_runs(RESULTS)) for path in paths] == ["run-best", "b-run-best"]
    assert not (RESULTS / ".replaced").exists()


def test_classes_of_one_name_are_told_apart_and_an_edit_keeps_the_name(score):
    score(write("net.py"), write("ablation.py", gain=2), "./net.py:Mine")
    assert "has changed" in score(write("net.py", gain=3)).stderr
    assert names() == ["ablation-Mine", "net-Mine"]


def test_a_file_that_was_only_moved_keeps_its_scores(score):
    score(write("old/mine.py"))
    Path("old").rename("new")
    assert "kept the scores of 1" in score("new/mine.py:Mine").stderr
    assert names() == ["Mine"]


def test_results_of_release_0_3_are_known_by_the_files_that_they_hashed(score):
    score(write("a/mine.py"))
    record = json.loads((path := RESULTS / "Mine/run.json").read_text())
    del record["origin"], record["examined"], record["wrong_convention"]
    path.write_text(json.dumps(record | {"format_version": 1}))
    score(write("b/mine.py", gain=2))
    assert "kept the scores of 1" in score("a/mine.py:Mine").stderr
    assert names() == ["Mine", "b-Mine"]


def test_names_that_differ_only_in_case_never_share_a_folder(score):
    score(write("mine.py", "Linear"), "linear")
    for name in ("LINEAR", "LINEAR", "Figures"):
        score("ls", name=name)
    assert names() == ["Figures", "LINEAR", "linear", "mine-Linear"]
    folders = {results.folder.name.casefold() for results in read_results(RESULTS)}
    assert len(folders - {"figures"}) == 4
    assert find_results(RESULTS, "LINEAR").run.method == "LINEAR"


def test_a_shipped_method_does_not_take_the_name_that_a_user_has_given_away(score, monkeypatch):
    with monkeypatch.context() as patch:  # Stored results may have such a name.
        patch.setattr("ambibench.scoring.names._shipped_names", list)
        score(write("mine.py"), name="linear")
    assert "'linear' is another method's" in score("linear", expect=refused)


def test_the_oracle_takes_a_name(score):
    score("oracle", name="upper-bound")
    [results] = read_results(RESULTS)
    assert (results.run.method, results.run.identity.fingerprint) == ("upper-bound", "oracle")


def test_a_printed_argument_has_quotes_that_every_shell_removes(monkeypatch):
    method = "net.py:Net(mode='a', width=8)@my runs/best.safetensors"
    assert shlex.split(quoted_for_shell(method)) == [method]
    monkeypatch.setattr("sys.platform", "win32")
    assert quoted_for_shell(method) == f'"{method}"'
    assert quoted_for_shell(r"run\best.safetensors") == r'"run\best.safetensors"'
