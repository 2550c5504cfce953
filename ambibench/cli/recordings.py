"""The command that encodes a user's recording."""

from pathlib import Path
from typing import Any

import click

from ambibench.cli import options
from ambibench.cli.arrays import open_device
from ambibench.console import note

_DEFAULT_METHOD = "ls"


@click.command()
@click.argument("recording", type=options.FILE, nargs=-1, required=True)
@click.option("--array", "file", type=options.FILE, required=True, help="A geometry or SOFA file.")
@options.array_reading
@click.option(
    "--channels", metavar="LIST", help="Each microphone's channel, counted from 1: 2,3,4,5 or 2-5."
)
@click.option("--method", metavar="NAME", help=f"As for `score`.  [default: {_DEFAULT_METHOD}]")
@click.option(
    "--order",
    type=click.IntRange(1, 7),
    default=1,
    show_default=True,
    metavar="N",
    help="The Ambisonic order. The file gets (N + 1)² channels.",
)
@click.option(
    "--out", type=options.FILE, required=True, help="A .wav (32-bit float) or .flac file."
)
def encode(
    recording: tuple[Path, ...],
    file: Path,
    channels: str | None,
    method: str | None,
    order: int,
    out: Path,
    **choices: Any,
) -> None:
    """Turn a WAV or FLAC recording into AmbiX.

    Several files, such as one for each microphone, are one recording, in the order given.
    Channels that have the names of the array's rows are matched to those rows, and parts of a
    split take are joined by their timecodes.
    """
    from ambibench.encoders.registry import load_encoder, method_name
    from ambibench.recordings.encoding import encode_files

    chosen = _DEFAULT_METHOD if method is None else method
    device, encoder = open_device(file, choices), load_encoder(chosen)
    source = encode_files(recording, channels, device, encoder, method_name(chosen), order, out)
    if method is None:
        note(f"Encoded with {chosen}. Try --method wiener-net, which is slower but adapts.")
    layout = "W, Y, Z, X" if order == 1 else f"order {order}, {(order + 1) ** 2} channels in ACN"
    click.echo(
        f"{out}: AmbiX ({layout}; SN3D), {source.rate} Hz, {source.samples / source.rate:.1f} s"
    )
