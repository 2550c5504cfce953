"""Encoding a recording to an AmbiX file."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ambibench.acoustics.baffles import MEASURED
from ambibench.acoustics.format import channel_count
from ambibench.arrays.description import flatness_note
from ambibench.arrays.reading import Device
from ambibench.console import note, progress, remark
from ambibench.corpora.sound_files.blocks import Blocks
from ambibench.encoders.protocol import Encoder, native_rate, unsupported_reason
from ambibench.errors import AmbibenchError
from ambibench.memory import needing_memory
from ambibench.recordings.blocks import encode_blocks, encoding_format, has_fixed_rate
from ambibench.recordings.footprint import encoding_bytes
from ambibench.recordings.impulses import is_adaptive
from ambibench.recordings.recording import Recording
from ambibench.recordings.writing import is_flac, peak_note, require_writable, write_sound


def encode_files(
    paths: Sequence[Path],
    channels: str | None,
    device: Device,
    encoder: Encoder,
    name: str,
    order: int,
    out: Path,
) -> Recording:
    """Encode the ``channels`` of the files to ``out``, with notes on all that bears on the result.

    Every mistake that can be seen without reading the samples is refused before they are read.
    """
    if reason := unsupported_reason(encoder, order, native_rate(encoder)):
        raise AmbibenchError(
            f"Method {name!r} {reason}. Lower --order, or use ls, linear or parametric."
        )
    recording = Recording(paths, channels, device)
    require_writable(out, channel_count(order), recording.rate)
    if out.exists() and any(map(out.samefile, paths)):
        raise AmbibenchError(f"{out} is the recording itself. Choose another --out.")
    mics, format = len(device.positions), encoding_format(recording.rate, order)
    task = f"Encoding {mics} microphones at order {order} and {recording.rate / 1000:g} kHz"
    remedy = "Lower --order or the recording's rate, or take fewer microphones."
    remedy += " --method ls needs the least." * (name != "ls")
    with needing_memory(encoding_bytes(encoder, format, mics), f"{task} with {name}", remedy):
        _encode(recording, device, encoder, name, order, out)
    return recording


def _encode(
    recording: Recording, device: Device, encoder: Encoder, name: str, order: int, out: Path
) -> None:
    """Survey the recording, print what bears on the result, and write the AmbiX file."""
    notes = recording.survey() + method_notes(device, encoder, name, order, recording.rate)
    if recording.is_impulse_response and is_adaptive(encoder, device.array(), f"Method {name!r}"):
        notes.append(
            f"Warning: this looks like an impulse response, but {name} adapts to the signal, which "
            "changes a response's decay and clarity. For a response, use a fixed filter, such as "
            "--method linear."
        )
    if recording.timecode and is_flac(out):
        notes.append("FLAC has no place for the timecode. To keep it, end --out in .wav.")
    for text in notes:
        remark(text)
    who = f"Method {name!r}"
    blocks = encode_blocks(encoder, device, recording.rate, order, recording.blocks, who)
    with progress("Encoding", recording.samples) as advance:
        restored = _restored(blocks, recording, advance)
        shape = channel_count(order), recording.samples
        peak = write_sound(out, restored, *shape, recording.rate, recording.timecode)
    if on_peak := peak_note(peak, out):
        note(on_peak)


def method_notes(device: Device, encoder: Encoder, name: str, order: int, rate: int) -> list[str]:
    """What limits this method on this device, at that order and that rate in hertz."""
    notes, mics = [flatness_note(device)], len(device.positions)
    if order > 1 and mics < channel_count(order):
        notes.append(
            f"Order {order} has {channel_count(order)} harmonics, which {mics} microphones cannot "
            "tell apart: the higher ones will be weak or wrong."
        )
    if rate > native_rate(encoder) and has_fixed_rate(encoder):
        kilohertz = native_rate(encoder) / 1000
        notes.append(
            f"{name} is bound to {kilohertz:g} kHz, so the band above {kilohertz / 2:g} kHz is "
            "left to LS."
        )
    if getattr(encoder, "ideal_atfs_only", False) and device.baffle == MEASURED:
        notes.append(
            f"Warning: {name} was trained on ideal ATFs; on measured ones, ls may be better."
        )
    return [text for text in notes if text]


def _restored(blocks: Blocks, recording: Recording, advance: Callable[[int], None]) -> Blocks:
    """The endless ``blocks`` at the recording's length and level."""
    left = recording.samples
    while left:
        block = next(blocks)[:, :left]
        yield block * np.float32(recording.level)
        left -= block.shape[1]
        advance(block.shape[1])
