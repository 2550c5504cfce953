"""Benchmark v2's frozen rows are what the protocol says."""

import math
import re
from collections import Counter
from functools import cache
from itertools import combinations

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from ambibench import dsp
from ambibench.corpora.finding import Corpora
from ambibench.rendering.convolution import Emitter, mix
from ambibench.scenes.limits import row_problems
from ambibench.scenes.rooms import kind_of
from ambibench.scenes.rows import Row
from ambibench.versions.catalogue import SPLITS, manifest_path
from ambibench.versions.fresh import TrainingPlan
from ambibench.versions.v2 import V2


@cache
def rows_of(split):
    return [Row.model_validate_json(line) for line in manifest_path(split).read_text().splitlines()]


@pytest.mark.parametrize("split", V2.test_splits)
def test_cells_are_balanced_and_scenes_keep_the_protocols_ranges(split):
    rows, declared = rows_of(split), SPLITS[split]
    cells = Counter((len(row.kept), len(row.sources)) for row in rows)
    assert set(cells) == {(p, k) for p in declared.mics for k in declared.sources}
    assert set(cells.values()) == {declared.scenes // len(cells)}
    for row in rows:
        assert (row.signal_format, row.array.plane_wave_atf) == (declared.format, True)
        assert -50 <= row.imperfections.noise_db <= -25
        assert max(map(abs, row.imperfections.gains_db)) <= (0.5 if row.room else 0)
        if row.room:
            assert 0.2 <= row.room.rt60 <= 0.6
            assert np.allclose(np.clip(row.room.size, [4, 4, 2.5], [10, 10, 4]), row.room.size)
            points = np.array([point for source in row.sources for point in source.points])
            assert min(points.min(), (row.room.size - points).min()) >= 0.5 - 1e-9
            assert np.linalg.norm(points - row.array.centre, axis=1).min() >= 1


def test_each_device_has_its_shape():
    for row in rows_of("glasses"):
        x, y, z = np.transpose(row.array.positions)
        angles = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).T
        nominal = [(35, -10), (-35, 22), (80, 5), (-80, 0), (0, 15)][: len(x)]
        assert np.abs(angles - nominal).max() <= 10 + 1e-5
        assert 0.08 - 1e-8 <= math.hypot(x[0], y[0], z[0]) <= 0.095 + 1e-8
    for row in rows_of("flat"):
        spacings = pdist(row.array.positions)
        assert 0.015 <= spacings.min() <= spacings.max() <= math.hypot(0.15, 0.075, 0.008)
    for row in rows_of("a-format"):
        aims = np.array([capsule.aim for capsule in row.array.capsules])
        np.testing.assert_allclose(aims @ aims.T, (4 * np.eye(4) - 1) / 3, atol=1e-6)
        assert (np.vecdot(aims, row.array.positions) > 0.0119).all()
    for row in rows_of("real-room"):
        kept = np.array(row.array.positions)[row.kept]
        assert abs(np.linalg.det(kept[1:] - kept[0])) > 1e-5
        assert len({source.response.split("_")[2] for source in row.sources}) == 1
    spheres = Counter(str(row.array.positions) for row in rows_of("full-band"))
    assert list(spheres.values()) == [4] * 12


def test_sources_move_straight_and_fast_ones_are_not_rarer():
    steps = np.diff([s.path for row in rows_of("moving") for s in row.sources], axis=1)
    assert steps.shape[1] == 25
    assert np.abs(steps - steps[:, :1]).max() < 3e-6
    speeds = np.linalg.norm(steps[:, 0], axis=1) * 10
    assert 0.3 - 1e-4 <= speeds.min() <= speeds.max() <= 1.2 + 1e-4
    assert speeds.mean() == pytest.approx(0.75, abs=0.06)


def test_in_the_real_room_sound_comes_from_the_angle_in_the_files_name(corpora):
    """Measured at the strongest frame of an impulse's target. The names' angles run clockwise."""
    Corpora(corpora).require(["r3vival"])
    rows = {s.response: row for row in rows_of("real-room") for s in row.sources}
    assert len(rows) == 20
    for stem, row in rows.items():
        if angle := re.search(r"_S(\d{3})-", stem):
            source = row.sources[0].model_copy(update={"response": stem})
            paths = {stem: Corpora().find("r3vival", stem)}
            [responses] = kind_of(row).responses(
                row.model_copy(update={"sources": [source]}), paths
            )
            target = mix([Emitter(np.eye(1, 40_000)[0], 1, responses)], row.signal_format)[-4:]
            spectra = dsp.stft(target[:, :1000])[:, 4:25]
            w, y, _, x = spectra[..., (np.abs(spectra[0]) ** 2).sum(0).argmax()]
            heard = np.degrees(np.arctan2(np.vdot(w, y).real, np.vdot(w, x).real))
            assert abs((heard + int(angle[1]) + 180) % 360 - 180) < 10, stem


def test_training_epochs_go_round_the_four_simulated_kinds(corpora):
    plan = TrainingPlan(Corpora(corpora), V2)
    rows = [plan.row(1, index) for index in range(8)]
    assert not any(map(row_problems, [*rows, plan.row_with_new_array(1, 2, 9)]))
    assert [bool(row.array.capsules) for row in rows] == [False, False, True, False] * 2
    assert [bool(row.sources[0].path) for row in rows] == [False, False, False, True] * 2
    assert rows[0].array != plan.row(2, 0).array
    speakers = [
        {source.item.split("-")[0] for row in group for source in row.sources}
        for group in (rows, rows_of("v2-val"), rows_of("glasses"))
    ]
    assert not any(first & second for first, second in combinations(speakers, 2))
