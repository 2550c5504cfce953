import json
import subprocess
import sys
from pathlib import Path

import pytest
from bad_rows import BAD_ROWS, cap_memory, changed, generate_with
from helpers import ROOT, make_row, refused, write_rows
from hypothesis import given
from hypothesis import strategies as st

from ambibench import AmbibenchError
from ambibench.scenes.manifest import read_manifest

REFUSE_ALL = """
from pathlib import Path
from bad_rows import BAD_ROWS, generate_with
from helpers import refused

for path, value, words in BAD_ROWS:
    print(words[0] in refused(*generate_with(Path(), path, value)))
"""


@pytest.mark.parametrize(("path", "value", "words"), BAD_ROWS, ids=lambda value: str(value)[:30])
def test_a_bad_row_is_named_and_nothing_is_written(path, value, words):
    message = refused(*generate_with(Path(), path, value))
    assert all(word in message for word in ["line 2", *words]), message
    assert not Path("out").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="needs a working RLIMIT_DATA")
def test_every_bad_row_is_refused_under_a_memory_cap():
    done = subprocess.run(
        [sys.executable, "-c", REFUSE_ALL],
        capture_output=True,
        text=True,
        env={"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": str(ROOT / "tests")},
        preexec_fn=cap_memory,
    )
    assert done.stdout.split() == ["True"] * len(BAD_ROWS), done.stderr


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
          ("sources", 0), ("sources", 0, "seed"), ("sources", 0, "level_db"), ("format",),
          ("array", "capsules"), ("array", "sofa"), ("array", "trim_db"), ("array", "centre"),
          ("sources", 0, "path"), ("sources", 0, "position"),
          ("sources", 0, "response")]  # fmt: skip


@given(st.sampled_from(FIELDS), JSON)
def test_any_value_is_read_or_refused_by_line(tmp_path_factory, path, value):
    file = write_rows(tmp_path_factory.getbasetemp() / "any.jsonl", [changed(path, value)])
    try:
        outcome = f"{read_manifest(file)[0].scenes} scene"
    except AmbibenchError as error:
        outcome = str(error)
    assert outcome == "1 scene" or "line 1: " in outcome
