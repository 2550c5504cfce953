"""Devices in rooms that are given in Ambisonics."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import reference
import sofa_files
import soxr
from helpers import TETRAHEDRON, cli, decibels, in_process, make_row, refused, write_rows
from real_data import (
    RATE,
    ambisonic_room,
    in_band,
    plan,
    plane_wave,
    scaled_like,
    scenes_of_manifest,
    waves,
    write,
    write_ball,
)

from ambibench.acoustics.format import Format
from ambibench.rendering.convolution import fade
from ambibench.rendering.images import Shoebox
from ambibench.rendering.receivers import OpenReceiver
from ambibench.rendering.room import ShoeboxResponse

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
    modelled = write_ball() + "array.receivers = [0, 5, 9, 14]\nsources.count = 1\n"
    cli("array", "ball.csv", "--baffle", "rigid", "--sofa", "ball.sofa", "--sofa-rate", RATE)
    plan(PLAN + modelled)
    model, _ = scenes_of_manifest()
    plan(PLAN + modelled.replace("csv", "sofa").replace('array.baffle = "rigid"', ""))
    measured, _ = scenes_of_manifest()
    assert measured.array.baffle == "measured"
    # The file's sources are 1.5 m away, and so not quite plane waves.
    assert decibels(measured.mixture, model.mixture) < -25
    assert decibels(measured.target, model.target) < -30


def test_a_plan_says_where_the_order_ends_and_leads_to_a_ranking(monkeypatch):
    for seed in range(3):
        write(f"room/{seed}.wav", soxr.resample(ambisonic_room(3, seed).T, RATE, 44_100).T, 44_100)
    rows, said = plan(PLAN + "array.radius_range = 0.05\nnoise.snr_db = 30\n")
    assert f"too low above {3 * 343 / (2 * np.pi * 0.05):.0f} Hz" in said
    assert "Warning" not in said
    assert all(row.array.plane_wave_atf and row.imperfections.positions for row in rows)
    assert "is enough" in plan(PLAN + 'base = "a-format"\nformat.band = [100, 4000]\n')[1]
    for module in ("scoring.run", "shards.generate"):
        monkeypatch.setattr(f"ambibench.{module}.connect", in_process)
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
    Path("plan.toml").write_text(PLAN)
    stream = iter(training.SceneStream(plan="plan.toml"))
    scenes = [next(stream) for _ in range(10)][-2:]
    expected = scenes_of_manifest(write_rows("rows.jsonl", [scene.manifest for scene in scenes]))
    for scene, again in zip(scenes, expected, strict=True):
        assert decibels(scene.mixture, again.mixture) < -80
    assert len(training.ValidationDataset(plan="plan.toml")) == 2


ORDERS = np.repeat([0, 1, 2], [1, 3, 5])[:, None]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda room: room * np.sqrt(2 * ORDERS + 1), "N3D"),
        (lambda room: room[[0, 3, 1, 2]] * np.array([[0.5**0.5], [1], [1], [1]]), "FuMa"),
        (lambda room: room * (np.arange(9) != 6)[:, None], "dead (silent): ACN 6"),
    ],
)
def test_a_file_that_is_not_ambix_gets_a_warning(change, words, capsys):
    write("room/a.wav", change(ambisonic_room(2)))
    assert words in plan(PLAN + "sources.count = 1\n")[1]
    scenes_of_manifest()
    assert words in " ".join(capsys.readouterr().err.split())


@pytest.mark.parametrize(
    ("files", "keys", "words"),
    [
        ({}, "", "does not exist"),
        ({"a": (5, RATE), "b": (5, RATE)}, "", "has 5 channels"),
        ({"a": (289, RATE)}, "", "up to 256"),
        ({"a": (4, RATE), "b": (9, RATE)}, "", "channel counts differ"),
        ({"a": (4, RATE), "b": (4, 48_000)}, "", "rates differ"),
        ({"a": (4, RATE), "b": (4, RATE)}, "format.order = 2", "Lower format.order to 1"),
        ({"a": (4, RATE)}, "", "only 1 room.ambisonic"),
        ({"a": (4, RATE)}, "room.rt60 = 0.3", "room.rt60"),
        ({"a": (4, RATE)}, 'room.responses = "room"', "Keep one"),
        ({"a": (4, RATE)}, "array.keep = 3", "array.mics"),
    ],
)
def test_bad_rooms_are_refused(files, keys, words):
    for name, (channels, rate) in files.items():
        write(f"room/{name}.wav", ambisonic_room(16)[:channels], rate)
    Path("plan.toml").write_text(PLAN + keys)
    assert words in " ".join(refused("plan", "plan.toml", "--out", "rows.jsonl").split())
    assert not Path("rows.jsonl").exists()


def test_rows_are_checked_too():
    write("room.wav", ambisonic_room(1) * [[0], [1], [1], [1]])
    row = make_row()
    row["sources"][0]["ambisonic"] = "room.wav"
    assert "room is" in refused("generate", "--manifest", write_rows("rows.jsonl", [row]))
    del row["room"], row["array"]["centre"], row["sources"][0]["position"]
    assert "(W) is dead" in refused("generate", "--manifest", write_rows("rows.jsonl", [row]))
