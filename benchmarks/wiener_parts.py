"""What each part of wiener-net is worth, and how it does at other orders and rates.

    python benchmarks/wiener_parts.py [parts|formats|flaws] [CHECKPOINT]

All scenes are validation scenes. `parts` takes one part out at a time, with no training after that.
`formats` puts the arrays of `order-2` and `full-band` into the still scenes of `v2-val`.
`flaws` gives the microphones of `v2-val` errors that change with frequency, as no split does.
"""

import sys
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice

import common  # noqa: F401
import numpy as np
import pandas as pd
from ambibench.baselines.linear import Linear
from ambibench.baselines.ls import StaticLS
from ambibench.baselines.wiener_net import WienerNet
from ambibench.baselines.wiener_net.bands import CORRECTED_KINDS
from ambibench.baselines.wiener_net.calibration import RIDGES

from ambibench import Array, Encoder, Scene, load_encoder, metrics
from ambibench.corpora.finding import Corpora
from ambibench.scenes.inventory import locate_audio
from ambibench.scenes.manifest import read_manifest
from ambibench.scenes.mixing import render_scene
from ambibench.scenes.randomness import Rng
from ambibench.scenes.rows import FormatKeys, Placement, Row
from ambibench.scenes.sampling import Ranges, draw_positions
from ambibench.suites.catalogue import SPLITS, manifest_path
from ambibench.suites.v2 import V2
from ambibench.suites.v2_devices import draw_sphere

SCENES = {"val": 48, "v2-val": 48, "order-2": 18, "full-band": 3}
# Each output of a layer that is held at a value: the layer, the output and the value.
WITHOUT = {
    "the shares of the directions": [(f"stage{n}.controls", 1, 50) for n in (0, 1)],
    "the noise floor": [(f"stage{n}.controls", 0, -0.342) for n in (0, 1)],  # λ = 0.001
    "the calibration": [
        ("gains.trust", kind * (1 + len(RIDGES)), 50) for kind in range(CORRECTED_KINDS)
    ],
    "the restored level": [("output", 0, -50), ("output", 1, -50)],
}


class ShortWindow(StaticLS):
    """`linear` with the benchmark's 8 ms window."""

    def processor(self, array: Array):
        return Linear().processor(array.at_distance(np.inf))


class NoRangeCorrection(WienerNet):
    def stream(self, array: Array):
        return super().stream(replace(array, atf_distance=np.inf))


def held(checkpoint: str | None, outputs: list[tuple[str, int, float]]) -> WienerNet:
    encoder = WienerNet(checkpoint)
    for layer, output, value in outputs:
        encoder._weights[f"{layer}.weight"][output] = 0
        encoder._weights[f"{layer}.bias"][output] = value
    return encoder


def with_array_of(split: str, row: Row, number: int) -> Row:
    rng, form = Rng("wiener-parts", split, number), SPLITS[split].format
    mics = SPLITS[split].mics[number % len(SPLITS[split].mics)]
    array = draw_sphere(rng, mics)
    if split == "order-2":
        baffle = "rigid" if number % 2 else "free"
        array = Placement(baffle=baffle, positions=draw_positions(rng, mics, Ranges()))
    array = array.model_copy(update={"centre": row.array.centre, "plane_wave_atf": True})
    gains_db = [rng.pick(row.imperfections.gains_db) for _ in range(mics)]
    flaws = row.imperfections.model_copy(update={"gains_db": gains_db})
    faster = form.sample_rate // row.signal_format.sample_rate
    sources = [s.model_copy(update={"offset": s.offset * faster}) for s in row.sources]
    changes = {"array": array, "imperfections": flaws, "sources": sources}
    return row.model_copy(update=changes | {"format": FormatKeys.of(form)})


def scenes_of(split: str) -> Iterator[Scene]:
    source = "val" if split == "val" else "v2-val"
    manifests = read_manifest(manifest_path(source))
    paths, rows = (
        locate_audio(manifests, Corpora(None), {source: None})[source],
        manifests[0].rows(),
    )
    if split != source:
        still = (row for row in rows if not row.sources[0].path)
        rows = (with_array_of(split, row, number) for number, row in enumerate(still))
    return (render_scene(row, paths) for row in islice(rows, SCENES[split]))


def with_flaw(flaw: str, scene: Scene, seed: int) -> Scene:
    """Low cuts that spread by 4 Hz around 40 Hz, or a ripple of 0.3 dB from octave to octave."""
    rng, (mics, samples) = np.random.default_rng(seed), scene.mixture.shape
    hertz = np.fft.rfftfreq(samples, 1 / scene.array.sample_rate)
    if flaw == "low cuts":
        response = (1j * hertz + 40) / (1j * hertz + rng.normal(40, 4, (mics, 1)))
    else:
        octaves, knots = np.log2(hertz + 10), np.arange(3, 14)
        decibels = [np.interp(octaves, knots, rng.normal(0, 0.3, len(knots))) for _ in range(mics)]
        response = 10 ** (np.array(decibels) / 20)
    mixture = np.fft.irfft(np.fft.rfft(scene.mixture) * response, samples)
    return replace(scene, mixture=mixture.astype(np.float32))


def report(split: str, encoders: dict[str, Encoder], scenes: Iterable[Scene]) -> None:
    rows, parts = [], SPLITS[split].parts
    for number, scene in enumerate(scenes):
        for name, encoder in encoders.items():
            estimate, rate = encoder.encode(scene.mixture, scene.array), scene.array.sample_rate
            scores = metrics.evaluate(estimate, scene.target, sample_rate=rate)
            if parts:
                scores[parts[number % len(parts)]] = scores["si_sdr_joint"]
            rows.append(scores | {"method": name})
    columns = ["si_sdr", "si_sdr_joint", *V2.secondary_metrics, *parts]
    means = pd.DataFrame(rows).groupby("method", sort=False)[columns].mean()
    print(f"{split}, {SCENES[split]} scenes", means.round(3).to_string(), sep="\n", flush=True)


def main(what: str = "parts", checkpoint: str | None = None) -> None:
    encoders = {name: load_encoder(name) for name in ("ls", "linear", "parametric")}
    encoders["wiener-net"] = WienerNet(checkpoint)
    if what == "flaws":
        for flaw in ("low cuts", "ripple"):
            print(f"With {flaw}:")
            scenes = (with_flaw(flaw, scene, n) for n, scene in enumerate(scenes_of("v2-val")))
            report("v2-val", encoders, scenes)
        return
    if what == "parts":
        encoders["linear, 8 ms window"] = ShortWindow()
        encoders["without the range correction"] = NoRangeCorrection(checkpoint)
        encoders |= {f"without {part}": held(checkpoint, o) for part, o in WITHOUT.items()}
    for split in ("val", "v2-val") if what == "parts" else ("order-2", "full-band"):
        report(split, encoders, scenes_of(split))


if __name__ == "__main__":
    main(*sys.argv[1:])
