"""Head-related transfer functions (HRTFs): those of the KEMAR dummy head, or of a SOFA file.

The package holds the impulse responses of W. G. Gardner and K. D. Martin, "HRTF Measurements of a
KEMAR Dummy-Head Microphone", MIT Media Lab Perceptual Computing Technical Report 280, 1994. They
are free to use with a citation of the authors. To extract them again:

    python -m ambibench.hearing.ears MIT_KEMAR_normal_pinna.sofa kemar.npz
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np

from ambibench.acoustics.conventions import ComplexArray, FloatArray, unit_vectors
from ambibench.errors import AmbibenchError

KEMAR_FILE = Path(__file__).with_name("kemar.npz")
_KEMAR_RATE = 44_100
# A head's shadow shows in this band, in hertz, which side an ear is on.
_SHADOW_BAND = np.linspace(1000, 4000, 7)


@dataclass(frozen=True, eq=False)
class Ears:
    """The responses of two ears, less their common delay.

    Attributes:
        directions: unit vectors (direction, 3) towards the sources.
        responses: maps frequencies in hertz to (frequency, ear, direction), left ear first.
        top: the highest measured frequency, in hertz.
        notes: what the user should know about how the file was read.
    """

    directions: FloatArray
    responses: Callable[[FloatArray], ComplexArray]
    top: float
    notes: list[str] = field(default_factory=list)


@cache
def kemar() -> Ears:
    """The KEMAR head with its normal pinna. Its right ear is the mirror image of its left."""
    with np.load(KEMAR_FILE) as content:
        taps, directions = content["left"] / 2**15, unit_vectors(*np.radians(content["degrees"]))
    mirrored = (directions @ (directions * [1, -1, 1]).T).argmax(0)
    seconds = (np.arange(taps.shape[1]) - np.median(np.abs(taps).argmax(1))) / _KEMAR_RATE

    def responses(frequencies: FloatArray) -> ComplexArray:
        angles = -2 * np.pi * np.outer(frequencies, seconds)
        left = np.cos(angles) @ taps.T + 1j * (np.sin(angles) @ taps.T)
        return np.stack([left, left[:, mirrored]], axis=1)

    return Ears(directions, responses, _KEMAR_RATE / 2)


def load_ears(path: Path, repair: bool) -> Ears:
    """The ears in a SOFA file. ``repair`` allows the correction of mistakes in its coordinates."""
    from ambibench.arrays.sofa.fitting import coverage_note
    from ambibench.arrays.sofa.reader import read_sofa

    measurement = read_sofa(path, repair)
    if (count := len(measurement.positions)) != 2:
        raise AmbibenchError(f"{path} has {count} receivers, but HRTFs have two ears.")
    stored, directions = measurement.responses, measurement.directions
    notes = measurement.notes + coverage_note(directions, "The nearest measurement stands in.")
    # Many files give the ears' positions with the wrong sign, so the head's shadow decides.
    powers = np.square(np.abs(stored.at(_SHADOW_BAND, [0, 1]))).sum(0)
    if not powers.any(1).all():
        raise AmbibenchError(f"{path} has a silent ear. Give another file.")
    leftwardness = powers @ directions[:, 1] / powers.sum(1)
    ears = [1, 0] if leftwardness[1] > leftwardness[0] + 0.01 else [0, 1]
    if ears[0]:
        notes.append(f"The second receiver of {path} hears the left side, so it is the left ear.")
    return Ears(directions, lambda hertz: stored.at(hertz, ears), stored.band[1], notes)


def _extract(sofa_file: str, out: str) -> None:
    import h5py

    with h5py.File(sofa_file) as file:
        left = np.rint(file["Data.IR"][:, 0] * 2**15).astype(np.int16)
        np.savez_compressed(out, left=left, degrees=file["SourcePosition"][:, :2].T)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    _extract(*sys.argv[1:])
