"""The commands that describe a user's array, and solve its body."""

import json
import math
import re
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ambibench.cli import options
from ambibench.support.console import note, remark
from ambibench.support.errors import AmbibenchError

if TYPE_CHECKING:
    from ambibench.arrays.device import Device

_DESCRIBED_RATE = 48_000

_EXTRA_PACKAGES = ("trimesh", "mmgpy", "manifold3d", "skimage")


def open_device(path: Path, choices: dict[str, Any]) -> "Device":
    """The device in a file, read with the command line's ``choices``."""
    from ambibench.arrays.device import Reading
    from ambibench.arrays.loading import load_device
    from ambibench.support.records import validated

    return load_device(path, validated(choices, Reading, "These options"))


@click.command()
@click.argument("file", type=options.FILE)
@options.array_reading("omnis in open air")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, in metres.")
@click.option("--plot", type=options.FILE, help="Draw the array to this PNG, PDF or SVG file.")
@click.option("--sofa", type=options.FILE, help="Write its impulse responses to this SOFA file.")
@click.option(
    "--sofa-rate",
    type=click.IntRange(8000, 192_000),
    default=48_000,
    help="In hertz.",
)
@click.option(
    "--sofa-directions",
    type=click.IntRange(4, 10_000),
    default=600,
    help="On a Fibonacci grid.",
)
def array(
    file: Path,
    as_json: bool,
    plot: Path | None,
    sofa: Path | None,
    sofa_rate: int,
    sofa_directions: int,
    **choices: Any,
) -> None:
    """Show what a geometry or SOFA file holds."""
    from ambibench.arrays.description import describe, flatness_note

    if sofa and (sofa.suffix != ".sofa" or sofa.resolve() == file.resolve()):
        raise AmbibenchError(f"Cannot write {sofa}. Give --sofa a new name that ends in .sofa.")
    device = open_device(file, choices)
    for text in device.notes:
        remark(text)
    found = device.array(_DESCRIBED_RATE)
    if flat := flatness_note(device):
        note(flat)
    if plot:
        from ambibench.reports.figures import plot_array

        plot_array(found, plot)
    if sofa:
        from ambibench.arrays.sofa.writer import require_own_sofa, write_sofa

        require_own_sofa(sofa)
        write_sofa(device, sofa, sofa_rate, sofa_directions)
    click.echo(json.dumps(describe(found)) if as_json else _as_text(describe(found)))


def _microphone_lines(facts: dict[str, Any]) -> list[str]:
    """The lines of a table of the microphones, with their patterns if they are directional."""
    from ambibench.acoustics.capsules import PATTERNS

    heading = "Microphone    x, front     y, left       z, up  (mm)"
    lines = [
        f"{number:10}" + "".join(f"{round(1000 * value, 2) + 0:12.2f}" for value in position)
        for number, position in enumerate(facts["positions"], 1)
    ]
    if "omni" in facts:
        heading += "  Pattern          Aim: azimuth  elevation"
        names = {share: name for name, share in PATTERNS.items()}
        for row, (share, (x, y, z)) in enumerate(zip(facts["omni"], facts["aims"], strict=True)):
            lines[row] += f"{'':8}{names.get(share, f'{share:g} omni')}"
            if share < 1:
                angles = map(math.degrees, (math.atan2(y, x), math.atan2(z, math.hypot(x, y))))
                lines[row] = lines[row].ljust(72) + "".join(f"{a:10.1f}°" for a in angles)
    return [heading, *lines]


def _as_text(facts: dict[str, Any]) -> str:
    """What ``ambibench array`` prints for the ``facts`` that ``--json`` gives."""
    from ambibench.acoustics.baffles import MEASURED

    band, (closest, farthest) = facts["usable_hz"], facts["spacing"]
    gains = ", ".join(
        f"{gain:+.0f} dB at {hertz} Hz" for hertz, gain in facts["noise_gain_db"].items()
    )
    usable = "none by LS: at every frequency, some channel is too noisy or too inexact"
    if band:
        usable = f"{band[0]:,.0f} to {band[1]:,.0f} Hz"
    baffle = "as in the SOFA file" if facts["baffle"] == MEASURED else facts["baffle"]
    return "\n".join(
        [
            *_microphone_lines(facts),
            f"Baffle:         {baffle}",
            f"Radius:         {1000 * facts['radius']:.1f} mm",
            f"Spacing:        {1000 * closest:.1f} to {1000 * farthest:.1f} mm",
            f"Usable range:   {usable}",
            f"LS noise gain:  {gains}",
        ]
    )


@click.command()
@click.argument("shape")
@click.option(
    "--array", "file", type=options.FILE, required=True, help="The microphones' positions."
)
@options.geometry_reading
@options.sample_rate(16_000, "The responses reach half of this rate.", lowest=4000)
@options.cluster
@click.option("--out", type=options.FILE, required=True, help="The SOFA file to write.")
def body(
    shape: str,
    file: Path,
    sample_rate: int,
    workers: int | None,
    scheduler: str | None,
    out: Path,
    **choices: Any,
) -> None:
    """Compute the responses of microphones on a rigid body, as a SOFA file.

    SHAPE is an STL, OBJ or PLY file, or box:X,Y,Z or cylinder:RADIUS,HEIGHT in millimetres, centred
    on the origin. The body shares the microphones' axes and origin.
    """
    from ambibench.arrays.sofa.writer import require_own_sofa
    from ambibench.support.cluster import Resources

    if out.suffix != ".sofa":
        raise AmbibenchError(f"Cannot write {out}. End its name in .sofa.")
    if not all(map(find_spec, _EXTRA_PACKAGES)):
        raise AmbibenchError(
            "This command needs the extra `bodies`. In your clone, run: pip install -e '.[bodies]'"
        )
    from ambibench.bodies.run import solve_to_sofa
    from ambibench.bodies.shapes import load_body

    try:
        device = open_device(file, choices | {"baffle": "free"})  # The body replaces any baffle.
    except AmbibenchError as error:
        raise AmbibenchError(_without_recentring(str(error))) from None
    if device.omni is not None:
        raise AmbibenchError(
            f"{file} has directional capsules, but only omnis can be solved on a body. Remove "
            "their patterns."
        )
    # The SOFA file would keep no trace of these doubts, and `encode` would trust it.
    device.refuse_doubts(file)
    if device.numbers:
        raise AmbibenchError(
            f"{file}: its rows are not in the order of their numbers. If those are channels, name "
            "their column 'channel'. Otherwise remove it."
        )
    require_own_sofa(out)
    found = load_body(shape, device.positions)
    for text in [*map(_without_recentring, device.notes), *found.notes]:
        remark(text)
    solve_to_sofa(found, out, sample_rate, Resources(workers, scheduler))
    click.echo(f"{out}: {len(device.positions)} microphones, up to {sample_rate / 2000:g} kHz")
    note(f"Next: ambibench array {out}")


def _without_recentring(text: str) -> str:
    """The geometry reader advises ``--recentre``, which would move the microphones off the body."""
    remedy = "To move the origin, shift the mesh and the microphones alike."
    return re.sub(r"(Give )?--recentre[^.]*\.", remedy, text)
