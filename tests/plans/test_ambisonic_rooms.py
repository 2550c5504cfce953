"""Devices in rooms that are given in Ambisonics."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import reference
import sofa_files
import soxr
from helpers import TETRAHEDRON, cli, decibels, make_row, refused, write_rows
from real_data import (
    RATE,
    ambisonic_room,
    in_band,
    plan,
    plane_wave,
    refusal,
    scaled_like,
    scenes_of_manifest,
    waves,
    write,
    write_ball,
)

import ambibench
from ambibench.acoustics.format import Format
from ambibench.corpora.room_responses import ResponseFile
from ambibench.rendering.ambisonic import flattery_db
from ambibench.rendering.convolution import fade
from ambibench.rendering.receivers import OpenReceiver
from ambibench.rendering.shoebox import Shoebox, ShoeboxResponse
from ambibench.scenes.devices import plane_wave_responses
from ambibench.scenes.manifest import read_manifest
from ambibench.scenes.rooms.responses import onset
from ambibench.scenes.rows import Placement

SAMPLES = 4096
PLAN = (
    f'scenes = 2\nformat.samples = {SAMPLES}\nroom.ambisonic = "room"\nsources.corpus = "white"\n'
)


def heard(spectra):
    """The white noise of seed 0 through ``spectra`` (channel, bin) and G."""
    signal, size = np.random.RandomState(0).standard_normal(SAMPLES), 2 * (spectra.shape[-1] - 1)
    drive = np.fft.rfft(signal - signal.mean(), size)
    gains = reference.band_limit(np.fft.rfftfreq(size, 1 / RATE))
    return np.fft.irfft(spectra * drive * gains)[:, :SAMPLES]


def rendered(array, order=1, **keys):
    row = {
        "id": "mine-0",
        "split": "mine",
        "format": {"samples": SAMPLES, "order": order},
        "array": array,
        "sources": [{"corpus": "white", "seed": 0, "ambisonic": "room.wav", "level_db": 0}],
    }
    return scenes_of_manifest(write_rows("rows.jsonl", [row | keys]))[0]


@pytest.mark.parametrize("baffle", ["free", "rigid", "cardioid"])
def test_a_shoebox_at_seventh_order_agrees_with_its_images_as_plane_waves(baffle):
    size, rt60, source, centre = [5.0, 6.0, 4.0], 0.08, [3.9, 4.7, 2.3], [2.0, 2.6, 1.5]
    receiver = OpenReceiver(np.zeros((1, 3)), Format(order=7))
    response = ShoeboxResponse(
        Shoebox(size, rt60), np.array(source), np.array(centre), receiver, RATE
    )
    taps = np.fft.irfft(response.spectra(4096)[1:] * np.abs(fade(4096)))
    write("room.wav", taps[:, response.lead : 3000])

    positions, radius = 0.08 * TETRAHEDRON, 0.08
    array = {"baffle": "rigid" if baffle == "rigid" else "free", "positions": positions.tolist()}
    directions, distances, gains = reference.images(size, rt60, source, centre)
    patterns = np.ones((4, 1, len(directions)))
    if baffle == "cardioid":
        array["capsules"] = [{"aim": aim, "omni": 0.5} for aim in TETRAHEDRON[::-1].tolist()]
        patterns = 0.5 + 0.5 * (TETRAHEDRON[::-1] @ directions.T)[:, None]
    scene = rendered(array, order=2)

    frequencies = np.fft.rfftfreq(8192, 1 / RATE)
    pulses = gains * np.exp(-2j * np.pi * np.outer(frequencies, distances) / reference.C)
    atf = patterns * [plane_wave(p, array["baffle"], frequencies, directions) for p in positions]
    expected = heard(
        np.vstack([(atf * pulses).sum(-1), reference.harmonics(directions, 2) @ pulses.T])
    )
    found, top = np.vstack([scene.mixture, scene.target]), 3 * reference.C / (2 * np.pi * radius)
    expected = scaled_like(in_band(expected, 20, top), in_band(found, 20, top))
    # Every tenth of the range agrees, up to kr = 3.
    for part in np.array_split(np.arange(expected.shape[-1]), 10):
        assert decibels(in_band(found, 20, top)[:, part], expected[:, part]) < -40


def test_the_fifteenth_order_and_moved_microphones_are_exact_over_the_whole_band():
    write("room.wav", ambisonic_room(15))
    moved = (0.05 * TETRAHEDRON + [0.002, 0, -0.001]).tolist()
    flaws = {"positions": moved, "gains_db": [0] * 4, "noise_db": -200, "seed": 0}
    scene = rendered(
        {"baffle": "free", "positions": (0.05 * TETRAHEDRON).tolist()}, imperfections=flaws
    )
    directions, frequencies, pulses = waves()
    atf = [plane_wave(np.array(position), "free", frequencies, directions) for position in moved]
    spectra = np.vstack(
        [np.einsum("pfi,if->pf", atf, pulses), reference.harmonics(directions, 1) @ pulses]
    )
    expected, found = (
        heard(np.fft.rfft(np.fft.irfft(spectra), 16_384)),
        np.vstack([scene.mixture, scene.target]),
    )
    assert decibels(found, scaled_like(expected, found)) < -50


def test_a_measured_device_hears_what_its_model_does():
    write("room/a.wav", ambisonic_room(4))
    modelled = write_ball() + "noise = 'none'\narray.receivers = [0, 5, 9, 14]\nsources.count = 1\n"
    cli("array", "ball.csv", "--baffle", "rigid", "--sofa", "ball.sofa", "--sofa-rate", RATE)
    plan(PLAN + modelled)
    model, _ = scenes_of_manifest()
    plan(PLAN + modelled.replace("csv", "sofa").replace('array.baffle = "rigid"', ""))
    measured, _ = scenes_of_manifest()
    assert measured.array.baffle == "measured"
    # The file's sources are 1.5 m away, and so not quite plane waves.
    assert decibels(measured.mixture, model.mixture) < -25
    assert decibels(measured.target, model.target) < -30


def test_a_plan_scores_only_the_band_that_its_order_resolves_and_leads_to_a_ranking():
    for seed in range(3):
        write(f"room/{seed}.wav", soxr.resample(ambisonic_room(3, seed).T, RATE, 44_100).T, 44_100)
    keys, small = (
        PLAN + "array.radius_range = 0.05\nnoise.snr_db = 30\n",
        PLAN + 'base = "a-format"\n',
    )
    assert "order of 3 is too low" in refusal(keys + "format.band = [0, 4000]")
    assert plan(small + "format.band = [100, 4000]")[0][0].format.band == [100, 4000]
    assert plan(small)[0][0].format.band is None
    rows, said = plan(keys)
    [(low, top)] = {tuple(row.format.band) for row in rows}
    assert low == 0 and 0.94 < top / (3 * 343 / (2 * np.pi * 0.05)) <= 1
    assert f"format.band = [0, {top:g}]" in said and "Warning" not in said
    assert all(row.array.plane_wave_atf and row.imperfections.positions for row in rows)
    assert "Warning" not in cli("generate", "--manifest", "rows.jsonl").stderr
    assert "custom" in cli("score", "--method", "ls").stdout
    assert "0 rendered now" in cli("generate", "--manifest", "rows.jsonl").stdout
    for seed in range(3):
        write(f"room/{seed}.wav", ambisonic_room(3, seed + 5))
    assert "has changed" in refused("verify")
    assert "2 rendered now" in cli("generate", "--manifest", "rows.jsonl").stdout


def test_a_sofa_file_of_ambisonics_gives_the_scenes_of_sound_files():
    rooms = np.array([ambisonic_room(2, seed) for seed in range(2)], np.float32)
    for number, room in enumerate(rooms):
        write(f"room/{number}.wav", room)
    plan(PLAN)
    expected = scenes_of_manifest()
    shutil.rmtree("room")
    Path("room").mkdir()
    sofa_files.write(sofa_files.impulse_responses(rooms, RATE), "room/all.sofa")
    plan(PLAN)
    for found, scene in zip(scenes_of_manifest(), expected, strict=True):
        np.testing.assert_array_equal(found.mixture, scene.mixture)


def test_the_training_stream_gives_what_its_rows_render_to():
    pytest.importorskip("torch")
    from ambibench import training

    for seed in range(2):
        write(f"room/{seed}.wav", ambisonic_room(2, seed))
    Path("plan.toml").write_text(PLAN + "noise.snr_db = 200")  # The stream draws other noise.
    stream = iter(training.SceneStream(plan="plan.toml"))
    scenes = [next(stream) for _ in range(10)][-2:]
    expected = scenes_of_manifest(write_rows("rows.jsonl", [scene.manifest for scene in scenes]))
    for scene, again in zip(scenes, expected, strict=True):
        assert decibels(scene.mixture, again.mixture) < -80
    assert len(training.ValidationDataset(plan="plan.toml")) == 2


def orders_of(room):
    return np.sqrt(np.arange(len(room))).astype(int)[:, None]


def without_bass(room, corners):
    """The room with each order cut off below its corner, as a spherical microphone gives it."""
    frequencies = np.fft.rfftfreq(room.shape[1], 1 / RATE)
    return np.fft.irfft(np.fft.rfft(room) * (frequencies >= np.array(corners)[orders_of(room)]))


def test_no_band_is_scored_in_which_the_room_lacks_an_order_that_the_device_hears():
    keys = PLAN + 'base = "glasses"\nsources.count = 1\n'
    write("room/a.wav", ambisonic_room(4))
    assert plan(keys)[0][0].format.band[0] == 0
    write("room/a.wav", without_bass(ambisonic_room(4), [0, 0, 400, 700, 1000]))
    rows, said = plan(keys)
    assert 300 <= rows[0].format.band[0] <= 450 and rows[0].format.band[1] > 2000
    assert "lack orders" in said
    assert "lack orders" in refusal(keys + "format.band = [200, 2000]")
    assert 500 <= plan(keys + "format.order = 3")[0][0].format.band[0] <= 750


def test_a_first_order_room_is_scored_only_in_the_bass():
    write("room/a.wav", ambisonic_room(1))
    rows, said = plan(PLAN + 'base = "a-format"\nsources.count = 1')
    assert rows[0].format.band[1] <= 200 and "Use a room of a higher order" in said
    cli("generate", "--manifest", "rows.jsonl")
    assert np.isfinite(ambibench.score("linear", "ambibench-data")["si_sdr_joint"]).all()


def test_the_flattery_of_a_missing_order_is_what_a_fixed_filter_gains_in_such_a_field():
    positions, frequency, grid = 0.05 * TETRAHEDRON, np.array([500.0]), reference.fibonacci(2000)
    atf = np.vstack([plane_wave(p, "rigid", frequency, grid) for p in positions])
    harmonics, noise = reference.harmonics(grid, 1), 10**-3.75 * np.mean(np.abs(atf) ** 2)
    gram = atf @ atf.conj().T / len(grid) + noise * np.eye(4)
    weights = harmonics @ atf.conj().T / len(grid) @ np.linalg.inv(gram)
    of_noise = noise * np.sum(np.abs(weights) ** 2)
    real, cut = (
        np.sum(np.abs(weights @ each - harmonics) ** 2) / len(grid) + of_noise
        for each in (atf, atf @ np.linalg.pinv(harmonics) @ harmonics)
    )
    device = plane_wave_responses(Placement(baffle="rigid", positions=positions.tolist()), {})
    found = flattery_db(device, [0, 1, 2, 3], frequency, 1, 4)[0]
    assert found[1] == pytest.approx(10 * np.log10(real / cut), abs=0.05) and found[1] > 5
    assert found[4] == pytest.approx(0, abs=0.01)


def test_the_splits_of_a_sweep_share_one_band():
    write("room/a.wav", ambisonic_room(3))
    sweep = "sweep = {key = 'array.radius_range', values = [0.04, 0.08]}"
    plan(PLAN + "sources.count = 1\n" + sweep)
    [(_, top)] = {each.format.band for each in read_manifest(Path("rows.jsonl"))}
    assert 0.94 < top / (3 * 343 / (2 * np.pi * 0.08)) <= 1


@pytest.mark.parametrize("as_sofa", [False, True])
def test_a_scene_lies_in_one_room(as_sofa):
    for name, count in {"hall": 3, "lab": 3, "booth": 1}.items():
        rooms = np.array([ambisonic_room(2, seed) for seed in range(count)])
        if as_sofa:
            Path("room").mkdir(exist_ok=True)
            sofa_files.write(sofa_files.impulse_responses(rooms, RATE), f"room/{name}.sofa")
        else:
            for number, room in enumerate(rooms):
                write(f"room/{name}/{number}.wav", room)
    keys = PLAN.replace("scenes = 2", "scenes = 40")
    rows, said = plan(keys + "sources.count = [1, 3]")
    names = [[re.split("[/.]", source.ambisonic)[1] for source in row.sources] for row in rows]
    assert set(map(tuple, names)) == {("hall",), ("lab",), ("booth",), 3 * ("hall",), 3 * ("lab",)}
    assert "3 rooms" in said
    assert "more than 3 source positions" in refusal(keys + "sources.count = 4")


def as_n3d(room):
    return room * np.sqrt(2 * orders_of(room) + 1)


def as_fuma(room):
    return room[[0, 3, 1, 2]] * np.array([[0.5**0.5], [1], [1], [1]])


@pytest.mark.parametrize(
    ("order", "change", "keys", "words"),
    [
        (2, as_n3d, 'room.convention = "N3D"', "converted"),
        (1, as_fuma, 'room.convention = "fuma"', "converted"),
        (2, lambda room: np.pad(room, [(0, 7), (0, 0)]), "", "read at order 2"),
        (2, lambda room: np.pad(room, [(0, 0), (RATE, 0)]), "", "lead-in of"),
        (2, lambda room: 1e30 * room, "", ""),
        (2, lambda room: 1e-30 * room, "", ""),
    ],
    ids=["N3D", "FuMa", "padded", "lead-in", "huge", "tiny"],
)
def test_a_corrected_file_gives_the_scene_of_the_plain_one(order, change, keys, words):
    room, one_source = ambisonic_room(order), PLAN + "sources.count = 1\n"
    room = np.roll(room, RATE // 100 - onset(room), axis=1)
    write("room/a.wav", room)
    plan(one_source)
    expected = scenes_of_manifest()[0]
    write("room/a.wav", change(room))
    assert words in plan(one_source + keys)[1]
    found = scenes_of_manifest()[0]
    assert decibels(found.mixture, expected.mixture) < -80
    assert decibels(found.target, expected.target) < -80


def test_files_of_two_orders_are_cut_to_the_lower():
    write("room/a.wav", ambisonic_room(3))
    write("room/b.wav", ambisonic_room(3, seed=1))
    plan(PLAN)
    expected = scenes_of_manifest()[1]
    write("room/b.wav", ambisonic_room(4, seed=1))
    assert "cut to order 3" in plan(PLAN)[1]
    assert decibels(scenes_of_manifest()[1].mixture, expected.mixture) < -100


@pytest.mark.parametrize(("change", "name"), [(as_n3d, "n3d"), (as_fuma, "fuma")])
def test_an_unstated_convention_is_refused_but_stored_rows_keep_their_samples(change, name, capsys):
    room = change(ambisonic_room(1))
    write("room/a.wav", room)
    assert f'room.convention = "{name}"' in refusal(PLAN + "sources.count = 1")
    write("room.wav", room)
    scene = rendered({"baffle": "free", "positions": (0.05 * TETRAHEDRON).tolist()})
    expected = heard(np.fft.rfft(room, 16_384))
    assert decibels(scene.target, scaled_like(expected, scene.target)) < -50
    assert "Warning" in capsys.readouterr().err


def test_a_response_of_ten_minutes_is_refused_before_it_is_read(monkeypatch):
    write("room/a.flac", np.zeros((4, 600 * 8000), np.int16), 8000, "PCM_16")
    monkeypatch.delattr(ResponseFile, "read")
    assert "limit of 60 s" in refusal(PLAN)


@pytest.mark.parametrize(
    ("files", "keys", "words"),
    [
        ({}, "", "does not exist"),
        ({"a": (5, RATE), "b": (5, RATE)}, "", "has 5 channels"),
        (dict.fromkeys("WXYZ", (1, RATE)), "", "join the files"),
        ({"a": (289, RATE)}, "", "up to 256"),
        ({"a": (4, RATE), "b": (4, 48_000)}, "", "rates differ"),
        ({"a": (4, RATE), "b": (4, RATE)}, "format.order = 2", "Lower format.order to 1"),
        ({"a": (4, RATE)}, "", "more than 1 source position."),
        ({"a": (4, RATE)}, "room.rt60 = 0.3", "room.rt60"),
        ({"a": (4, RATE)}, 'room.responses = "room"', "Keep one"),
        ({"a": (4, RATE)}, "array.keep = 3", "array.mics"),
    ],
)
def test_bad_rooms_are_refused(files, keys, words):
    for name, (channels, rate) in files.items():
        write(f"room/{name}.wav", ambisonic_room(16)[:channels], rate)
    assert words in refusal(PLAN + keys)
    assert not Path("rows.jsonl").exists()


def test_rows_are_checked_too():
    write("room.wav", ambisonic_room(1) * [[0], [1], [1], [1]])
    row = make_row()
    row["sources"][0]["ambisonic"] = "room.wav"
    assert "room is" in refused("generate", "--manifest", write_rows("rows.jsonl", [row]))
    del row["room"], row["array"]["centre"], row["sources"][0]["position"]
    assert "(W) is dead" in refused("generate", "--manifest", write_rows("rows.jsonl", [row]))
