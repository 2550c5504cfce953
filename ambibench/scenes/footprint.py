"""The memory that rendering a row takes, estimated before any of it is taken."""

import math
from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path

from ambibench.acoustics.conventions import SPEED_OF_SOUND
from ambibench.corpora.room_responses import ResponseFile
from ambibench.corpora.sound_files.reader import SoundReader
from ambibench.memory import needing_memory
from ambibench.rendering.ambisonic import ambisonic_bytes
from ambibench.rendering.convolution import mixing_bytes
from ambibench.rendering.reference import FILTER_SECONDS, reference_bytes
from ambibench.scenes.limits import MAX_SECONDS
from ambibench.scenes.plane_waves import plane_wave_responses
from ambibench.scenes.references import has_short_filters
from ambibench.scenes.rows import Row

# ATFs are computed in double precision, with about two temporary arrays of their size.
_BYTES_PER_ATF_VALUE = 40
# An excerpt is read in double precision, and copied as it is resampled, trimmed and filtered.
_BYTES_PER_RECORDED_SAMPLE = 32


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
    if row.has_reference:
        of_subset = has_short_filters(row.array)
        design_bytes, filter_bytes = reference_bytes(mics, format, of_subset=of_subset)
    if row.room:
        seconds = row.room.rt60 + math.hypot(*row.room.size) / SPEED_OF_SOUND
    elif row.recording:
        take = SoundReader(paths[row.recording.file])
        excerpt = take.channels * max(take.rate, format.sample_rate) * (format.seconds + 1)
        return max(design_bytes, filter_bytes + _BYTES_PER_RECORDED_SAMPLE * excerpt)
    else:
        uses = (use for use in row.files() if use.kind in ("response", "ambisonic"))
        files = [ResponseFile(paths[use.item]) for use in uses]
        longest = max(file.seconds for file in files)
        # Longer responses have been refused, so such a length is the placeholder of a pipe.
        seconds = FILTER_SECONDS + (longest if longest <= MAX_SECONDS else 1)
        if row.is_ambisonic:
            device, rate = plane_wave_responses(row.array, paths), format.sample_rate
            samples = round(seconds * max(rate, files[0].rate))
            design_bytes = ambisonic_bytes(device, files[0].channels, rate, samples)
    points = [len(source.points) for source in row.sources]
    mixing = mixing_bytes(channels, format, round(seconds * format.sample_rate), points)
    atfs = _BYTES_PER_ATF_VALUE * format.bins * mics * format.directions
    signals = 8 * len(row.sources) * format.samples
    later = max(mixing, atfs + 4 * channels * format.samples)
    return max(design_bytes, filter_bytes + signals + later)
