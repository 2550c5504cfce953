"""`check` names each classic mistake, in code and in files, and its remedy mends it at once."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile
from helpers import cli, refused
from hypothesis import given, settings
from hypothesis import strategies as st

from ambibench import dsp, load_encoder, open_split
from ambibench.acoustics.harmonics import CONVENTIONS
from ambibench.encoders.traits import Traits
from ambibench.scoring.check.conventions import faults_of, read_mix
from ambibench.scoring.check.trial import check, declared_formats, format_at, quality

LS = load_encoder("ls")


class Spoilt:
    any_rate = True
    max_order = 7

    def __init__(self, spoil, **declared):
        self.spoil = spoil
        vars(self).update(declared)

    def encode(self, mixture, array):
        return self.spoil(LS.encode(mixture, array))


def late(signals, samples):
    return np.pad(signals, [(0, 0), (samples, 0)])[:, :-samples]


def mirrored(signals, axes):
    """What an encoder gives that takes those axes the other way round."""
    order, direction = int(len(signals) ** 0.5) - 1, np.array([0.48, 0.6, 0.64])
    ratios = dsp.steering(direction * axes, order) / dsp.steering(direction, order)
    return signals * ratios[:, None]


def complex_spectra_inverted(signals):
    spectra = dsp.convert(dsp.stft(signals), "sn3d", "complex-orthonormal")
    return dsp.istft(spectra, signals.shape[1])


def mended(output, text):
    names = {"output": output.copy(), "dsp": dsp}
    exec(re.search("In Python: (.*)", text)[1], names)
    return names["output"]


def failures(encoder, *arguments):
    return [finding.text for finding in check(encoder, *arguments) if finding.verdict == "FAIL"]


IN_FILES_TOO = [
    (lambda foa: foa[[0, 3, 1, 2]], "FuMa order"),
    (lambda foa: foa[[0, 2, 1, 3]], "order W, Z, Y, X"),
    (lambda foa: foa * [[0.5**0.5], [1], [1], [1]], "FuMa scaling"),
    (lambda foa: foa * [[1], [3**0.5], [3**0.5], [3**0.5]], "N3D"),
    (lambda foa: dsp.convert(foa, "sn3d", "orthonormal"), "are orthonormal"),
    (complex_spectra_inverted, "dsp.convert(output, 'complex-orthonormal')"),
    (lambda foa: dsp.convert(foa, "sn3d", "complex-orthonormal").real, "'complex-orthonormal'"),
    (lambda foa: foa * [[1], [-1], [1], [1]], "y axis is flipped"),
    (lambda foa: foa * [[1], [1], [0], [1]], "Z is silent"),
    (lambda foa: foa / 10, "level is off"),
    (lambda foa: late(foa, 128), "128 samples late"),
    (lambda foa: late(foa, 1), "1 sample late"),
    (lambda foa: 0 * foa, "silent"),
]


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        *IN_FILES_TOO,
        (lambda foa: foa.T, "Transpose"),
        (lambda foa: foa[:, 1:], "Keep the mixture's length"),
        (lambda foa: foa + 0j, "Return real samples"),
        (lambda foa: foa + 0.01, "bias"),
        (lambda foa: foa / foa.std() if foa.any() else foa * np.nan, "NaN"),
        (lambda foa: foa * np.random.default_rng().uniform(0.9, 1.1), "Seed"),
    ],
)
def test_check_names_the_classic_mistakes(spoil, words):
    assert words in failures(Spoilt(spoil))[0]


@settings(max_examples=150)
@given(
    st.integers(1, 7),
    st.sampled_from(CONVENTIONS),
    st.tuples(*[st.sampled_from([1, -1])] * 3),
    st.sampled_from([1, -1, 0.1, 10]),
)
def test_the_remedy_undoes_any_convention_with_any_flips(order, convention, axes, gain):
    order = min(order, 3) if convention == "fuma" else order
    identity = np.eye((order + 1) ** 2)
    gains = gain * dsp.convert(mirrored(identity, axes), "sn3d", convention)
    gains = mended(gains, "In Python: " + "; ".join(faults_of(read_mix(gains, identity))[1]))
    np.testing.assert_allclose(gains, identity, atol=0.01)


@given(st.permutations(range(16)))
def test_the_remedy_undoes_any_order_of_channels(rows):
    gains = np.eye(16)[rows]
    gains = mended(gains, "In Python: " + "; ".join(faults_of(read_mix(gains, np.eye(16)))[1]))
    assert np.array_equal(gains, np.eye(16))


def test_a_wrong_mix_of_real_harmonics_is_not_called_complex():
    gains = np.eye(4)
    gains[1], gains[3] = [0, 0.3, 0.3, -0.7], [0, -0.3, 0.3, 0.7]
    gains[2] = [0, 0.6, 0.5, 0]
    faults, code = faults_of(read_mix(gains, np.eye(4)))
    assert "follow no single harmonic" in faults[0].text
    assert "complex" not in str([faults, code])


@pytest.mark.parametrize(("order", "rate"), [(1, 16_000), (3, 48_000)])
def test_one_round_mends_a_delay_and_a_mix_of_conventions(order, rate):
    def spoil(signals):
        return dsp.convert(mirrored(signals, (1, -1, 1)), "sn3d", "orthonormal")

    form = format_at(order, rate)
    delay, conventions = failures(Spoilt(lambda signals: late(spoil(signals), 96)), form, False)
    assert "96 samples late" in delay
    assert failures(Spoilt(lambda signals: mended(spoil(signals), conventions)), form, False) == []


def test_causality_is_judged_by_the_declared_latency():
    def verdict(spoil, **declared):
        findings = check(Spoilt(spoil, **declared), whole=False)
        return next(finding for finding in findings if finding.name == "causality")

    def echo(foa):
        return foa + 0.1 * np.pad(foa, [(0, 0), (0, 320)])[:, 320:]

    assert verdict(echo).verdict == "note"
    assert verdict(echo, causal=True).verdict == "FAIL"
    assert verdict(echo, causal=True, latency=0.028).verdict == "ok"
    assert "Give seconds" in verdict(echo, latency=28).text
    assert "Not causal" in verdict(lambda foa: foa * (1 + 0.1 * np.tanh(foa.std()))).text


def test_every_declared_order_and_rate_is_tried():
    def pairs(encoder):
        return [(form.order, form.sample_rate) for form in declared_formats(Traits.of(encoder))]

    assert pairs(object()) == [(1, 16_000)]
    assert pairs(LS) == [(1, 16_000), (2, 16_000), (7, 16_000), (3, 48_000)]
    Path("mine.py").write_text(
        "import ambibench\n"
        "class Mine:\n"
        "    max_order = 2\n"
        "    def encode(self, mixture, array):\n"
        "        signals = ambibench.load_encoder('ls').encode(mixture, array)\n"
        "        signals[5:6] *= -1\n"
        "        return signals\n"
    )
    first, second = refused("check", "--method", "mine.py:Mine").split("Order 2 at 16 kHz")
    assert "FAIL" not in first
    assert "ok    quality" in first
    assert "negate ACN 5." in second
    assert "any_rate" in refused("check", "--method", "mine.py:Mine", "--sample-rate", 44_100)
    assert "FAIL" not in cli("check", "--method", "ls", "--order", 4, "--sample-rate", 8000).stdout


def test_a_method_well_behind_is_warned_of_and_one_that_differs_is_not():
    def muffled(foa):
        spectra = dsp.stft(foa)
        spectra[:, 20:] = 0
        return dsp.istft(spectra, foa.shape[1])

    assert failures(Spoilt(muffled)) == []
    assert quality(Spoilt(muffled)).verdict == "warn"
    assert [quality(load_encoder(name)).verdict for name in ("linear", "si")] == ["ok", "ok"]


def write_estimates(data, spoil, count=4):
    Path("estimates").mkdir()
    for scene in open_split(data, "white")[:count]:
        estimate = spoil(LS.encode(scene.mixture, scene.array))
        soundfile.write(f"estimates/{scene.id}.wav", estimate.T, 16_000, "FLOAT")
    return "--predictions", "estimates", "--data", data, "--limit", count


def test_clipped_files_are_not_taken_for_another_scale(data):
    output = refused("check", *write_estimates(data, lambda foa: foa.clip(-1, 1)))
    assert "clipped at ±1" in output
    assert "In Python" not in output


def test_conjugated_filters_are_not_only_told_to_change_signs():
    class Conjugated:
        def encode(self, mixture, array):
            return LS.encode(mixture, replace(array, atf=array.atf.conj()))

    assert "look for a conjugate" in failures(Conjugated())[-1]


@pytest.mark.parametrize(("spoil", "words"), IN_FILES_TOO)
def test_the_same_mistakes_are_found_in_files(data, spoil, words):
    output = refused("check", *write_estimates(data, spoil))
    assert words in output
    assert output.count("FAIL") == 1


def test_sound_files_pass(data):
    assert cli("check", *write_estimates(data, lambda foa: foa)).stdout.count("ok  ") == 3


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "either"),
        (["--method", "ls", "--predictions", "."], "either"),
        (["--method", "ls", "--limit", 1], "for --predictions"),
        (["--predictions", ".", "--order", 1], "for --method"),
    ],
)
def test_options_that_do_not_go_together_are_refused(arguments, words):
    assert words in refused("check", *arguments)
