import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from helpers import COMMAND, make_row, noise, refused, write_rows
from hypothesis import given
from hypothesis import strategies as st

from ambibench import AmbibenchError
from ambibench.scenes.catalogue import frozen_json
from ambibench.scenes.manifest import read_manifest

SPEECH = {
    "corpus": "librispeech",
    "item": "1-2-3",
    "offset": 0,
    "position": [4, 5, 2],
    "level_db": 0,
}
PINNED = min(frozen_json("files")["test-clean"])


def changed(path, value):
    row = target = make_row(1, baffle="rigid")
    *steps, last = path
    for step in steps:
        target = target[step]
    target[last] = value
    return row


@pytest.fixture
def own_corpus(tmp_path):
    for item in ("1-2-3", PINNED):
        folder = tmp_path.joinpath("corpora/LibriSpeech/test-clean", *item.split("-")[:2])
        folder.mkdir(parents=True)
        soundfile.write(folder / f"{item}.wav", 0.1 * noise(1, 50_000)[0], 16_000)
    return tmp_path / "corpora"


@pytest.mark.parametrize(
    ("path", "value", "words"),
    [
        (("room", "rt60"), 310, ["room.rt60", "310", "milliseconds", "0.31"]),
        (("room", "rt60"), 9.5, ["room.rt60", "images", "limit"]),
        (("room", "rt60"), np.nan, ["room.rt60", "finite"]),
        (("room", "rt60"), True, ["room.rt60", "true or false"]),
        (("room", "rt_60"), 0.3, ["room.rt_60", "Did you mean 'rt60'"]),
        (("room", "size"), [600, 700, 400], ["room.size", "metres"]),
        (("sources", 0, "position"), [4, 9, 2], ["sources[0].position", "outside the room"]),
        (("sources", 0, "position"), [2, 3.04, 1.5], ["sources[0].position", "inside the array"]),
        (("array", "centre"), [0.01, 3, 1.5], ["array.positions[2]", "outside the room"]),
        (("array", "positions", 0), [0.08, 0, 0], ["array.positions", "one radius"]),
        (("array", "positions"), [[0.05, 0, 0]] * 300, ["300 microphones", "256"]),
        (("array", "removed"), [4], ["array.removed", "0 to 3"]),
        (("array", "removed"), [-1], ["array.removed", "0 to 3"]),
        (("sources",), make_row()["sources"] * 200, ["200 sources", "128"]),
        (("id",), "mine-0", ["id", "Line 1 has it too"]),
        (("id",), "a/../b", ["id", "letters"]),
        (("split",), "../out", ["split", "letters"]),
        (("split",), "x" * 1_100_000, ["limit of 1,000,000"]),
        (("sources", 0), SPEECH | {"item": "1-2-4"}, ["sources[0].item", "1-2-4", "No such file"]),
        (("sources", 0), SPEECH | {"item": PINNED}, ["sources[0].item", "altered"]),
        (("sources", 0), SPEECH | {"offset": 10_001}, ["sources[0].offset", "at most 10000"]),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_row_is_named_and_nothing_is_written(path, value, words, own_corpus):
    write_rows("rows.jsonl", [make_row(), changed(path, value)])
    message = refused(
        "generate", "--manifest", "rows.jsonl", "--corpora", own_corpus, "--out", "out"
    )
    assert all(word in message for word in ["line 2", *words]), message
    assert not Path("out").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="needs a working RLIMIT_DATA")
def test_a_huge_rt60_is_refused_under_a_memory_cap():
    import resource

    write_rows("rows.jsonl", [changed(("room", "rt60"), 300)])
    done = subprocess.run(
        [*COMMAND, "generate", "--manifest", "rows.jsonl"],
        capture_output=True,
        text=True,
        env={"OPENBLAS_NUM_THREADS": "1"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (1 << 29, 1 << 29)),
    )
    assert (done.returncode, done.stdout) == (1, "")
    assert "milliseconds" in done.stderr
    assert "Traceback" not in done.stderr


def test_a_missing_corpus_is_named_with_its_size_and_command():
    message = refused("generate", "--split", "esc50", "--corpora", "nowhere")
    assert all(word in message for word in ("ESC-50", "600 MB", "ambibench download --split esc50"))
    assert not Path("ambibench-data").exists()


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n  \n"]),
    st.booleans(),
)
def test_a_manifest_reads_the_same_however_it_was_saved(tmp_path_factory, encoding, ending, sort):
    folder, rows = tmp_path_factory.getbasetemp(), [make_row(0), make_row(1)]
    saved = ending.join(json.dumps(row, sort_keys=sort) for row in rows) + ending * sort
    (folder / "saved.jsonl").write_bytes(saved.encode(encoding))
    [ours], [clean] = map(
        read_manifest, (folder / "saved.jsonl", write_rows(folder / "a.jsonl", rows))
    )
    assert (ours.sha256, list(ours.rows())) == (clean.sha256, list(clean.rows()))


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=4,
)
FIELDS = [("id",), ("room",), ("room", "size"), ("room", "size", 0), ("room", "rt60"), ("sources",),
          ("array", "positions"), ("array", "positions", 1, 2), ("array", "removed"),
          ("sources", 0), ("sources", 0, "seed"), ("sources", 0, "level_db")]  # fmt: skip


@given(st.sampled_from(FIELDS), JSON)
def test_any_value_is_read_or_refused_by_line(tmp_path_factory, path, value):
    file = write_rows(tmp_path_factory.getbasetemp() / "any.jsonl", [changed(path, value)])
    try:
        outcome = f"{read_manifest(file)[0].scenes} scene"
    except AmbibenchError as error:
        outcome = str(error)
    assert outcome == "1 scene" or "line 1: " in outcome
