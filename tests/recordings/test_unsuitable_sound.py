"""`encode` warns of wind, of a roll-off that is the loudspeaker's, and of impulse responses."""

import numpy as np
import pytest
import scipy.signal
import soundfile
from helpers import TETRAHEDRON, cli, noise
from sofa_files import impulse_responses, places, write

from ambibench import Array, load_encoder
from ambibench.acoustics.conventions import fibonacci_directions
from ambibench.recordings.impulses import Envelope, is_adaptive

POSITIONS = 0.04 * TETRAHEDRON


def delayed(signal, rate, towards=(0.6, 0.8, 0)):
    """What the microphones hear of a plane wave."""
    turns = np.outer(POSITIONS @ towards / 343, np.fft.rfftfreq(len(signal), 1 / rate))
    return np.fft.irfft(np.fft.rfft(signal) * np.exp(2j * np.pi * turns))


def low_passed(signal, corner, rate, order=8):
    return scipy.signal.sosfilt(scipy.signal.butter(order, corner, fs=rate, output="sos"), signal)


def notes_on(samples, rate=16_000, array="array.txt", method="ls"):
    np.savetxt("array.txt", POSITIONS)
    soundfile.write("in.wav", 0.01 * samples.T, rate, "FLOAT")
    return cli("encode", "in.wav", "--array", array, "--method", method, "--out", "out.wav").stderr


@pytest.mark.parametrize("windy", [[1], [0, 1, 2, 3]])
def test_wind_is_named_and_a_deep_sound_is_not(windy):
    sound, rumble = (
        delayed(noise(1, 16_000)[0], 16_000),
        low_passed(noise(4, 16_000, 1), 90, 16_000),
    )
    rumble *= 10 / rumble.std()
    rumble[1] *= 1.5
    deep = delayed(rumble[0], 16_000) * [[1.1], [0.9], [1], [1]]
    assert "wind" not in notes_on(sound + deep)
    sound[windy] += rumble[windy]
    assert "noise at low frequencies, most of all in channel 2" in notes_on(sound)


def test_a_roll_off_is_named_only_if_the_recording_lacks_it():
    rate, directions = 48_000, fibonacci_directions(40)
    taps = np.array([delayed(np.eye(256)[64], rate, towards) for towards in directions])
    write(
        impulse_responses(low_passed(taps, 9000, rate), rate) | places(1e6 * directions, POSITIONS)
    )
    sound = delayed(noise(1, 12_000)[0], rate)
    assert "the measured responses roll off" in notes_on(sound, rate, "array.sofa")
    assert "Warning" not in notes_on(low_passed(sound, 9000, rate), rate, "array.sofa")


def room_response(seed=0):
    tail = 0.1 * noise(1, 8000, seed)[0] * 10 ** (-3 * np.arange(8000) / 6000)
    return np.pad(np.append(1, tail), (1500, 499))


def looks_like_a_response(signal):
    envelope = Envelope(1024, 16_000)
    envelope.add(signal[None])
    return envelope.is_impulse_response()


def test_only_one_onset_that_dies_away_is_a_response():
    response, hiss = room_response(), noise(1, 10_000, 5)[0]
    assert looks_like_a_response(response) and looks_like_a_response(response + 1e-4 * hiss)
    twice, fading = np.append(response, response / 2), hiss * np.geomspace(1, 1e-3, 10_000)
    for signal in (hiss, twice, fading, hiss + 30 * response, 0 * hiss):
        assert not looks_like_a_response(signal)


def test_only_an_adaptive_method_is_advised_against_for_a_response():
    response = delayed(room_response(), 16_000)
    assert "use a fixed filter" in notes_on(response, method="wiener-net")
    assert "impulse response" not in notes_on(response, method="linear")
    array = Array.from_geometry(POSITIONS)
    methods = "ls", "ls-robust", "parametric"
    assert [is_adaptive(load_encoder(name), array, name) for name in methods] == [0, 0, 1]
