"""The route for other languages: mixtures go out as WAV files, and estimates come back as such."""

import hashlib
import io
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import scipy.io
import soundfile

from ambibench.acoustics.conventions import FloatArray
from ambibench.console import format_size, note, progress
from ambibench.corpora.sound_files.reader import SoundReader
from ambibench.encoders.protocol import is_bounded
from ambibench.errors import AmbibenchError, listing
from ambibench.files import write_whole
from ambibench.overwriting import FilledFolder, filling
from ambibench.scenes.scene import Scene
from ambibench.shards.reader import Scenes

_FLOATS = ("FLOAT", "DOUBLE")
_SCENES_SIZED = 6
_README_FILE = "ambibench-export.txt"
_UNUSED_FILES_NAMED = 3
_ARRAY_KEYS = (
    "atf",
    "frequencies",
    "directions",
    "positions",
    "baffle",
    "atf_distance",
    "aims",
    "omni",
)
_README = """\
<split>/<scene>.wav  the microphones: 32-bit float, with peaks beyond 1
<split>/<scene>.mat  order         the Ambisonic order that is wanted
                     atf           frequencies x microphones x directions
                     frequencies   in Hz
                     directions    unit vectors; x front, y left, z up
                     positions     microphones x 3, in metres
                     baffle        free, rigid or measured
                     atf_distance  in metres; Inf for plane waves
                     aims, omni    only for directional capsules: where each points, and its
                                   omnidirectional share

Write each estimate to <split>/<scene>.wav in another folder: (order + 1)^2 channels, ACN/SN3D
(W, Y, Z, X at first order), 32-bit float, at the mixture's sample rate and of its length, with no
delay and no change of level. Then run

    ambibench score --predictions FOLDER
"""


def export(splits: Sequence[Scenes], out: Path) -> int:
    """Write what an encoder may see of each scene, and count the scenes."""
    total, size = sum(map(len, splits)), sum(map(_exported_bytes, splits))
    note(f"{total:,} scenes take about {format_size(size)} in {out}.")
    with filling(out, "export") as folder:
        # Checked first, so that no mixture lands among a user's estimates.
        for scenes in splits:
            for path in _files_of_release(scenes, out / scenes.record.split, folder):
                folder.record(path, path)
        readme = out / _README_FILE
        if readme.is_file() and readme.read_bytes().startswith(b"<split>/<scene>.wav"):
            folder.record(readme, readme)
        names = (f"{scenes.record.split}/{name}" for scenes in splits for name in scenes.ids())
        files = (out / f"{name}.{end}" for name in names for end in ("wav", "mat"))
        folder.require_own([readme, *files])
        with progress("Exporting", total) as advance:
            for scenes in splits:
                for index in scenes.indices:
                    _export_scene(scenes.published(index), out / scenes.record.split)
                    advance(1)
        write_whole(readme, _README)
    return total


def _files_of_release(scenes: Scenes, place: Path, folder: FilledFolder) -> Iterator[Path]:
    """The split's files that are not listed as ours, but hold just what ``export`` would write.

    Releases up to 0.2 kept no list, and their files differ from new ones by a time stamp.
    """
    for index, name in enumerate(scenes.ids()):
        wav, mat = place / f"{name}.wav", place / f"{name}.mat"
        # Any error of these readers means that the file is not ours.
        with suppress(Exception):
            if wav.is_file() and not folder.is_own(wav):
                samples = soundfile.read(wav, dtype="float32", always_2d=True)[0].T
                if _is_close(samples, scenes[index].mixture):
                    yield wav
        with suppress(Exception):
            if mat.is_file() and not folder.is_own(mat):
                known = {key: v for key, v in scipy.io.loadmat(mat).items() if key[0] != "_"}
                is_bare = known.keys() <= {"order", *_ARRAY_KEYS}
                if is_bare and _is_close(known["atf"], scenes[index].array.atf):
                    yield mat


def _is_close(found: np.ndarray, expected: np.ndarray) -> bool:
    return found.shape == expected.shape and np.allclose(found, expected, rtol=0, atol=1e-3)


def _exported_bytes(scenes: Scenes) -> float:
    """Judged by the first scenes, since a split's rows go round its microphone counts."""
    sizes = [scene.mixture.nbytes + scene.array.atf.nbytes for scene in scenes[:_SCENES_SIZED]]
    return len(scenes) * sum(sizes) / len(sizes)


def _export_scene(scene: Scene, folder: Path) -> None:
    array, wav, mat = scene.array, io.BytesIO(), io.BytesIO()
    soundfile.write(wav, scene.mixture.T, array.sample_rate, "FLOAT", format="WAV")
    variables = {key: value for key in _ARRAY_KEYS if (value := getattr(array, key)) is not None}
    # MATLAB rounds every result of arithmetic with an integer.
    scipy.io.savemat(mat, variables | {"order": float(array.order)}, oned_as="column")
    write_whole(folder / f"{scene.id}.wav", wav.getbuffer())
    write_whole(folder / f"{scene.id}.mat", mat.getbuffer())


def _prediction(folder: Path, split: str, scene: str) -> Path:
    paths = [base / f"{scene}.{end}" for base in (folder / split, folder) for end in ("wav", "WAV")]
    return next((path for path in paths if path.is_file()), paths[0])


def check_predictions(folder: Path, splits: Sequence[Scenes]) -> None:
    """Name every file that is missing or has the wrong form, at once."""
    if not folder.is_dir():
        raise AmbibenchError(f"{folder} is not a folder. Give the one with <split>/<scene>.wav.")
    problems, integers = [], 0
    for scenes in splits:
        form = scenes.record.format
        for name in scenes.ids():
            path = _prediction(folder, scenes.record.split, name)
            try:
                info = SoundReader(path)
            except AmbibenchError:
                faults = ["not a readable WAV file" if path.exists() else "missing"]
            else:
                integers += info.subtype not in _FLOATS
                facts = (
                    (info.rate, form.sample_rate, "Hz"),
                    (info.channels, form.channels, "channels"),
                    (info.expected_samples, form.samples, "samples"),
                )
                faults = [f"{has} {unit}, not {due}" for has, due, unit in facts if has != due]
            if faults:
                problems.append(f"{path.relative_to(folder)}: {'; '.join(faults)}")
    if problems:
        heading = (
            f"{len(problems):,} of the predictions in {folder} cannot be scored. Put them right, "
            "or choose fewer scenes with --split or --limit:"
        )
        raise AmbibenchError(listing(heading, problems, most=None) + _unused_files(folder, splits))
    if integers:
        note(
            f"Warning: {integers:,} files hold integers, which end at ±1, but the targets peak "
            "well beyond that. Write 32-bit float, or clipping or rescaling will cost you."
        )


def _unused_files(folder: Path, splits: Sequence[Scenes]) -> str:
    """If estimates are missing, lines that show what the folder holds under other names."""
    wanted = {_prediction(folder, s.record.split, name) for s in splits for name in s.ids()}
    if not (missing := sorted(path for path in wanted if not path.exists())):
        return ""
    unused = sorted(
        (path for path in folder.rglob("[!.]*") if path.is_file() and path not in wanted),
        # First come those that have the first missing scene in their name.
        key=lambda path: (missing[0].stem not in path.name, path),
    )
    heading = (
        "\nEach estimate must be named <split>/<scene>.wav, as in "
        f"{missing[0].relative_to(folder).as_posix()}. If these other files in the folder are the "
        "estimates, rename or convert them:"
    )
    names = [str(path.relative_to(folder)) for path in unused]
    return listing(heading, names, _UNUSED_FILES_NAMED) if names else ""


def predictions_digest(folder: Path) -> str:
    """A hash that changes when any WAV file in the folder does."""
    digest = hashlib.sha256()
    for path in sorted(folder.glob("*.[wW][aA][vV]")) + sorted(folder.glob("*/*.[wW][aA][vV]")):
        if path.is_file():
            status = path.stat()
            facts = path.relative_to(folder), status.st_size, status.st_mtime_ns, status.st_ctime_ns
            digest.update(repr(facts).encode())
    return digest.hexdigest()


def read_prediction(folder: Path, scene: Scene) -> FloatArray:
    """The estimate (channel, sample) of a scene, from a folder that `check_predictions` passed."""
    path = _prediction(folder, scene.manifest["split"], scene.id)
    samples = SoundReader(path).read()
    if not is_bounded(samples):
        raise AmbibenchError(f"{path}, for scene {scene.id}, holds NaN, infinite or huge samples.")
    return samples
