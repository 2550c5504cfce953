"""The audit's test errs as seldom as the manual says, and an entry cannot talk its way past it."""

import numpy as np
import pytest
import scipy.stats

from ambibench.auditing.claims import Claim, find_entry
from ambibench.auditing.simulation import failure_rates
from ambibench.auditing.verdict import Gains, checks_of, shares_of
from ambibench.suites.catalogue import BENCHMARKS


def shipped(name, benchmark):
    return Claim(find_entry(name, BENCHMARKS[benchmark], None))


def one_cell(values):
    return {"white": Gains(np.asarray(values, float), np.zeros(len(values), np.intp))}


@pytest.mark.parametrize(("name", "benchmark"), [("linear", "v1"), ("parametric", "v2")])
def test_an_honest_entry_with_skewed_gains_fails_in_under_one_percent(name, benchmark):
    assert failure_rates(shipped(name, benchmark), 0, audits=600).audit < 0.01


def test_one_decibel_too_much_fails_in_over_ninety_percent_even_with_the_widest_scatter():
    rates = failure_rates(shipped("si", "v2"), 1, audits=300)
    assert rates.audit >= rates.main_check > 0.9


def test_the_margin_is_that_of_a_t_test():
    fresh = np.random.default_rng(0).normal(2, 3, 50)
    [check] = checks_of(one_cell(fresh + 1), one_cell(fresh), ["white"])
    error = np.hypot(*[scipy.stats.sem(fresh)] * 2)
    assert check.allowed_shortfall == pytest.approx(scipy.stats.t.isf(0.002, 49) * error, abs=1e-3)
    assert check.claimed_gain - check.fresh_gain == pytest.approx(1, abs=2e-3)


def test_claimed_scores_that_scatter_wildly_do_not_widen_the_margin():
    fresh = np.random.default_rng(0).normal(0, 1, 100)
    wild = fresh + 1 + np.resize([-40, 40], 100)
    assert not checks_of(one_cell(wild), one_cell(fresh), ["white"])[0].passed


def test_the_control_itself_passes_but_only_with_its_own_scores():
    zeros = one_cell(np.zeros(10))
    assert checks_of(one_cell(np.full(10, 1e-4)), zeros, ["white"])[0].passed
    assert not checks_of(one_cell(np.full(10, 0.1)), zeros, ["white"])[0].passed


def test_a_claim_outside_the_main_ranking_is_checked_too():
    honest = one_cell(np.random.default_rng(0).normal(0, 1, 30))["white"]
    claimed = {"flat": honest, "order-2": honest._replace(values=honest.values + 3)}
    checks = checks_of(claimed, dict.fromkeys(claimed, honest), ["flat"])
    assert [(c.splits, c.passed) for c in checks] == [(["flat"], True), (["order-2"], False)]


def test_the_shares_add_up():
    splits = BENCHMARKS["v2"].test_splits
    for scenes in range(24, 200):
        shares = shares_of(scenes, splits, splits[:6]).values()
        assert sum(shares) == scenes and min(shares) >= 3
