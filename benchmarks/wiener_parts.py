"""How the wiener-net family does on its validation scenes, and what each of its parts is worth.

    python benchmarks/wiener_parts.py conditions [METHOD ...]
    python benchmarks/wiener_parts.py parts [CHECKPOINT]

`conditions` scores `linear` and the family, or the given methods, in each condition of
`wiener_scenes`. `parts` takes one part at a time out of `wiener-net-2`, and does not train again.
"""

import sys
from dataclasses import replace
from itertools import islice

import common  # noqa: F401
import numpy as np
import pandas as pd
from ambibench.baselines.wiener_net import WienerNet2
from ambibench.baselines.wiener_net.bands import CORRECTED_KINDS
from ambibench.baselines.wiener_net.calibration import RIDGES
from scipy.signal import butter, sosfiltfilt
from wiener_scenes import CONDITIONS, scenes_of

from ambibench import Array, Encoder, Scene, load_encoder, metrics

METHODS = ("linear", "wiener-net", "wiener-net-2", "wiener-net-live")
OCTAVES_HZ = (125, 250, 500, 1000, 2000, 4000, 8000)
# The parts are tried on this many scenes of each of these conditions.
PART_SCENES = {"v2-val": 48, "val": 24, "wind": 12, "responses": 12}
STAGES = [f"stage{number}" for number in range(WienerNet2.design.stages)]
# Each output of a layer that is held at a value: the layer, the output and the value.
WITHOUT = {
    "the shares of the directions": [(f"{stage}.controls", 1, 50) for stage in STAGES],
    "the calibration": [
        ("gains.trust", kind * (1 + len(RIDGES)), 50) for kind in range(CORRECTED_KINDS)
    ],
    "each microphone's noise": [(f"{stage}.noise", 0, -1000) for stage in STAGES],
    "the measured level": [
        ("level", output, value) for output, value in enumerate([-50, -50, 0, 0, -50])
    ],
}


class NoRangeCorrection(WienerNet2):
    def stream(self, array: Array):
        return super().stream(replace(array, atf_distance=np.inf))


def held(checkpoint: str | None, outputs: list[tuple[str, int, float]]) -> Encoder:
    encoder = WienerNet2(checkpoint)
    for layer, output, value in outputs:
        encoder._weights[f"{layer}.weight"][output] = 0
        encoder._weights[f"{layer}.bias"][output] = value
    return encoder


def clarity_errors(estimate: np.ndarray, target: np.ndarray, rate: int) -> np.ndarray:
    """The error of the W channel's C50 in each octave, in dB.

    C50 is the energy up to 50 ms after the direct sound over the energy after that (ISO 3382-1).
    """
    onset = np.flatnonzero(np.abs(target[0]) > 0.1 * np.abs(target[0]).max())[0]
    late, errors = onset + rate // 20, []
    for centre in OCTAVES_HZ:
        octave = butter(3, centre * np.sqrt([0.5, 2]), "bandpass", fs=rate, output="sos")
        powers = sosfiltfilt(octave, [estimate[0], target[0]]) ** 2
        given, wanted = 10 * np.log10(powers[:, :late].sum(1) / powers[:, late:].sum(1))
        errors.append(given - wanted)
    return np.array(errors)


def scores_of(encoder: Encoder, scene: Scene, condition: str) -> dict[str, float]:
    estimate, rate = encoder.encode(scene.mixture, scene.array), scene.array.sample_rate
    band = CONDITIONS[condition][2]
    scores = metrics.evaluate(estimate, scene.target, sample_rate=rate, band=band)
    found = {
        "SI-SDR": scores["si_sdr" if condition == "val" else "si_sdr_joint"],
        "magnitude error": scores["magnitude_error"],
    }
    if condition == "wind":
        found["SDR"] = sdr_above(band[0], estimate, scene.target, rate)
    if condition == "responses":
        errors = clarity_errors(estimate, scene.target, rate)
        found |= {f"C50 at {hertz}": error for hertz, error in zip(OCTAVES_HZ, errors, strict=True)}
        found["worst octave"] = np.abs(errors).max()
        found["share within 3 dB"] = float(found["worst octave"] <= 3)
    return found


def sdr_above(hertz: float, estimate: np.ndarray, target: np.ndarray, rate: int) -> float:
    high_pass = butter(8, hertz, "highpass", fs=rate, output="sos")
    error, wanted = (sosfiltfilt(high_pass, part) for part in (estimate - target, target))
    return 10 * np.log10((wanted**2).sum() / (error**2).sum())


def report(encoders: dict[str, Encoder], condition: str, scenes: int | None = None) -> None:
    rows = [
        {"method": name, **scores_of(encoder, scene, condition)}
        for scene in islice(scenes_of(condition), scenes)
        for name, encoder in encoders.items()
    ]
    means = pd.DataFrame(rows).groupby("method", sort=False).mean()
    print(f"\n{condition}, {len(rows) // len(encoders)} scenes")
    print(means.round(2).to_string(), flush=True)


def conditions(*methods: str) -> None:
    encoders = {name: load_encoder(name) for name in methods or METHODS}
    for condition in CONDITIONS:
        report(encoders, condition)


def parts(checkpoint: str | None = None) -> None:
    encoders = {
        "wiener-net-2": WienerNet2(checkpoint),
        "without the range correction": NoRangeCorrection(checkpoint),
        **{f"without {part}": held(checkpoint, outputs) for part, outputs in WITHOUT.items()},
    }
    for condition, scenes in PART_SCENES.items():
        report(encoders, condition, scenes)


if __name__ == "__main__":
    what, *arguments = sys.argv[1:] or ["conditions"]
    {"conditions": conditions, "parts": parts}[what](*arguments)
