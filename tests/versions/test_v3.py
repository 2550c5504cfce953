"""Benchmark v3's frozen rows, and how encoders of any order are scored, entered and trained."""

import json
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import soundfile
from helpers import DETAILS, cli, decibels, refused

import ambibench
from ambibench import dsp
from ambibench.corpora.finding import Corpora
from ambibench.leaderboard.audits import read_audit
from ambibench.leaderboard.entries import read_entry
from ambibench.metrics.columns import METRICS, scene_facts
from ambibench.scenes.limits import row_problems
from ambibench.scenes.manifest import read_manifest
from ambibench.scenes.rows import Row
from ambibench.scoring.results import Run, read_method
from ambibench.versions.catalogue import SPLITS, frozen_sha256, manifest_path
from ambibench.versions.fresh import TrainingPlan
from ambibench.versions.v3 import V3

PLAN = """
base = "v3-val"
split = "mine"
scenes = 4
noise = "none"
format.samples = 8000
sources = { corpus = "white", moving_share = 0 }
"""
FIRST_ORDER = """
import ambibench, torch

class Adapter:
    def encode(self, mixture, array):
        assert array.order == 1
        return ambibench.load_encoder("linear").encode(mixture, array)

class Net(torch.nn.Module):
    max_order = 1
    recipe = {"batch_size": 1, "validation_scenes": 1, "loader_workers": 0}

    def __init__(self):
        super().__init__()
        self.gains = torch.nn.Parameter(torch.ones(4, 1))

    def forward(self, batch):
        return self.gains * batch.mixture[:, :1]
"""


@cache
def rows_of(split):
    return [Row.model_validate_json(line) for line in manifest_path(split).read_text().splitlines()]


def bodies_of(rows):
    return {row.array.body.name for row in rows if row.array.body}


def test_the_test_scenes_keep_the_protocols_ranges():
    rows = [row for split in V3.test_splits for row in rows_of(split)]
    for row in rows:
        assert (row.signal_format, row.room.model) == (SPLITS[row.split].format, "diffuse")
        assert 0.25 <= row.room.rt60 <= 1.2 and -50 <= row.imperfections.noise_db <= -25
        assert np.allclose(np.clip(row.room.size, [3, 3, 2.4], [15, 12, 5]), row.room.size)
        points = np.array([point for source in row.sources for point in source.points])
        distances = np.linalg.norm(points - row.array.centre, axis=1)
        assert 1 - 1e-6 <= distances.min() <= distances.max() <= 4 + 1e-6
        assert all(source.facing for source in row.sources)
        assert not row.ambience or 10 <= row.ambience.snr_db <= 30
    assert np.mean([bool(row.sources[0].path) for row in rows]) == pytest.approx(0.25, abs=0.02)
    assert np.mean([bool(row.ambience) for row in rows]) == pytest.approx(0.75, abs=0.02)
    volumes, times = zip(*((np.prod(row.room.size), row.room.rt60) for row in rows), strict=True)
    assert np.corrcoef(volumes, times)[0, 1] > 0.2
    for split in map(SPLITS.get, V3.test_splits):
        cells = Counter((len(row.kept), len(row.sources)) for row in rows_of(split.name))
        assert set(cells) == {(p, k) for p in split.mics for k in split.sources}
        assert np.ptp(list(cells.values())) <= 1


def test_phones_are_held_in_any_way_and_the_other_bodies_are_upright():
    def axes(split):
        return np.array([row.array.body.axes for row in rows_of(split)])

    assert np.abs(axes("v3-phone").mean(0)).max() < 0.2
    assert np.allclose(np.linalg.det(axes("v3-phone")), 1)
    assert (axes("v3-glasses") == np.eye(3)).all()
    assert (axes("v3-speaker")[:, 2] == [0, 0, 1]).all()
    phones = {(row.array.body.name, len(row.kept)) for row in rows_of("v3-phone")}
    assert phones == {("test-phone-1", 3), ("test-phone-2", 4)}


def test_training_and_validation_never_meet_a_test_body(corpora):
    plan = TrainingPlan(Corpora(corpora), V3)
    rows = [plan.row(1, index) for index in range(12)]
    assert not any(map(row_problems, [*rows, plan.row_with_new_array(1, 0, 9)]))
    assert {name.partition("-")[0] for name in bodies_of(rows)} == {"training"}
    assert {name.partition("-")[0] for name in bodies_of(rows_of("v3-val"))} == {"validation"}


def test_a_plan_on_a_test_split_gets_training_bodies_and_is_scored_only_up_to_8_khz():
    bases = 'base = ["v3-phone", "v3-glasses", "v3-speaker"]\nformat.sample_rate = 48000'
    Path("plan.toml").write_text(PLAN.replace('base = "v3-val"', bases))
    assert "deaf" in cli("plan", "plan.toml", "--out", "rows.jsonl").stderr
    rows = list(read_manifest(Path("rows.jsonl"))[0].rows())
    assert {name.rpartition("-")[0] for name in bodies_of(rows)} == {
        f"training-{kind}" for kind in ("phone", "glasses", "speaker")
    }
    assert 7000 < rows[0].signal_format.band[1] <= 8000


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """Half a second on each of the four simulated kinds of device."""
    folder = tmp_path_factory.mktemp("v3")
    (folder / "plan.toml").write_text(PLAN)
    cli("plan", folder / "plan.toml", "--out", folder / "rows.jsonl")
    cli("generate", "--manifest", folder / "rows.jsonl", "--out", folder / "data")
    return folder / "data"


def test_each_device_and_its_target_hear_one_sound_field(data):
    """At 250 to 500 Hz, the target's three orders and the ATFs give what the microphones hear."""
    for scene in ambibench.open_split(data, "mine"):
        bass, array = slice(4, 9), scene.array
        from_target = array.atf[bass] @ np.linalg.pinv(dsp.steering(array.directions, 3))
        # Every eighth bin of these long frames is one of the ATFs' frequencies.
        heard, target = (
            scipy.signal.stft(signals, nperseg=2048)[2][:, ::8][:, bass].swapaxes(0, 1)
            for signals in (scene.mixture, scene.target)
        )
        assert decibels(heard, from_target @ target) < -25


def test_methods_files_and_yardsticks_are_scored_at_their_own_order(data, monkeypatch):
    pytest.importorskip("torch")
    monkeypatch.setattr("ambibench.cli.scoring._show_report", lambda *_, **__: None)
    Path("mine.py").write_text(FIRST_ORDER)
    cli("score", "--method", "mine.py:Adapter", "--data", data, "--save-estimates", "files")
    cli("score", "--predictions", "files", "--data", data)
    cli("score", "--method", "linear", "--method", "ideal-order-2", "--data", data)
    first, files, third, ideal = (
        read_method(Path("ambibench-results", name))
        for name in ("Adapter", "files", "linear", "ideal-order-2")
    )
    assert np.allclose(files.scores[list(METRICS)], first.scores[list(METRICS)], atol=1e-3)
    others = [name for name in METRICS if name != "ear_error"]
    assert np.allclose(third.scores[others], first.scores[others], atol=1e-2)
    assert not np.allclose(third.scores["ear_error"], first.scores["ear_error"], atol=1e-2)
    assert ideal.run.is_reference and not third.run.is_reference
    assert ideal.scores["ear_error"].between(0.5, 2).all() and ideal.scores["si_sdr"].min() == 60
    assert set(third.curves["order"]) == {0, 1}

    for channels, order in ((9, 2), (5, None)):
        for scene in ambibench.open_split(data, "mine"):
            soundfile.write(f"files/mine/{scene.id}.wav", scene.target[:channels].T, 16000, "FLOAT")
        if order:
            cli("score", "--predictions", "files", "--data", data)
            assert read_method(files.folder).run.traits.max_order == order
    assert "5 channels, not 4" in refused("score", "--predictions", "files", "--data", data)


def submitted(name, kind="entries", max_order=3, ear_error=5.0):
    """The entry of made-up results, in which every scene has the same scores."""
    splits = {
        split: {"manifest_sha256": frozen_sha256(split), "manifest_scenes": 96}
        | {"format": SPLITS[split].format}
        for split in V3.test_splits
    }
    keys = {"identity": {"fingerprint": name}, "traits": {"max_order": max_order}, "splits": splits}
    Run(id="0", method=name, generator="ambibench 0", **keys).write(Path("ambibench-results", name))
    facts = (scene_facts(row.model_dump()) for split in splits for row in rows_of(split))
    scores = pd.DataFrame(facts).assign(**dict.fromkeys(METRICS, 0.5) | {"ear_error": ear_error})
    scores.to_csv(f"ambibench-results/{name}/scenes.csv", index=False)
    cli("submit", "--method", name, *DETAILS)
    return read_entry(Path("leaderboard/v3", kind, name), V3)


@pytest.mark.parametrize(
    ("name", "order", "kind"), [("mine", 7, "entries"), ("ideal-order-1", 1, "reference")]
)
def test_an_entry_records_its_order(name, order, kind, monkeypatch):
    monkeypatch.setattr("ambibench.leaderboard.submitting.is_name_taken", lambda *_: False)
    submission = submitted(name, kind, order)
    folder = submission.folder
    assert submission.entry.order == submission.run.traits.max_order == min(order, 3)
    assert submission.run.is_reference == (kind == "reference") and not submission.run.is_oracle
    entry = json.loads((folder / "entry.json").read_text())
    (folder / "entry.json").write_text(json.dumps(entry | {"order": None}))
    with pytest.raises(ambibench.AmbibenchError, match="from 1 to 3"):
        read_entry(folder, V3)


def test_an_audit_fails_an_ear_error_that_is_claimed_too_low(corpora, monkeypatch):
    """Both entries run the control's own code, so each fresh gain is 0."""
    control = submitted("control")
    monkeypatch.setattr("ambibench.leaderboard.auditing.shipped_entries", lambda *_: [control])
    monkeypatch.setattr("ambibench.leaderboard.auditing.is_simulated", "v3-tetra".__eq__)
    options = "--method", "ls", "--scenes", 3, "--seed", 1
    submitted("modest", ear_error=6.0)
    submitted("boastful", ear_error=4.0)
    assert "Fails above" in cli("audit", "modest", *options).stdout
    assert "failed its audit" in refused("audit", "boastful", *options)
    [check] = read_audit(read_entry(Path("leaderboard/v3/entries/boastful"), V3)).checks
    assert (check.claimed_gain, check.fresh_gain, check.passed) == (-1, 0, False)


def test_a_first_order_module_trains_on_the_ear_error_and_the_lowest_is_best(data):
    pytest.importorskip("torch")
    from ambibench.training.run_folder import RunFolder

    Path("mine.py").write_text(FIRST_ORDER)
    printed = cli("train", "mine.py:Net", "--plan", data.parent / "plan.toml", "--steps", 2,
                  "--out", "run").stderr  # fmt: skip
    folder = RunFolder(Path("run"))
    weights, record = folder.read_best(folder.read_state().record)
    assert (record["order"], record["val_metric"]) == (1, "ear_error")
    assert "dB worse than ls" in printed and record["val_gain_db"] > 0
    for gain_db in (0, -1, 1):
        folder.offer_best(weights, record | {"val_gain_db": gain_db})
    assert folder.best["val_gain_db"] == -1
