"""Files as released versions wrote them. They must open for ever, so they are never regenerated.

The checkpoints hold a repeating pattern for weights, which compresses well.
"""

import gzip
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from helpers import cli, decibels, in_process, noise, random_array

import ambibench
from ambibench.files import file_sha256
from ambibench.scenes.manifest import read_manifest
from ambibench.scenes.mixing import render_scene
from ambibench.suites.catalogue import BENCHMARKS, frozen_folder

RELEASED = Path(__file__).parent / "released"
V1 = RELEASED / "v1"


def unpack(version):
    shutil.copytree(RELEASED / version, ".", dirs_exist_ok=True)
    for path in Path().rglob("*.gz"):
        path.with_suffix("").write_bytes(gzip.decompress(path.read_bytes()))


@pytest.fixture
def released():
    unpack("v1")


@pytest.mark.parametrize("version", BENCHMARKS)
def test_the_frozen_manifests_never_change(version):
    hashes = json.loads((RELEASED / version / "manifest-hashes.json").read_text())
    folder = frozen_folder(BENCHMARKS[version])
    assert hashes and {name: file_sha256(folder / name) for name in hashes} == hashes


def test_the_stored_first_scene_and_its_scores_have_not_drifted(released, data):
    stored, fresh = ambibench.open_split("data", "white")[0], ambibench.open_split(data, "white")[0]
    assert decibels(fresh.mixture, stored.mixture) < -80
    assert decibels(fresh.target, stored.target) < -80
    assert decibels(fresh.array.atf, stored.array.atf) < -100
    expected = pd.read_csv("results/ls/scenes.csv")
    pd.testing.assert_frame_equal(
        ambibench.score("ls", "data")[list(expected)], expected, rtol=1e-4
    )


def test_shards_and_results_open(released):
    assert "match the published" in cli("verify", "--data", "data").stdout
    assert (
        "kept the scores of 1"
        in cli("score", "--method", "ls", "--data", "data", "--out", "results").stderr
    )


def test_a_manifest_with_every_key_keeps_its_hash_and_renders():
    [manifest] = read_manifest(V1 / "every-key.jsonl")
    assert manifest.sha256 == file_sha256(V1 / "every-key.jsonl")
    assert render_scene(next(manifest.rows()), {}).mixture.shape == (3, 40_000)


def test_each_kind_of_scene_of_version_2_opens_renders_and_scores_as_it_did(monkeypatch):
    unpack("v2")
    monkeypatch.setattr("ambibench.shards.generate.connect", in_process)
    cli("generate", "--manifest", "every-key.jsonl", "--out", "fresh")
    for split in ("capsules", "device", "room"):
        [stored], [fresh] = (ambibench.open_split(data, split) for data in ("data", "fresh"))
        assert (stored.manifest, stored.format) == (fresh.manifest, fresh.format)
        assert decibels(fresh.mixture, stored.mixture) < -80
        assert decibels(fresh.target, stored.target) < -80
        assert decibels(fresh.array.atf, stored.array.atf) < -80
    expected = pd.read_csv("results/ls/scenes.csv")
    pd.testing.assert_frame_equal(
        ambibench.score("ls", "data")[list(expected)], expected, rtol=1e-3
    )
    scoring = cli("score", "--method", "ls", "--data", "data", "--out", "results")
    assert "kept the scores of 3" in scoring.stderr


@pytest.mark.parametrize("version", BENCHMARKS)
def test_an_entry_opens(version):
    unpack(version)
    assert "All 1 entries are valid" in cli("leaderboard", "--leaderboard", "leaderboard").stderr


@pytest.mark.parametrize(
    ("version", "model", "samples"),
    [("v1", "si", 300), ("v1", "sd", 300), ("v2", "wiener-net", 3000)],
)
def test_a_checkpoint_gives_what_it_gave(version, model, samples):
    unpack(version)
    foa = ambibench.load_encoder(f"{model}.safetensors").encode(noise(4, samples), random_array(4))
    expected = json.loads(Path("checkpoint-outputs.json").read_text())[model]
    assert foa[:, :: samples // 5].ravel() == pytest.approx(expected, abs=2e-3)
