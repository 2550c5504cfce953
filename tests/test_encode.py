import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import soundfile
import soxr
from helpers import ROOT, SQUARE, TETRAHEDRON, cli, decibels, noise, refused

from ambibench import Array, load_encoder

SI_WEIGHTS = ROOT / "baselines/si/weights.safetensors"


@pytest.fixture(autouse=True)
def _arrays(_in_a_scratch_folder):
    np.savetxt("square.txt", SQUARE)
    np.savetxt("tetra.txt", 0.01 * TETRAHEDRON)


def encode(samples, rate, *options, array="tetra.txt", out="out.wav", subtype="FLOAT"):
    soundfile.write("in.wav", samples.T, rate, subtype)
    notes = cli("encode", "in.wav", "--array", array, "--out", out, *options).stderr
    foa, found_rate = soundfile.read(out, always_2d=True)
    assert (foa.shape, found_rate) == ((samples.shape[1], 4), rate)
    return foa.T, notes


def azimuth(foa, rate, band=(500, 2500)):
    frequencies, _, spectra = scipy.signal.stft(foa, rate, nperseg=1024)
    w, y, _, x = spectra[:, (frequencies >= band[0]) & (frequencies <= band[1])]
    return np.degrees(np.arctan2(np.vdot(w, y).real, np.vdot(w, x).real)) % 360


@pytest.mark.parametrize("rate", [16_000, 44_100, 48_000])
@pytest.mark.parametrize("name", ["az180-50cm.wav", "az180-150cm.wav"])
def test_real_recordings_point_to_the_talker(beside_corpora, name, rate):
    samples = soxr.resample(*soundfile.read(beside_corpora / "recordings" / name), rate)
    foa, notes = encode(samples.T, rate, array="square.txt", subtype="PCM_24")
    assert azimuth(foa, rate) == pytest.approx(180, abs=10)
    assert "cannot give Z" in notes


@pytest.mark.parametrize(
    ("method", "rate"), [("ls", 96_000), ("si", 44_100), ("parametric", 32_000)]
)
def test_a_plane_wave_is_placed_over_the_full_band(method, rate):
    source, towards = 0.05 * noise(1, 30_001), np.array([0.5, 0.75**0.5, 0])
    lead = np.exp(
        2j * np.pi * np.outer(0.01 * TETRAHEDRON @ towards / 343, np.fft.rfftfreq(30_001, 1 / rate))
    )
    foa, notes = encode(np.fft.irfft(np.fft.rfft(source) * lead, 30_001), rate, "--method", method)
    assert azimuth(foa, rate) == pytest.approx(60, abs=5)
    assert azimuth(foa, rate, (8200, 9000)) == pytest.approx(60, abs=15)
    assert scipy.signal.correlate(foa[0], source[0]).argmax() == 30_000
    assert ("above 8 kHz is left to LS" in notes) == (method == "si")


def test_a_method_bound_to_16_khz_acts_below_8_khz_at_any_rate():
    Path("half.py").write_text(
        "import ambibench\n"
        "class Half:\n"
        "    def encode(self, x, array): return ambibench.load_encoder('ls').encode(x, array) / 2\n"
    )
    samples = 0.01 * noise(4, 250_000)
    ours, static = (
        np.fft.rfft(encode(samples, 48_000, "--method", m)[0]) for m in ("half.py:Half", "ls")
    )
    assert decibels(ours[:, 3000:35_000], static[:, 3000:35_000] / 2) < -40
    assert decibels(ours[:, 43_000:], static[:, 43_000:]) < -40


@pytest.mark.parametrize(("method", "warns"), [("ls", False), (SI_WEIGHTS, True)])
def test_a_method_that_knows_only_ideal_atfs_warns_on_measured_ones(method, warns):
    cli("array", "tetra.txt", "--sofa", "a.sofa", "--sofa-directions", 100, "--sofa-rate", 16_000)
    _, notes = encode(0.01 * noise(4, 800), 16_000, "--method", method, array="a.sofa")
    assert ("trained on ideal ATFs" in notes) == warns


@pytest.mark.parametrize("length", [1, 40_001])
def test_blocks_equal_the_whole_and_channels_are_picked(length):
    samples = 0.01 * noise(6, length)
    expected = load_encoder("si").encode(
        samples[[5, 1, 2, 3]], Array.from_geometry(0.01 * TETRAHEDRON)
    )
    assert (
        decibels(encode(samples, 16_000, "--channels", "6,2-4", "--method", "si")[0], expected)
        < -80
    )


def test_loud_output_never_clips_and_a_dead_channel_is_named():
    samples = 0.3 * noise(4, 8000) * [[1], [1], [0], [1]]
    floats, notes = encode(samples, 16_000)
    assert all(words in notes for words in ("channel 3 is dead", "above full scale"))
    flac, notes = encode(samples, 16_000, out="out.flac")
    assert "turned down" in notes
    np.testing.assert_allclose(flac, 0.99 * floats / np.abs(floats).max(), atol=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ([], "has 6 channels, but the array has 4"),
        (["--channels", "0,1,2,3"], "counted from 1 to 6"),
        (["--channels", "1,1,2,3"], "twice"),
        (["--channels", "1-4", "--out", "in.wav"], "the recording itself"),
        (["--channels", "3-6"], "NaN or infinity at 0.50 s"),
    ],
)
def test_mistakes_leave_no_output(options, words):
    samples = noise(6, 16_000)
    samples[5, 8000] = np.nan
    soundfile.write("in.wav", samples.T, 16_000, "FLOAT")
    assert words in refused(
        "encode", "in.wav", "--array", "tetra.txt", "--out", "out.wav", *options
    )
    assert not Path("out.wav").exists()


def test_a_longer_recording_takes_no_more_memory():
    peaks = []
    for seconds in (1, 4, 40):
        soundfile.write("in.wav", 0.01 * noise(4, seconds * 48_000).T, 48_000)
        tracemalloc.start()
        cli("encode", "in.wav", "--array", "tetra.txt", "--method", "si", "--out", "out.wav")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]
