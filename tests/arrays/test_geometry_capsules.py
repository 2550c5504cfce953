import json
from pathlib import Path

import numpy as np
import pytest
from helpers import SQUARE, TETRAHEDRON, cli, refused

from ambibench import AmbibenchError, Array, load_array

A_FORMAT = "azimuth,elevation,radius (mm),pattern\n" + "".join(
    f"{azimuth},{up * 35.26439},15,Cardioid\n"
    for azimuth, up in ((45, 1), (-45, -1), (135, -1), (-135, 1))
)


def saved(text, name="array.csv"):
    Path(name).write_text(text)
    return name


def square(header, *ends):
    lines = (f"{x},{y},{z},{end}" for (x, y, z), end in zip(SQUARE, ends, strict=True))
    return saved("\n".join([f"x,y,z,{header}", *lines]))


def test_a_pattern_column_gives_plane_wave_atfs_of_outward_capsules():
    array = load_array(saved(A_FORMAT), sample_rate=8000, order=2)
    cosines = TETRAHEDRON @ array.directions.T
    phases = 2 * np.pi * array.frequencies[:, None, None] / 343 * 0.015 * cosines
    np.testing.assert_allclose(array.atf, (1 + cosines) / 2 * np.exp(1j * phases), atol=1e-5)
    np.testing.assert_allclose(array.aims, TETRAHEDRON, atol=1e-6)
    assert (array.atf_distance, array.omni.tolist(), array.order) == (np.inf, [0.5] * 4, 2)


@pytest.mark.parametrize(("pattern", "share"), [("supercardioid", 0.37), ("0.6", 0.6), (0, 0)])
def test_the_option_overrides_the_file_with_a_note(pattern, share):
    with pytest.warns(UserWarning, match="overrides"):
        array = load_array(saved(A_FORMAT), pattern=pattern)
    expected = Array.from_geometry(0.015 * TETRAHEDRON, omni=share)
    np.testing.assert_allclose(array.atf, expected.atf, atol=1e-5)


def test_omnis_by_name_are_plain_omnis():
    array = load_array(square("pattern", "omni", "1", "Omnidirectional", "omni"))
    assert (array.aims, array.omni, array.atf_distance) == (None, None, 1.5)


@pytest.mark.parametrize(
    ("header", "aims"),
    [
        ("aim_x,aim_y,aim_z", ["2,0,0", "0,1,0", "0,0,1", "0,-1,0"]),
        ("Aim azimuth (deg),Aim elevation (deg)", ["0,0", "90,0", "0,90", "270,0"]),
        ("aim_azimuth,aim_colatitude", ["0,90", "90,90", "0,0", "-90,90"]),
    ],
)
def test_aims_as_vectors_or_angles(header, aims):
    array = load_array(square(header, *aims), pattern="cardioid")
    np.testing.assert_allclose(array.positions, SQUARE)
    np.testing.assert_allclose(array.aims, [*np.eye(3), [0, -1, 0]], atol=1e-12)


@pytest.mark.parametrize(
    ("header", "end", "options", "words"),
    [
        ("pattern", "cardiod", {}, "line 2: pattern is 'cardiod'.*Did you mean 'cardioid'"),
        ("pattern", "omni", {"pattern": 1.5}, "pattern is 1.5. Give a share"),
        ("pattern", "omni", {"pattern": True}, "pattern is True"),
        ("pattern", "cardioid", {"baffle": "rigid"}, "open air only"),
        ("az,el,pattern", "0,10,cardioid", {}, "name them aim_azimuth"),
        ("aim_x,aim_y,aim_z,pattern", "0,0,0,0.5", {}, "Microphone 1 has no aim"),
        ("aim_x,pattern", "1,0.5", {}, "need aim_x, aim_y and aim_z"),
        ("aim_az,aim_el,pattern", "0,120,0.5", {}, "aim_elevation lies outside"),
    ],
)
def test_bad_capsules_are_refused(header, end, options, words):
    with pytest.raises(AmbibenchError, match=words):
        load_array(square(header, *[end] * 4), **options)


def test_measured_responses_take_no_pattern():
    assert "Leave out --pattern" in refused("array", "device.sofa", "--pattern", "cardioid")


@pytest.mark.parametrize(
    ("ends", "unheard"),
    [
        (["omni,0,0,0", "fig8,1,0,0", "fig8,0,1,0", "fig8,0,0,1"], None),
        (["0.5,1,1,0", "0.5,-1,1,0", "0.5,-1,-1,0", "0.5,1,-1,0"], "Z"),
        (["fig8,0,0,1"] * 4, "W, X and Y"),
    ],
)
def test_what_a_flat_array_of_directional_capsules_can_give(ends, unheard):
    result = cli("array", square("pattern,aim_x,aim_y,aim_z", *ends), "--json")
    assert f"cannot give {unheard} well." in result.stderr if unheard else not result.stderr
    low, high = json.loads(result.stdout)["usable_hz"]
    assert low == 0 and high > 1000  # No pressure gradient is needed, so the bass is not lost.


def test_array_shows_coincident_capsules(real_figures):
    text = "x,y,z,aim az,aim el,pattern\n0,0,0,0,0,omni\n0,0,0,0,0,0\n0,0,0,90,0,0\n0,0,0,0,90,0.1"
    result = cli("array", saved(text), "--plot", "array.svg")
    assert result.stdout.splitlines()[3].split()[4:] == ["figure-of-eight", "90.0°", "0.0°"]
    assert "0 to 24,000 Hz" in result.stdout and not result.stderr


def test_one_missing_pattern_is_not_taken_for_an_omni():
    assert "line 4: pattern is ''" in refused("array", square("pattern", 0.5, 0.5, "", 0.5))
