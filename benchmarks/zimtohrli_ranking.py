"""Does the ear error rank encoders as an outside model of hearing does?

    pip install zimtohrli
    ambibench generate --split v3-val
    python benchmarks/zimtohrli_ranking.py ambibench-data 16

It takes that many scenes of v3-val, and then any methods in place of `METHODS`. Zimtohrli
(Apache 2.0) compares one channel at a time. So its opinion score is averaged over the two ears, and
it does not hear how they differ in time or in coherence.
"""

import sys

import common  # noqa: F401
import numpy as np
import pandas as pd
import soxr
import zimtohrli

from ambibench import Scene, metrics, open_split
from ambibench.hearing.ears import kemar
from ambibench.hearing.magls import magls_filters
from ambibench.rendering.convolution import filtered
from ambibench.scoring.contestants import method_contestant
from ambibench.versions.catalogue import SPLITS

# Zimtohrli takes samples within ±1 at this rate. The target is played at this RMS.
RATE, LEVEL = 48_000, 0.05
METHODS = (
    *("ls", "ls-robust", "linear", "diffuse-eq", "parametric", "mccormack"),
    *("wiener-net", "wiener-net-2", "wiener-net-live", "wiener-net-ears"),
)


def at_the_ears(signal: np.ndarray, sample_rate: int) -> np.ndarray:
    """(ear, sample) at Zimtohrli's rate, for a listener who faces the front."""
    filters = magls_filters(kemar(), round(len(signal) ** 0.5) - 1, sample_rate)
    return soxr.resample(filtered(filters, signal).T, sample_rate, RATE).T


def opinion_score(estimate: np.ndarray, scene: Scene) -> float:
    """Zimtohrli's score from 1 to 5, as the mean of both ears. The estimate may have any order."""
    heard, true = (at_the_ears(each, scene.array.sample_rate) for each in (estimate, scene.target))
    gain = LEVEL / true.std()
    return float(np.mean(list(map(zimtohrli.mos_from_signals, gain * true, gain * heard))))


def main(data: str, count: str, *methods: str) -> None:
    scenes, kinds, rows = open_split(data, "v3-val")[: int(count)], SPLITS["v3-val"].parts, []
    for method in methods or METHODS:
        estimator = method_contestant(method).loaded().estimator
        for index, scene in enumerate(scenes):
            estimate = estimator(scene)
            scores = metrics.ear_error(estimate, scene), opinion_score(estimate, scene)
            rows.append((kinds[index % len(kinds)], method, *scores))
    table = pd.DataFrame(rows, columns=["device", "method", "ear_error", "zimtohrli"])
    for device, part in [*table.groupby("device", sort=False), ("All devices", table)]:
        means = part.groupby("method")[["ear_error", "zimtohrli"]].mean().sort_values("ear_error")
        agreement = means["zimtohrli"].corr(-means["ear_error"], method="spearman")
        print(f"\n{device}: Spearman's correlation of the two rankings is {agreement:.2f}")
        print(means.round(2).to_string(index_names=False))


if __name__ == "__main__":
    main(*sys.argv[1:])
