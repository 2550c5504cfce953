"""Telling whether a method is still the one that earlier scores came from."""

import numpy as np

from ambibench.acoustics.array import Array
from ambibench.acoustics.conventions import SCENE_SAMPLES, fibonacci_directions
from ambibench.encoders.protocol import Encoder, run_encoder
from ambibench.encoders.registry import Method
from ambibench.errors import AmbibenchError
from ambibench.records import Record

_TOLERANCE = 1e-4


class Traits(Record):
    """What an encoder declares about itself; None where it does not say."""

    causal: bool | None = None
    uses_geometry: bool | None = None
    parameters: int | None = None
    training_data: str | None = None

    @classmethod
    def of(cls, encoder: object) -> "Traits":
        kinds = {"causal": bool, "uses_geometry": bool, "parameters": int, "training_data": str}
        declared = {key: getattr(encoder, key, None) for key in kinds}
        return cls.model_validate(
            {key: v for key, v in declared.items() if isinstance(v, kinds[key])}
        )


class Identity(Record):
    """``probe`` sums up the output for a fixed input, and so notices weights in other files."""

    code: str | None = None
    fingerprint: str | None = None
    probe: list[float] | None = None

    def matches(self, other: "Identity") -> bool:
        if (self.code, self.fingerprint) != (other.code, other.fingerprint):
            return False
        if self.probe is None or other.probe is None:
            return self.probe is other.probe
        return _are_close(self.probe, other.probe)


def declared_identity(method: Method, encoder: Encoder) -> Identity:
    fingerprint = getattr(encoder, "fingerprint", None)
    return Identity(
        code=method.code_sha256(), fingerprint=None if fingerprint is None else str(fingerprint)
    )


def probe(encoder: Encoder) -> list[float] | None:
    """None for an encoder that is random, or that fails: its error should name a real scene."""
    array = Array.from_geometry(0.05 * fibonacci_directions(6), "rigid")
    noise = np.random.RandomState(0).standard_normal((7, SCENE_SAMPLES))
    mixture = (0.3 * noise[:6] + noise[6]).astype(np.float32)
    try:
        runs = [run_encoder(encoder, mixture.copy(), array, "") for _ in range(2)]
    except AmbibenchError:
        return None
    first, second = ((foa @ noise[:2].T / SCENE_SAMPLES).ravel().tolist() for foa in runs)
    return first if _are_close(first, second) else None


def _are_close(first: list[float], second: list[float]) -> bool:
    return bool(np.linalg.norm(np.subtract(first, second)) <= _TOLERANCE * np.linalg.norm(first))
