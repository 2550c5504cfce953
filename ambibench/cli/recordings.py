"""The commands for a user's own sound: encoding it, filters for a convolver, and listening."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import click

from ambibench.cli import options
from ambibench.cli.devices import open_device
from ambibench.support.console import note, remark
from ambibench.support.errors import AmbibenchError

if TYPE_CHECKING:
    from ambibench.arrays.device import Device

# Filters that match their encoder less closely than this, in decibels, get a warning.
_POOR_MATCH_DB = -15

_array = click.option(
    "--array", "file", type=options.FILE, required=True, help="A geometry or SOFA file."
)
_keep_origin = click.option(
    "--keep-origin",
    is_flag=True,
    help="Encode for the file's origin, even up to 0.5 m from the array.",
)
_sound_out = click.option(
    "--out", type=options.FILE, required=True, help="A .wav (32-bit float) or .flac file."
)
_order = click.option(
    "--order",
    type=click.IntRange(1, 7),
    default=1,
    metavar="N",
    help="The Ambisonic order. The file gets (N + 1)² channels.",
)


def _certain_device(file: Path, choices: dict[str, Any], keep_origin: bool) -> "Device":
    """The device in a file, with its notes printed. A file that may be misread is refused."""
    from ambibench.arrays.geometry.reader import ASSUMED_OMNIS, outside_origin_note

    device = open_device(file, choices)
    device.refuse_doubts(file)
    outside = outside_origin_note(device)
    if outside and not keep_origin:
        raise AmbibenchError(
            f"{file} has its origin outside the array. {outside} If the sound is wanted at the "
            "file's origin, give --keep-origin."
        )
    for text in device.notes:
        if text not in (ASSUMED_OMNIS, outside):
            remark(text if text.startswith("Warning") else f"{file}: {text}")
    return device


@click.command()
@click.argument("recording", type=options.FILE, nargs=-1, required=True)
@_array
@options.array_reading("from the recording")
@_keep_origin
@click.option(
    "--channels",
    metavar="LIST",
    help="Each microphone's channel, counted from 1: 2,3,4,5 or 2-5.  "
    "[default: by the tracks' names, or else in order]",
)
@click.option(
    "--method",
    metavar="NAME",
    help="As for `score`. wiener-net-ears is made for listening.  "
    "[default: wiener-net-2, or linear for an impulse response]",
)
@_order
@_sound_out
@options.force
def encode(
    recording: tuple[Path, ...],
    file: Path,
    keep_origin: bool,
    channels: str | None,
    method: str | None,
    order: int,
    out: Path,
    force: bool,
    **choices: Any,
) -> None:
    """Turn a recording from your array into AmbiX.

    Several files, such as one for each microphone, are one recording. Their names and timecodes
    are followed, and faulty channels are corrected. If the array's file does not say whether its
    microphones are omnis, on a ball or directional, the recording decides.
    """
    from ambibench.recordings.encoding import encode_files

    device = _certain_device(file, choices, keep_origin)
    encoded, name = encode_files(recording, channels, device, method, order, out, force)
    layout = "W, Y, Z, X" if order == 1 else f"order {order}, {(order + 1) ** 2} channels in ACN"
    rate, seconds = encoded.take.rate, encoded.samples / encoded.take.rate
    click.echo(f"{out}: AmbiX ({layout}; SN3D), {rate} Hz, {seconds:.1f} s, by {name}")


@click.command()
@_array
@options.array_reading("omnis in open air; but microphones on a sphere need --baffle or --pattern")
@_keep_origin
@click.option("--method", metavar="NAME", default="linear", help="A fixed encoder.")
@_order
@options.sample_rate(48_000, "That of the convolver.")
@click.option("--out", type=options.FILE, required=True, help="A .wav file (32-bit float).")
@options.force
def filters(
    file: Path,
    keep_origin: bool,
    method: str,
    order: int,
    sample_rate: int,
    out: Path,
    force: bool,
    **choices: Any,
) -> None:
    """Write a fixed encoder as FIR filters for a convolver.

    The file has one channel for each AmbiX output. In that channel, the filters of the microphones
    lie end to end, in their order and all of one length.
    """
    from ambibench.audio.writing import require_writable
    from ambibench.encoders.registry import load_encoder, method_name
    from ambibench.recordings.encoding import method_notes
    from ambibench.recordings.filters import fir_filters
    from ambibench.recordings.recording import SAY_WHAT_THEY_ARE

    if out.suffix.lower() != ".wav":
        raise AmbibenchError(f"Cannot write {out}. End its name in .wav.")
    require_writable(out, (order + 1) ** 2, sample_rate, force)
    device = _certain_device(file, choices, keep_origin)
    if device.alternatives:
        raise AmbibenchError(
            f"{file} does not say what its microphones are. {SAY_WHAT_THEY_ARE} `ambibench encode` "
            "tells which it is from a recording."
        )
    encoder, name = load_encoder(method), method_name(method)
    found = fir_filters(encoder, name, device, order, sample_rate)
    for text in method_notes(device, encoder, name, order, sample_rate):
        remark(text)
    found.write(out, sample_rate)
    (channels, mics, taps), gains = found.taps.shape, found.noise_gains_db()
    click.echo(
        f"{out}: {mics} microphones to {channels} AmbiX channels, {taps} taps, {sample_rate} Hz\n"
        f"Latency:     {found.latency} samples ({1000 * found.latency / sample_rate:.1f} ms)\n"
        f"Noise gain:  {found.broadband_noise_gain_db():+.1f} dB for white noise; at most "
        f"{gains.max():+.1f} dB, at {gains.argmax() * sample_rate / taps:.0f} Hz\n"
        f"Match:       {found.mismatch_db:.1f} dB from what `encode` gives"
    )
    if found.mismatch_db > _POOR_MATCH_DB:
        note(f"Warning: {name} changes too much over time for fixed filters. Try --method linear.")


@click.command()
@click.argument("ambix", type=options.FILE)
@click.option(
    "--convention",
    type=click.Choice(["sn3d", "n3d", "fuma"], case_sensitive=False),
    help="What the file holds.  [default: what it says itself, or else sn3d, which is AmbiX]",
)
@click.option("--hrtf", type=options.FILE, help="A SOFA file of two ears.  [default: MIT's KEMAR]")
@click.option(
    "--repair",
    is_flag=True,
    help="Correct that file's coordinates even where its responses cannot confirm it.",
)
@click.option(
    "--yaw", type=float, default=0, metavar="DEGREES", help="Turn the listener to the left."
)
@_sound_out
@options.force
def binaural(
    ambix: Path,
    convention: Literal["sn3d", "n3d", "fuma"] | None,
    hrtf: Path | None,
    repair: bool,
    yaw: float,
    out: Path,
    force: bool,
) -> None:
    """Turn an Ambisonic file of any order into sound for headphones."""
    from ambibench.hearing.ears import kemar, load_ears
    from ambibench.recordings.binaural import decode_file

    if not math.isfinite(yaw):
        raise AmbibenchError(f"--yaw is {yaw}. Give an angle in degrees.")
    ears = load_ears(hrtf, repair) if hrtf else kemar()
    for text in ears.notes:
        remark(text)
    file = decode_file(ambix, out, ears, yaw_degrees=yaw, convention=convention, force=force)
    click.echo(
        f"{out}: left and right ear, {file.rate} Hz, {(file.samples or 0) / file.rate:.1f} s"
    )
