"""The columns of results: the metrics, the facts of a scene, and the order of methods."""

from typing import Any, NamedTuple


class Metric(NamedTuple):
    heading: str
    higher_is_better: bool
    decimals: int

    @property
    def label(self) -> str:
        return f"{self.heading} {'↑' if self.higher_is_better else '↓'}"


METRICS = {
    "si_sdr": Metric("SI-SDR", True, 2),
    "mse": Metric("MSE", False, 2),
    "coherence": Metric("Coh.", True, 3),
    "ild_error": Metric("ILD err.", False, 2),
    "ic_error": Metric("IC err.", False, 4),
    "si_sdr_joint": Metric("Joint SI-SDR", True, 2),
    "si_sdr_above_200": Metric("SI-SDR > 200 Hz", True, 2),
    "direction_error": Metric("Direction err.", False, 1),
    "magnitude_error": Metric("Magnitude err.", False, 2),
}
PAPER_METRICS = list(METRICS)[:5]
SCENE_COLUMNS = ["scene", "split", "mics", "sources", "baffle", "rt60"]
COLUMNS = [*SCENE_COLUMNS, *METRICS]
_BASELINES = ["ls", "ls-far", "ls-robust", "si", "sd", "parametric"]


def scene_facts(manifest: dict[str, Any]) -> dict[str, Any]:
    """The leading columns of scenes.csv, from a manifest row."""
    array = manifest["array"]
    return {
        "scene": manifest["id"],
        "split": manifest["split"],
        "mics": len(array["positions"]) - len(array["removed"]),
        "sources": len(manifest["sources"]),
        "baffle": array["baffle"],
        "rt60": manifest["room"]["rt60"],
    }


def method_order(name: str) -> tuple[bool, int, str]:
    """The baselines, other methods by name, and the oracle last."""
    place = _BASELINES.index(name) if name in _BASELINES else len(_BASELINES)
    return name == "oracle", place, name
