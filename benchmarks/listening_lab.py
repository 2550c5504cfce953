"""The encoders' ranking in a measured room that is given in Ambisonics.

    python benchmarks/listening_lab.py sdm_listening_lab.mat FOLDER

The file is from github.com/AppliedAcousticsChalmers/acoustic-room-responses (MIT licence). It has
one pressure response, and a direction for each of its samples. Twelve copies of that sound field
at seventh order, each turned by another 30°, serve as the source positions.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
import scipy.io
import soundfile

from ambibench import dsp
from ambibench.acoustics.conventions import unit_vectors

METHODS = (
    "ls",
    "ls-robust",
    "diffuse-eq",
    "linear",
    "parametric",
    "wiener-net",
    "wiener-net-2",
    "wiener-net-live",
)
PLAN = """
split = "lab"
scenes = 48
room.ambisonic = "room"
sweep.key = "base"
sweep.values = ["glasses", "flat"]
"""


def ambibench(*arguments: str | Path) -> None:
    print("This script now runs: ambibench", *arguments, file=sys.stderr)
    subprocess.run([sys.executable, "-m", "ambibench", *arguments], check=True)


def main(measurement: Path, folder: Path) -> None:
    room = scipy.io.loadmat(measurement, squeeze_me=True)
    (folder / "room").mkdir(parents=True, exist_ok=True)
    for degrees in range(0, 360, 30):
        directions = unit_vectors(room["azi_rad"] + np.radians(degrees), room["ele_rad"])
        response = room["p"] * dsp.steering(directions, 7)
        soundfile.write(folder / f"room/{degrees:03}.wav", response.T, int(room["fs"]), "FLOAT")
    (folder / "lab.toml").write_text(PLAN)
    ambibench("plan", folder / "lab.toml", "--out", folder / "lab.jsonl")
    ambibench("generate", "--manifest", folder / "lab.jsonl", "--out", folder / "data")
    methods = (f"--method={name}" for name in METHODS)
    ambibench("score", *methods, "--data", folder / "data", "--out", folder / "results")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), Path(sys.argv[2]))
