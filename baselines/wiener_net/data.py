"""wiener-net's training data, as a function of the seed and the step's number alone.

Scenes are rendered with perfect microphones, into pools that slide along. Each crop takes some of a
scene's microphones and gives them errors and noise of its own, so no device comes twice.
"""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from ambibench import Scene
from ambibench.acoustics.array import with_microphones
from ambibench.corpora.finding import Corpora
from ambibench.scenes.mixing import render_scene
from ambibench.scenes.randomness import Rng
from ambibench.scenes.rows import FormatKeys, Row
from ambibench.scenes.sampling import SceneSampler, Sounds
from ambibench.suites.catalogue import SPLITS
from ambibench.suites.epochs import TrainingPlan
from ambibench.suites.v1 import V1
from ambibench.suites.v2 import V2

from ..long_window import long_framing, plane_waves_at
from ..training.recipe import Recipe
from .bands import Bands, bands_of

# After this many steps, each pool holds none of the scenes that it held.
_STEPS_A_POOL = 2500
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


class Crops(NamedTuple):
    """One step's crops, which differ in shape."""

    each: list[Crop]

    def to(self, device: torch.device) -> "Crops":
        return Crops(
            [
                Crop(spectra.to(device), target.to(device), Bands(*(t.to(device) for t in bands)))
                for spectra, target, bands in self.each
            ]
        )


class StepData(torch.utils.data.Dataset[Crops]):
    """Crops of scenes that derive from the rows of ``train`` and ``v2-train``."""

    def __init__(self, recipe: Recipe, corpora: Path | None) -> None:
        self._recipe = recipe
        self._v1, self._v2 = (TrainingPlan(Corpora(corpora), version) for version in (V1, V2))
        self._pools: dict[str, dict[int, Scene]] = {name: {} for name in _KINDS}
        self.speech = self._v1.pool.model_dump()

    def __getitem__(self, step: int) -> Crops:
        turn, _ = self._recipe.at(step)
        rng = np.random.default_rng([self._recipe.seed, step])
        names = rng.choice(list(_KINDS), turn.scenes, p=[kind.crops for kind in _KINDS.values()])
        frames = turn.frames or 0
        return Crops([_crop(self._pooled(n, step, rng), _KINDS[n], frames, rng) for n in names])

    def _pooled(self, name: str, step: int, rng: np.random.Generator) -> Scene:
        """A scene of the kind's pool, with plane-wave ATFs at the bins of the long window."""
        pool, size = (
            self._pools[name],
            max(1, round(_KINDS[name].scenes * self._recipe.pool_scenes)),
        )
        oldest = step * size // _STEPS_A_POOL
        for number in [number for number in pool if number < oldest]:
            del pool[number]
        if (number := oldest + int(rng.integers(size))) not in pool:
            scene = self._render(name, number)
            window = long_framing(scene.array.sample_rate, 2).size
            pool[number] = replace(scene, array=plane_waves_at(scene.array, window))
        return pool[number]

    def _render(self, name: str, number: int) -> Scene:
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
    mics = int(rng.choice(kind.mics)) if kind.mics else scene.array.mics
    kept = rng.permutation(scene.array.mics)[:mics]
    array = with_microphones(scene.array, kept.tolist())
    framing, available = long_framing(array.sample_rate, 2), scene.mixture.shape[1]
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
