"""Sounds, responses and rows that can be rendered, but that are not what their user meant."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
from helpers import SQUARE, TETRAHEDRON, cli, make_row, noise, refused, write_rows
from hypothesis import given
from hypothesis import strategies as st

from ambibench.corpora.finding import Corpora
from ambibench.scenes import row_warnings as checks
from ambibench.scenes.inventory import locate_audio
from ambibench.scenes.manifest import read_manifest
from ambibench.scenes.mixing import render_scene
from ambibench.scenes.row_warnings import row_warnings, silent_channels, slowness
from ambibench.scenes.rows import Row
from ambibench.suites.catalogue import SPLITS, manifest_path

RATE = 16_000
PLAN = "scenes = 8\nformat.samples = 4000\nsources.count = 1\n"
MEASURED_ROOM = (
    'format.band = [200, 4000]\narray.file = "array.txt"\nsources.corpus = "white"\n'
    'room.responses = "files"\n'
)


@pytest.fixture
def notes_before_rendering(capsys):
    """What `generate` says of rows.jsonl while it checks the rows and their files."""

    def notes():
        [manifest] = read_manifest(Path("rows.jsonl"))
        locate_audio([manifest], Corpora(), {manifest.split: None})
        return capsys.readouterr().err

    return notes


def plan(keys, *signals, positions=0.04 * TETRAHEDRON):
    Path("files").mkdir()
    for number, signal in enumerate(signals):
        soundfile.write(f"files/{number}.wav", signal.T, RATE, "FLOAT")
    np.savetxt("array.txt", positions)
    Path("plan.toml").write_text(PLAN + keys)
    return cli("plan", "plan.toml", "--out", "rows.jsonl").stderr


def response(channels=4, lead_in=100):
    decay = np.pad(noise(channels, 800) * np.geomspace(0.1, 1e-4, 800), ((0, 0), (lead_in, 0)))
    return decay + 1e-6 * noise(*decay.shape, seed=1)


@pytest.mark.parametrize(
    ("responses", "words"),
    [
        ([response(), response()], None),
        ([response(5), response(5)], None),
        ([response(), response(9)], "channel counts differ"),
        ([response(lead_in=RATE)], "only after 1.00 s, so 100% of each scene"),
        ([response(lead_in=1000)], "so 25% of each scene"),
        ([response() * [[1], [1], [1e-3], [1]]], "channel 3 is dead"),
    ],
    ids=["sound", "a spare channel", "Ambisonic copies", "long lead-in", "lead-in", "dead"],
)
def test_responses_that_cannot_be_right_are_named(notes_before_rendering, responses, words):
    plan(MEASURED_ROOM, *responses)
    notes = notes_before_rendering()
    assert (words in notes and notes.count("Warning") == 1) if words else notes == ""


def test_a_misspelt_folder_of_responses_is_named():
    plan(MEASURED_ROOM, response())
    Path("files").rename("file")
    assert "The folder files does not exist" in refused("plan", "plan.toml", "--out", "rows.jsonl")


@pytest.mark.parametrize("right_gain", [1, 0, -0.3, -1])
def test_channels_that_cancel_are_named(notes_before_rendering, right_gain):
    stereo = 0.1 * noise(1, 5000) * [[1], [right_gain]] + 1e-4 * noise(2, 5000, seed=1)
    for notes in (plan('sources.folder = "files"', stereo), notes_before_rendering()):
        assert ("0.wav are out of phase" in notes) == (right_gain == -1)


def test_many_files_with_one_fault_give_a_few_lines():
    stereo = 0.1 * noise(1, 5000) * [[1], [-0.9]]
    notes = plan('sources.folder = "files"', *10 * [stereo])
    assert notes.count("out of phase") == 3 and "The same holds for 7 more." in notes


def test_a_folder_of_sounds_is_listed_and_read_as_recordings_are():
    sound = 0.1 * noise(1, 5000)[0]
    for name in ("sounds/a.caf", "sounds/b.wav", "sounds/.Trashes/c.wav", "store/d.wav"):
        Path(name).parent.mkdir(exist_ok=True)
        soundfile.write(name, sound, RATE)
    Path("sounds/more").symlink_to("../store")
    with Path("sounds/b.wav").open("r+b") as file:
        file.seek(40)
        file.write(bytes(4))
    assert "b.wav gives a wrong length" in plan('sources.folder = "sounds"')
    rows = list(read_manifest(Path("rows.jsonl"))[0].rows())
    items = {row.sources[0].item for row in rows}
    assert items == {"sounds/a.caf", "sounds/b.wav", "sounds/more/d.wav"}


def row_in(size, centre, source, rt60=0.3, **format):
    row = make_row() | {"room": {"size": size, "rt60": rt60}, "format": format}
    row["array"]["centre"], row["sources"][0]["position"] = centre, source
    return row


@pytest.mark.parametrize(("size", "is_slow"), [([25, 2, 2.7], True), ([10, 4, 3], False)])
def test_a_slow_decay_is_predicted_and_named(notes_before_rendering, size, is_slow):
    row = row_in(size, [6, 1.1, 1.5], [9, 0.7, 1.2], samples=8000)
    write_rows("rows.jsonl", [row])
    assert ("decays far more slowly" in notes_before_rendering()) == is_slow

    soundfile.write("click.wav", np.diff(np.eye(1, 8001, 10)[0]), RATE, "FLOAT")
    row["sources"][0] |= {"corpus": "file", "item": "click", "offset": 0, "seed": None}
    pressure = render_scene(Row(**row), {"click": Path("click.wav")}).target[0].astype(float)
    remaining = np.cumsum(pressure[::-1] ** 2)[::-1]
    fitted = np.flatnonzero(
        (remaining < remaining[0] / 10**0.5) & (remaining > remaining[0] / 10**2.5)
    )
    t20 = -60 / np.polyfit(fitted / RATE, 10 * np.log10(remaining[fitted]), 1)[0]
    assert t20 == pytest.approx(0.3 * slowness(tuple(size)), rel=0.2)


@given(st.floats(1, checks._LEAST_ELONGATION), st.floats(1, checks._LEAST_ELONGATION))
def test_no_room_that_is_passed_over_decays_slowly(length, width):
    assert slowness((length, width, 1)) < checks._NOTABLE_SLOWNESS


@pytest.mark.parametrize(
    ("row", "names"),
    [
        (row_in([6, 5, 3], [2, 2, 1.5], [4, 3.5, 1.5], samples=4000), "(Z)"),
        (row_in([6, 5, 3], [2, 2, 1.5], [4, 3.5, 1.55], samples=4000), None),
        (row_in([6, 5, 3], [2, 2, 1.2], [4, 3.5, 1.2], samples=4000), None),
        (row_in([9, 9, 8], [2, 2, 1.2], [4, 3.5, 1.2], rt60=0.01, samples=4000), "(Z)"),
        (row_in([5, 5, 3], [2, 2, 1], [4, 4, 2], samples=4000, order=2), "(ACN 8)"),
    ],
    ids=["half the height", "5 cm above", "one height", "no reflections", "diagonal"],
)
def test_a_silent_channel_of_the_target_is_predicted_and_named(notes_before_rendering, row, names):
    write_rows("rows.jsonl", [row])
    notes = notes_before_rendering()
    assert f"target is silent in mine-0 {names}" in notes if names else notes == ""
    levels = render_scene(Row(**row), {}).target.std(axis=1)
    np.testing.assert_array_equal(silent_channels(Row(**row)), levels < 1e-3 * levels[0])


def test_a_flat_array_gives_a_measured_room_no_z(notes_before_rendering):
    plan(MEASURED_ROOM, response(), positions=SQUARE)
    assert "is silent in custom-0000 (Z)" in notes_before_rendering()


def test_the_benchmarks_own_rows_get_no_warning():
    paths = [path for split in SPLITS if (path := manifest_path(split)).exists()]
    rows = [Row.model_validate_json(line) for path in paths for line in path.open()]
    assert len(rows) > 3000 and not any(map(row_warnings, rows))
