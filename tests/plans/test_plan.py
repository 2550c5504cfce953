import hashlib
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from helpers import ROOT, TETRAHEDRON, cli, noise, on_sphere, refused

from ambibench.acoustics.format import Format
from ambibench.corpora.finding import Corpora
from ambibench.encoders.checkpoints import read_checkpoint
from ambibench.plans.training_plan import PlanForTraining
from ambibench.scenes.inventory import locate_audio
from ambibench.scenes.manifest import read_manifest
from ambibench.scenes.mixing import render_scene
from ambibench.scenes.rooms import ROOM_KINDS, ShoeboxRoom
from ambibench.scenes.rows import Row

WHITE = 'sources.corpus = "white"\n'


def planned(text, encoding="utf-8"):
    Path("config.toml").write_bytes(text.encode(encoding))
    cli("plan", "config.toml", "--out", "rows.jsonl")
    return list(read_manifest(Path("rows.jsonl"))[0].rows())


def test_from_a_geometry_file_and_own_audio_to_a_ranking():
    Path("project/audio/more").mkdir(parents=True)
    for name, seconds, rate in (
        ("a b.wav", 3, 44_100),
        ("more/ü.flac", 4, 16_000),
        ("short.wav", 1, 8000),
    ):
        soundfile.write(f"project/audio/{name}", 0.1 * noise(2, seconds * rate).T, rate)
    np.savetxt("project/tetra.txt", 42 * TETRAHEDRON)
    Path("project/config.toml").write_text(
        'split = "my-device"\nscenes = 4\nroom.rt60 = 0.15\nsources.folder = "audio"\n'
        '[array]\nfile = "tetra.txt"\nunit = "mm"\nbaffle = "rigid"\n[noise]\nsnr_db = 20\n'
    )
    assert "1 files" in cli("plan", "project/config.toml", "--out", "project/rows.jsonl").stderr
    shutil.move("project", "moved")
    cli("generate", "--manifest", "moved/rows.jsonl")
    lines = cli("score", "--method", "ls", "--method", "ls-robust").stdout.splitlines()
    first = lines.index("my-device (custom)") + 1
    ranked = [float(line.split()[2].rstrip("*")) for line in lines[first : first + 2]]
    assert ranked == sorted(ranked, reverse=True)
    assert "Leaving out my-device" in refused("submit", "--method", "ls")


@pytest.mark.parametrize("name", ["plan", "based"])
def test_a_stored_training_run_finds_its_data_under_plan_version_1(name, corpora):
    folder = ROOT / "tests/released/0.3/training" / name
    _, record = read_checkpoint(folder / "run/state.safetensors")
    plan = PlanForTraining(folder / "plan.toml", Corpora(corpora), "train", version=1)
    assert plan.provenance()["pool"] == record["pool"]


def test_choices_are_kept_however_the_file_was_saved():
    text = (
        WHITE
        + "scenes = 12\nsources.count = 3\n[array]\nmics = [5, 9]\nradius_range = [0.02, 0.03]\n"
    )
    rows = planned(text)
    assert {(len(row.kept), len(row.sources)) for row in rows} == {(5, 3), (9, 3)}
    assert all(0.0199 < np.linalg.norm(row.array.positions[0]) < 0.0301 for row in rows)
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        assert planned(f"# Prüfstand\n{text}".replace("\n", "\r\n"), encoding) == rows
    assert planned(text.replace(" ", "\N{NO-BREAK SPACE}")) == rows
    assert planned("seed = 1\n" + text) != rows


def test_a_released_config_still_gives_its_rows():
    text = WHITE + "split = 'flat'\nscenes = 6\nseed = 4\narray.plane_wave_atf = false\n"
    rows = planned(text + "noise = {snr_db = 20, gain_error_db = 1, position_error = 0.001}")
    lines = "".join(f"{row.line()}\n" for row in rows).replace(', "plane_wave_atf": false', "")
    assert (
        hashlib.sha256(lines.encode()).hexdigest()
        == "40cbe7f79e06904865a73e1075b676153050b3e25a48c33d357dfa0e3b6da3fa"
    )


def test_microphones_are_those_of_v2_unless_the_plan_asks_for_perfect_ones():
    real, perfect = planned(WHITE), planned(WHITE + 'noise = "none"')
    levels = [row.imperfections.noise_db for row in real]
    gains = [gain for row in real for gain in row.imperfections.gains_db]
    assert -50 <= min(levels) < -48 and -27 < max(levels) <= -25
    assert 0.49 < np.abs(gains).max() <= 0.5
    assert all(row.array.plane_wave_atf for row in real)
    assert [row.model_copy(update={"imperfections": None}) for row in real] == perfect
    assert planned(WHITE + 'base = "glasses"\nnoise = "none"')[0].imperfections is None
    assert planned(WHITE + 'base = "seen"')[0].imperfections is None


@pytest.mark.parametrize("base", ["", "base = 'glasses'", "base = 'seen'"])
def test_the_test_speakers_are_drawn_only_on_request(base):
    Path("config.toml").write_text(base)
    assert "download --split val" in refused("plan", "config.toml", "--out", "a", "--corpora", ".")
    Path("config.toml").write_text(base + "\nsources.speakers = 'test'")
    assert "download --split seen" in refused("plan", "config.toml", "--out", "a", "--corpora", ".")


def test_files_on_another_drive_are_named_by_their_whole_path(monkeypatch):
    def across_drives(path, start=None):
        raise ValueError("path is on mount 'D:', start on mount 'C:'")

    Path("audio").mkdir()
    soundfile.write("audio/a.wav", 0.1 * noise(1, 5000)[0], 16_000)
    monkeypatch.setattr("ambibench.plans.inputs.os.path.relpath", across_drives)
    scene = rendered(
        "scenes = 1\nformat.samples = 4000\nsources.folder = 'audio'\nsources.count = 1"
    )
    assert scene.manifest["sources"][0]["item"] == Path("audio/a.wav").resolve().as_posix()


def test_formats_capsules_paths_and_a_range_of_noise():
    rows = planned(
        WHITE + "scenes = 4\nsources.speed = [0.5, 1]\nnoise.snr_db = [25, 50]\n"
        "array.pattern = 'cardioid'\n[format]\norder = 2\nsample_rate = 48000\nsamples = 48000\n"
    )
    assert {row.signal_format for row in rows} == {
        Format(order=2, sample_rate=48_000, samples=48_000)
    }
    assert len({row.imperfections.noise_db for row in rows}) == 4
    for row in rows:
        aims = np.array([capsule.aim for capsule in row.array.capsules])
        np.testing.assert_allclose(np.cross(aims, row.array.positions), 0, atol=1e-8)
        path = np.array(row.sources[0].path)
        assert len(path) == 11
        assert 0.499 < np.linalg.norm(path[-1] - path[0]) < 1.001


def rendered(text):
    """The first scene of a config, with its files found as `generate` finds them."""
    row = planned(text)[0]
    manifests = read_manifest(Path("rows.jsonl"))
    return render_scene(row, locate_audio(manifests, Corpora(), {"custom": 1})["custom"])


class FirstSourceAlone(ShoeboxRoom):
    """A toy kind of room, in which every source is heard from the place of the first."""

    model = "toy"

    @classmethod
    def responses(cls, row, paths):
        return super().responses(row, paths)[:1] * len(row.sources)


def test_a_new_kind_of_room_needs_only_its_class_and_a_place_in_the_list(monkeypatch):
    monkeypatch.setattr("ambibench.scenes.rooms.ROOM_KINDS", [*ROOM_KINDS, FirstSourceAlone])
    text = WHITE + "scenes = 1\nformat.samples = 2000\nsources.count = 2\nroom.model = 'toy'"
    scene = rendered(text)
    row = scene.manifest | {"room": scene.manifest["room"] | {"model": None}}
    row["sources"][1]["position"] = row["sources"][0]["position"]
    np.testing.assert_array_equal(scene.mixture, render_scene(Row(**row), {}).mixture)
    monkeypatch.setattr("ambibench.scenes.rooms.ROOM_KINDS", ROOM_KINDS)
    assert "room.model is 'toy'" in refused("generate", "--manifest", "rows.jsonl")


def test_a_measured_room_from_a_folder_of_responses():
    Path("rirs").mkdir()
    for seed in (0, 1):
        soundfile.write(f"rirs/{seed}.wav", 0.1 * noise(1, 300, seed).repeat(4, 0).T, 8000)
    np.savetxt("array.txt", 0.04 * TETRAHEDRON)
    text = WHITE + (
        "scenes = 2\nroom.responses = 'rirs'\nnoise.snr_db = 40\n"
        "format = {sample_rate = 8000, samples = 2000, band = [300, 900]}\n"
        "[array]\nfile = 'array.txt'\nremoved = [1]\n"
    )
    scene = rendered(text)
    assert (scene.mixture.shape, "room" in scene.manifest) == ((3, 2000), False)
    for seed in (0, 1):
        soundfile.write(f"rirs/{seed}.wav", 0.1 * noise(2, 300).T, 8000)
    assert "It has 2 channels" in refused("generate", "--manifest", "rows.jsonl")


def test_a_device_is_not_scored_where_its_responses_end():
    np.savetxt("array.txt", 0.04 * TETRAHEDRON)
    cli("array", "array.txt", "--sofa", "device.sofa", "--sofa-rate", 8000, "--sofa-directions", 60)
    text = WHITE + "scenes = 1\narray.file = 'device.sofa'\n"
    low, high = planned(text)[0].format.band
    assert low == 0 and 3500 < high <= 4000
    Path("config.toml").write_text(text + "format.band = [100, 6000]")
    assert "is deaf" in refused("plan", "config.toml", "--out", "rows.jsonl")


def test_258_microphones_are_refused_even_if_few_are_taken():
    np.savetxt("array.txt", on_sphere(258))
    Path("config.toml").write_text(WHITE + "array.file = 'array.txt'\narray.receivers = [0, 1]")
    assert "256" in refused("plan", "config.toml", "--out", "rows.jsonl")


def test_a_sofa_file_is_rendered_through_its_own_responses():
    np.savetxt("array.txt", 0.04 * TETRAHEDRON)
    options = "--sofa", "device.sofa", "--sofa-rate", 16_000, "--sofa-directions", 60
    cli("array", "array.txt", *options)
    text = (
        WHITE + "scenes = 1\nroom.rt60 = 0.1\n[array]\nfile = 'device.sofa'\nreceivers = [3, 0]\n"
    )
    scene = rendered(text)
    assert (scene.array.baffle, scene.array.mics) == ("measured", 2)
    assert scene.manifest["array"]["sofa"]["delay"] == pytest.approx(0.008, abs=2e-5)
    rows = Path("rows.jsonl")
    rows.write_text(rows.read_text().replace('"receivers": [3, 0]', '"receivers": [4, 0]'))
    assert "array.sofa.receivers is [4, 0]" in refused("generate", "--manifest", rows)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("room.rt60 = [100, 500]", "room.rt60 is 100.0. Give it in seconds"),
        ("room.rt60 = [0.5, 0.1]", "lower bound first"),
        ("room.smallest = [1.5, 5, 3]", "array.wall_distance is 1.0"),
        ("room.largest = [4, 4, 3]", "room.smallest is"),
        ("sources.min_distance = 30", "sources.min_distance is 30"),
        ("sources.min_distance = 0.01", "into the array"),
        ("array.spacing = 0.2", "array.spacing is 0.2"),
        ("array.radius = 0.05", "array.radius_range"),
        ("array.mic = 4", "Did you mean 'mics'"),
        ('array.file = "absent.csv"', "absent.csv does not exist"),
        ('split = "seen"', "none of the benchmark's names"),
        ('split = "../out"', "split is '../out'"),
        ("split = “mine”", "curly"),
        ("format.order = 9", "format.order is 9"),
        ("format.samples = 1000000", "The limit is 60 s"),
        ("format.band = [200, 9000]", "format.band is"),
        ("array.pattern = 'cardiod'", "Did you mean 'cardioid'"),
        ("array.pattern = 0.5\narray.baffle = 'rigid'", "open air"),
        ("array.receivers = [0, 1]", "array.file, which is not given"),
        ("sources.speed = 50", "sources.speed is"),
        ("sources.path_points = 5", "Give sources.speed too"),
        ("room.responses = 'rirs'", "rirs does not exist"),
        ("noise.snr_db = [50, 25]", "lower bound first"),
        ("noise = 'off'", 'Give "none"'),
        ("noise = 'none'\nsweep = {key = 'noise.snr_db', values = [20]}", "Keep one"),
        (f"sweep = {{key = 'seed', values = [{10**22}]}}", "up to 15 digits"),
        (
            f"scenes = {10**7}\nsweep = {{key = 'seed', values = {[*range(100)]}}}",
            "limit is 10,000",
        ),
        pytest.param("a." * 2000 + "a = 1", "dotted parts", id="2,000 parts"),
        pytest.param("a." * 30_000 + "a = 1", "dotted parts", id="30,000 parts"),
        pytest.param("format.samples = " + "9" * 5000, "digits", id="5,000 digits"),
        ("room.convention = 'n3d'", "room.ambisonic hold, which is not given"),
        ("scenes = true", "true or false"),
    ],
)
def test_what_cannot_be_met_is_refused_by_name(line, words):
    Path("config.toml").write_text(WHITE + line, "utf-8")
    assert words in refused("plan", "config.toml", "--out", "rows.jsonl")
    assert not Path("rows.jsonl").exists()


def test_a_geometry_file_that_may_be_misread_is_refused():
    Path("array.yaml").write_text("scale: 2\nmics: [[.01,0,0], [-.01,0,0], [0,.02,0]]")
    Path("config.toml").write_text('array.file = "array.yaml"\nsources.corpus = "white"')
    assert "array.yaml: Its scale was not applied" in refused("plan", "config.toml", "--out", "a")
