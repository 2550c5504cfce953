"""Looking for a delay or another convention in files of estimates, on a sample of the scenes."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ambibench.acoustics.clipping import CLIPPED_SHARE, at_full_scale
from ambibench.acoustics.format import Format
from ambibench.console import note
from ambibench.encoders.diagnosis import Evidence, diagnose
from ambibench.encoders.findings import Finding
from ambibench.encoders.registry import load_encoder
from ambibench.scoring.exchange import read_prediction
from ambibench.shards.reader import Scenes

_SCENES_PER_FORMAT = 16
_SAMPLES_PER_FORMAT = 8_000_000
"""Of all channels together. It keeps the check to seconds at high orders and rates."""


def check_files(folder: Path, splits: Sequence[Scenes]) -> Iterator[tuple[str, list[Finding]]]:
    """The findings for each group of splits that share a format, beside those splits' names."""
    groups: dict[Format, list[Scenes]] = {}
    for scenes in splits:
        groups.setdefault(scenes.record.format, []).append(scenes)
    reference = load_encoder("ls")
    for form, group in groups.items():
        rows = [(scenes, index) for scenes in group for index in scenes.indices]
        affordable = max(1, _SAMPLES_PER_FORMAT // (form.channels * form.samples))
        count = min(len(rows), _SCENES_PER_FORMAT, affordable)
        evidence, clipped = [], 0.0
        # Drawn, since an even step could meet only one of the kinds of scene that take turns.
        for row in sorted(np.random.RandomState(0).permutation(len(rows))[:count]):
            scene = rows[row][0].published(rows[row][1])
            signals = scene.target, reference.encode(scene.mixture, scene.array)
            estimate = read_prediction(folder, scene)
            evidence.append(Evidence.of(estimate, *signals, form))
            clipped += at_full_scale(estimate).mean() / count
        # Clipping weakens the strongest channel most, which would pass for another scale.
        findings = [_clipping(clipped)] if clipped > CLIPPED_SHARE else diagnose(evidence, form)
        yield ", ".join(scenes.record.split for scenes in group), findings


def _clipping(share: float) -> Finding:
    text = (
        f"{share:.1%} of the samples are clipped at ±1. Write the estimates again as 32-bit "
        "float, with no limiter. The delay and the conventions can be judged only then."
    )
    return Finding("clipping", "FAIL", text)


def warn_of_faults(folder: Path, splits: Sequence[Scenes]) -> None:
    """Say what `check_files` finds wrong. The files are scored as they are all the same."""
    for names, findings in check_files(folder, splits):
        if faults := [finding.text for finding in findings if finding.verdict == "FAIL"]:
            lines = "".join(f"\n  {line}" for text in faults for line in text.splitlines())
            note(f"Warning: the estimates for {names} will score badly as they are.{lines}")
