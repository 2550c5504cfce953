import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from helpers import TETRAHEDRON, cli, noise, refused

from ambibench.scenes.manifest import read_manifest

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
    ranked = [float(line.split()[2]) for line in lines[first : first + 2]]
    assert ranked == sorted(ranked, reverse=True)
    assert "Leaving out my-device" in refused("submit", "--method", "ls")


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
    assert planned("seed = 1\n" + text) != rows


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
        ("scenes = true", "true or false"),
    ],
)
def test_what_cannot_be_met_is_refused_by_name(line, words):
    Path("config.toml").write_text(WHITE + line, "utf-8")
    assert words in refused("plan", "config.toml", "--out", "rows.jsonl")
    assert not Path("rows.jsonl").exists()
