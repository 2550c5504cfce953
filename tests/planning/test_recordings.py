"""Scenes whose target comes from an array's other microphones: takes, and measured rooms."""

import re
import tracemalloc
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import reference
import sofa_files
import soxr
from helpers import cli, decibels, in_process, noise, refused, write_rows
from real_data import (
    BALL,
    RATE,
    ambisonic_room,
    ball_responses,
    convolved,
    in_band,
    plan,
    plane_wave,
    scaled_like,
    scenes_of_manifest,
    write,
    write_ball,
)

from ambibench import metrics
from ambibench.acoustics.format import Format
from ambibench.corpora.finding import Corpora
from ambibench.corpora.sound_files.reader import SoundReader
from ambibench.corpora.takes import read_around, survey_take
from ambibench.planning.targets import target_notes
from ambibench.scenes.inventory import locate_audio
from ambibench.scenes.manifest import read_manifest
from ambibench.scenes.randomness import Rng
from ambibench.suites.v2_devices import draw_r3vival

SAMPLES, BAND = 4000, (200, 2000)
FORMAT = f"scenes = 4\nformat.samples = {SAMPLES}\nformat.band = {list(BAND)}\n"
TAKES = FORMAT + 'recordings.folder = "takes"\narray.keep = [4, 5]\n'
ROOM = FORMAT + 'sources.corpus = "white"\narray.keep = 4\n'


@cache
def take_and_truth():
    signal = 0.3 * noise(1, RATE)[0]
    return convolved(ball_responses(), signal), convolved(ambisonic_room(1), signal)


def refusal(text):
    Path("plan.toml").write_text(text)
    return " ".join(refused("plan", "plan.toml", "--out", "rows.jsonl").split())


def test_the_target_is_the_protocols_filter_on_the_other_microphones_and_near_the_truth():
    take, truth = take_and_truth()
    write("takes/a.wav", take)
    rows, said = plan(TAKES + write_ball())
    assert [len(row.kept) for row in rows] == [4, 5, 4, 5]
    assert len({tuple(row.kept) for row in rows}) == 4
    typical, worst = map(int, re.findall(r"(-\d+) dB", said))
    frequencies, grid = np.fft.rfftfreq(2 * RATE, 1 / RATE), reference.fibonacci(384)
    bins = np.flatnonzero((frequencies > 50) & (frequencies < 2500))
    atf = np.stack([plane_wave(p, "rigid", frequencies[bins], grid) for p in BALL], 1)
    for row, scene in zip(rows[:2], scenes_of_manifest(), strict=False):
        span, others = (
            slice(row.recording.offset, row.recording.offset + SAMPLES),
            row.array.removed,
        )
        h = atf[:, others]
        inverse = np.linalg.inv(h @ h.conj().mT + 0.04 * np.eye(len(others)))
        spectra = np.zeros((4, len(frequencies)), complex)
        matrices = reference.harmonics(grid, 1) @ h.conj().mT @ inverse
        spectra[:, bins] = np.einsum(
            "fcp,pf->cf", matrices, np.fft.rfft(take[others], 2 * RATE)[:, bins]
        )
        found = in_band(np.vstack([scene.mixture, scene.target]), *BAND)
        expected = in_band(np.vstack([take[row.kept, span], np.fft.irfft(spectra)[:, span]]), *BAND)
        assert decibels(found, scaled_like(expected, found)) < -50
        assert scene.array.atf_distance == np.inf
        error = -metrics.evaluate(scene.target, truth[:, span], band=BAND)["si_sdr_joint"]
        assert error < typical <= worst < -10


def test_the_target_shares_no_noise_with_the_device():
    take, _ = take_and_truth()
    write("takes/a.wav", take)
    kept = [3, 4, 5, 8]
    removed = [mic for mic in range(16) if mic not in kept]
    plan(TAKES.replace("keep = [4, 5]", f"removed = {removed}") + write_ball())
    clean = scenes_of_manifest()[0]
    noisy = take.copy()
    noisy[kept] += 0.1 * take.std() * noise(len(kept), RATE, seed=1)
    write("takes/a.wav", noisy)
    target = scenes_of_manifest()[0].target
    assert decibels(target, scaled_like(clean.target, target)) < -100


def test_the_expected_error_of_r3vival_is_that_of_the_protocol():
    [note] = target_notes([draw_r3vival(Rng(), 4)], {}, Format(band=(200, 1500)))
    assert "-25 dB" in note


def test_a_band_that_is_too_wide_is_refused_with_one_that_would_do():
    write("takes/a.wav", take_and_truth()[0])
    keys = TAKES + write_ball()
    for wrong in (keys.replace("2000]", "7000]"), re.sub("format.band.*", "", keys)):
        [band] = re.findall(r"(format\.band = \[\d+, \d+\]) would do", refusal(wrong))
        assert (
            -14
            < int(re.findall(r"(-\d+) dB", plan(re.sub("format.band.*", band, keys))[1])[-1])
            <= -10
        )
    assert "No band would do" in refusal(keys.replace("[4, 5]", "14"))
    assert (
        "Warning: it passes -10 dB"
        in plan(keys.replace("[200, 2000]", "[60, 1500]\nformat.order = 2").replace("[4, 5]", "2"))[
            1
        ]
    )


def test_silence_is_skipped_and_excerpts_reach_both_ends():
    take, _ = take_and_truth()
    hiss = 1e-5 * noise(16, 3 * RATE)
    write("takes/gap.wav", np.hstack([take[:, :4200], hiss, take[:, :4321]]))
    write("takes/hiss.wav", hiss)
    write("takes/short.wav", take[:, :100])
    rows, said = plan(TAKES.replace("scenes = 4", "scenes = 300") + write_ball())
    assert "shorter than 0.25 s (2, such as takes/hiss.wav)" in said
    assert "too narrow" in said
    offsets, last = np.array([row.recording.offset for row in rows]), 3 * RATE + 8521 - SAMPLES
    assert {row.recording.file for row in rows} == {"takes/gap.wav"}
    assert offsets.min() < 100 and last - 100 < offsets.max() <= last
    assert not ((offsets > 3400) & (offsets < 3 * RATE + 1000)).any()


@pytest.mark.parametrize(
    ("rate", "name"), [(16_000, "a.flac"), (44_100, "a.wav"), (48_000, "a.flac")]
)
def test_an_excerpt_is_a_part_of_the_whole_take_at_the_scenes_rate(rate, name):
    stored = np.round(0.1 * noise(2, rate) * 2**15) / 2**15
    write(name, stored + 0.25, rate, "PCM_24")
    whole = np.pad(soxr.resample(stored.T.astype(float), rate, RATE).T, [(0, 0), (900, 900)])
    for offset in (0, 333, 7001, RATE - SAMPLES):
        found = read_around(SoundReader(Path(name)), offset, Format(samples=SAMPLES), 900)
        error = (found - whole[:, offset : offset + SAMPLES + 1800])[:, 950:-950]
        assert found.shape == (2, SAMPLES + 1800)
        assert np.ptp(error, axis=1).max() < 1e-4


def test_memory_does_not_grow_with_a_takes_length():
    def peak(seconds):
        write("take.flac", np.tile(0.1 * noise(4, RATE), seconds), subtype="PCM_16")
        tracemalloc.start()
        take, format = SoundReader(Path("take.flac")), Format(samples=SAMPLES, band=BAND)
        read_around(take, survey_take(take, [0, 1, 2, 3], format).samples - SAMPLES, format, 5000)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(40) < 1.2 * peak(4)


def with_dead_channel(take, start=0):
    take = np.tile(take, 3)
    take[6, start:] = 1e-6 * noise(1, take.shape[1] - start)
    return take


@pytest.mark.parametrize(
    ("other", "rate", "words"),
    [
        (with_dead_channel, RATE, "b.wav, channel 7 is dead (silent) from 0.0 s"),
        (lambda take: with_dead_channel(take, RATE), RATE, "channel 7 is dead (silent) from 1.0 s"),
        (lambda take: take[:15], RATE, "channel counts differ"),
        (lambda take: take, 48_000, "rates differ"),
        (lambda take: take * np.nan, RATE, "NaN"),
    ],
)
def test_a_bad_take_is_refused(other, rate, words):
    take, _ = take_and_truth()
    write("takes/a.wav", take)
    write("takes/b.wav", other(take), rate)
    assert words in refusal(TAKES + write_ball())


def test_bad_plans_are_refused():
    keys = TAKES + write_ball()
    assert "does not exist" in refusal(keys)
    write("takes/a.wav", take_and_truth()[0][:1])
    assert "has 1 channel, but array.file has 16" in refusal(keys)
    assert "array.keep is missing" in refusal(keys.replace("array.keep = [4, 5]", ""))
    assert "array.file is missing" in refusal(TAKES)
    assert "Keep fewer" in refusal(keys.replace("[4, 5]", "16"))
    assert "its own sounds" in refusal(keys + "sources.count = 2")
    write("takes/a.wav", np.zeros((16, RATE)))
    assert "Every take is silent" in refusal(keys)


def test_receivers_leave_out_a_dead_channel_and_an_inverted_one_is_named(capsys):
    take, truth = take_and_truth()
    take = with_dead_channel(take)[:, :RATE]
    write("takes/a.wav", take)
    rows, _ = plan(TAKES + write_ball() + f"array.receivers = {[*range(6), *range(7, 16)]}")
    scene, offset = scenes_of_manifest()[0], rows[0].recording.offset
    assert (
        metrics.evaluate(scene.target, truth[:, offset:][:, :SAMPLES], band=BAND)["si_sdr_joint"]
        > 15
    )
    assert "Warning" not in capsys.readouterr().err
    take[9] *= -1
    write("takes/a.wav", take)
    scenes_of_manifest()
    assert "channel 10 is inverted" in " ".join(capsys.readouterr().err.split())


def test_takes_run_on_dask_resume_and_notice_a_changed_file(monkeypatch):
    take, _ = take_and_truth()
    write("takes/a.w64", take, subtype="PCM_24")
    rows, _ = plan(TAKES + write_ball())
    assert "4 rendered now" in cli("generate", "--manifest", "rows.jsonl", "--workers", 1).stdout
    for module in ("scoring.run", "shards.generate"):
        monkeypatch.setattr(f"ambibench.{module}.connect", in_process)
    assert "0 rendered now" in cli("generate", "--manifest", "rows.jsonl").stdout
    before = cli("score", "--method", "ls", "--method", "linear").stdout
    write("takes/a.w64", take[:, ::-1], subtype="PCM_24")
    assert "has changed" in refused("verify")
    assert "4 rendered now" in cli("generate", "--manifest", "rows.jsonl").stdout
    assert cli("score", "--method", "ls", "--method", "linear").stdout != before
    write("takes/a.w64", take[:, :SAMPLES], subtype="PCM_24")
    assert "runs past the end" in refused("generate", "--manifest", "rows.jsonl")
    row = rows[0].model_dump(exclude_none=True) | {
        "sources": [{"corpus": "white", "seed": 0, "level_db": 0}]
    }
    assert "A recording has none" in refused("generate", "--manifest", write_rows("a.jsonl", [row]))


def test_a_measured_array_gives_a_target_through_its_own_responses():
    take, truth = take_and_truth()
    write("takes/a.wav", take)
    grid, frequencies = reference.fibonacci(120), np.fft.rfftfreq(128, 1 / RATE)
    spectra = np.stack([plane_wave(p, "rigid", frequencies, grid).T for p in BALL], 1)
    taps = np.roll(np.fft.irfft(spectra), 64, axis=-1)
    sofa_files.write(sofa_files.impulse_responses(taps, RATE) | sofa_files.places(1e6 * grid, BALL))
    rows, _ = plan(TAKES.replace("scenes = 4", "scenes = 1") + 'array.file = "array.sofa"')
    [scene], offset = scenes_of_manifest(), rows[0].recording.offset
    assert scene.array.baffle == "measured"
    assert (
        metrics.evaluate(scene.target, truth[:, offset:][:, :SAMPLES], band=BAND)["si_sdr_joint"]
        > 18
    )


def write_sofa_room(path, taps, axes="MRN", **more):
    variables = {"Data.IR": (axes, taps), "Data.SamplingRate": ("I", [float(RATE)])}
    return sofa_files.write(
        variables | sofa_files.places([[2, 0, 0]] * len(taps), BALL) | more, path
    )


def test_a_sofa_room_gives_the_scenes_of_its_sound_files_in_any_layout():
    taps = np.array([ball_responses(seed) for seed in range(4)], np.float32)
    for number, responses in enumerate(taps):
        write(f"wavs/{number}.wav", responses)
    rows, said = plan(ROOM + write_ball() + 'room.responses = "wavs"')
    assert "expected to be" in said
    assert all(row.array.target_from_removed and len(row.kept) == 4 for row in rows)
    expected = scenes_of_manifest()

    Path("folder").mkdir()
    write_sofa_room("plain.sofa", taps)
    write_sofa_room("emitters.sofa", taps.reshape(2, 2, 16, -1).transpose(0, 2, 3, 1), "MRNE")
    write_sofa_room("folder/a.sofa", taps[:3])
    write_sofa_room("folder/b.SOFA", taps[3:])
    delays = np.arange(16) % 3
    early = np.stack([np.roll(taps[:, mic], -delay, -1) for mic, delay in enumerate(delays)], 1)
    write_sofa_room("delays.sofa", early, **{"Data.Delay": ("IR", [delays + 7.0])})
    for name in ("plain.sofa", "emitters.sofa", "folder", "delays.sofa"):
        plan(ROOM + f'room.responses = "{name}"\narray.baffle = "rigid"')
        for found, scene in zip(scenes_of_manifest(), expected, strict=True):
            assert decibels(found.mixture, scene.mixture) < -50
            assert decibels(in_band(found.target, *BAND), in_band(scene.target, *BAND)) < -50


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda taps: taps, None),
        (lambda taps: taps * 10 ** (noise(16, 1) / 20), None),
        (lambda taps: taps * np.where(np.arange(16) == 5, -1, 1)[:, None], "channel 6 is inverted"),
        (lambda taps: np.random.default_rng(0).permutation(taps), "in another order"),
    ],
)
def test_a_room_whose_channels_do_not_fit_the_array_gets_a_warning(change, words, capsys):
    write_sofa_room("room.sofa", np.array([change(ball_responses(seed)) for seed in range(2)]))
    plan(ROOM + 'room.responses = "room.sofa"\narray.baffle = "rigid"')
    [manifest] = read_manifest(Path("rows.jsonl"))
    locate_audio([manifest], Corpora(), {"custom": None})
    said = " ".join(capsys.readouterr().err.split())
    assert words in said if words else "Warning" not in said


def test_bad_sofa_rooms_are_refused():
    taps = np.array([ball_responses(seed) for seed in range(2)])
    keys = ROOM + 'room.responses = "room.sofa"\n'
    assert "room.sofa" in refusal(keys)
    write_sofa_room("room.sofa", taps)
    assert "rigid or free" in refusal(keys)
    np.savetxt("few.txt", BALL[:8])
    assert "has 16 channels, but array.file has 8" in refusal(keys + 'array.file = "few.txt"')
    taps[:, 2] = 0
    write_sofa_room("room.sofa", taps)
    plan(keys + 'array.baffle = "rigid"')
    assert "channel 3 is dead" in " ".join(refused("generate", "--manifest", "rows.jsonl").split())
    Path("room.sofa").write_bytes(Path("room.sofa").read_bytes()[:5000])
    assert "not a whole, valid SOFA file" in refusal(keys)
