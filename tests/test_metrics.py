import numpy as np
import pandas as pd
import pytest
from helpers import noise
from hypothesis import given
from hypothesis import strategies as st

from ambibench import dsp
from ambibench.metrics import evaluate, si_sdr
from ambibench.scoring.binaural import decoder
from ambibench.scoring.statistics import differences, estimate

TARGET = noise(4, 8000).astype(float)


def plane_wave(direction):
    return dsp.foa_steering(np.array([direction], float)) * TARGET[0]


def test_a_perfect_estimate():
    best = {"si_sdr": 60, "si_sdr_joint": 60, "si_sdr_above_200": 60, "coherence": 1}
    scores = evaluate(TARGET, TARGET)
    assert len(scores) == 9
    assert scores == pytest.approx(dict.fromkeys(scores, 0) | best, abs=1e-5)


def test_added_noise_has_its_closed_form_scores():
    target = noise(4, 40_000)
    scores = evaluate(target + 0.5 * noise(4, 40_000, seed=1), target)
    assert scores["si_sdr"] == pytest.approx(6.02, abs=0.1)
    assert scores["mse"] == pytest.approx(0.25 * 48, rel=0.02)  # The window's squares sum to 48.
    assert scores["coherence"] == pytest.approx(0.8, abs=0.01)


@given(st.floats(1e-3, 1e3))
def test_scale_moves_only_the_level(gain):
    noisy = TARGET + noise(4, 8000, seed=1)
    assert si_sdr(gain * noisy + 3, TARGET) == pytest.approx(si_sdr(noisy, TARGET))
    found = evaluate(gain * TARGET, TARGET)["magnitude_error"]
    assert found == pytest.approx(abs(20 * np.log10(gain)), abs=1e-3)


def test_the_further_metrics_see_what_the_papers_do_not():
    flipped = evaluate(TARGET * [[1], [-1], [1], [1]], TARGET)
    assert flipped["si_sdr"] == 60 > 0 > flipped["si_sdr_joint"]
    hum = evaluate(TARGET + np.sin(2 * np.pi * 40 / 16_000 * np.arange(8000)), TARGET)
    assert hum["si_sdr_above_200"] > hum["si_sdr"] + 15
    turned = evaluate(plane_wave([0.5, 0.75**0.5, 0]), plane_wave([1, 0, 0]))
    assert turned["direction_error"] == pytest.approx(60)


def test_binaural_errors_match_a_band_by_band_sum():
    frequencies, cues = 62.5 * np.arange(129), []
    signals = plane_wave([0, 1, 0]) + 0.3 * TARGET, plane_wave([0.6, 0, 0.8]) + TARGET
    for foa in signals:
        ears, bands = np.einsum("fec,cft->fet", decoder(), dsp.stft(foa)), []
        for number in np.linspace(*21.4 * np.log10(1 + 0.00437 * np.array([100, 7500])), 32):
            centre = (10 ** (number / 21.4) - 1) / 0.00437
            weights = (
                1 + ((frequencies - centre) / (1.019 * 24.7 * (1 + 0.00437 * centre))) ** 2
            ) ** -4
            (ll, lr), (_, rr) = np.einsum("f,fat,fbt->ab", weights, ears, ears.conj())
            bands.append([10 * np.log10(abs(ll / rr)), abs(lr) / abs(ll * rr) ** 0.5])
        cues.append(bands)
    scores = evaluate(*signals)
    expected = np.abs(np.subtract(*cues)).mean(0)
    assert [scores["ild_error"], scores["ic_error"]] == pytest.approx(expected)


@pytest.mark.parametrize("kept", [0, 1, 4])
@pytest.mark.parametrize("target_kept", [0, 1, 4])
def test_silence_scores_finitely(kept, target_kept):
    masks = [(np.arange(4) < count)[:, None] for count in (kept, target_kept)]
    scores = evaluate(TARGET * masks[0], TARGET * masks[1])
    assert np.isfinite(list(scores.values())).all()
    assert scores["si_sdr"] == -30 + 22.5 * min(kept, target_kept)


@pytest.mark.parametrize("bad", [TARGET.T, TARGET[:, :-1], TARGET * np.nan, TARGET * 1j])
def test_bad_estimates_are_refused(bad):
    with pytest.raises(ValueError, match="estimate"):
        evaluate(bad, TARGET)


def table(values, split="seen", mics=4):
    columns = {"split": split, "mics": mics, "sources": 1, "si_sdr": values}
    return pd.DataFrame(columns | {"scene": [f"{split}-{i}" for i in range(len(values))]})


def test_cells_weigh_equally():
    assert estimate(table([0, 0, 0, 8], mics=[4, 4, 4, 6]), ["si_sdr"])["si_sdr"].mean == 4


def test_intervals_match_the_standard_error_and_pair_up():
    values = np.random.default_rng(0).standard_normal(400)
    found = estimate(table(values), ["si_sdr"])["si_sdr"]
    assert found.high - found.low == pytest.approx(2 * 1.96 * values.std() / 20, rel=0.08)
    gain = estimate(differences(table(values + 0.01), table(values), ["si_sdr"]), ["si_sdr"])
    assert gain["si_sdr"] == pytest.approx((0.01, 0.01, 0.01))


def test_twins_are_resampled_together():
    values = np.random.default_rng(0).standard_normal(100)

    def width(other):
        found = estimate(pd.concat([table(values), table(-values, other)]), ["si_sdr"])["si_sdr"]
        return found.high - found.low

    assert width("unseen-mics") < 1e-9 < 0.2 < width("white")


def test_the_score_above_200_hz_drops_the_four_lowest_bins():
    signals = TARGET + noise(4, 8000, seed=1).cumsum(axis=1), TARGET
    high = [dsp.istft(dsp.stft(x) * (np.arange(129) >= 4)[:, None], 8000) for x in signals]
    assert evaluate(*signals)["si_sdr_above_200"] == pytest.approx(si_sdr(*high))
