import json
from pathlib import Path

import numpy as np
import pytest
import reference
import sofar
from helpers import cli, decibels, make_row, on_sphere, refused

from ambibench import Array, load_array, load_encoder, metrics
from ambibench.scenes.mixing import render_scene
from ambibench.scenes.rows import Row

POSITIONS = on_sphere(6, 0.06)
ANALYTIC = Array.from_geometry(POSITIONS, "rigid")
AZIMUTH, ELEVATION = (
    a.ravel() for a in np.meshgrid(np.arange(0, 360, 12.0), np.arange(-84, 85, 12.0))
)
FREQUENCIES = np.fft.rfftfreq(384, 1 / 24_000)

pytestmark = pytest.mark.filterwarnings("ignore:.*common gain")


@pytest.fixture(scope="module")
def responses():
    """(measurement, receiver, frequency) from the direct sum, 5.03 ms late and 20 dB down."""
    az, el = np.radians([AZIMUTH, ELEVATION])
    directions = np.stack([np.cos(az) * np.cos(el), np.sin(az) * np.cos(el), np.sin(el)], axis=1)
    atf = [reference.response(p, "rigid", FREQUENCIES, directions, 1.5) for p in POSITIONS]
    return 0.1 * np.transpose(atf, (2, 0, 1)) * np.exp(-2j * np.pi * FREQUENCIES * 0.00503)


def write(responses, kind="GeneralFIR", **changes):
    sofa = sofar.Sofa(kind)
    sofa.SourcePosition = np.column_stack([AZIMUTH, ELEVATION, 1.5 + 0 * AZIMUTH])
    sofa.ReceiverPosition = POSITIONS
    if kind == "GeneralTF":
        sofa.Data_Real, sofa.Data_Imag, sofa.N = responses.real, responses.imag, FREQUENCIES
    else:
        sofa.Data_IR, sofa.Data_SamplingRate = np.fft.irfft(responses), 24_000
        sofa.Data_Delay = np.zeros((1, 6))
    for name, value in changes.items():
        setattr(sofa, name, value)
    sofar.write_sofa("array.sofa", sofa)
    return "array.sofa"


def test_a_written_array_scores_like_its_analytic_atfs():
    Path("a.json").write_text(json.dumps({"positions": POSITIONS.tolist(), "baffle": "rigid"}))
    cli("array", "a.json", "--sofa", "a.sofa", "--sofa-rate", 44_100, "--sofa-directions", 250)
    sofar.read_sofa("a.sofa", verify=True)
    row = make_row(baffle="rigid")
    row["array"]["positions"] = POSITIONS.tolist()
    scene, ls = render_scene(Row(**row), {}), load_encoder("ls")
    ours, theirs = (
        metrics.si_sdr(ls.encode(scene.mixture, a), scene.target)
        for a in (load_array("a.sofa"), ANALYTIC)
    )
    assert ours == pytest.approx(theirs, abs=0.3)


@pytest.mark.parametrize("kind", ["GeneralFIR", "GeneralTF"])
def test_common_delay_and_gain_are_removed(responses, kind):
    assert decibels(load_array(write(responses, kind)).atf, ANALYTIC.atf) < -35


def test_responses_that_no_model_explains_are_interpolated(responses):
    """Cardioid weighting, which neither model has."""
    weights = 1 + 0.5 * np.sin(np.radians(ELEVATION))
    found = load_array(write(responses * weights[:, None, None])).atf
    expected = ANALYTIC.atf * (1 + 0.5 * ANALYTIC.directions[:, 2])
    assert decibels(found * np.linalg.norm(expected) / np.linalg.norm(found), expected) < -22


def test_data_delay_is_applied(responses):
    delays = np.array([[0, 3, 7.5, 1, 20, 4]])
    early = responses * np.exp(2j * np.pi * delays[..., None] * FREQUENCIES / 24_000)
    assert decibels(load_array(write(early, Data_Delay=delays)).atf, ANALYTIC.atf) < -35


def test_a_turning_listener_and_cartesian_sources(responses):
    ring = ELEVATION == 0
    sofa = sofar.Sofa("SimpleFreeFieldHRIR")
    sofa.Data_IR, sofa.Data_SamplingRate = np.fft.irfft(responses[ring, :2]), 24_000
    sofa.ReceiverPosition, sofa.ListenerPosition = POSITIONS[:2], [1, 1, 1]
    sofa.SourcePosition, sofa.SourcePosition_Type, sofa.SourcePosition_Units = (
        [2.5, 1, 1],
        "cartesian",
        "metre",
    )
    turn = -np.radians(AZIMUTH[ring])
    sofa.ListenerView = np.column_stack([np.cos(turn), np.sin(turn), 0 * turn])
    sofar.write_sofa("ring.sofa", sofa)
    with pytest.warns(UserWarning, match="of the sphere uncovered"):
        assert decibels(load_array("ring.sofa").atf, ANALYTIC.atf[:, :2]) < -30


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"SourcePosition": np.c_[AZIMUTH, 90 - ELEVATION, 1.5 + 0 * AZIMUTH]},
            "colatitude stored as elevation",
        ),
        (
            {"SourcePosition": np.c_[np.radians([AZIMUTH, ELEVATION]).T, 1.5 + 0 * AZIMUTH]},
            "radians labelled as degrees",
        ),
        ({"ReceiverPosition": POSITIONS * 1000}, "in mm"),
    ],
)
def test_published_mistakes_are_named_and_repaired(responses, changes, words):
    message = refused("array", write(responses, **changes))
    assert words in message
    assert "--repair" in message
    with pytest.warns(UserWarning, match="Repaired"):
        assert decibels(load_array("array.sofa", repair=True).atf, ANALYTIC.atf) < -35


def test_a_truncated_file_is_refused(responses):
    path = Path(write(responses))
    path.write_bytes(path.read_bytes()[:100_000])
    assert "not a whole, valid SOFA file" in refused("array", path)


@pytest.mark.filterwarnings("ignore:.*swapped")
def test_kemar_has_its_ears_and_no_common_delay(kemar):
    array = load_array(kemar)
    assert (array.atf.shape, array.baffle, array.atf_distance) == (
        (129, 2, 96),
        "measured",
        pytest.approx(1.4),
    )
    left, right = array.atf[..., array.directions[:, 1].argmax()].T
    assert np.abs(left[16:]).mean() > 2 * np.abs(right[16:]).mean()
    lead, lag = ((np.abs(np.fft.irfft(ear)).argmax() + 128) % 256 - 128 for ear in (left, right))
    assert -8 < lead < 0 < lag < 14
    assert np.isfinite(load_encoder("si").encode(np.ones((2, 500)), array)).all()
