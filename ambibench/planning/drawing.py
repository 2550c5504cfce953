"""Drawing a manifest from a user's own choices."""

import math
from collections.abc import Collection, Iterable, Iterator
from functools import cache
from pathlib import Path

from ambibench.corpora.finding import Corpora
from ambibench.errors import AmbibenchError, listing
from ambibench.files import NAME_RULE, is_safe_name
from ambibench.planning.arrays import RandomArrays
from ambibench.planning.config import NoiseChoices
from ambibench.planning.constraints import config_problems
from ambibench.planning.inputs import Inputs
from ambibench.planning.reading import PlannedSplit, read_plan
from ambibench.records import describe
from ambibench.scenes.limits import Problem, row_problems
from ambibench.scenes.manifest import write_manifest
from ambibench.scenes.randomness import PairedRng, Rng
from ambibench.scenes.rows import Imperfections, Row
from ambibench.scenes.sampling import (
    SceneSampler,
    Sounds,
    cell_of,
    draw_imperfections,
    draw_room,
    scene_id,
)


def plan(path: Path, out: Path, corpora: Corpora, reserved: Collection[str]) -> list[PlannedSplit]:
    """Write the manifest that the plan at ``path`` asks for. ``reserved`` are split names."""
    inputs, splits = Inputs(path.parent, out.parent, corpora), read_plan(path)
    planners = [Planner(path, split, inputs, reserved) for split in splits]

    @cache
    def sounds_of(choices: str) -> Sounds:
        """Most sweeps have the same sounds in every split, and reading them takes time."""
        config = next(split.config for split in splits if split.config.sound_choices == choices)
        return inputs.sounds(config.sources, config.format.resolved())

    def rows() -> Iterator[Row]:
        for planner in planners:
            config = planner.split.config
            planner.require_enough(sounds := sounds_of(config.sound_choices))
            yield from (planner.row(sounds, config.seed, index) for index in range(config.scenes))

    write_manifest(out, rows())
    return splits


class Planner:
    """Draws the rows of one split of a plan, once its choices are known to be possible.

    Attributes:
        responses: the files of ``room.responses``, by the names that rows give them.
    """

    def __init__(
        self, path: Path, split: PlannedSplit, inputs: Inputs, reserved: Collection[str] = ()
    ) -> None:
        self._path, self.split, config = path, split, split.config
        self._device = device = inputs.array(config.array, config.format.resolved())
        self._arrays = [] if device else [RandomArrays(k, inputs.corpora) for k in split.kinds]
        _refuse(path, self._problems(reserved))
        self.responses: dict[str, Path] = {}
        if config.room.responses:
            self.responses = inputs.sound_files(config.room.responses)
            _refuse(path, self._too_few("room.responses", len(self.responses)))
        noise, is_measured = config.noise, self.responses or (device and device.sofa)
        is_moved = noise and noise.position_error and "position_error" in noise.model_fields_set
        if noise and is_measured and is_moved:
            remedy = "Remove it: microphones whose responses were measured cannot be moved."
            _refuse(path, [Problem("noise.position_error", noise.position_error, remedy)])

    def require_enough(self, sounds: Sounds) -> None:
        """Refuse ``sounds`` that are too few for the sources of one scene."""
        if not sounds.is_seeded:
            what = f"sounds of {self.split.config.format.resolved().seconds:g} s"
            _refuse(self._path, self._too_few(what, len(sounds.groups)))

    def row(self, sounds: Sounds, seed: int | str, index: int) -> Row:
        """Row ``index`` of the series that ``seed`` names."""
        number, kind = divmod(index, len(self.split.kinds))
        config, device = self.split.kinds[kind], self._device
        counts = [len(device.positions)] if device else config.array.mics
        mics, sources, baffle = cell_of(number, counts, config.sources.count)
        # The splits of a sweep share the plan's name, and so their generators. A generator of its
        # own keeps rooms and sources the same when only the array changes.
        name = "custom", seed, scene_id(config.split, index)
        generator = PairedRng if self.split.sweep else Rng
        rng, array_rng = generator(*name), generator(*name, "array")
        array = device or self._arrays[kind].draw(array_rng, mics, baffle, self.split.most_mics)
        array = array.model_copy(update={"plane_wave_atf": config.array.plane_wave_atf})
        sampler = SceneSampler(self.split.name, sounds, config.ranges, config.format.resolved())
        if self.responses:
            row = sampler.in_measured_room(rng, index, list(self.responses), array, sources)
        else:
            room = draw_room(rng.part("room"), sampler.ranges)
            row = sampler.in_shoebox(rng, index, room, array, sources)
        flaws = _imperfections(array_rng, row, config.noise) if config.noise else None
        row = row.model_copy(update={"imperfections": flaws, "sweep": self.split.sweep})
        _refuse(self._path, row_problems(row))
        return row

    def _problems(self, reserved: Collection[str]) -> Iterator[Problem]:
        if not is_safe_name(self.split.name) or self.split.name.lower() in reserved:
            remedy = f"Use {NAME_RULE}, and none of the benchmark's names."
            yield Problem("split", self.split.name, remedy)
        for arrays in self._arrays:
            yield from arrays.problems()
        for config in self.split.kinds:
            radius, mics = config.array.radius_range[1], max(config.array.mics)
            if self._device:
                points = self._device.positions
                radius, mics = max(math.hypot(*point) for point in points), len(points)
            yield from config_problems(config, radius, mics)

    def _too_few(self, what: str, available: int) -> Iterator[Problem]:
        counts = max((config.sources.count for config in self.split.kinds), key=max)
        if available < max(counts):
            remedy = (
                f"A scene's sources differ, but there are only {available} {what} to choose from."
            )
            yield Problem("sources.count", counts, remedy)


def _imperfections(rng: Rng, row: Row, noise: NoiseChoices) -> Imperfections:
    low, high = noise.snr_db
    snr_db = low if low == high else rng.part("noise level").uniform(low, high, decimals=2)
    shift = noise.position_error if row.room and not row.array.sofa else None
    return draw_imperfections(rng, row.array, shift, noise.gain_error_db, -snr_db)


def _refuse(path: Path, problems: Iterable[Problem]) -> None:
    if sentences := list(dict.fromkeys(describe(*problem) for problem in problems)):
        raise AmbibenchError(listing(f"{path} cannot be met:", sentences))
