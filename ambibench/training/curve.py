"""The training curve, as a table and as a picture."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ambibench.files import write_whole

Point = dict[str, Any]
"""A row of curve.csv. Its ``val_scenes`` is 0 where the run was saved without a validation."""


def write_curve(folder: Path, points: Sequence[Point], *, draw: bool) -> None:
    """Write curve.csv, and with ``draw`` also curve.png."""
    table = pd.DataFrame(points)
    write_whole(folder / "curve.csv", table.to_csv(index=False, float_format="%.5g"))
    if draw:
        write_whole(folder / "curve.png", _picture(table))


def _picture(table: pd.DataFrame) -> bytes:
    """The training loss and the validation scores against the step, as PNG."""
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    training, validation = figure.subplots(1, 2, sharex=True)
    training.plot(table["step"], table["loss"], ".-", color="#555555")
    training.set(title="Training", xlabel="Step", ylabel="Mean loss since the last point")
    # A quick validation on fewer scenes cannot be compared with a whole one.
    scenes = int(table["val_scenes"].max())
    whole = table[table["val_scenes"] == scenes]
    validation.plot(whole["step"], whole["val_gain_db"], "o-", color="#0072b2", label="This model")
    linear = whole["val_linear_gain_db"].iloc[-1]
    validation.axhline(linear, color="#d55e00", linestyle="--", label="linear")
    validation.set(title=f"Validation on {scenes} scenes", xlabel="Step")
    validation.set(ylabel="Gain over Static LS (dB)")
    validation.legend()
    for axes in (training, validation):
        axes.grid(alpha=0.3)
        axes.set_xlim(left=0)
    figure.savefig(picture := io.BytesIO(), format="png", dpi=120)
    return picture.getvalue()
