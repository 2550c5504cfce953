"""How often `encode` names a faulty channel of a validation scene, and how often a sound one.

python benchmarks/channels.py
"""

from collections import Counter

import numpy as np

from ambibench import Array
from ambibench.acoustics.capsules import capsule_gains
from ambibench.acoustics.responses import array_response
from ambibench.arrays.health import CrossSpectra, find_faults
from ambibench.arrays.reading import Device
from ambibench.training import ValidationDataset

FAULTS = {
    "dead": lambda channel: 0 * channel,
    "20 dB weak": lambda channel: channel / 10,
    "inverted": lambda channel: -channel,
    "noise": lambda channel: channel.std() * np.random.default_rng(0).normal(size=len(channel)),
}


def named(mixture: np.ndarray, array: Array) -> list[int]:
    def responses(frequencies: np.ndarray, directions: np.ndarray) -> np.ndarray:
        atf = array_response(
            array.positions, array.baffle, frequencies, directions, array.atf_distance
        )
        if array.omni is None:
            return atf
        return atf * capsule_gains(array.aims, array.omni, directions)

    spectra = CrossSpectra(array.mics, array.sample_rate)
    spectra.add(mixture)
    device = Device(
        array.positions, array.baffle, array.atf_distance, responses, [], array.aims, array.omni
    )
    return [fault.mic for fault in find_faults(spectra, device)]


if __name__ == "__main__":
    counts = {"omnis": Counter(), "directional": Counter()}
    # Of v2-val, all but the scenes with moving sources, which take long to render.
    chosen = {"v1": range(0, 504, 11), "v2": [index for index in range(192) if index % 4 != 3]}
    for benchmark, indices in chosen.items():
        scenes = ValidationDataset(benchmark=benchmark)
        for index in indices:
            scene = scenes[index]
            count = counts["omnis" if scene.array.omni is None else "directional"]
            count["scenes"] += 1
            count["false alarms"] += bool(named(scene.mixture, scene.array))
            mic = index // 4 % scene.array.mics
            for name, spoil in FAULTS.items():
                mixture = scene.mixture.copy()
                mixture[mic] = spoil(mixture[mic])
                count[name] += named(mixture, scene.array) == [mic]
    for kind, count in counts.items():
        print(f"{kind}: " + ", ".join(f"{name} {number}" for name, number in count.items()))
