"""Sound files: decoding them, identifying them, and finding their audible excerpts."""

import hashlib
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soxr
from numpy.typing import NDArray

from ambibench.acoustics.conventions import SAMPLE_RATE, FloatArray
from ambibench.acoustics.format import DEFAULT_FORMAT, Format
from ambibench.corpora.sound_files.reader import SoundReader
from ambibench.errors import AmbibenchError

# A sound in the last tenth of an excerpt may arrive after the scene's end, so it does not count.
_COUNTED_SHARE = 0.9
# Channels cancel if their mix has less than this share of the power that unrelated ones give.
_CANCELLED_SHARE = 0.1


class Sound(NamedTuple):
    """A file as a source.

    Attributes:
        samples: The mean (sample,) of its channels, at the rate that was asked for.
        sha256: Of the file's own samples, as 16-bit integers.
        notes: What the user should know about the file, by topic.
    """

    samples: FloatArray
    sha256: str
    notes: dict[str, str]


def decode(path: Path, sample_rate: int = SAMPLE_RATE) -> Sound:
    """A whole file, mixed down to mono at that rate in hertz."""
    reader = SoundReader(path)
    samples = _finite_samples(reader)
    integers = np.clip(np.rint(samples * 32768), -32768, 32767).astype("<i2")
    mono, notes = samples.mean(axis=1), {}
    if text := reader.length_note():
        notes["wrong length"] = f"Note: {text}"
    if reader.channels > 1 and len(mono) and _is_cancelled(samples, mono):
        notes["cancelled"] = (
            f"Warning: the channels of {path} are out of phase, so its sound cancels when they are "
            "mixed down to mono. Keep one channel: sox IN.wav OUT.wav remix 1"
        )
    at_rate = resampled(mono, reader.rate, sample_rate)
    return Sound(at_rate, hashlib.sha256(integers.tobytes()).hexdigest(), notes)


def read_excerpt(path: Path, offset: int, format: Format) -> FloatArray:
    """A scene's length of mono samples. ``offset`` counts samples at the scene's rate."""
    if (reader := SoundReader(path)).rate == format.sample_rate:
        return reader.excerpt(offset, format.samples).mean(axis=0)
    return _whole(path, format.sample_rate, path.stat().st_mtime_ns)[offset:][: format.samples]


def read_responses(file: Path | SoundReader, sample_rate: int) -> FloatArray:
    """The impulse responses (channel, sample) in a sound file, at that rate."""
    reader = file if isinstance(file, SoundReader) else SoundReader(file)
    return resampled(_finite_samples(reader), reader.rate, sample_rate).T


def audible_runs(samples: FloatArray, length: int = DEFAULT_FORMAT.samples) -> NDArray[np.intp]:
    """Runs (start, stop) of the offsets with a quarter of the loudest excerpt's energy, or more."""
    offsets = len(samples) - length + 1
    if offsets < 1:
        return np.empty((0, 2), np.intp)
    total = np.concatenate([[0], np.cumsum(samples**2)])
    energy = total[round(_COUNTED_SHARE * length) :][:offsets] - total[:offsets]
    return runs_of((energy >= energy.max() / 4) & (energy > 0))


def runs_of(flags: NDArray[np.bool_]) -> NDArray[np.intp]:
    """The start and the stop (run, 2) of each run of true ``flags``."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _finite_samples(reader: SoundReader) -> FloatArray:
    """The whole file, as (sample, channel)."""
    if not np.isfinite(samples := reader.read().T).all():
        raise AmbibenchError(f"{reader.path} holds NaN or infinite samples. Replace it.")
    return samples


def _is_cancelled(samples: FloatArray, mono: FloatArray) -> bool:
    """Whether the mean of the channels (sample, channel) has lost most of their sound."""
    if_unrelated = samples.var(axis=0).mean() / samples.shape[1]
    return bool(mono.var() < _CANCELLED_SHARE * if_unrelated)


def resampled(samples: FloatArray, rate: float, new_rate: int) -> FloatArray:
    """``samples`` (sample, ...) at another rate, by soxr at high quality."""
    return samples if rate == new_rate else soxr.resample(samples, rate, new_rate, quality="HQ")


@lru_cache(maxsize=16)
def _whole(path: Path, sample_rate: int, _modified: int) -> FloatArray:
    return decode(path, sample_rate).samples
