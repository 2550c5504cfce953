"""`encode` heeds what files say about themselves: timecodes, track names and the B-format mark."""

import io
import struct
from pathlib import Path

import numpy as np
import pytest
import soundfile
from helpers import TETRAHEDRON, cli, noise, refused
from hypothesis import given
from hypothesis import strategies as st

from ambibench.corpora.sound_files.metadata import read_metadata
from ambibench.recordings import writing

RATE, START = 16_000, 576_000_000
NAMES = ["FLU", "FRD", "BLD", "BRU"]
# Noise from the front left, as cardioids hear it. Multiples of 2⁻¹⁵ are exact in 16 bits.
TAKE = np.round(1000 * noise(1, 3000) * (1 + TETRAHEDRON @ [0.6, 0.8, 0])[:, None]) / 2**15


def write_array(names=None):
    rows = [",".join(map(str, position)) for position in 0.01 * TETRAHEDRON]
    if names:
        rows = [f"{name},{row}" for name, row in zip(names, rows, strict=True)]
    Path("array.csv").write_text("\n".join([f"{'name,' * bool(names)}x,y,z", *rows]))


@pytest.fixture(autouse=True)
def _array(_in_a_scratch_folder):
    write_array()


def chunk(name, body):
    return name + struct.pack("<I", len(body)) + body + bytes(len(body) % 2)


def record(path, samples=TAKE, start=None, names=()):
    """A Broadcast Wave file, as a field recorder writes it."""
    soundfile.write(plain := io.BytesIO(), np.transpose(samples), RATE, "PCM_16", format="WAV")
    chunks = b""
    if start is not None:
        time = b"2025-03-0110:00:00" + struct.pack("<Q", start)
        chunks += chunk(b"bext", bytes(320) + time + bytes(256))
    tracks = "".join(
        f"<TRACK><INTERLEAVE_INDEX>{number}</INTERLEAVE_INDEX><NAME>{name}</NAME></TRACK>"
        for number, name in reversed(list(enumerate(names, 1)))
    )
    xml = f"<BWFXML><NOTE>Wind & rain</NOTE><TRACK_LIST>{tracks}</TRACK_LIST></BWFXML>"
    body = b"WAVE" + chunks + plain.getvalue()[12:] + chunk(b"iXML", xml.encode())
    Path(path).write_bytes(chunk(b"RIFF", body))
    return path


def arguments(*given, out="out.wav"):
    options = "--array", "array.csv", "--pattern", "cardioid", "--method", "ls", "--out", out
    return "encode", *given, *options


def encode(*given):
    notes = cli(*arguments(*given)).stderr
    return soundfile.read("out.wav")[0], notes


@pytest.fixture
def control():
    samples, notes = encode(record("control.wav", start=START, names=NAMES))
    assert notes == ""
    return samples


@pytest.mark.parametrize("options", [(), ("--channels", "1-4")])
def test_consecutive_parts_are_joined_in_the_order_of_their_timecodes(control, options):
    first, second = record("1.wav", TAKE[:, :1001], 5), record("2.wav", TAKE[:, 1001:], 1006)
    samples, notes = encode(second, first, *options)
    np.testing.assert_array_equal(samples, control)
    assert "1.wav, 2.wav are parts of one take" in notes


def test_parts_of_mono_files_are_joined_track_by_track(control):
    paths = [
        record(f"{name}_{start}.wav", track[start : start + 1500], start, [name])
        for name, track in zip(NAMES, TAKE, strict=True)
        for start in (0, 1500)
    ]
    np.testing.assert_array_equal(encode(*paths)[0], control)


@pytest.mark.parametrize("starts", [(None, None), (0, 0), (START, START + 3001)])
def test_files_that_may_be_parts_are_never_dropped_silently(starts):
    paths = [record(f"{number}.wav", start=start) for number, start in enumerate(starts)]
    assert "join them first" in refused(*arguments(*paths))
    assert "takes nothing from 1.wav" in encode(*paths, "--channels", "1-4")[1]


def test_files_side_by_side_should_start_together():
    paths = record("a.wav", TAKE[:2], START), record("b.wav", TAKE[2:], START + 3000)
    assert "b.wav starts 3,000 samples after a.wav" in encode(*paths)[1]


@pytest.mark.parametrize("limit", [10**9, 0], ids=["WAV", "RF64"])
def test_the_output_keeps_the_timecode(monkeypatch, limit):
    monkeypatch.setattr(writing, "_MOST_WAV_BYTES", limit)
    assert len(encode(record("take.wav", start=2**32 + START))[0]) == 3000
    bext = Path("out.wav").read_bytes().partition(b"bext")[2]
    assert struct.unpack_from("<I320x18sQ", bext) == (602, b"2025-03-0110:00:00", 2**32 + START)
    assert "no place for the timecode" in cli(*arguments("take.wav", out="out.flac")).stderr


def test_ambisonic_files_are_not_encoded_again():
    soundfile.write("marked.amb", TAKE.T, RATE, format="WAVEX")
    ordinary, b_format = "00001000800000aa00389b71", "2107d3118644c8c1ca000000"
    marked = Path("marked.amb").read_bytes().replace(*map(bytes.fromhex, (ordinary, b_format)))
    Path("marked.amb").write_bytes(marked)
    tracks = [record(f"take_{name}.wav", track) for name, track in zip("WXYZ", TAKE, strict=True)]
    for paths in (["marked.amb"], [record("named.wav", names="WYZX")], tracks):
        assert "is already Ambisonic" in refused(*arguments(*paths))
        assert "is already Ambisonic" in encode(*paths, "--channels", "1-4")[1]


@pytest.mark.parametrize("named_by", ["track", "file"])
def test_channels_go_to_the_rows_of_their_names(control, named_by):
    write_array(NAMES)
    paths = sorted(
        record(f"T3_{name}.WAV", track)
        if named_by == "file"
        else record(3 * name, track, 0, [name])
        for name, track in zip(NAMES, TAKE, strict=True)
    )
    samples, notes = encode(*paths)
    np.testing.assert_array_equal(samples, control)
    assert "by their names: FLU, FRD, BLD, BRU" in notes
    assert not np.allclose(encode(*paths, "--channels", "1-4")[0], control)


@pytest.mark.parametrize(
    ("rows", "tracks"), [(None, NAMES), (["Mic 3", "Mic 4", "Mic 1", "Mic 2"],) * 2]
)
def test_names_that_leave_doubt_give_a_warning_with_the_remedy(control, rows, tracks):
    write_array(rows)
    named = zip(tracks, TAKE, strict=True)
    paths = sorted(record(f"{name}.wav", track, names=[name]) for name, track in named)
    samples, notes = encode(*paths)
    assert not np.allclose(samples, control) and "give --channels 3,4,1,2." in notes
    np.testing.assert_array_equal(encode(*paths, "--channels", "3,4,1,2")[0], control)


def test_the_order_of_a_converted_ogg_file_is_pointed_out():
    np.savetxt("six.txt", 0.04 * np.vstack([np.eye(3), -np.eye(3)]))
    command = "encode", "take.ogg", "--array", "six.txt", "--out", "out.wav"
    for software, warns in (("Lavc libvorbis", True), (None, False)):
        with soundfile.SoundFile("take.ogg", "w", RATE, 6) as file:
            file.write(np.tile(TAKE[:1].T, 6))
        if software:
            Path("take.ogg").write_bytes(as_written_by(software, Path("take.ogg").read_bytes()))
        assert ("its channels 1,3,2,6,4,5" in cli(*command).stderr) == warns


def as_written_by(software, ogg):
    """The Ogg file with another encoder's name in its second page, and that page's new checksum."""
    first, page, rest = ogg.split(b"OggS", 3)[1:]
    page = bytearray(b"OggS" + page.replace(b"libsndfile", software[:10].encode()))
    page[22:26], checksum = bytes(4), 0
    for byte in page:
        checksum ^= byte << 24
        for _ in range(8):
            checksum = checksum << 1 ^ (0x104C11DB7 if checksum >> 31 else 0)
    page[22:26] = struct.pack("<I", checksum)
    return b"OggS" + first + page + b"OggS" + rest


PIECES = [b"<TRACK>", b"</TRACK>", b"<NAME>", b"<", b"<INTERLEAVE_INDEX>", b"0", b"9", b"\xff"]


@given(st.lists(st.sampled_from(PIECES)), st.binary(max_size=400))
def test_damaged_metadata_is_no_error(pieces, bext):
    body = b"WAVE" + chunk(b"iXML", b"".join(pieces)) + chunk(b"bext", bext)
    metadata = read_metadata(io.BytesIO(chunk(b"RIFF", body)), 2)
    assert len(metadata.channel_names) == 2 and not metadata.is_b_format
