"""Plans with several kinds of scene: lists, parts and the shipped plans."""

from collections import Counter
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from helpers import cli, refused
from training_files import quick_runs  # noqa: F401

from ambibench.corpora.finding import Corpora
from ambibench.corpora.noises import coloured_noise, impulse
from ambibench.corpora.pinned import training_speakers
from ambibench.plans.reading import SHIPPED_PLANS, read_plan
from ambibench.plans.training_plan import PlanForTraining
from ambibench.scenes.manifest import read_manifest

WHITE = 'sources.corpus = "white"\n'


def planned(text, scenes):
    Path("plan.toml").write_text(f"scenes = {scenes}\n{text}")
    cli("plan", "plan.toml", "--out", "rows.jsonl")
    return [row for split in read_manifest(Path("rows.jsonl")) for row in split.rows()]


def write_arrays():
    Path("two.csv").write_text("x,y,z\n0.02,0,0\n-0.02,0,0\n")
    Path("three.csv").write_text("x,y,z\n0.02,0,0\n-0.02,0,0\n0,0.03,0\n")


def device_of(row):
    if row.sources[0].path:
        return "moving"
    if row.array.capsules:
        return "a-format"
    return {"rigid": "glasses", "free": "flat"}[row.array.baffle]


def test_each_base_of_a_list_has_equally_many_turns_even_if_it_has_several_kinds():
    rows = planned(WHITE + 'base = ["a-format", "v2-val"]', 8)
    assert [device_of(row) for row in rows[::2]] == ["a-format"] * 4
    assert [device_of(row) for row in rows[1::2]] == ["glasses", "flat", "a-format", "moving"]
    assert [len(row.sources) for row in rows[::2]] == [1, 2, 3, 1]


def test_two_lists_give_every_combination():
    write_arrays()
    keys = 'array.file = ["two.csv", "three.csv"]\nsources.corpus = ["white", "synthetic"]'
    found = [(len(row.kept), row.sources[0].corpus) for row in planned(keys, 4)]
    assert [mics for mics, _ in found] == [2, 3, 2, 3]
    assert sorted(found) == list(product([2, 3], ["synthetic", "white"]))


def test_a_list_of_one_is_its_member():
    listed = planned('base = ["flat"]\nsources.corpus = ["white"]', 3)
    assert listed == planned(WHITE + 'base = "flat"', 3)


def test_parts_override_the_plan_as_often_as_their_weights_say_and_a_sweep_overrides_them():
    keys = WHITE + "room.rt60 = 0.3\nnoise.snr_db = 10\n"
    parts = '[[parts]]\nweight = 3\nnoise.snr_db = 20\n[[parts]]\nroom.rt60 = 0.2\nbase = "flat"'
    found = [(row.room.rt60, row.imperfections.noise_db) for row in planned(keys + parts, 8)]
    assert Counter(found[:4]) == Counter(found[4:]) == {(0.3, -20): 3, (0.2, -10): 1}
    rows = planned(keys + 'sweep = { key = "room.rt60", values = [0.4, 0.5] }\n' + parts, 4)
    assert [row.room.rt60 for row in rows] == [0.4] * 4 + [0.5] * 4


def test_a_part_keeps_its_format_only_for_a_reader_that_takes_several():
    Path("plan.toml").write_text(WHITE + "scenes = 2\n[[parts]]\n[[parts]]\nformat.order = 2")
    assert "take the plan's own format" in cli("plan", "plan.toml", "--out", "rows.jsonl").stderr
    assert read_manifest(Path("rows.jsonl"))[0].format.order == 1
    mixed = PlanForTraining(Path("plan.toml"), Corpora(), "train", mixed_formats=True)
    assert [row.signal_format.order for row in mixed.rows(None)] == [1, 2]


def test_the_keys_of_the_diffuse_room_reach_the_rows():
    times = [0.9, 0.8, 0.7, 0.5, 0.5, 0.4, 0.3]
    keys = f'base = "glasses"\nroom = {{ model = "diffuse", octave_rt60 = {times} }}\n'
    keys += 'sources.directivity = "voice"\nsources.max_distance = 1.5\nambience.snr_db = [5, 6]\n'
    for row in planned(keys + WHITE, 3):
        assert (row.room.model, row.room.octave_rt60) == ("diffuse", times)
        assert 5 <= row.ambience.snr_db <= 6
        for source in row.sources:
            distance = np.linalg.norm(np.subtract(source.position, row.array.centre))
            assert source.facing and 1 <= distance <= 1.5


def test_a_shipped_plan_is_a_base_for_ones_own_device():
    write_arrays()
    rows = planned(WHITE + 'base = "varied"\narray.file = "three.csv"', 40)
    assert {(row.split, len(row.kept)) for row in rows} == {("custom", 3)}
    assert Counter(row.room.model for row in rows) == {None: 27, "diffuse": 13}
    flaws = [row.imperfections for row in rows if row.imperfections]
    assert any(each.wind_db for each in flaws) and len(flaws) < len(rows)


@pytest.mark.parametrize("name", SHIPPED_PLANS)
def test_a_shipped_plan_trains_on_no_test_data(name, corpora):
    plan = PlanForTraining(Path(name), Corpora(), "train", mixed_formats=True)
    assert plan.provenance()["test_data"] == []
    assert {item.split("-")[0] for item in plan.paths} <= set(training_speakers())


@pytest.mark.parametrize("name", SHIPPED_PLANS)
def test_a_shipped_plan_gives_a_split_of_one_format_without_a_note(name, capsys):
    Path("own.toml").write_text(f'base = "{name}"')
    for path in (SHIPPED_PLANS[name], Path("own.toml")):
        [split] = read_plan(path)
        assert len({kind.format.resolved() for kind in split.kinds}) == 1
    assert not capsys.readouterr().err


def test_an_impulse_comes_early_and_coloured_noise_has_a_spectrum_of_its_own():
    for seed, samples in product([0, 1599, 2**32 - 1], [16, 40_000]):
        [place] = np.flatnonzero(impulse(seed, samples, 16_000))
        assert place < min(samples / 10, 1600)
    powers = [abs(np.fft.rfft(coloured_noise(seed, 8000, 16_000))) ** 2 for seed in range(12)]
    tilts_db = [10 * np.log10(each[2000:].mean() / each[100:200].mean()) for each in powers]
    assert min(tilts_db) < -15 and max(tilts_db) > 0


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("base = []", "Name at least one"),
        ('base = ["flat", "glases"]', "Did you mean 'glasses'"),
        ('base = "varid"', "Did you mean 'varied'"),
        ('base = ["flat", "order-2"]', "format.order is missing. The bases differ"),
        ("parts = 3", "parts is 3"),
        ("[[parts]]\nweight = 0.5", "parts[0].weight"),
        ("[[parts]]\n[[parts]]\nscenes = 3", "parts[1].scenes is 3. It holds for the whole plan"),
        ("[[parts]]\nroom.rt6 = 1", "Did you mean 'rt60'"),
        ('sources.directivity = "voice"', 'Add room.model = "diffuse"'),
        ("sources.max_distance = 0.5", "below sources.min_distance"),
        ("room.octave_rt60 = [1, 1, 1, 1, 1, 1, 1]", "room.octave_rt60"),
        ("ambience.snr_db = [30, 10]", "lower bound first"),
        ("noise.wind_db = [30, 10]", "lower bound first"),
        ("noise.wind_share = 0.5", "Give noise.wind_db too"),
        ("noise.atf_error = 1.5", "less than or equal to 0.01"),
    ],
)
def test_a_mistake_is_named(keys, words):
    Path("plan.toml").write_text(WHITE + keys)
    assert words in refused("plan", "plan.toml", "--out", "rows.jsonl")
