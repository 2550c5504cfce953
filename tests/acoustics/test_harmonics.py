"""Spherical harmonics, the STFT at other rates, and carrying ATFs to another distance."""

from dataclasses import replace

import numpy as np
import pytest
import reference
from helpers import TETRAHEDRON, decibels, noise, on_sphere
from hypothesis import given
from hypothesis import strategies as st

from ambibench import AmbibenchError, Array, dsp


def test_harmonics_meet_their_closed_forms():
    x, y, z = (directions := on_sphere(20, 1)).T
    root = np.sqrt(3)
    second = [root * x * y, root * y * z, 1.5 * z**2 - 0.5, root * x * z, root / 2 * (x**2 - y**2)]
    np.testing.assert_allclose(dsp.steering(directions, 2), [x**0, y, z, x, *second], atol=1e-12)
    np.testing.assert_array_equal(dsp.steering(directions), dsp.foa_steering(directions))


@given(st.integers(0, 7), st.integers(0, 1000))
def test_harmonics_agree_with_scipy_and_each_order_has_unit_power(order, seed):
    directions = np.vstack([on_sphere(5, 1, seed), np.eye(3), -np.eye(3)])
    gains = dsp.steering(directions, order)
    np.testing.assert_allclose(gains, reference.harmonics(directions, order), atol=1e-10)
    np.testing.assert_allclose((gains[order**2 :] ** 2).sum(0), 1)


@given(st.sampled_from([8000, 11_025, 44_100, 48_000, 96_000]), st.integers(1, 2000))
def test_the_stft_has_an_arrays_bins_and_inverts_at_any_rate(rate, length):
    signal = noise(1, length)
    spectra = dsp.stft(signal, sample_rate=rate)
    assert spectra.shape[1] == len(Array.from_geometry([[0, 0, 0]], sample_rate=rate).frequencies)
    np.testing.assert_allclose(dsp.istft(spectra, length, sample_rate=rate), signal, atol=1e-5)
    with pytest.raises(AmbibenchError, match="bins"):
        dsp.istft(spectra, length, sample_rate=16_000)


@pytest.mark.parametrize("baffle", ["free", "rigid"])
@pytest.mark.parametrize("directions", [96, 384])
@pytest.mark.parametrize(
    ("old", "new", "most_db"), [(1.5, np.inf, -70), (np.inf, 1.5, -50), (0.5, 2, -60)]
)
def test_at_distance_meets_the_model_from_the_atfs_alone(baffle, directions, old, new, most_db):
    given, expected = (
        Array.from_geometry(on_sphere(4, 0.07), baffle, distance=d, directions=directions, order=2)
        for d in (old, new)
    )
    moved = replace(given, positions=np.full((4, 3), np.nan), baffle="measured").at_distance(new)
    assert (moved.atf_distance, moved.order, moved.atf.dtype) == (new, 2, np.complex64)
    assert decibels(moved.atf[:16], expected.atf[:16]) < most_db
    assert decibels(moved.atf, expected.atf) < decibels(given.atf, expected.atf) + 1


def test_no_array_holds_nan():
    array = Array.from_geometry(0.02 * TETRAHEDRON)
    with pytest.raises(AmbibenchError, match="NaN"):
        replace(array, atf=array.atf * np.nan)


def test_far_field_of_a_measured_array_keeps_its_directivity():
    cardioids = Array.from_geometry(0.02 * TETRAHEDRON, omni=0.5)
    measured = replace(cardioids, baffle="measured", aims=None, omni=None).at_distance(3)
    assert decibels(measured.atf[1:], cardioids.atf[1:]) > -45
    assert decibels(measured.far_field().atf[1:32], cardioids.atf[1:32]) < -50


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"order": 8}, "order is 8"),
        ({"order": 1.5}, "order is 1.5"),
        ({"directions": 0}, "directions is 0"),
        ({"sample_rate": -1}, "sample_rate is -1"),
        ({"omni": 2}, "omni is 2"),
        ({"omni": [0.5, 0.5]}, "one for each of the 4"),
        ({"omni": 0.5, "aims": np.zeros((4, 3))}, "Microphone 1 has no aim"),
        ({"omni": 0.5, "aims": np.eye(3)}, r"shape \(4, 3\)"),
        ({"omni": 0.5, "baffle": "rigid"}, "open air"),
    ],
)
def test_bad_options_of_an_array_are_named(options, cause):
    with pytest.raises(AmbibenchError, match=cause):
        Array.from_geometry(0.02 * TETRAHEDRON, **options)
