"""A method's estimates as WAV files, in the layout that ``score --predictions`` reads."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path

import soundfile

from ambibench.acoustics.conventions import FloatArray
from ambibench.console import format_size, note
from ambibench.files import replacing
from ambibench.overwriting import FilledFolder
from ambibench.shards.reader import Scenes

_BYTES_PER_SAMPLE = 4


def as_wav(estimate: FloatArray, sample_rate: int) -> bytes:
    """Return a file of 32-bit floats that holds the estimate (channel, sample)."""
    content = io.BytesIO()
    soundfile.write(content, estimate.T.astype("float32"), sample_rate, "FLOAT", format="WAV")
    return content.getvalue()


class SavedEstimates:
    """The folder of ``--save-estimates``. It refuses at once if another's files are in the way."""

    def __init__(self, folder: Path, splits: Sequence[Scenes]) -> None:
        self._folder, self._filled = folder, FilledFolder(folder, "score")
        self._filled.require_own(
            self._path(scenes.record.split, name) for scenes in splits for name in scenes.ids()
        )
        samples = sum(len(s) * s.record.format.channels * s.record.format.samples for s in splits)
        note(f"The estimates take about {format_size(_BYTES_PER_SAMPLE * samples)} in {folder}.")

    def add(self, split: str, files: Mapping[str, bytes]) -> None:
        """Write the WAV ``files``, which are given by the ids of their scenes."""
        for name, content in files.items():
            with replacing(path := self._path(split, name)) as temporary:
                temporary.write_bytes(content)
                self._filled.record(path, temporary)

    def _path(self, split: str, scene: str) -> Path:
        return self._folder / split / f"{scene}.wav"
