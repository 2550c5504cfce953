"""wiener-net's training data, as a function of the seed and the step's number alone.

Scenes are rendered with perfect microphones, into pools that slide along. Each crop takes some of a
scene's microphones and gives them errors and noise of its own, so no device comes twice.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import numpy as np
import scipy.fft
import torch
from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor

from ambibench import Scene
from ambibench.acoustics.array import with_microphones
from ambibench.acoustics.long_window import long_framing, plane_waves_at
from ambibench.corpora.finding import Corpora
from ambibench.scenes.mixing import render_scene
from ambibench.scenes.randomness import Rng
from ambibench.scenes.rows import FormatKeys, Row
from ambibench.scenes.sampling import SceneSampler, Sounds
from ambibench.suites.catalogue import SPLITS
from ambibench.suites.epochs import TrainingPlan
from ambibench.suites.v1 import V1
from ambibench.suites.v2 import V2
from ambibench.training.pools import SlidingPool
from ambibench.training.processes import Process
from ambibench.training.recipe import Recipe, StepSpec

from .bands import Bands, bands_of
from .steering import OVERLAP

# After this many steps, each pool holds none of the scenes that it held.
_STEPS_PER_POOL = 2500
_FEW_MICS = (2, 3, 4, 4, 4, 4, 4, 4, 5, 6, 6, 6, 6, 6, 7, 8)
_MANY_MICS = (5, 5, 7, 7, 9, 9, 12, 12, 19, 32)
# A crop with more microphones is shorter in proportion, or it would cost as much as ten others.
_MICS_AT_FULL_LENGTH = 12


class _Kind(NamedTuple):
    """A kind of scene.

    Attributes:
        crops: its share of the crops.
        scenes: its share of the recipe's ``pool_scenes``.
        flawed: the share of its crops that get errors and noise.
        mics: the numbers of microphones that a crop draws from; none for the device's own.
        dry: the share of its scenes with next to no reverberation. There, directional capsules
            differ in level by nature, which the network must not take for errors of gain.
    """

    crops: float
    scenes: float
    flawed: float
    mics: tuple[int, ...] = ()
    dry: float = 0.06


_KINDS = {
    "talkers": _Kind(0.29, 0.30, 0.3, _FEW_MICS),
    "crowd": _Kind(0.18, 0.15, 0.25, _FEW_MICS),
    "higher-order": _Kind(0.06, 0.05, 0.8, _MANY_MICS),
    "small-room": _Kind(0.10, 0.10, 0.9, _FEW_MICS),
    "moving": _Kind(0.08, 0.03, 0.9, _FEW_MICS),
    "glasses": _Kind(0.09, 0.13, 0.95),
    "flat": _Kind(0.11, 0.16, 0.95),
    "a-format": _Kind(0.09, 0.08, 0.95, dry=0.3),
}


class Crop(NamedTuple):
    """Spectra (frame, bin, microphone), their target (frame, bin, channel) and the array."""

    spectra: Tensor
    target: Tensor
    bands: Bands


class WienerStep(StepSpec):
    """A step on ``scenes`` crops of ``frames`` frames. docs/recipes.md explains the keys."""

    idle_keys = {
        "bins": 129,
        "teacher": 0,
        "teacher_from": 0,
        "whiten": 0,
        "bass": 0,
        "frozen": False,
    }

    loss: Literal["balanced"]
    scenes: PositiveInt
    frames: Annotated[int, Field(ge=3, le=500)]
    levels: NonNegativeFloat = 0


class WienerData:
    """Each step's crops, of scenes that derive from the rows of ``train`` and ``v2-train``."""

    def __init__(self, recipe: Recipe, corpora: str | Path | None, process: Process) -> None:
        self._recipe, self._process = recipe, process
        self._v1, self._v2 = (TrainingPlan(Corpora(corpora), version) for version in (V1, V2))
        self._pools = {name: SlidingPool(partial(self._pooled, name)) for name in _KINDS}
        self.provenance = {"pool": self._v1.pool.model_dump()}

    def __getitem__(self, step: int) -> list[Crop]:
        spec, _ = self._recipe.at(step)
        rng = np.random.default_rng([self._recipe.seed, self._process.own(step)])
        names = rng.choice(list(_KINDS), spec.scenes, p=[kind.crops for kind in _KINDS.values()])
        return [
            _crop(self._drawn(name, step, rng), _KINDS[name], spec.frames, rng) for name in names
        ]

    def _drawn(self, name: str, step: int, rng: np.random.Generator) -> Scene:
        size = max(1, round(_KINDS[name].scenes * self._recipe.pool_scenes))
        oldest = step * size // _STEPS_PER_POOL
        return self._pools[name].get(oldest + int(rng.integers(size)), oldest)

    def _pooled(self, name: str, number: int) -> Scene:
        """A scene of that kind, with plane-wave ATFs at the bins of the long window."""
        scene = self._render(name, self._process.own(number))
        window = long_framing(scene.array.sample_rate, OVERLAP).size
        return replace(scene, array=plane_waves_at(scene.array, window))

    def _render(self, name: str, number: int) -> Scene:
        """Scene ``number`` of the kind of scene with that name."""
        kind, place = _KINDS[name], list(_KINDS).index(name)
        rng = np.random.default_rng([self._recipe.seed, place, number])
        plan = self._v1 if name in ("talkers", "crowd", "higher-order") else self._v2
        epoch, index = number * len(_KINDS) + place, int(rng.integers(plan.scenes))
        if plan is self._v2:
            # Its rows take the devices in turn, and a small room is that of any still source.
            parts = SPLITS[V2.training_split].parts
            index += parts.index(name if name in parts else "glasses") - index % len(parts)
        row = plan.row(epoch, index)
        if kind.mics:
            row = plan.row_with_new_array(epoch, index, max(*kind.mics, _MICS_AT_FULL_LENGTH))
            baffle = str(rng.choice(["free", "rigid"]))
            row = row.model_copy(update={"array": row.array.model_copy(update={"baffle": baffle})})
        keys = FormatKeys(order=2 + number % 2) if name == "higher-order" else None
        row = row.model_copy(update={"imperfections": None, "format": keys})
        if row.room and rng.random() < kind.dry:
            room = row.room.model_copy(update={"rt60": _log_uniform(0.02, 0.12, rng)})
            row = row.model_copy(update={"room": room})
        if name == "crowd" or (name == "higher-order" and rng.random() < 0.4):
            return self._crowd(row, epoch, rng)
        return render_scene(row, plan.paths)

    def _crowd(self, row: Row, epoch: int, rng: np.random.Generator) -> Scene:
        """The row's room and array with up to seven sources, white or coloured at random."""
        assert row.room is not None
        sampler = SceneSampler(row.split, Sounds("white"), format=row.signal_format)
        count = int(rng.integers(1, 8))
        row = sampler.in_shoebox(Rng("wiener-net", epoch), 0, row.room, row.array, count)
        if rng.random() < 0.3:
            return render_scene(row, {})
        mics, parts = len(row.array.positions), []
        for source in row.sources:
            gain = 10 ** (source.level_db / 20)
            if rng.random() < 0.5:
                talker = self._v1.row(epoch, int(rng.integers(self._v1.scenes))).sources[0]
                source = talker.model_copy(update={"position": source.position})
            scene = render_scene(row.model_copy(update={"sources": [source]}), self._v1.paths)
            signals = np.vstack([scene.mixture, scene.target])
            signals = _coloured(signals, scene.array.sample_rate, rng)
            parts.append(signals * (gain / signals[:mics].std()))
        total = np.asarray(np.sum(parts, axis=0, dtype=np.float32))
        total /= total[:mics].std()
        return replace(scene, mixture=total[:mics], target=total[mics:])


def _coloured(signals: np.ndarray, sample_rate: int, rng: np.random.Generator) -> np.ndarray:
    """As if the source had a tilted, uneven spectrum, at times a rumble or a few sharp tones."""
    hertz = scipy.fft.rfftfreq(signals.shape[-1], 1 / sample_rate)
    decibels = rng.uniform(-6, 2) * _octaves(hertz) + _ripple(hertz, 6, rng)
    gains = 10 ** (decibels / 20)
    if rng.random() < 0.25:
        gains /= 1 + (hertz / _log_uniform(30, 240, rng)) ** 2
    if rng.random() < 0.35:
        for _ in range(rng.integers(1, 6)):
            detuning = (hertz - _log_uniform(100, 5000, rng)) / rng.uniform(2, 30)
            gains *= 1 + rng.uniform(5, 40) / (1 + detuning**2)
    spectra = scipy.fft.rfft(signals) * (gains / gains.max()).astype(np.float32)
    return scipy.fft.irfft(spectra, signals.shape[-1])


def _octaves(hertz: np.ndarray) -> np.ndarray:
    return np.log2(hertz + 10)


def _ripple(hertz: np.ndarray, spread: float, rng: np.random.Generator) -> np.ndarray:
    """A curve in dB through one random value an octave, of standard deviation ``spread``."""
    knots = np.arange(3, 14)
    return np.interp(_octaves(hertz), knots, rng.normal(0, spread, len(knots)))


def _log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return float(low * (high / low) ** rng.random())


def _crop(scene: Scene, kind: _Kind, frames: int, rng: np.random.Generator) -> Crop:
    """A random crop of a scene's spectra, for some of its microphones in a random order."""
    mics = int(rng.choice(kind.mics)) if kind.mics else scene.array.mics
    kept = rng.permutation(scene.array.mics)[:mics]
    array = with_microphones(scene.array, kept.tolist())
    framing, available = long_framing(array.sample_rate, OVERLAP), scene.mixture.shape[1]
    frames = max(2, frames * _MICS_AT_FULL_LENGTH // max(mics, _MICS_AT_FULL_LENGTH))
    length = min((frames + 1) * framing.hop, available)
    start = rng.integers(available - length + 1)
    spectra, target = (
        framing.analyse(signals[:, start : start + length]).T
        for signals in (scene.mixture[kept], scene.target)
    )
    if rng.random() < kind.flawed:
        spectra = _flawed(spectra, array.frequencies[:, None], framing.hop, rng)
    spectra, target = (np.ascontiguousarray(part, np.complex64) for part in (spectra, target))
    bands = Bands(*map(torch.from_numpy, bands_of(array)))
    return Crop(torch.from_numpy(spectra), torch.from_numpy(target), bands)


def _flawed(
    spectra: np.ndarray, hertz: np.ndarray, window_energy: float, rng: np.random.Generator
) -> np.ndarray:
    """Spectra (frame, bin, microphone) of a scene of unit power, through real microphones."""
    mics = spectra.shape[-1]
    decibels = rng.choice([0, 0.3, 0.5, 0.5, 0.5, 0.5, 1, 1, 1, 2.5]) * rng.uniform(-1, 1, mics)
    response = 10 ** (decibels / 20)
    if rng.random() < 0.35:
        # Capsules differ in their low cut, which turns the phase, and drift apart towards the top.
        low_cut = _log_uniform(20, 100, rng)
        corners = rng.uniform(0, 6) * rng.standard_normal(mics)
        drift = rng.uniform(0, 0.15) * (rng.standard_normal((mics, 2)) @ [1, 1j])
        response = response * np.exp(corners / (1j * hertz + low_cut) + drift * hertz / hertz[-1])
        # No model explains all of a real response, so the calibration must learn to doubt.
        spread = rng.choice([0, 0.1, 0.3])
        response *= 10 ** (np.hstack([_ripple(hertz, spread, rng) for _ in range(mics)]) / 20)
    colour = (1 + 300 / (hertz + 20)) ** (rng.uniform(0.3, 1) if rng.random() < 0.2 else 0)
    level = 10 ** (-rng.uniform(20, 55) / 20) * np.sqrt(window_energy / 2)
    noise = rng.standard_normal((*spectra.shape, 2), np.float32).view(np.complex64)[..., 0]
    return spectra * response + level * colour * noise
