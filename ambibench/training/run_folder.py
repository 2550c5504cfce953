"""A run's folder: the state to resume from, the best checkpoint, and the curve."""

from pathlib import Path
from typing import Any

from ambibench.encoders.checkpoints import Weights, read_checkpoint, write_checkpoint
from ambibench.overwriting import refuse_foreign
from ambibench.training.curve import Point, write_curve
from ambibench.training.resuming import identity_mismatch


class RunFolder:
    """The files of one run. Each is replaced whole, so a killed run leaves the last good ones.

    Attributes:
        best: the record of this run's best checkpoint; None until there is one.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.state_path, self.best_path = path / "state.safetensors", path / "best.safetensors"
        self.best: dict[str, Any] | None = None

    def require_free(self) -> None:
        """Before a new run: refuse to replace any file that is there."""
        refuse_foreign([self.best_path, self.path / "curve.csv", self.path / "curve.png"], "train")

    def find_best(self, saved: dict[str, Any]) -> None:
        """Adopt the best checkpoint that is there, if the run whose state is ``saved`` wrote it."""
        if not self.best_path.exists():
            return
        best = read_checkpoint(self.best_path)[1]
        is_alike = not identity_mismatch(best, saved) and best.get("val_scenes")
        if is_alike and best["recipe"]["seed"] == saved["recipe"]["seed"]:
            self.best = best

    def offer_best(self, weights: Weights, record: dict[str, Any]) -> None:
        """Keep these weights if they validate best. Fewer scenes never displace more."""
        if self.best is None or _merit(record) > _merit(self.best):
            write_checkpoint(self.best_path, weights, record)
            self.best = record

    def save_state(self, arrays: Weights, record: dict[str, Any], curve: list[Point]) -> None:
        """Write all that resuming needs, and the curve. A new validation is drawn too."""
        write_checkpoint(self.state_path, arrays, record | {"curve": curve})
        write_curve(self.path, curve, draw=bool(curve[-1]["val_scenes"]))


def _merit(record: dict[str, Any]) -> tuple[int, float]:
    return record["val_scenes"], record["val_gain_db"]
