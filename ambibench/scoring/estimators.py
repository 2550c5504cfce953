"""Where a scene's estimate comes from, and which splits an encoder can be asked for."""

from collections.abc import Callable, Sequence
from numbers import Integral

from ambibench.acoustics.conventions import FloatArray
from ambibench.acoustics.format import Format
from ambibench.console import note
from ambibench.encoders.protocol import Encoder, run_encoder, unsupported_reason
from ambibench.errors import AmbibenchError
from ambibench.scenes.scene import Scene
from ambibench.shards.reader import Scenes

Estimator = Callable[[Scene], FloatArray]
"""An encoder, a folder of predictions or the oracle: anything that gives a scene's estimate."""


def estimator_of(encoder: Encoder, name: str) -> Estimator:
    """The encoder as an estimator. It is handed the mixture and the array, and nothing else."""
    return lambda scene: run_encoder(
        encoder, scene.mixture, scene.array, f"Method {name!r}, on scene {scene.id},"
    )


def obstacle(encoder: object, form: Format) -> str | None:
    """Why the encoder cannot do scenes of this format, as the rest of a sentence about it."""
    if reason := unsupported_reason(encoder, form.order, form.sample_rate):
        return reason
    needed = getattr(encoder, "atf_directions", None)
    if isinstance(needed, Integral) and needed != form.directions:
        return f"needs ATFs of {needed} directions (its atf_directions), not {form.directions}"
    return None


def feasible_splits(
    encoder: object, name: str, splits: Sequence[Scenes], *, named: bool
) -> list[Scenes]:
    """The splits that the encoder can do. Any other gets a note, or an error if ``named``."""
    feasible = []
    for scenes in splits:
        if not (reason := obstacle(encoder, scenes.record.format)):
            feasible.append(scenes)
            continue
        problem = f"Method {name!r} cannot do the split {scenes.record.split!r}: it {reason}."
        if named:
            raise AmbibenchError(f"{problem} `ambibench methods` shows what each method can do.")
        note(f"{problem} That split is left out.")
    return feasible


def nothing_feasible() -> AmbibenchError:
    return AmbibenchError(
        "No split is left to score. `ambibench methods` shows what each method can do."
    )
