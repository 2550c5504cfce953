"""Whether a saved run may go on, and with which stages."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ambibench.console import note
from ambibench.errors import AmbibenchError
from ambibench.records import validated
from ambibench.training.recipe import Recipe

_IDENTITY = {
    "model": "of another model",
    "settings": "with other settings",
    "pool": "on other data",
}


def identity_mismatch(saved: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    """How the run of one checkpoint record differs from that of another, if it does."""
    differing = (key for key in _IDENTITY if saved.get(key, "") != now.get(key, ""))
    return _IDENTITY.get(next(differing, ""))


def recipe_of(record: Mapping[str, Any], kind: type[Recipe], path: Path) -> Recipe:
    """The recipe that a checkpoint's run followed."""
    return validated(record.get("recipe"), kind, f"The recipe in {path}")


def recipe_to_resume(requested: Recipe, saved: Mapping[str, Any], path: Path) -> Recipe:
    """The recipe that takes the run in the state file ``path`` to its end.

    The steps that the run has taken stay as they were. If only the requested length has changed,
    the remaining steps make a new cycle of the learning rate.
    """
    earlier, taken = recipe_of(saved, type(requested), path), saved["step"]
    if changed := requested.changed_settings(earlier):
        raise AmbibenchError(
            f"{path.parent} holds a run of another recipe, whose {changed[0]} is "
            f"{getattr(earlier, changed[0])}. Give that to resume it, or choose another --out."
        )
    scaled = requested.scaled_to(requested.steps)
    stages = saved.get("unscaled_stages", saved["recipe"]["stages"])
    unscaled = recipe_of({"recipe": saved["recipe"] | {"stages": stages}}, type(requested), path)
    if requested.stages != unscaled.stages:
        if scaled.continues(earlier, taken):
            return scaled
        raise AmbibenchError(
            f"{path.parent} holds a run whose first {taken:,} steps followed another recipe. "
            "Give that recipe to resume it, or choose another --out."
        )
    if requested.steps in (None, earlier.length):
        return scaled.model_copy(update={"stages": earlier.stages})
    if scaled.length <= taken:
        raise AmbibenchError(
            f"{path.parent} holds a run that has taken {taken:,} steps already. --steps is the "
            "length of the whole run: give more, or choose another --out."
        )
    note(
        f"The run was planned for {earlier.length:,} steps, and now for {scaled.length:,}. The "
        "learning rate goes through its schedule again in the steps that are left."
    )
    return requested.scaled_to(scaled.length - taken).after(earlier, taken)
