"""Each kind of scene beyond the paper's, against the protocol's formulas as a direct sum."""

import numpy as np
import pytest
import reference
import sofar
import soundfile
import soxr
from helpers import TETRAHEDRON, decibels, make_row, noise, on_sphere

from ambibench import dsp
from ambibench.scenes.limits import row_problems
from ambibench.scenes.mixing import render_scene
from ambibench.scenes.rows import Row

FLAWS = {"gains_db": [1, -1, 0.5, 0], "noise_db": -30, "seed": 3}
CAPSULES = [
    {"aim": aim, "omni": omni}
    for aim, omni in zip(TETRAHEDRON[::-1].tolist(), (0.5, 0.25, 0, 1), strict=True)
]


def short_row(baffle="free", radius=0.05, order=1, rate=16_000, **array):
    """A tenth of a second in a large, dry room, with a source at 1 m."""
    row = make_row(baffle=baffle)
    row["format"] = {"order": order, "sample_rate": rate, "samples": rate // 10 + 1}
    row["room"] = {"size": [12, 12, 8], "rt60": 0.07}
    row["array"] |= {"positions": on_sphere(4, radius).tolist(), **array}
    row["sources"] = [{"corpus": "white", "seed": 0, "position": [2, 4, 1.5], "level_db": 5}]
    return row


def assert_matches_the_direct_sum(row, paths=None, **measurements):
    assert not row_problems(Row(**row))
    scene, rate = render_scene(Row(**row), paths or {}), row["format"]["sample_rate"]
    samples = row["format"]["samples"]
    signals = [np.random.RandomState(s["seed"]).standard_normal(samples) for s in row["sources"]]
    mixture, target = reference.scene(row, signals, **measurements)
    assert (scene.mixture.shape, scene.target.shape) == (mixture.shape, target.shape)
    assert decibels(scene.mixture, mixture) < -50
    assert max(map(decibels, scene.target, target)) < -50
    matrices = dsp.least_squares_matrix(scene.array)
    fast, exact = (matrices @ dsp.stft(x, rate).swapaxes(0, 1) for x in (scene.mixture, mixture))
    assert decibels(fast, exact) < -45
    assert decibels(fast[:8], exact[:8]) < -45
    return scene


@pytest.mark.parametrize(
    ("baffle", "radius", "order", "rate"),
    [
        ("free", 0.1, 7, 8000),
        ("rigid", 0.1, 2, 8000),
        ("free", 0.02, 2, 96_000),
        ("rigid", 0.02, 4, 96_000),
        ("rigid", 0.045, 3, 44_100),
    ],
)
def test_any_order_and_rate(baffle, radius, order, rate):
    scene = assert_matches_the_direct_sum(short_row(baffle, radius, order, rate))
    assert (scene.array.order, scene.array.sample_rate) == (order, rate)


def test_directional_capsules_with_imperfections():
    row = short_row(capsules=CAPSULES, removed=[1]) | {"imperfections": FLAWS}
    array = assert_matches_the_direct_sum(row).array
    assert array.atf_distance == np.inf
    expected = 0.5 + 0.5 * array.directions @ CAPSULES[0]["aim"]
    np.testing.assert_allclose(array.atf[0, 0], expected, atol=1e-6)
    np.testing.assert_allclose(array.far_field().atf, array.atf, atol=1e-6)


@pytest.mark.parametrize("baffle", ["free", "rigid"])
def test_a_moving_source_beside_a_still_one(baffle):
    row = short_row(baffle, order=2, rate=8000)
    path = np.linspace([4, 5, 2], [3.5, 3, 1], 4).tolist()
    row["sources"].append({"corpus": "white", "seed": 1, "path": path, "level_db": 3})
    assert_matches_the_direct_sum(row)


def test_a_path_that_stays_in_one_place_is_a_still_source():
    row = short_row()
    still = render_scene(Row(**row), {})
    row["sources"][0]["path"] = [row["sources"][0].pop("position")] * 7
    assert decibels(render_scene(Row(**row), {}).mixture, still.mixture) < -80


def test_a_measured_room(tmp_path):
    row = short_row(order=2, rate=8000, removed=[2], trim_db=[1, 0, -2, 0.5])
    row["format"] |= {"band": [200, 1500], "samples": 4000}
    row["imperfections"] = FLAWS
    del row["room"], row["array"]["centre"]
    row["sources"] = [{"corpus": "white", "seed": 0, "response": "rir.wav", "level_db": 0}]
    responses = noise(5, 4800) * np.exp(-np.arange(4800) / 800)
    soundfile.write(path := tmp_path / "rir.wav", responses.T, 48_000, "FLOAT")
    recorded = {"rir.wav": soxr.resample(responses.T, 48_000, 8000, "HQ").T}
    scene = assert_matches_the_direct_sum(row, {"rir.wav": path}, recorded=recorded)
    assert scene.format.band == (200, 1500)


def test_a_measured_device_with_a_moving_source(tmp_path):
    directions, positions, rng = reference.fibonacci(50), on_sphere(5), np.random.default_rng(0)
    arrivals = 24 - positions @ directions.T / 343 * 32_000
    taps = np.sinc(np.arange(64) - arrivals[..., None]) + 0.03 * rng.standard_normal((5, 50, 64))
    sofa = sofar.Sofa("GeneralFIR")
    sofa.Data_IR, sofa.Data_SamplingRate = taps.swapaxes(0, 1), 32_000
    sofa.Data_Delay, sofa.ReceiverPosition = np.zeros((1, 5)), positions
    sofa.SourcePosition, sofa.SourcePosition_Type = 2 * directions, "cartesian"
    sofa.SourcePosition_Units = "metre"
    sofar.write_sofa(str(path := tmp_path / "device.sofa"), sofa)
    receivers = [4, 0, 2, 3]
    file = {"file": "device.sofa", "receivers": receivers, "delay": 24 / 32_000, "gain_db": 6}
    row = short_row("measured", order=2, sofa=file, positions=positions[receivers].tolist())
    row["sources"].append(
        {"corpus": "white", "seed": 1, "path": [[4, 5, 2], [3, 5, 1]], "level_db": 0}
    )

    def responses(frequencies):
        turns = np.exp(-2j * np.pi * np.outer(frequencies, np.arange(64) - 24) / 32_000)
        return np.tensordot(turns, taps[receivers], (1, 2)) / 10 ** (6 / 20)

    scene = assert_matches_the_direct_sum(
        row, {"device.sofa": path}, device=(directions, responses)
    )
    assert (scene.array.baffle, scene.array.atf_distance) == ("measured", np.inf)
