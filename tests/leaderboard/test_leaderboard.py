import json
import os
import shutil
from pathlib import Path

import jsonschema
import numpy as np
import pandas as pd
import pytest
from helpers import DETAILS, HOSTILE, ROOT, cli, refused, whole_results
from made_up import DETAILS as WITHOUT_TRACK
from made_up import MAIN, add_curves, column, entered, made_up, script, tables_in

from ambibench.encoders.identity import identity_of
from ambibench.encoders.registry import find_method
from ambibench.leaderboard.auditing import draw_sample
from ambibench.leaderboard.audits import Audit, claim_sha256
from ambibench.leaderboard.board import read_boards
from ambibench.leaderboard.entries import Entry
from ambibench.leaderboard.publishing import markdown
from ambibench.support.errors import AmbibenchError
from ambibench.support.records import validated
from ambibench.versions.v1 import V1
from ambibench.versions.v2 import V2

SHIPPED = ROOT / "leaderboard"
schema_text = script("tools/make_tables.py").schema_text


def local_tables():
    return tables_in(markdown(read_boards(Path("leaderboard"))))


def entry_in(folder):
    return json.loads(Path(folder, "entry.json").read_bytes())


def test_a_submitted_entry_is_ranked_tied_and_rescored(data):
    noise = np.random.default_rng(0).standard_normal(1638)
    whole_results(
        "twin", lambda scores: scores.assign(si_sdr=scores["si_sdr"] + 0.3 * (noise - noise.mean()))
    )
    whole_results("better", lambda scores: scores.assign(si_sdr=scores["si_sdr"] + 5))
    cli("submit", "--method", "twin", *DETAILS)
    cli("submit", "--method", "better", answers="A. One; B. Two\nnone\natf\nno\n12\nnone\n")
    assert entry_in("leaderboard/entries/better")["authors"] == ["A. One", "B. Two"]
    shutil.copytree(SHIPPED / "entries/ls", "leaderboard/entries/ls")
    rows = local_tables()["Track 1: ATFs only"]
    assert column(rows, "Rank") == {"better": "1", "twin": "2=", "ls": "2="}
    assert rows[0]["Gain over ls"] == "**+5.00** [+5.00, +5.00]"
    rescore = "leaderboard", "--leaderboard", "leaderboard", "--data", data, "--sample", 1
    assert "ls: The entry holds on 1 scene," in cli(*rescore, "--rescore", "ls").stdout
    wrong = *rescore, "--rescore", "better", "--method", "ls"
    assert "does not reproduce" in (message := refused(*wrong))
    assert refused(*wrong) == message != refused(*wrong, "--seed", 1)
    assert "--force" in refused("submit", "--method", "twin", *DETAILS)


def test_a_method_that_test_scores_shaped_is_marked_in_the_ranking():
    whole_results("mine")
    cli("submit", "--method", "mine", *DETAILS)
    assert "§" not in markdown(read_boards(Path("leaderboard")))
    cli("submit", "--method", "mine", *DETAILS, "--force", "--shaped-by-test-scores")
    assert local_tables()["Track 1: ATFs only"][0]["Method"] == "mine§"
    assert "§ marks a method" in markdown(read_boards(Path("leaderboard")))


def test_a_sample_takes_the_splits_in_turn_and_no_scene_twice():
    sizes = {"a": 100, "b": 2, "c": 100}
    assert sorted(split for split, _ in draw_sample(sizes, 8, 0)) == list("aaabbccc")
    assert len(set(draw_sample(sizes, 1000, 0))) == 202


def test_v2_has_one_track_its_errors_and_two_rankings_beside(in_a_clone):
    entered("linear", splits=V2.test_splits, time=1, latency=0.008)
    entered("muting", gain={"flat": 12}, errors=1.5, time=25, notes="Trained on v1. And more.")
    entered("high", "--latency", 0.032, splits=(*MAIN, "order-2"), gain=1, errors=0.5)
    assert entered("oracle", gain=9, errors=0.1).stdout.split() == [
        "leaderboard/v2/reference/oracle"
    ]
    tables = local_tables()
    ranking = tables["Ranking"]
    assert [(row["Rank"], row["Method"]) for row in ranking] == [
        ("1", "muting"), ("2", "high"), ("3", "linear"), ("", "oracle")
    ]  # fmt: skip
    assert ranking[0]["Gain over linear"] == "**+2.00** [+2.00, +2.00]"
    assert [row["Time"] for row in ranking] == ["25×", "", "1.0×", ""]
    assert [row["Latency"] for row in ranking] == ["", "32 ms", "8 ms", ""]
    assert [row["Order"] for row in ranking] == ["1", "2", "3", "1"]
    assert column(tables["About the entries"], "Notes")["muting"] == "Trained on v1. And more."
    # (1 + 5 * 3) / 6, (2 + 5 * 1) / 6 and (3 + 5 * 2) / 6; the oracle takes no one's place.
    assert column(ranking, "Mean rank ↓") == {
        "muting": "2.7", "high": "**1.2**", "linear": "2.2", "oracle": ""
    }  # fmt: skip
    assert column(tables["The order-2 split"], "Rank") == {"high": "1", "linear": "2"}
    assert column(tables["The full-band split"], "Rank") == {"linear": "1"}


def test_submit_enters_each_benchmark_that_the_results_are_whole_for():
    made_up("both", (*V1.test_splits, *MAIN, "order-2", "v2-val"), custom=["order-2"], time=3)
    assert "--track" in refused("submit", "--method", "both", *WITHOUT_TRACK)
    done = cli("submit", "--method", "both", *DETAILS)
    first, second = map(entry_in, done.stdout.split())
    assert (first["benchmark"], tuple(first["manifests"])) == ("v1", V1.test_splits)
    assert (second["benchmark"], tuple(second["manifests"])) == ("v2", MAIN)
    assert second["relative_time"] == 3
    assert all(f"Leaving out {split}" in done.stderr for split in ("order-2", "v2-val"))
    one = cli("submit", "--method", "both", "--name", "one", "--benchmark", "v2", *WITHOUT_TRACK)
    assert one.stdout.split() == ["leaderboard/v2/entries/one"]

    done = entered("half", splits=(*MAIN, "seen"))
    assert done.stdout.split() == ["leaderboard/v2/entries/half"]
    assert "esc50: not scored" in done.stderr
    assert "esc50: not scored" in refused("submit", "--method", "half", "--benchmark", "v1")
    made_up("own", custom=["flat"])
    assert "flat: its manifest was changed" in refused("submit", "--method", "own")

    shutil.move("leaderboard/v2/entries/one", "leaderboard/entries")
    assert "Move it to leaderboard/v2/entries" in refused("leaderboard")


@pytest.mark.parametrize(
    ("change", "is_valid"),
    [
        ({}, True),
        ({"benchmark": "v2", "track": None, "latency": 0, "relative_time": 0.5}, True),
        ({"track": None}, False),
        ({"benchmark": "v9"}, False),
        ({"latency": -1}, False),
        ({"relative_time": 0}, False),
        ({"means": {"seen": {"=SUM(1,2)": 1}}}, False),
        ({"means": {"seen": {"parameters": 1}}}, False),
    ],
)
def test_the_schema_accepts_what_the_code_accepts(change, is_valid):
    entry = entry_in(ROOT / "tests/released/v1/leaderboard/entries/ls") | change
    assert jsonschema.Draft202012Validator(json.loads(schema_text())).is_valid(entry) == is_valid
    if is_valid:
        validated(entry, Entry, "")
    else:
        with pytest.raises(AmbibenchError, match=next(iter(change))):
            validated(entry, Entry, "")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda scores: scores[:-1], "white: partial, with 398 of 399"),
        (lambda scores: scores[scores["split"] != "esc50"], "esc50: not scored"),
        (
            lambda scores: scores.assign(mse=scores["mse"].mask(scores.index == 3)),
            "mse of seen-0003",
        ),
        (lambda scores: scores.assign(mics=4), "seen-0002 does not match the manifest"),
        (lambda scores: scores.assign(coherence=2), "outside 0 to 1"),
        (None, "seen: its manifest was changed"),
    ],
)
def test_submit_refuses_before_it_asks(change, words):
    run = whole_results("mine", change) / "run.json"
    if change is None:
        record = json.loads(run.read_text())
        record["splits"]["seen"]["manifest_sha256"] = "0" * 64
        run.write_text(json.dumps(record))
    message = refused("submit", "--method", "mine")
    assert words in message
    assert "Authors" not in message
    assert not Path("leaderboard").exists()


def test_submit_names_missing_and_bad_details():
    whole_results("mine")
    assert "--author, --code-url, --track" in refused("submit", "--method", "mine")
    assert "code_url" in refused(
        "submit", "--method", "mine", *DETAILS, "--code-url", "javascript:x"
    )


def test_an_edited_entry_is_refused_and_a_resaved_one_is_not():
    shutil.copytree(SHIPPED / "entries/ls", "board/entries/ls")
    path, command = Path("board/entries/ls/scenes.csv"), ("leaderboard", "--leaderboard", "board")
    scores, expected = pd.read_csv(path), cli(*command).stdout
    scores[::-1].to_csv(
        path, sep=";", decimal=",", index=False, encoding="utf-8-sig", lineterminator="\r\n"
    )
    assert cli(*command).stdout == expected
    scores.to_csv(path, sep="\t", index=False, encoding="utf-16")
    assert cli(*command).stdout == expected
    scores.loc[7, "si_sdr"] += 1
    scores.to_csv(path, index=False)
    assert "seen: si_sdr is given as" in refused(*command)


def test_an_entry_carries_its_curves_and_they_are_checked():
    add_curves(made_up("mine", (*MAIN, "v2-val")))
    done = cli("submit", "--method", "mine", *WITHOUT_TRACK, "--leaderboard", "out")
    assert f"Copy {Path.cwd()}/out/v2/entries/mine to leaderboard/v2/entries/mine" in done.stderr
    [board], path = read_boards(Path("out")), Path("out/v2/entries/mine/curves.csv")
    assert set(board.entries["mine"].curves["split"]) == set(MAIN)
    curves = pd.read_csv(path)
    for edited, cause in [
        (curves[1:], "one row for each order and scored frequency"),
        (curves.assign(coherence=2), "impossible coherence"),
        (curves.replace("flat", "seen"), "seen: it has curves, but no scenes"),
    ]:
        edited.to_csv(path, index=False)
        assert cause in refused("leaderboard", "--leaderboard", "out")


def test_the_ranking_marks_the_outcome_of_an_audit_until_the_scores_change():
    for gain, name in enumerate(("honest", "boastful", "unchecked")):
        entered(name, gain=gain)
    [board] = read_boards(Path("leaderboard"))
    for name, passed in (("honest", True), ("boastful", False), ("unchecked", True)):
        Audit(
            passed=passed, seed=1, scenes=240, benchmark="v2", method=name, control="ls",
            metric="si_sdr_joint", package_version="0", checks=[], left_out={},
            claim_sha256=claim_sha256(board.entries[name]),
        ).write(board.entries[name].folder / "audit.json")  # fmt: skip
    entered("unchecked", "--force", gain=5)
    assert column(local_tables()["Ranking"], "Audit") == {
        "honest": "passed (240 scenes)", "boastful": "FAILED (240 scenes)", "unchecked": ""
    }  # fmt: skip
    path = board.entries["honest"].folder / "audit.json"
    path.write_text(path.read_text().replace("si_sdr_joint", "si_sdr_joined"))
    assert "'si_sdr_joint'," in refused("leaderboard", "--leaderboard", "leaderboard")


def test_a_mean_needs_the_scores_of_its_scenes():
    entered("mine")
    path = Path("leaderboard/v2/entries/mine/scenes.csv")
    pd.read_csv(path).drop(columns="spectrum_error").to_csv(path, index=False)
    assert "spectrum_error has a mean, but" in refused(
        "leaderboard", "--leaderboard", "leaderboard"
    )


def test_submit_notices_code_that_has_changed_or_does_not_exist():
    Path("mine.py").write_text("from ambibench.baselines.ls import StaticLS as Mine\n")
    method = find_method("mine.py:Mine")
    made_up("Mine", identity=identity_of(method, method.load().traits))
    submit = "submit", *WITHOUT_TRACK, "--force", "--method"
    cli(*submit, "mine.py:Mine")
    assert "does not exist" in refused(*submit, "gone.py:Mine")
    assert "no_such_module" in refused(*submit, "no_such_module:Mine")
    Path("mine.py").write_text("from ambibench.baselines.ls import RobustLS as Mine\n")
    for text in ("mine.py:Mine", "Mine"):
        assert "has changed since it was scored" in refused(*submit, text)


@pytest.mark.parametrize(
    ("record", "words"),
    [
        ({"traits": {"trained_on_test_data": "the em32"}}, "trained on test data: the em32"),
        ({"wrong_convention": "Negate Y, Z, X."}, "not in ACN/SN3D. Negate Y, Z, X."),
    ],
)
def test_submit_refuses_test_data_and_a_wrong_convention(record, words):
    made_up("mine", **record)
    assert words in refused("submit", "--method", "mine", *DETAILS)
    assert not Path("leaderboard").exists()


def test_the_mean_rank_counts_the_spectrum_error_and_it_cannot_be_left_out():
    entered("clean")
    for name, error in (("hissing", 9), ("hiding", None)):
        path = made_up(name, errors=0.9) / "scenes.csv"
        pd.read_csv(path).assign(spectrum_error=error).to_csv(path, index=False)
        cli("submit", "--method", name, *WITHOUT_TRACK)
    [board] = read_boards(Path("leaderboard"))
    # The two tie in SI-SDR, and the hiss is better in four errors and worse in one.
    assert board.mean_ranks(board.ranking) == {"clean": 10.5 / 6, "hissing": 7.5 / 6}


def test_no_entry_takes_the_place_of_a_shipped_one(capsys):
    entered("mine")
    for name in ("Mine", "SD"):
        assert "only in case" in refused("submit", "--method", "mine", "--name", name)
    assert "name of a shipped entry" in refused("submit", "--method", "mine", "--name", "linear")
    # Releases up to 0.3 let such an entry be written.
    folder = Path("leaderboard/v2/entries/mine").rename("leaderboard/v2/entries/linear")
    (folder / "entry.json").write_text(json.dumps(entry_in(folder) | {"method": "linear"}))
    shutil.copytree(SHIPPED / "v2/entries/ls", "leaderboard/v2/entries/ls")
    gains = column(local_tables()["Ranking"], "Gain over linear")
    assert sorted(gains) == ["linear (local)", "ls"] and gains["ls"].startswith("-1.73")
    assert "is shown as 'linear (local)'" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["scenes.csv", "curves.csv"])
def test_an_entrys_csv_file_has_stated_limits(name):
    entered("mine")
    path = Path("leaderboard/v2/entries/mine", name)
    for text, words in [
        ("a," * 299_999 + "a\n", "300,000 columns, but an entry's file may have at most 100"),
        ("a\n" * 1_000_000, "1,000,000 lines, but an entry's file may have at most 20,000"),
    ]:
        path.write_text(text)
        assert words in refused("leaderboard", "--leaderboard", "leaderboard")
    os.truncate(path, 199_000_000)
    assert "may have at most 5 MB" in refused("leaderboard", "--leaderboard", "leaderboard")


def test_names_and_notes_stay_text_and_inside_the_folder():
    whole_results(HOSTILE)
    [folder] = cli("submit", "--method", HOSTILE, *DETAILS, "--notes", "=1+1").stdout.splitlines()
    assert Path(folder).resolve().parent == Path("leaderboard/entries").resolve()
    assert HOSTILE in cli("leaderboard", "--leaderboard", "leaderboard").stdout
    text = Path("ambibench-leaderboard/leaderboard.md").read_text("utf-8")
    text += cli("report", "--format", "markdown").stdout
    assert "<script>" not in text
    for path in ("ambibench-leaderboard/leaderboard.csv", "ambibench-results/tables.csv"):
        assert set(pd.read_csv(path)["method"]) == {f"'{HOSTILE}"}
    assert set(pd.read_csv("ambibench-leaderboard/leaderboard.csv")["notes"]) == {"'=1+1"}
    assert r"5\% a\_b \textless{}script" in Path("ambibench-results/tables.tex").read_text("utf-8")
