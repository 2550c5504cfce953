"""The memory that rendering a row takes, estimated before any of it is taken."""

import math
from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path

from ambibench.acoustics.conventions import SPEED_OF_SOUND
from ambibench.corpora.sound_files.reader import SoundReader
from ambibench.memory import needing_memory
from ambibench.rendering.convolution import mixing_bytes
from ambibench.rendering.recorded import FILTER_SECONDS, reference_bytes
from ambibench.scenes.limits import MAX_SECONDS
from ambibench.scenes.rows import Row

# ATFs are computed in double precision, with about two temporary arrays of their size.
_BYTES_PER_ATF_VALUE = 40


def enough_memory_for(row: Row, paths: Mapping[str, Path]) -> AbstractContextManager[None]:
    """A block that renders ``row``. It is refused at once if the memory is not there."""
    format = row.signal_format
    task = (
        f"Rendering {row.id} ({len(row.array.positions)} microphones, order {format.order}, "
        f"{format.sample_rate / 1000:g} kHz, {format.seconds:g} s)"
    )
    remedy = "Lower format.samples, the rate or the order, or run fewer --workers at once."
    return needing_memory(rendering_bytes(row, paths), task, remedy)


def rendering_bytes(row: Row, paths: Mapping[str, Path]) -> float:
    """About the peak of `render_scene`, apart from what a SOFA file's responses take."""
    format, mics = row.signal_format, len(row.array.positions)
    channels, design_bytes, filter_bytes = mics + format.channels, 0, 0
    if row.room:
        seconds = row.room.rt60 + math.hypot(*row.room.size) / SPEED_OF_SOUND
    else:
        files = (SoundReader(paths[source.response]) for source in row.sources if source.response)
        longest = max(file.expected_samples / file.rate for file in files)
        # Longer responses have been refused, so such a length is the placeholder of a pipe.
        seconds = FILTER_SECONDS + (longest if longest <= MAX_SECONDS else 1)
        design_bytes, filter_bytes = reference_bytes(mics, format)
    points = [len(source.points) for source in row.sources]
    mixing = mixing_bytes(channels, format, round(seconds * format.sample_rate), points)
    atfs = _BYTES_PER_ATF_VALUE * format.bins * mics * format.directions
    signals = 8 * len(row.sources) * format.samples
    later = max(mixing, atfs + 4 * channels * format.samples)
    return max(design_bytes, filter_bytes + signals + later)
