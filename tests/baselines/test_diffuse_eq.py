import runpy

import numpy as np
import pytest
from ambibench.baselines.diffuse_eq import equalised_matrices
from helpers import ROOT, SQUARE, decibels, on_sphere

from ambibench import Array, dsp
from ambibench.acoustics.conventions import fibonacci_directions

LARGEST_GAIN = 10 ** (15 / 20)


def sphere(order, rate):
    return Array.from_geometry(
        0.05 * fibonacci_directions(4 * order**2 + 2), "rigid",
        distance=np.inf, sample_rate=rate, order=order, directions=200,
    )  # fmt: skip


def unequalised(array):
    atf, count = array.atf.astype(complex), len(array.directions)
    covariance = atf @ atf.conj().mT / count + np.eye(array.mics) / (2 * LARGEST_GAIN) ** 2
    cross = dsp.steering(array.directions, array.order) @ atf.conj().mT / count
    return cross @ np.linalg.inv(covariance)


def diffuse_levels(matrices, array):
    """In dB (bin, channel), over the 1 / (2n + 1) that a channel of order n has in SN3D."""
    powers = np.mean(np.abs(matrices @ array.atf) ** 2, axis=2)
    return 10 * np.log10(powers * (2 * np.sqrt(np.arange(array.channels)).astype(int) + 1) + 1e-40)


@pytest.mark.parametrize(("order", "rate"), [(1, 16_000), (2, 44_100)])
def test_it_is_least_squares_below_aliasing_and_keeps_its_level_above(order, rate):
    array = sphere(order, rate)
    matrices, plain = equalised_matrices(array), unequalised(array)
    aliasing = 343 * order / (2 * np.pi * 0.05)
    below, above = array.frequencies < 0.8 * aliasing, array.frequencies > 3 * aliasing
    assert decibels(matrices[below], plain[below]) < -100
    assert diffuse_levels(plain, array)[above].min() < -6
    assert np.abs(diffuse_levels(matrices, array)[above]).max() < 1


def test_above_aliasing_it_agrees_with_pyshrooms_equalised_asm():
    array = sphere(1, 16_000)
    theirs = runpy.run_path(str(ROOT / "examples/shroom_asm.py"))["design"](array, True)
    above = array.frequencies > 4000
    ours = equalised_matrices(array)
    assert decibels(unequalised(array)[above], theirs[above]) > -8
    assert decibels(ours[above], theirs[above]) < -13


@pytest.mark.parametrize("baffle", ["free", "rigid"])
@pytest.mark.parametrize("warp", [0, 1e-4])
def test_a_flat_device_does_not_get_its_z_raised(baffle, warp):
    array = Array.from_geometry(SQUARE + np.outer([warp, -warp] * 2, [0, 0, 1]), baffle)
    levels = diffuse_levels(equalised_matrices(array), array)
    assert levels[:, 2].max() < -25
    assert levels[40:, [0, 1, 3]].min() > -2


@pytest.mark.parametrize("seed", range(4))
def test_no_gain_passes_the_limit_even_where_the_device_is_deaf(seed):
    array = Array.from_geometry(on_sphere(3 + seed, seed=seed), order=1 + seed)
    array.atf[100:] *= np.geomspace(1, 1e-6, 29)[:, None, None]
    array.atf[-1] = 0
    gains = np.linalg.norm(equalised_matrices(array), axis=2)
    harmonics = np.sqrt(np.mean(dsp.steering(array.directions, array.order) ** 2, axis=1))
    assert (gains / harmonics).max() == pytest.approx(LARGEST_GAIN)
