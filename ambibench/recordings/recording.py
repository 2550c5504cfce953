"""A recording: the chosen channels of one or several sound files, surveyed before it is encoded."""

import re
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

import numpy as np

from ambibench.acoustics.clipping import CLIPPED_SHARE, at_full_scale
from ambibench.acoustics.conventions import FloatArray
from ambibench.arrays.reading import Device
from ambibench.corpora.sound_files.reader import SoundReader
from ambibench.errors import AmbibenchError
from ambibench.recordings.blocks import BLOCK, Blocks, in_blocks_of
from ambibench.recordings.health import CrossSpectra, find_faults
from ambibench.recordings.levels import Levels

_RATES = (4000, 768_000)
# Files of one take may end a recorder's buffer apart.
_MOST_SPARE_SECONDS = 0.1
# An offset is worth a note if it is this share of the signal's RMS.
_NOTABLE_OFFSET = 0.1


class Recording:
    """One channel for each of ``mics`` microphones, from files whose channels lie side by side.

    Attributes:
        rate: in hertz.
        samples: in each channel, once surveyed.
        level: the RMS over all channels without their offsets, once surveyed.
    """

    def __init__(self, paths: Sequence[Path], channels: str | None, mics: int) -> None:
        self._readers = [SoundReader(path) for path in paths]
        _require_one_take(self._readers)
        self._paths, self.rate = list(paths), self._readers[0].rate
        self._sources = [reader.path for reader in self._readers for _ in range(reader.channels)]
        self._channels = _chosen(channels, len(self._sources))
        if len(self._channels) != mics:
            if channels:
                subject = "--channels picks"
            else:
                subject = f"{paths[0]} has" if len(paths) == 1 else "Side by side, the files have"
            if len(self._sources) < mics:
                remedy = "Give all the files of the take"
            else:
                remedy = "Pick one for each, in order, with --channels (from 1, such as 2,3,4,5)"
            raise AmbibenchError(
                f"{subject} {len(self._channels)} channels, but the array has {mics} microphones. "
                f"{remedy}, or check --array."
            )
        self.samples, self.level = 0, 1.0
        self._offsets: FloatArray = np.zeros(mics)

    def blocks(self) -> Blocks:
        """Blocks (microphone, sample) without DC and at RMS 1, like the benchmark's mixtures."""
        for block in self._as_stored(BLOCK):
            yield ((block - self._offsets[:, None]) / self.level).astype(np.float32)

    def _as_stored(self, size: int) -> Blocks:
        """Up to the end of the shortest file. The others are read to their ends too."""
        streams = [in_blocks_of(size, reader.blocks()) for reader in self._readers]
        for blocks in zip(*streams, strict=False):
            shortest = min(block.shape[1] for block in blocks)
            yield np.vstack([block[:, :shortest] for block in blocks])[self._channels]
        for stream in streams:
            for _ in stream:
                pass

    def survey(self, device: Device) -> list[str]:
        """Read it once, and return what the user should know about the files and channels."""
        spectra = CrossSpectra(len(self._channels), self.rate)
        levels, self.samples = Levels(len(self._channels), spectra.frame), 0
        clipped = np.zeros(len(self._channels))
        for block in self._as_stored(spectra.frame * max(1, BLOCK // spectra.frame)):
            if not (finite := np.isfinite(block)).all():
                sample, mic = np.argwhere(~finite.T)[0]
                raise AmbibenchError(
                    f"{self._sources[self._channels[mic]]} holds NaN or infinity at "
                    f"{(self.samples + sample) / self.rate:.2f} s. Repair it."
                )
            levels.add(block)
            spectra.add(block)
            clipped += at_full_scale(block).sum(1)
            self.samples += block.shape[1]
        notes = _order_notes(self._paths) + _length_notes(self._readers)
        self._offsets, rms = levels.offsets(), levels.rms()
        self.level = rms or 1.0
        if (offset := np.abs(self._offsets).max()) > _NOTABLE_OFFSET * rms:
            notes.append(f"A DC offset of up to {offset:.2g} of full scale was taken out.")
        if not rms:
            notes.append("Warning: the recording is silent.")
        if clipped.max() > max(CLIPPED_SHARE * self.samples, 1):
            notes.append(
                f"Warning: the recording is clipped, in {clipped.max() / self.samples:.1%} of the "
                f"samples of channel {self._channels[clipped.argmax()] + 1}, which spoils the "
                "directions there. Record with less gain."
            )
        for mic, symptom, remedy in find_faults(spectra, device):
            channel = self._channels[mic]
            file = f" ({self._sources[channel]})" if len(self._paths) > 1 else ""
            notes.append(
                f"Warning: channel {channel + 1}{file} {symptom}, which spoils the directions. "
                f"{f'{remedy}, or leave' if remedy else 'Leave'} it out of --channels, and row "
                f"{mic + 1} out of the array."
            )
        return notes


def _require_one_take(readers: Sequence[SoundReader]) -> None:
    for reader in readers:
        if not _RATES[0] <= reader.rate <= _RATES[1]:
            raise AmbibenchError(f"{reader.path} has a rate of {reader.rate} Hz. Use 4 to 768 kHz.")
    for first, second in combinations(readers, 2):
        if first.path.samefile(second.path):
            raise AmbibenchError(f"{second.path} is given twice. Give each file once.")
        if first.rate != second.rate:
            raise AmbibenchError(
                f"{first.path} has {first.rate} Hz, but {second.path} has {second.rate} Hz. Give "
                "the files of one take, from one clock."
            )


def _length_notes(readers: Sequence[SoundReader]) -> list[str]:
    """Notes on files that were read to their ends. Lengths that are far apart are an error."""
    notes = [text for reader in readers if (text := reader.length_note())]
    lengths = {reader.path: (reader.samples or 0) / reader.rate for reader in readers}
    shortest, longest = (end(lengths, key=lengths.__getitem__) for end in (min, max))
    if not lengths[shortest]:
        raise AmbibenchError(f"{shortest} holds no samples.")
    if (spare := lengths[longest] - lengths[shortest]) > _MOST_SPARE_SECONDS:
        raise AmbibenchError(
            f"{shortest} lasts {lengths[shortest]:.2f} s, but {longest} {lengths[longest]:.2f} s. "
            "Give the files of one take, which start at the same sample, cut to one length."
        )
    if spare:
        notes.append(
            f"{longest} is {1000 * spare:.3g} ms longer than {shortest}. All files were taken to "
            "start at the same sample, and cut to the shortest."
        )
    return notes


def _order_notes(paths: Sequence[Path]) -> list[str]:
    """A shell's ``*`` puts 10 before 2."""
    names = [str(path) for path in paths]
    numbers = [[int(number) for number in re.findall("[0-9]+", name)] for name in names]
    is_one_series = len({re.sub("[0-9]+", "", name) for name in names}) == 1
    # Some locales sort as if the punctuation were not there.
    is_alphabetical = any(
        names == sorted(names, key=key) for key in (str, lambda name: re.sub(r"[\W_]", "", name))
    )
    if not (is_one_series and is_alphabetical) or numbers == sorted(numbers):
        return []
    late = next(i for i in range(1, len(names)) if numbers[i] < numbers[i - 1])
    return [
        f"Warning: {names[late - 1]} comes before {names[late]}, as a shell's * sorts them. The "
        "files are taken in the order given, so list them in the order of the microphones."
    ]


def _chosen(text: str | None, count: int) -> list[int]:
    if text is None:
        return list(range(count))
    numbers: list[int] = []
    for part in re.split(r"[,\s]+", text.strip(", ")):
        match = re.fullmatch(r"([0-9]{1,4})(?:-([0-9]{1,4}))?", part)
        if not match or not all(1 <= int(end) <= count for end in match.groups(match[1])):
            raise AmbibenchError(
                f"--channels has {part!r}, but the channels are counted from 1 to {count}. "
                "Give a list such as 2,3,4,5 or 2-5."
            )
        first, last = map(int, match.groups(match[1]))
        numbers += range(first, last + 1) if first <= last else range(first, last - 1, -1)
    if len(set(numbers)) < len(numbers):
        raise AmbibenchError(f"--channels {text} names a channel twice. Give each once.")
    return [number - 1 for number in numbers]
