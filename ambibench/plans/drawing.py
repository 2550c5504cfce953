"""Drawing a manifest from a user's own choices."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from ambibench.acoustics.baffles import MEASURED
from ambibench.acoustics.bands import Band
from ambibench.arrays.device import omni_share
from ambibench.corpora.finding import Corpora
from ambibench.corpora.room_responses import is_sofa
from ambibench.plans import bands
from ambibench.plans.config import OCCASIONAL_FLAWS, Config, NoiseChoices
from ambibench.plans.constraints import config_problems, given_keys
from ambibench.plans.inputs import Inputs
from ambibench.plans.reading import PlannedSplit, find_plan, read_plan
from ambibench.scenes.devices import measured_device, radius_of
from ambibench.scenes.findings import Problem
from ambibench.scenes.flaws import draw_wind
from ambibench.scenes.limits import row_problems
from ambibench.scenes.manifest import write_manifest
from ambibench.scenes.randomness import PairedRng, Rng
from ambibench.scenes.rooms import kind_of
from ambibench.scenes.rooms.kind import Shortfall
from ambibench.scenes.rows import Imperfections, Placement, Row
from ambibench.scenes.sampling import (
    SceneSampler,
    Sounds,
    cell_of,
    draw_imperfections,
    draw_positions,
    outward_capsules,
    scene_id,
)
from ambibench.support.console import progress
from ambibench.support.errors import AmbibenchError, listing
from ambibench.support.files import NAME_RULE, is_safe_name
from ambibench.support.records import describe
from ambibench.versions.catalogue import SPLITS, drawing_of

_SPHERE_KEYS = ("radius_range", "spacing", "baffle", "pattern")
# The band is judged by the arrays of this many scenes.
_ARRAYS_EXAMINED = 500


def plan(path: Path, out: Path, corpora: Corpora, reserved: Collection[str]) -> list[PlannedSplit]:
    """Write the manifest that the plan at ``path`` asks for. ``reserved`` are split names."""
    path = find_plan(path)
    splits, inputs = read_plan(path), Inputs(path.parent, out, corpora)
    for split in splits:
        if not is_safe_name(split.name) or split.name.lower() in reserved:
            remedy = f"Use {NAME_RULE}, and none of the benchmark's names."
            _refuse(path, [Problem("split", split.name, remedy)])
    planners = planners_of(path, splits, inputs, inputs.sounds)

    def rows() -> Iterator[Row]:
        for planner in planners:
            config = planner.split.config
            with progress("Drawing scenes", config.scenes) as advance:
                for index in range(config.scenes):
                    yield planner.row(config.seed, index)
                    advance(1)

    write_manifest(out, rows())
    return splits


class Planner(NamedTuple):
    """Draws the rows of one ``split`` of a plan, from its ``kinds`` of scene in their turns."""

    split: PlannedSplit
    kinds: list["SceneKind"]

    def row(self, seed: int | str, index: int) -> Row:
        """Row ``index`` of the series that ``seed`` names."""
        kind, number = self.split.turns.at(index)
        return self.kinds[kind].row(seed, index, number)


def planners_of(
    path: Path,
    splits: Sequence[PlannedSplit],
    inputs: Inputs,
    read_sounds: Callable[[Config], Sounds],
) -> list[Planner]:
    """A planner for each split. Scenes that ask for no band get one band, so that they compare."""
    planners = [
        Planner(split, [SceneKind(path, split, place, inputs) for place in range(len(split.kinds))])
        for split in splits
    ]
    kinds = [kind for planner in planners for kind in planner.kinds]
    found = [kind.true_band() if inputs.corrects else None for kind in kinds]
    for kind in kinds:
        format = kind.config.format.resolved()
        band = format.band or bands.common_band(found, format.sample_rate)
        if band and not format.band:
            scored = bands.describe_band(band)
            inputs.say([f"Only {scored} is scored, since the data is exact enough only there."])
        kind.prepare(band)
    # Most kinds have the same sounds, and reading them takes time.
    configs = {kind.config.sound_choices: kind.config for kind in kinds}
    sounds = {choices: read_sounds(config) for choices, config in configs.items()}
    for kind in kinds:
        kind.take_sounds(sounds[kind.config.sound_choices])
    return planners


class SceneKind:
    """Draws the rows of the kind at that ``place`` in a split. `planners_of` makes it ready.

    Attributes:
        config: its choices.
        files: those of its rooms or recordings, by the names that rows give them.
    """

    def __init__(self, path: Path, split: PlannedSplit, place: int, inputs: Inputs) -> None:
        self._path, self._split, self._place, self._inputs = path, split, place, inputs
        self.files = _real_files(split.kinds[place], inputs)
        self.config = config = _with_array_of_room(split.kinds[place], self.files)
        self._array_file = inputs.array(config.array, self.files.values())
        self._device = self._array_file and self._array_file.placement
        self._of_base = None
        if config.base and not self._device:
            self._of_base = drawing_of(config.base).device_kind(SPLITS[config.base], inputs.corpora)
        _refuse(path, self._problems())
        with self._naming_the_plan():
            self._room = inputs.room(config, self.files, self._array_file)
        self._device = self._room.array

    def true_band(self) -> Band | None:
        """The band in which the data gives true scenes. One that the plan asks for must hold."""
        config, format = self.config, self.config.format.resolved()
        top = self._of_base.top if self._of_base else math.inf
        if not (self.files or (self._device and self._device.sofa) or top < format.sample_rate / 2):
            return None
        frequencies = bands.judged_frequencies(format)
        turns = map(self._split.turns.at, range(config.scenes)[:_ARRAYS_EXAMINED])
        own = [(index, n) for index, (place, n) in enumerate(turns) if place == self._place]
        arrays = [self._array(config.seed, index, number)[0] for index, number in own or [(0, 0)]]
        with self._naming_the_plan():
            shortfalls = self._room.shortfalls(arrays, frequencies)
            if self._array_file and (sofa := self._array_file.placement.sofa):
                top = measured_device(sofa, self._array_file.paths[sofa.file])[0].band[1]
            if top < math.inf:
                cause = f"the device is deaf, since its responses end at {top:g} Hz"
                remedy = "Measure or solve the device up to a higher frequency."
                shortfalls.insert(0, Shortfall(frequencies > top, cause, remedy))
            band = bands.true_band(
                format, frequencies, shortfalls, has_edges=config.room_kind.has_reference
            )
        if not format.band:
            self._inputs.say(bands.band_notes(band, frequencies, shortfalls))
        return band

    def prepare(self, band: Band | None) -> None:
        """Get ready to draw scenes that are scored in this band, and say what the files needed."""
        self.config = self.config.with_format(band=band and list(band))
        with self._naming_the_plan():
            self._room.prepare(self.config.format.resolved(), max(self.config.sources.count))
        self._inputs.say(self._room.notes.lines())

    def take_sounds(self, sounds: Sounds) -> None:
        """Draw from these sounds, or refuse them if they are too few for one scene's sources."""
        counts, format = self.config.sources.count, self.config.format.resolved()
        if not sounds.is_seeded and len(sounds.groups) < max(counts):
            remedy = (
                f"A scene's sources differ, but there are only {len(sounds.groups)} sounds of "
                f"{format.seconds:g} s to choose from."
            )
            _refuse(self._path, [Problem("sources.count", counts, remedy)])
        self._sampler = SceneSampler(self._split.name, sounds, self.config.ranges, format)

    def row(self, seed: int | str, index: int, number: int) -> Row:
        """Row ``index`` of the series that ``seed`` names, after ``number`` rows of this kind."""
        array, sources, array_rng = self._array(seed, index, number)
        sampler, rng = self._sampler, self._generator(seed, index)
        row = sampler.with_ambience(rng, self._room.draw(sampler, rng, index, array, sources))
        flaws = _imperfections(array_rng, row, self.config.noise) if self.config.noise else None
        row = row.model_copy(update={"imperfections": flaws, "sweep": self._split.sweep})
        _refuse(self._path, row_problems(row))
        return row

    def sounds_for(self, room: Row, seed: int | str, index: int) -> Row:
        """A row with no places, whose sounds, levels and flaws suit the ``room``, another row."""
        rng, count = self._generator(seed, index), len(room.sources)
        row = self._sampler.in_room_of_files(rng, index, [{}] * count, room.array, count)
        flaws = _imperfections(rng, room, self.config.noise) if self.config.noise else None
        return row.model_copy(update={"imperfections": flaws})

    @contextmanager
    def _naming_the_plan(self) -> Iterator[None]:
        try:
            yield
        except AmbibenchError as error:
            key = next(iter(self.config.real_data), "array.file")
            raise AmbibenchError(f"{self._path}: {key}: {error}") from None

    def _generator(self, seed: int | str, index: int, *part: str) -> Rng:
        """The splits of a sweep share the plan's name, and so their generators."""
        generator = PairedRng if self._split.sweep else Rng
        return generator("custom", seed, scene_id(self.config.split, index), *part)

    def _array(self, seed: int | str, index: int, number: int) -> tuple[Placement, int, Rng]:
        """A row's array, its number of sources, and the generator that goes on to its errors."""
        config, device = self.config, self._device
        counts = config.array.keep or ([len(device.positions)] if device else config.array.mics)
        source_counts = config.sources.count if config.room_kind.has_sources else [0]
        mics, sources, baffle = cell_of(number, counts, source_counts)
        # A generator of its own keeps rooms and sources the same when only the array changes.
        rng = self._generator(seed, index, "array")
        array = device or self._random_array(rng, mics, baffle)
        keys: dict[str, object] = {"plane_wave_atf": config.array.plane_wave_atf}
        if config.array.keep:
            everyone = range(len(array.positions))
            keys["removed"] = sorted(set(everyone) - set(rng.part("keep").distinct(everyone, mics)))
        is_independent = bool(config.array.keep or not config.room_kind.has_sources)
        if is_independent:
            keys["target_from_removed"] = True
        if (is_independent or config.room.ambisonic) and config.array.plane_wave_atf is None:
            keys["plane_wave_atf"] = True
        return array.model_copy(update=keys), sources, rng

    def _random_array(self, rng: Rng, mics: int, baffle: str) -> Placement:
        """A device of the base's kind, or else a sphere. A sweep of sizes takes part of one."""
        choices, count = self.config.array, self._split.most_mics or mics
        if self._of_base:
            whole = self._of_base.draw(rng, count)
        elif choices.pattern is None or omni_share(choices.pattern) == 1:
            positions = draw_positions(rng, count, self.config.ranges)
            whole = Placement(baffle=choices.baffle or baffle, positions=positions)
        else:
            positions = draw_positions(rng, count, self.config.ranges)
            capsules = outward_capsules(positions, omni_share(choices.pattern))
            whole = Placement(baffle="free", positions=positions, capsules=capsules)
        order = list(range(count))
        if self._split.most_mics and self._of_base and self._of_base.is_sorted:
            order = rng.distinct(order, count)
        return _with_microphones(whole, order[:mics])

    def _problems(self) -> Iterator[Problem]:
        """Every reason why the kind cannot be drawn, apart from the content of its files."""
        config, device = self.config, self._device
        array, noise = config.array, config.noise
        if self._of_base:
            remedy = f"The base {config.base} has devices of its own. Remove one of the two."
            yield from given_keys(config, "array", _SPHERE_KEYS, remedy)
            counts = self._of_base.mics
            if not set(array.mics) <= set(counts):
                allowed = f"{counts[0]} to {counts[-1]}" if len(counts) > 1 else counts[0]
                yield Problem("array.mics", array.mics, f"The base {config.base} takes {allowed}.")
        if not any(kind.sources.is_librispeech for kind in self._split.kinds):
            remedy = "It chooses among LibriSpeech's speakers, but the plan has other sounds."
            yield from given_keys(config, "sources", ["speakers"], remedy)
        is_measured = config.room_kind.has_reference or (device and device.sofa)
        if noise and noise.position_error and is_measured:
            remedy = "Remove it: microphones whose responses were measured cannot be moved."
            yield from given_keys(config, "noise", ["position_error"], remedy)
        if device:
            yield from config_problems(config, radius_of(device.positions), len(device.positions))
        else:
            yield from config_problems(config, array.radius_range[1], max(array.mics))


def _with_microphones(array: Placement, kept: Sequence[int]) -> Placement:
    update: dict[str, object] = {"positions": [array.positions[mic] for mic in kept]}
    if array.capsules:
        update["capsules"] = [array.capsules[mic] for mic in kept]
    if array.sofa and array.sofa.receivers:
        receivers = [array.sofa.receivers[mic] for mic in kept]
        update["sofa"] = array.sofa.model_copy(update={"receivers": receivers})
    if array.body:
        microphones = [array.body.microphones[mic] for mic in kept]
        update["body"] = array.body.model_copy(update={"microphones": microphones})
    return array.model_copy(update=update)


def _real_files(config: Config, inputs: Inputs) -> dict[str, Path]:
    path = config.real_data.get(config.room_kind.plan_key or "")
    if path is None:
        return {}
    return inputs.response_files(path) if config.room_kind.has_sources else inputs.sound_files(path)


def _with_array_of_room(config: Config, files: Mapping[str, Path]) -> Config:
    """Room responses in SOFA need no ``array.file``, since they hold their receivers' positions."""
    first = next(iter(files.values()), "")
    if config.array.file or not (config.room.responses and is_sofa(first)):
        return config
    return config.model_copy(update={"array": config.array.model_copy(update={"file": str(first)})})


def _imperfections(rng: Rng, row: Row, noise: NoiseChoices) -> Imperfections | None:
    """The row's flaws. The occasional ones are drawn last, so that they change no other."""
    low, high = noise.snr_db
    snr_db = low if low == high else rng.part("noise level").uniform(low, high, decimals=2)
    is_measured = kind_of(row).has_reference or row.array.baffle == MEASURED
    shift = None if is_measured else noise.position_error
    flaws = draw_imperfections(rng, row.array, shift, noise.gain_error_db, -snr_db)
    if not _happens(rng.part("flawed"), noise.share):
        return None
    sizes: dict[str, Any] = {}
    for key, share_key in OCCASIONAL_FLAWS.items():
        if span := getattr(noise, key):
            own = rng.part(key)
            size = own.uniform(span[0], span[1], decimals=6)
            sizes[key] = size if _happens(own, getattr(noise, share_key)) else None
    if sizes.get("wind_db") is not None:
        mics = len(row.array.positions)
        sizes["wind_db"] = draw_wind(rng.part("windy"), row.kept, mics, round(sizes["wind_db"], 2))
    return flaws.model_copy(update=sizes)


def _happens(rng: Rng, share: float) -> bool:
    return rng.below(1_000_000) < 1_000_000 * share


def _refuse(path: Path, problems: Iterable[Problem]) -> None:
    if sentences := list(dict.fromkeys(describe(*problem) for problem in problems)):
        raise AmbibenchError(listing(f"{path} cannot be met:", sentences))
