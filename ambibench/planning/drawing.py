"""Drawing a manifest from a user's own choices."""

import math
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from ambibench.arrays.reading import omni_share
from ambibench.corpora.finding import Corpora
from ambibench.errors import AmbibenchError, listing
from ambibench.planning.config import Config, NoiseChoices
from ambibench.planning.constraints import config_problems
from ambibench.planning.inputs import Inputs
from ambibench.records import describe, read_toml
from ambibench.scenes.limits import Problem, row_problems
from ambibench.scenes.manifest import write_manifest
from ambibench.scenes.randomness import Rng
from ambibench.scenes.rows import Imperfections, Placement, Row
from ambibench.scenes.sampling import (
    Baffle,
    SceneSampler,
    Sounds,
    cell_of,
    draw_imperfections,
    draw_positions,
    draw_room,
    outward_capsules,
    scene_id,
)


def plan(path: Path, out: Path, corpora: Corpora, reserved: Collection[str]) -> Config:
    """Write the manifest that the config at ``path`` asks for. ``reserved`` are split names."""
    config = read_toml(path, Config)
    if out.exists() and out.samefile(path):
        raise AmbibenchError(f"{out} is the config itself. Choose another --out.")
    inputs = Inputs(path.parent, out.parent, corpora)
    planner = Planner(path, config, inputs, reserved)
    sampler = planner.sampler(inputs.sounds(config.sources, config.format.resolved()))
    write_manifest(out, (planner.row(sampler, config.seed, i) for i in range(config.scenes)))
    return config


class Planner:
    """Draws the rows of a config, once its choices are known to be possible.

    Attributes:
        device: the array of ``array.file``; None where arrays are drawn at random.
        responses: the files of ``room.responses``, by the names that rows give them.
    """

    def __init__(
        self, path: Path, config: Config, inputs: Inputs, reserved: Collection[str] = ()
    ) -> None:
        self._path, self._config = path, config
        radius, mics = config.array.radius_range[1], max(config.array.mics)
        self.device = inputs.array(config.array, config.format.resolved())
        if self.device:
            positions = self.device.positions
            radius, mics = max(math.hypot(*point) for point in positions), len(positions)
        _refuse(path, config_problems(config, radius, mics, reserved))
        self.responses: dict[str, Path] = {}
        if config.room.responses:
            self.responses = inputs.sound_files(config.room.responses)
            _refuse(path, _too_few(config, "room.responses", len(self.responses)))
        noise, is_measured = config.noise, self.responses or (self.device and self.device.sofa)
        is_moved = noise and noise.position_error and "position_error" in noise.model_fields_set
        if noise and is_measured and is_moved:
            remedy = "Remove it: microphones whose responses were measured cannot be moved."
            _refuse(path, [Problem("noise.position_error", noise.position_error, remedy)])

    def sampler(self, sounds: Sounds) -> SceneSampler:
        """The sampler for `row` that takes its sources from ``sounds``, if those are enough."""
        config, format = self._config, self._config.format.resolved()
        if not sounds.is_seeded:
            what = f"sounds of {format.seconds:g} s"
            _refuse(self._path, _too_few(config, what, len(sounds.groups)))
        return SceneSampler(config.split, sounds, config.ranges, format)

    def row(self, sampler: SceneSampler, seed: int | str, index: int) -> Row:
        """Row ``index`` of the series that ``seed`` names."""
        config, device = self._config, self.device
        counts = [len(device.positions)] if device else config.array.mics
        mics, sources, baffle = cell_of(index, counts, config.sources.count)
        # A generator of its own keeps rooms and sources the same when only the array changes.
        name = "custom", seed, scene_id(config.split, index)
        rng, array_rng = Rng(*name), Rng(*name, "array")
        array = device or _random_array(config, array_rng, mics, baffle)
        array = array.model_copy(update={"plane_wave_atf": config.array.plane_wave_atf})
        if self.responses:
            row = sampler.in_measured_room(rng, index, list(self.responses), array, sources)
        else:
            row = sampler.in_shoebox(rng, index, draw_room(rng, sampler.ranges), array, sources)
        flaws = _imperfections(array_rng, row, config.noise) if config.noise else None
        row = row.model_copy(update={"imperfections": flaws})
        _refuse(self._path, row_problems(row))
        return row


def _random_array(config: Config, rng: Rng, mics: int, baffle: Baffle) -> Placement:
    positions, pattern = draw_positions(rng, mics, config.ranges), config.array.pattern
    if pattern is None or omni_share(pattern) == 1:
        return Placement(baffle=config.array.baffle or baffle, positions=positions)
    capsules = outward_capsules(positions, omni_share(pattern))
    return Placement(baffle="free", positions=positions, capsules=capsules)


def _imperfections(rng: Rng, row: Row, noise: NoiseChoices) -> Imperfections:
    low, high = noise.snr_db
    snr_db = low if low == high else rng.uniform(low, high, decimals=2)
    shift = noise.position_error if row.room and not row.array.sofa else None
    return draw_imperfections(rng, row.array, shift, noise.gain_error_db, -snr_db)


def _too_few(config: Config, what: str, available: int) -> Iterator[Problem]:
    if available < max(config.sources.count):
        remedy = f"A scene's sources differ, but there are only {available} {what} to choose from."
        yield Problem("sources.count", config.sources.count, remedy)


def _refuse(path: Path, problems: Iterable[Problem]) -> None:
    if sentences := [describe(*problem) for problem in problems]:
        raise AmbibenchError(listing(f"{path} cannot be met:", sentences))
