import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import reference
import sofa_files
import soundfile
from helpers import cli, decibels, noise, refused

from ambibench.hearing.ears import kemar as built_in
from ambibench.hearing.ears import load_ears
from ambibench.hearing.magls import magls_filters

RATE = 44_100
LEFT, FRONT = np.array([[0.0, 1, 0]]), np.array([[1.0, 0, 0]])


def heard(direction, order=1, *options, samples=6000, rate=RATE):
    ambix = reference.harmonics(direction, order) * 0.05 * noise(1, samples)
    soundfile.write("in.wav", ambix.T, rate, "FLOAT")
    cli("binaural", "in.wav", *options, "--out", "out.wav")
    ears, its_rate = soundfile.read("out.wav")
    assert (ears.shape, its_rate) == ((samples, 2), rate)
    return ears.T


@pytest.mark.parametrize(("order", "rate"), [(1, 16_000), (3, 48_000), (7, 96_000), (16, 8000)])
def test_a_source_on_the_left_is_louder_and_earlier_on_the_left(order, rate):
    left, right = heard(LEFT, order, rate=rate)
    assert left.std() > 1.5 * right.std()
    is_low = np.fft.rfftfreq(len(left), 1 / rate) < 600
    cross = np.fft.irfft(np.fft.rfft(right) * np.fft.rfft(left).conj() * is_low)
    assert 0.0004 < cross.argmax() / rate < 0.001


def test_turning_to_the_left_puts_the_left_in_front():
    assert decibels(heard(LEFT, 3, "--yaw", 90), heard(FRONT, 3)) < -80
    assert decibels(heard(FRONT, 3, "--yaw", -90), heard(LEFT, 3)) < -80


@pytest.mark.parametrize("samples", [1, 300, 32_768, 70_000])
def test_blocks_give_one_whole_convolution_with_no_delay(samples):
    filters = np.einsum("ect,c->et", magls_filters(built_in(), 1, 16_000), [1, 1, 0, 0])
    whole = np.array([np.convolve(0.05 * noise(1, samples)[0], ear) for ear in filters])
    expected = whole[:, filters.shape[1] // 2 :][:, :samples]
    assert decibels(heard(LEFT, samples=samples, rate=16_000), expected) < -90


def band_levels(responses, frequencies):
    """Levels in dB (band, ear, direction), in octaves from 250 Hz to 8 kHz."""
    bands = [abs(np.log2(frequencies.clip(1) / (250 * 2**n))) < 0.5 for n in range(6)]
    return 10 * np.log10([(abs(responses[band]) ** 2).mean(0) for band in bands])


@pytest.mark.parametrize("order", [1, 3])
def test_it_fits_the_magnitudes_as_well_as_pyshrooms_magls(order, kemar):
    shroom = pytest.importorskip("shroom")
    from shroom.geometry.sampling import sphereicalGrid

    with h5py.File(kemar) as file:
        taps, places = file["Data.IR"][()], np.radians(file["SourcePosition"][:, :2])
    # pyshroom holds the phase still above its cutoff, so the common delay must go first.
    taps = np.roll(taps, -40, axis=-1)
    ears, frequencies = built_in(), np.fft.rfftfreq(512, 1 / RATE)
    grid = sphereicalGrid(az=places[:, 0], co=np.pi / 2 - places[:, 1])
    hrtf = shroom.SpatialSignal(taps.swapaxes(0, 1), RATE, True, True, grid)
    fitted = shroom.magls_hrtf(hrtf, order, max(1200, 500 * order))
    theirs = np.einsum("ecf,dc->fed", np.fft.fft(fitted.data)[..., :257], grid.Y(order))
    filters = magls_filters(ears, order, RATE)
    phases = np.exp(-2j * np.pi * np.outer(frequencies, np.arange(filters.shape[-1])) / RATE)
    ours = np.einsum("ft,ect->fec", phases, filters) @ reference.harmonics(ears.directions, order)
    ours, theirs, true = (band_levels(x, frequencies) for x in (ours, theirs, np.fft.rfft(taps).T))
    ours -= (ours - true)[0].mean()
    assert abs(ours - theirs).mean() < 1
    assert (abs(ours - true).mean((1, 2)) < abs(theirs - true).mean((1, 2)) + 0.4).all()


def test_a_sofa_file_gives_its_own_ears_whichever_comes_first(kemar):
    expected = heard(LEFT, 2)
    assert decibels(heard(LEFT, 2, "--hrtf", kemar), expected) < -60
    directions = reference.fibonacci(50)
    taps = np.zeros((50, 2, 64))
    taps[:, :, 20] = 1e-3 * (1 + 0.8 * directions[:, [1]] * [-1, 1])
    places = sofa_files.places(2 * directions, [[0, 0.09, 0], [0, -0.09, 0]])
    path = sofa_files.write(sofa_files.impulse_responses(taps, 48_000) | places)
    assert "second receiver" in load_ears(path, False).notes[-1]
    left, right = heard(LEFT, 1, "--hrtf", path, rate=16_000)
    assert left.std() / right.std() == pytest.approx(9, rel=0.2)
    assert 0.05 < left.std() < 0.1


def test_memory_does_not_grow_with_the_length():
    def peak(seconds):
        soundfile.write("in.wav", np.tile(0.1 * noise(4, 16_000), seconds).T, 16_000)
        tracemalloc.start()
        cli("binaural", "in.wav", "--out", "out.flac")
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(1)
    assert peak(100) < 1.2 * peak(10)


def test_another_convention_gets_a_warning():
    ambix = reference.harmonics(LEFT, 1) * 0.1 * noise(1, 8000)
    for gain, words in ((1, None), (0.5**0.5, "FuMa"), (3**-0.5, "N3D")):
        soundfile.write("in.wav", (ambix * [[gain], [1], [1], [1]]).T, 16_000, "FLOAT")
        said = cli("binaural", "in.wav", "--out", "out.wav").stderr
        assert words in said if words else "Warning" not in said


def test_bad_input_is_refused():
    command = "binaural", "in.wav", "--out", "out.wav"
    assert "does not exist" in refused(*command)
    for signals, words in (
        (noise(2, 100), "channel count of 2"),
        (noise(4, 0), "no samples"),
        (noise(4, 100) * np.nan, "NaN"),
    ):
        soundfile.write("in.wav", signals.T, RATE, "FLOAT")
        assert words in refused(*command)
    soundfile.write("in.wav", noise(4, 100).T, RATE, "FLOAT")
    assert "--yaw" in refused(*command, "--yaw", "nan")
    assert "own inputs" in refused(*command[:3], "in.wav")
    np.savetxt("three.txt", 0.05 * np.eye(3))
    cli("array", "three.txt", "--sofa", "three.sofa", "--sofa-directions", 20)
    assert "3 receivers" in refused(*command, "--hrtf", "three.sofa")
    assert not Path("out.wav").exists()
