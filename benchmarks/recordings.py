"""Where each baseline places the talker of four-channel recordings from the 45.7 mm square array.

    python benchmarks/recordings.py az180-50cm.wav az180-150cm.wav

The azimuth is that of the intensity vector, summed over the recording and over 500–2,500 Hz.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import common
import numpy as np
import scipy.signal
import soundfile
import soxr

METHODS = ("ls", "ls-far", "ls-robust", "linear", "si", "sd", "parametric", *common.WIENER_NETS)
SQUARE = 0.02285 * np.array([[1, 1, 0], [-1, 1, 0], [-1, -1, 0], [1, -1, 0]])


def azimuth(recording: str, method: str, rate: int) -> float:
    with tempfile.TemporaryDirectory() as name:
        source, array, out = (Path(name) / file for file in ("in.wav", "square.txt", "out.wav"))
        soundfile.write(source, soxr.resample(*soundfile.read(recording), rate), rate, "PCM_24")
        np.savetxt(array, SQUARE)
        command = ["encode", source, "--array", array, "--method", method, "--out", out]
        subprocess.run(
            [sys.executable, "-m", "ambibench", *command], check=True, capture_output=True
        )
        frequencies, _, spectra = scipy.signal.stft(soundfile.read(out)[0].T, rate, nperseg=1024)
    w, y, _, x = spectra[:, (frequencies >= 500) & (frequencies <= 2500)]
    return float(np.degrees(np.arctan2(np.vdot(w, y).real, np.vdot(w, x).real)) % 360)


if __name__ == "__main__":
    for method in METHODS:
        for rate in (16_000, 44_100, 48_000) if method == "ls" else (16_000, 48_000):
            angles = ", ".join(f"{azimuth(path, method, rate):.1f}°" for path in sys.argv[1:])
            print(f"{method} at {rate} Hz: {angles}", flush=True)
