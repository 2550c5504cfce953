"""Turning an AmbiX file into sound for headphones, in constant memory."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ambibench.acoustics.conventions import FloatArray
from ambibench.acoustics.format import channel_count
from ambibench.console import note, progress
from ambibench.corpora.sound_files.blocks import Blocks, in_blocks_of
from ambibench.corpora.sound_files.reader import SoundReader
from ambibench.errors import AmbibenchError
from ambibench.hearing.ears import Ears
from ambibench.hearing.magls import MAX_DECODED_ORDER, magls_filters
from ambibench.recordings.take import require_usable_rate
from ambibench.recordings.writing import peak_note, require_writable, write_sound
from ambibench.rendering.filtering import filtered
from ambibench.scenes.ambisonic_files import convention_by_energy, first_order_energies

_BLOCK = 32_768


def decode_file(path: Path, ears: Ears, yaw_degrees: float, out: Path) -> SoundReader:
    """Write the left and the right ear, with the length, the timing and the rate of the input."""
    file = SoundReader(path)
    require_usable_rate(file)
    order = _decoded_order(file)
    require_writable(out, 2, file.rate)
    samples = _surveyed_length(file)
    if text := file.length_note():
        note(f"Note: {text}")
    filters = magls_filters(ears, order, file.rate, yaw_degrees)
    with progress("Decoding", samples) as advance:
        blocks = _decoded(file, filters, advance)
        peak = write_sound(out, blocks, 2, samples, file.rate, file.metadata.timecode)
    if text := peak_note(peak, out):
        note(text)
    return file


def _decoded_order(file: SoundReader) -> int:
    """The order at which the file is decoded. A file that is not AmbiX is refused."""
    order = math.isqrt(file.channels) - 1
    if order < 1 or channel_count(order) != file.channels:
        raise AmbibenchError(
            f"{file.path} has a channel count of {file.channels}, but AmbiX has 4, 9, 16 and "
            "so on. Turn a recording into AmbiX first, with `ambibench encode`."
        )
    if file.metadata.is_b_format:
        raise AmbibenchError(
            f"{file.path} is marked as B-format, which means FuMa, not AmbiX. At first order, this "
            "converts it: sox IN.amb OUT.wav remix -m 1v1.4142 3 4 2"
        )
    if order > MAX_DECODED_ORDER:
        note(f"Note: Of order {order}, the orders up to {MAX_DECODED_ORDER} are decoded.")
    return min(order, MAX_DECODED_ORDER)


def _surveyed_length(file: SoundReader) -> int:
    """Count the samples, which the header may get wrong, and warn if they are not AmbiX."""
    samples, energies = 0, np.zeros(4)
    for block in in_blocks_of(_BLOCK, file.blocks()):
        if not np.isfinite(block).all():
            raise AmbibenchError(
                f"{file.path} holds NaN or infinity near {samples / file.rate:.1f} s. Replace it."
            )
        samples += block.shape[1]
        energies += first_order_energies(block, file.rate)
    if not samples:
        raise AmbibenchError(f"{file.path} holds no samples.")
    if suspicion := convention_by_energy(energies):
        note(f"Warning: {file.path} {suspicion}. It is decoded as AmbiX all the same.")
    return samples


def _decoded(file: SoundReader, filters: FloatArray, advance: Callable[[int], None]) -> Blocks:
    """The ears' signals by overlap-add, without the delay of half of the filters' length."""
    _, channels, taps = filters.shape
    tail, late = np.zeros((2, taps), np.float32), taps // 2
    for block in in_blocks_of(_BLOCK, (block[:channels] for block in file.blocks())):
        ears = filtered(filters, block)
        ears[:, :taps] += tail
        yield ears[:, late:-taps]
        tail, late = ears[:, -taps:], max(0, late - block.shape[1])
        advance(block.shape[1])
    yield tail[:, late : taps // 2]
