"""Ambisonic files become AmbiX as they or the user say, and real AmbiX is never refused."""

import struct
from pathlib import Path

import numpy as np
import pytest
import reference
import sofa_files
import soundfile
from helpers import decibels, noise

from ambibench import AmbibenchError
from ambibench.acoustics.format import Format
from ambibench.audio.writing import write_sound
from ambibench.corpora.room_responses import ResponseFile
from ambibench.scenes.ambisonic_files import check_room, read_room

RATE, SAMPLES = 16_000, 4000
AZIMUTH, ELEVATION = np.radians([50, 25])
COS, SIN = np.cos(ELEVATION), np.sin(ELEVATION)
DIRECTION = np.array([[np.cos(AZIMUTH) * COS, np.sin(AZIMUTH) * COS, SIN]])
SOUND = 0.1 * noise(1, SAMPLES)
AMBIX = reference.harmonics(DIRECTION, 3) * SOUND
N3D = AMBIX * np.sqrt(np.repeat([1, 3, 5, 7], [1, 3, 5, 7]))[:, None]


def pair(degree, gain):
    return gain * np.cos(degree * AZIMUTH), gain * np.sin(degree * AZIMUTH)


# Furse and Malham's panning equations, for W XYZ RSTUV KLMNOPQ.
FUMA = SOUND * np.array([
    0.5**0.5, *pair(1, COS), SIN,
    1.5 * SIN**2 - 0.5, *pair(1, 2 * SIN * COS), *pair(2, COS**2),
    SIN * (5 * SIN**2 - 3) / 2, *pair(1, (135 / 256) ** 0.5 * COS * (5 * SIN**2 - 1)),
    *pair(2, 6.75**0.5 * SIN * COS**2), *pair(3, COS**3),
])[:, None]  # fmt: skip


def wav(signals, names=()):
    write_sound(Path("room.wav"), [signals], *signals.shape, RATE, track_names=names)
    return "room.wav"


def amb(signals):
    soundfile.write("room.amb", signals.T, RATE, "FLOAT", format="WAVEX")
    ordinary, b_format = map(
        bytes.fromhex, ["00001000800000aa00389b71", "2107d3118644c8c1ca000000"]
    )
    Path("room.amb").write_bytes(Path("room.amb").read_bytes().replace(ordinary, b_format))
    return "room.amb"


def caf(signals, adaptor, byteorder=">", uuid="1ad318c300e55576be2d0dca2460bc89"):
    """Extended AmbiX, in which another program's ``uuid`` chunk comes before the matrix."""
    soundfile.write("room.caf", signals.T, RATE, "FLOAT")
    matrix = struct.pack(f"{byteorder}II", *adaptor.shape) + adaptor.astype(f"{byteorder}f4").data
    bodies = bytes(range(30)), bytes.fromhex(uuid) + matrix
    chunks = b"".join(b"uuid" + struct.pack(">q", len(body)) + body for body in bodies)
    content = Path("room.caf").read_bytes()
    Path("room.caf").write_bytes(content[:52] + chunks + content[52:])
    return "room.caf"


def sofa(signals, **attributes):
    variables = sofa_files.impulse_responses(signals[None], RATE)
    return sofa_files.write(variables | {"Data.IR": ("MRN", signals[None], attributes)})


def checked(path, convention="auto", order=1):
    file = ResponseFile(Path(path))
    room = check_room(file, None, Format(order=order), convention)
    np.testing.assert_array_equal(read_room(file, None, RATE, convention), room.response)
    return room


def assert_gives(room, order, words):
    assert room.order == order
    assert decibels(room.response, AMBIX[: (order + 1) ** 2]) < -100
    assert words in room.notes["convention"] if words else not room.notes


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize(("name", "signals"), [("FuMa", FUMA), ("N3D", N3D)], ids=["fuma", "n3d"])
def test_levels_alone_refuse_a_file_and_the_user_converts_it(name, signals, order):
    path = wav(signals[: (order + 1) ** 2])
    with pytest.raises(AmbibenchError, match=f'seems to be {name}.*convention = "{name.lower()}"'):
        checked(path)
    assert_gives(checked(path, name.lower()), order, f"converted from {name}")


def test_sn3d_always_settles_it():
    for path in (wav(FUMA[:4], "WXYZ"), amb(FUMA[:4]), sofa(FUMA[:4], Normalization="other")):
        assert decibels(checked(path, "sn3d").response, FUMA[:4]) < -100


@pytest.mark.parametrize(
    ("letters", "order"), [("WXYZ", 1), ("WXYZUV", 1), ("WXYZRSTUVPQ", 2), ("WXYZRSTUVKLMNOPQ", 3)]
)
def test_the_b_format_mark_says_fuma(letters, order):
    channels = ["WXYZRSTUVKLMNOPQ".index(letter) for letter in letters]
    assert_gives(checked(amb(FUMA[channels])), order, "marks it as B-format")


def test_a_horizontal_amb_file_has_a_silent_z():
    assert decibels(checked(amb(FUMA[:3])).response, AMBIX[:4] * [[1], [1], [0], [1]]) < -100


def test_track_names_say_the_convention():
    assert_gives(checked(wav(FUMA[:4], [f"Amb {name}" for name in "WXYZ"])), 1, "tracks' names")
    assert_gives(checked(wav(N3D[:4], [f"ACN {n} N3D" for n in range(4)])), 1, "from N3D")
    assert_gives(checked(wav(AMBIX[:4], "WYZX")), 1, None)
    # An encoder's output is AmbiX, whatever levels a poor array gave it.
    room = checked(wav(N3D[:4], ["ACN0 W", "ACN1 Y", "ACN2 Z", "ACN3 X"]))
    assert decibels(room.response, N3D[:4]) < -100
    with pytest.raises(AmbibenchError, match=r"capsules.*room\.responses"):
        checked(wav(AMBIX[:4], ["FLU", "FRD", "BLD", "BRU"]))


@pytest.mark.parametrize("byteorder", "<>")
def test_an_adaptor_matrix_is_applied(byteorder):
    adaptor = np.linalg.qr(noise(9, 9))[0]
    stored = adaptor.T @ AMBIX[:9]
    assert_gives(checked(caf(stored, adaptor, byteorder)), 2, "adaptor matrix")
    draft = b"IEM.AT/AMBIX/XML".hex()
    with_click_track = caf(np.vstack([stored, SOUND]), adaptor, byteorder, draft)
    assert_gives(checked(with_click_track, "sn3d"), 2, "after number 9")
    one_source = caf(SOUND, reference.harmonics(DIRECTION, 3), byteorder)
    assert_gives(checked(one_source), 3, "adaptor matrix")
    with pytest.raises(AmbibenchError, match=r"Leave out room\.convention"):
        checked(one_source, "n3d")


@pytest.mark.parametrize("adaptor", [np.eye(5, 4), np.eye(9), np.eye(4) * np.nan, np.eye(4, 0)])
def test_a_damaged_adaptor_matrix_is_refused(adaptor):
    with pytest.raises(AmbibenchError, match="is damaged"):
        checked(caf(AMBIX[:4], adaptor))


SID = [0, 3, 1, 2, 8, 4, 7, 5, 6, 15, 9, 14, 10, 13, 11, 12]
MAXN = np.vstack([SOUND, FUMA[1:]])


@pytest.mark.parametrize(
    ("ordering", "normalization", "signals", "words"),
    [
        ("acn", "sn3d", AMBIX, None),
        ("ACN", "N3D", N3D, "from N3D"),
        ("fuma", "fuma", FUMA, "from FuMa"),
        ("fuma", "", FUMA, "from FuMa"),
        ("fuma", "maxn", MAXN, "from FuMa/maxN"),
        ("sid", "n3d", N3D[SID], "from SID/N3D"),
    ],
    ids=range(6),
)
def test_a_sofa_room_says_its_convention(ordering, normalization, signals, words):
    path = sofa(signals, ChannelOrdering=ordering, Normalization=normalization)
    assert_gives(checked(path), 3, words)


def test_a_convention_that_cannot_be_is_refused():
    with pytest.raises(AmbibenchError, match="no known convention"):
        checked(sofa(AMBIX, ChannelOrdering="mine", Normalization="sn3d"))
    with pytest.raises(AmbibenchError, match="FuMa ends at order 3"):
        checked(wav(reference.harmonics(DIRECTION, 4) * SOUND), "fuma")


@pytest.mark.parametrize(("order", "channels"), [(1, 16), (1, 6), (2, 10), (3, 64)])
def test_padding_is_dropped_even_if_it_holds_dither(order, channels):
    used = (order + 1) ** 2
    path = wav(np.vstack([AMBIX[:used], 2**-16 * noise(channels - used, SAMPLES)]))
    assert_gives(checked(path), order, f"silent after channel {used}")
    with pytest.raises(AmbibenchError, match=f"is of order {order}"):
        checked(path, order=order + 1)


@pytest.mark.parametrize("direction", [*np.eye(3), np.ones(3) / 3**0.5])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_channels_that_a_direction_silences_are_no_padding(direction, order):
    assert checked(wav(reference.harmonics(direction[None], order) * SOUND)).order == order


@pytest.mark.parametrize(
    ("channels", "words"), [(1, "join the files"), (5, "extra channel 5"), (6, "has 6 channels")]
)
def test_other_counts_of_channels_are_refused(channels, words):
    with pytest.raises(AmbibenchError, match=words):
        checked(wav(AMBIX[:channels]))


def test_rows_without_a_convention_keep_their_samples():
    for path in (amb(FUMA[:4]), caf(FUMA[:4], np.eye(4)), wav(FUMA[:4])):
        room = checked(path, None)
        assert decibels(room.response, FUMA[:4]) < -100
        assert "Plan them again" in room.notes["convention"]
    assert not checked(wav(AMBIX), None).notes


def close_source(metres, highest):
    """A point source's first order rises over W by 1 + 1 / jkr."""
    frequencies = np.fft.rfftfreq(SAMPLES, 1 / RATE).clip(20)
    spectra = np.fft.rfft(AMBIX[:4]) / (1 + (frequencies / highest) ** 8)
    spectra[1:] *= 1 + reference.C / (2j * np.pi * frequencies * metres)
    return np.fft.irfft(spectra)


def diffuse_field(seed):
    return reference.harmonics(reference.fibonacci(60), 1) @ noise(60, SAMPLES, seed)


TONE = np.sin(2 * np.pi * 440 / RATE * np.arange(SAMPLES)) * np.hanning(SAMPLES)
REAL_AMBIX = {
    "at 3 cm": close_source(0.03, 8000),
    "dull, at 10 cm": close_source(0.1, 400),
    "diffuse": diffuse_field(0),
    "a node of a standing wave": TONE * np.array([[0.1], [1], [0], [0.5]]),
    "a dull sound in noise": close_source(10, 700) + 0.01 * noise(4, SAMPLES, 1),
}


@pytest.mark.parametrize("name", REAL_AMBIX)
def test_real_ambix_is_not_refused(name):
    assert decibels(checked(wav(REAL_AMBIX[name])).response, REAL_AMBIX[name]) < -100


@pytest.mark.parametrize(
    "signals",
    [diffuse_field(1) * [[0.5**0.5], [1], [1], [1]], TONE * N3D[:4, :1], noise(4, SAMPLES)],
    ids=["diffuse FuMa", "a tone in N3D", "microphones"],
)
def test_other_levels_are_noticed_in_any_field(signals):
    with pytest.raises(AmbibenchError, match="seems to be"):
        checked(wav(signals))


def test_levels_that_fit_no_convention_are_not_blamed_on_one():
    with pytest.raises(AmbibenchError, match="seems not to be Ambisonics"):
        checked(wav(noise(4, SAMPLES) * [[0.5], [1], [1], [1]]))


def test_dead_channels_are_named():
    room = checked(wav(AMBIX[:9] * (np.arange(9) != 6)[:, None]))
    assert "dead (silent): ACN 6" in room.notes["dead channel"]
    with pytest.raises(AmbibenchError, match=r"\(W\) is dead"):
        checked(wav(AMBIX[:4] * [[0], [1], [1], [1]]))
