"""Reading and writing sound files: wrong lengths, tails, damage, large files and write errors."""

import errno
import io
import struct
from pathlib import Path

import numpy as np
import pytest
import scipy.io.wavfile
import soundfile
from helpers import noise
from hypothesis import given
from hypothesis import strategies as st

from ambibench import AmbibenchError
from ambibench.recordings import headers, writing
from ambibench.recordings.reading import SoundReader

# Multiples of 2⁻⁷, which every format holds exactly. An odd count needs padding in some.
SAMPLES = (np.round(20 * noise(3, 20_001)) / 128).astype(np.float32)
KINDS = [
    ("WAV", "PCM_16", "FILE"), ("WAV", "PCM_U8", "FILE"), ("WAV", "PCM_24", "BIG"),
    ("WAV", "FLOAT", "FILE"), ("WAVEX", "PCM_24", "FILE"), ("RF64", "PCM_32", "FILE"),
    ("W64", "DOUBLE", "FILE"), ("AIFF", "PCM_24", "FILE"), ("AIFF", "PCM_16", "LITTLE"),
    ("CAF", "PCM_16", "FILE"), ("CAF", "FLOAT", "LITTLE"),
]  # fmt: skip


def saved(container="WAV", subtype="PCM_16", endian="FILE", count=None):
    buffer = io.BytesIO()
    soundfile.write(buffer, SAMPLES.T[:count], 8000, subtype, endian, container)
    return buffer.getvalue()


def read(content, name="take"):
    Path(name).write_bytes(content)
    reader = SoundReader(Path(name))
    return np.hstack(list(reader.blocks())), reader.length_note()


def with_wav_sizes(content, riff, data):
    return (
        content[:4]
        + struct.pack("<I", riff)
        + content[8:40]
        + struct.pack("<I", data)
        + content[44:]
    )


def with_flac_length(content, samples):
    return content[:22] + struct.pack(">I", samples) + content[26:]


@pytest.mark.parametrize("kind", [*KINDS, ("FLAC", "PCM_24", "FILE"), ("AU", "PCM_16", "FILE")])
def test_a_sound_file_is_read_with_no_note(kind):
    samples, note = read(saved(*kind))
    np.testing.assert_array_equal(samples, SAMPLES)
    assert note is None


@pytest.mark.parametrize("count", [0, 5000, 20_000 - 200])
@pytest.mark.parametrize("kind", KINDS)
def test_a_header_from_before_a_crash_loses_nothing(kind, count):
    header_bytes = len(saved(*kind, count=0))
    samples, note = read(saved(*kind, count=count)[:header_bytes] + saved(*kind)[header_bytes:])
    np.testing.assert_array_equal(samples, SAMPLES)
    assert "All 2.50 s" in note


@pytest.mark.parametrize("kind", [*KINDS, ("FLAC", "PCM_16", "FILE")])
def test_a_cut_copy_gives_what_it_holds(kind):
    content = saved(*kind)
    samples, note = read(content[: len(content) * 3 // 4])
    assert 12_000 < samples.shape[1] < 15_100
    np.testing.assert_array_equal(samples, SAMPLES[:, : samples.shape[1]])
    assert "wrong length" in note


@given(st.integers(0, 2**32 - 1), st.integers(0, 119_000) | st.integers(120_007, 2**32 - 1))
def test_any_wrong_sizes_in_a_wav_header_lose_nothing(riff, data):
    samples, note = read(with_wav_sizes(saved(), riff, data))
    np.testing.assert_array_equal(samples, SAMPLES)
    assert note


def chunk(name, size):
    return name + struct.pack("<I", size) + b"\x7f" * size


@pytest.mark.parametrize(
    "tail",
    [chunk(b"LIST", 900), chunk(b"minf", 700) + chunk(b"elm1", 333), chunk(b"iXML", 5000)[:999],
     b"ID3\4" + b"\xff" * 3000, b"TAG" + b" " * 125, bytes(4000)],
    ids=["list", "unknown", "cut", "id3v2", "id3v1", "zeros"],
)  # fmt: skip
@pytest.mark.parametrize("padded", [True, False])
def test_metadata_after_the_samples_is_not_sound(tail, padded):
    content = saved(subtype="PCM_24")
    samples, note = read((content if padded else content[:-1]) + tail)
    np.testing.assert_array_equal(samples, SAMPLES)
    assert note is None


def test_a_length_that_wrapped_around_at_4_gb_is_unwrapped():
    size = 2**32 + 1202
    with Path("take.wav").open("w+b") as file:  # Sparse, so it takes no space.
        file.write(with_wav_sizes(saved(), 1238, size % 2**32))
        file.seek(44 + size)
        file.write(chunk(b"LIST", 600))
        assert headers.length_repair(file).size == size
    Path("take.wav").unlink()


@pytest.mark.parametrize("length", [0, 4096, 30_000])
def test_a_flac_file_is_read_whatever_length_it_gives(length):
    samples, note = read(with_flac_length(saved("FLAC"), length))
    np.testing.assert_array_equal(samples, SAMPLES)
    assert "All 2.50 s" in note


def test_tags_around_a_flac_file_change_nothing():
    for content in (
        saved("FLAC") + b"TAG" + b" " * 125,
        b"ID3\4\0\0\0\0\0\x10" + bytes(16) + saved("FLAC"),
    ):
        samples, note = read(content)
        np.testing.assert_array_equal(samples, SAMPLES)
        assert note is None


@pytest.mark.parametrize("length", [0, 20_001])
@pytest.mark.parametrize("share", [0.1, 0.5, 0.7])
def test_damage_inside_a_flac_file_is_an_error(share, length):
    content = bytearray(with_flac_length(saved("FLAC"), length))
    content[int(share * len(content))] ^= 0xFF
    with pytest.raises(AmbibenchError, match="is damaged near"):
        read(content)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("take.raw", b"\xff" * 4000, "sox -t raw"),
        ("take.PCM", bytes(4000), "sox -t raw"),
        ("take.m4a", b"\0\0\0\x20ftypM4A " + bytes(400), "ffmpeg -i"),
        ("take.wav", b"", "not a WAV"),
        ("take.wav", saved()[:30], "not a WAV"),
    ],
    ids=range(5),
)
def test_other_files_get_one_line_on_converting_them(name, content, words):
    with pytest.raises(AmbibenchError, match=words) as error:
        read(content, name)
    assert "\n" not in str(error.value)


def test_a_wav_file_is_read_under_any_name():
    np.testing.assert_array_equal(read(saved(), "take.raw")[0], SAMPLES)


@pytest.mark.parametrize(("limit", "container"), [(10**9, "WAV"), (0, "RF64")])
@pytest.mark.parametrize("channels", [4, 16])
def test_other_readers_open_the_output_and_find_no_loudspeakers(
    monkeypatch, channels, limit, container
):
    monkeypatch.setattr(writing, "_MOST_WAV_BYTES", limit)
    signal = noise(channels, 1001)
    writing.write_ambix(Path("out.wav"), np.split(signal, [600], axis=1), channels, 1001, 48_000)
    for samples, rate in (soundfile.read("out.wav"), scipy.io.wavfile.read("out.wav")[::-1]):
        np.testing.assert_array_equal(samples.T, signal)
        assert rate == 48_000
    info = soundfile.info("out.wav")
    assert info.format == container
    assert "should be" not in info.extra_info
    assert container == "WAV" or "Channel Mask  : 0x0 " in info.extra_info


def test_a_large_files_header_gives_its_length():
    with Path("out.wav").open("wb") as file:  # Sparse, so it takes no space.
        file.truncate(file.write(writing.wav_header(4, 300_000_000, 48_000)) + 16 * 300_000_000)
    assert soundfile.info("out.wav").frames == 300_000_000
    Path("out.wav").unlink()


@pytest.mark.parametrize("name", ["out.wav", "out.flac"])
def test_a_limit_on_file_sizes_is_not_called_a_full_disk(name):
    resource = pytest.importorskip("resource")
    Path(name).write_text("earlier")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        with pytest.raises(AmbibenchError, match="limits the size of a file"):
            writing.write_ambix(Path(name), [noise(4, 2000)], 4, 2000, 8000)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [path.read_text() for path in Path().iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    ("code", "words"), [(errno.ENOSPC, "disk is full"), (errno.EIO, "out.flac: as reported")]
)
def test_an_error_while_writing_flac_keeps_its_cause(monkeypatch, code, words):
    class Failing(io.FileIO):
        def write(self, data):
            if self.tell() + len(data) > 3000:
                raise OSError(code, "as reported")
            return super().write(data)

    monkeypatch.setattr(writing, "_Sink", type("Sink", (writing._Sink, Failing), {}))
    with pytest.raises(AmbibenchError, match=words):
        writing.write_ambix(Path("out.flac"), [noise(4, 2000)], 4, 2000, 8000)
    assert not list(Path().iterdir())
