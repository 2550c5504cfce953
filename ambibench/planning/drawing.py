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
    inputs, format = Inputs(path.parent, out.parent, corpora), config.format.resolved()
    radius, mics = config.array.radius_range[1], max(config.array.mics)
    if device := inputs.array(config.array, format):
        radius, mics = max(math.hypot(*point) for point in device.positions), len(device.positions)
    _refuse(path, config_problems(config, radius, mics, reserved))
    noise, responses = config.noise, []
    if config.room.responses:
        responses = list(inputs.sound_files(config.room.responses))
        _refuse(path, _too_few(config, "room.responses", len(responses)))
    is_measured = bool(responses or (device and device.sofa))
    if (
        is_measured
        and noise
        and noise.position_error
        and "position_error" in noise.model_fields_set
    ):
        remedy = "Remove it: microphones whose responses were measured cannot be moved."
        _refuse(path, [Problem("noise.position_error", noise.position_error, remedy)])
    sounds = inputs.sounds(config.sources, format)
    if not sounds.is_seeded:
        _refuse(path, _too_few(config, f"sounds of {format.seconds:g} s", len(sounds.groups)))
    sampler = SceneSampler(config.split, sounds, config.ranges, format)
    rows = (_row(config, sampler, index, device, responses) for index in range(config.scenes))
    write_manifest(out, (_checked(path, row) for row in rows))
    return config


def _row(
    config: Config,
    sampler: SceneSampler,
    index: int,
    device: Placement | None,
    responses: list[str],
) -> Row:
    counts = [len(device.positions)] if device else config.array.mics
    mics, sources, baffle = cell_of(index, counts, config.sources.count)
    # A generator of its own keeps rooms and sources the same when only the array changes.
    name = "custom", config.seed, scene_id(config.split, index)
    rng, array_rng = Rng(*name), Rng(*name, "array")
    array = device or _random_array(config, array_rng, mics, baffle)
    array = array.model_copy(update={"plane_wave_atf": config.array.plane_wave_atf})
    if responses:
        row = sampler.in_measured_room(rng, index, responses, array, sources)
    else:
        row = sampler.in_shoebox(rng, index, draw_room(rng, sampler.ranges), array, sources)
    flaws = _imperfections(array_rng, row, config.noise) if config.noise else None
    return row.model_copy(update={"imperfections": flaws})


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


def _checked(path: Path, row: Row) -> Row:
    _refuse(path, row_problems(row))
    return row


def _refuse(path: Path, problems: Iterable[Problem]) -> None:
    if sentences := [describe(*problem) for problem in problems]:
        raise AmbibenchError(listing(f"{path} cannot be met:", sentences))
