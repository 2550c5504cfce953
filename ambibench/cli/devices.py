"""Commands for a user's own array."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ambibench.cli import options
from ambibench.console import note
from ambibench.errors import AmbibenchError

if TYPE_CHECKING:
    from ambibench.devices.reading import Device

_DESCRIBED_RATE = 48_000


def _device(path: Path, choices: dict[str, Any]) -> "Device":
    from ambibench.devices.loading import load_device
    from ambibench.devices.reading import Reading
    from ambibench.records import validated

    device = load_device(path, validated(choices, Reading, "These options"))
    for text in device.notes:
        note(text if text.startswith("Warning") else f"Note: {text}")
    return device


@click.command()
@click.argument("file", type=options.FILE)
@options.array_reading
@click.option("--json", "as_json", is_flag=True, help="Print JSON, in metres.")
@click.option("--plot", type=options.FILE, help="Draw the array to this PNG, PDF or SVG file.")
@click.option("--sofa", type=options.FILE, help="Write its impulse responses to this SOFA file.")
@click.option(
    "--sofa-rate",
    type=click.IntRange(8000, 192_000),
    default=48_000,
    show_default=True,
    help="In hertz.",
)
@click.option(
    "--sofa-directions",
    type=click.IntRange(4, 10_000),
    default=600,
    show_default=True,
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
    from ambibench.devices.description import describe, flatness_note

    if sofa and (sofa.suffix != ".sofa" or sofa.resolve() == file.resolve()):
        raise AmbibenchError(f"Cannot write {sofa}. Give --sofa a new name that ends in .sofa.")
    device = _device(file, choices)
    found = device.array(_DESCRIBED_RATE)
    if flat := flatness_note(device):
        note(flat)
    if plot:
        from ambibench.devices.plot import plot_array

        plot_array(found, plot)
    if sofa:
        from ambibench.devices.sofa import write_sofa

        write_sofa(device, sofa, sofa_rate, sofa_directions)
    click.echo(json.dumps(describe(found)) if as_json else _as_text(describe(found)))


def _as_text(facts: dict[str, Any]) -> str:
    band, (closest, farthest) = facts["usable_hz"], facts["spacing"]
    gains = ", ".join(
        f"{gain:+.0f} dB at {hertz} Hz" for hertz, gain in facts["noise_gain_db"].items()
    )
    return "\n".join(
        [
            "Microphone    x, front     y, left       z, up  (mm)",
            *(
                f"{number:10}"
                + "".join(f"{round(1000 * value, 2) + 0:12.2f}" for value in position)
                for number, position in enumerate(facts["positions"], 1)
            ),
            f"Baffle:         {facts['baffle']}",
            f"Radius:         {1000 * facts['radius']:.1f} mm",
            f"Spacing:        {1000 * closest:.1f} to {1000 * farthest:.1f} mm",
            "Usable range:   " + (f"{band[0]:,.0f} to {band[1]:,.0f} Hz" if band else "none"),
            f"LS noise gain:  {gains}",
        ]
    )


@click.command()
@click.argument("recording", type=options.FILE)
@click.option("--array", "file", type=options.FILE, required=True, help="A geometry or SOFA file.")
@options.array_reading
@click.option(
    "--channels", metavar="LIST", help="Each microphone's channel, counted from 1: 2,3,4,5 or 2-5."
)
@click.option("--method", metavar="NAME", default="ls", show_default=True, help="As for `score`.")
@click.option(
    "--out", type=options.FILE, required=True, help="A .wav (32-bit float) or .flac file."
)
def encode(
    recording: Path, file: Path, channels: str | None, method: str, out: Path, **choices: Any
) -> None:
    """Turn a multichannel WAV or FLAC recording into AmbiX."""
    from ambibench.devices.recording import Recording, encode_recording
    from ambibench.encoders.registry import load_encoder, method_name

    device, encoder = _device(file, choices), load_encoder(method)
    source = Recording(recording, channels, len(device.positions))
    encode_recording(source, device, encoder, method_name(method), out)
    click.echo(
        f"{out}: AmbiX (W, Y, Z, X; SN3D), {source.rate} Hz, {source.samples / source.rate:.1f} s"
    )


@click.command()
@click.argument("config", type=options.FILE)
@click.option("--out", type=options.FILE, required=True, help="The manifest to write.")
@options.each_corpus
def plan(
    config: Path, out: Path, corpora: Path | None, librispeech: Path | None, esc50: Path | None
) -> None:
    """Draw a custom split from a TOML file of your choices."""
    from ambibench.devices import planning
    from ambibench.scenes.corpora import Corpora

    chosen = planning.plan(config, out, Corpora(corpora, librispeech, esc50))
    click.echo(f"{out}: {chosen.scenes:,} scenes of the split {chosen.split}")
    note(f"Next: ambibench generate --manifest {out}")
