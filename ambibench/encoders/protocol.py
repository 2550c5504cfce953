"""What an encoder is, and what it may declare about itself."""

from typing import Protocol, runtime_checkable

import numpy as np

from ambibench.acoustics.array import Array
from ambibench.acoustics.conventions import FloatArray
from ambibench.errors import AmbibenchError, describe_exception


@runtime_checkable
class Encoder(Protocol):
    """Anything with this one method.

    Optional attributes tell ambibench more: ``causal`` and ``uses_geometry`` (bool),
    ``parameters`` (int), ``training_data`` (str), ``any_rate`` (true if arrays may have any sample
    rate), ``ideal_atfs_only`` (true if it has never seen measured ones) and ``fingerprint`` (a
    string that changes with the weights). An encoder with a method ``to(device)`` can be scored
    with ``--device``.
    """

    def encode(self, mixture: FloatArray, array: Array) -> FloatArray:
        """Microphone signals (P, N) to ACN/SN3D FOA (4, N), with no delay."""
        ...


def is_bounded(samples: FloatArray) -> bool:
    """False for NaN, and for samples whose powers would overflow in the metrics."""
    return bool((np.abs(samples) < 1e15).all())


def checked_estimate(estimate: object, samples: int) -> FloatArray:
    """An encoder's result as an array. The error's text continues a sentence about the encoder."""
    if hasattr(estimate, "detach"):
        estimate = estimate.detach().cpu().numpy()
    try:
        foa = np.asarray(estimate)
    except ValueError:
        raise AmbibenchError("returned channels of different lengths.") from None
    if foa.dtype.kind not in "fiu":
        found = f"{foa.dtype} values" if foa.ndim else type(estimate).__name__
        raise AmbibenchError(f"returned {found}. Return real samples of shape (4, {samples}).")
    if foa.shape != (4, samples):
        hint = "Transpose it." if foa.shape == (samples, 4) else "Keep the mixture's length."
        raise AmbibenchError(f"returned shape {foa.shape}, not (4, {samples}). {hint}")
    if not is_bounded(foa):
        raise AmbibenchError("returned NaN, infinite or huge samples. Look for a division by zero.")
    return foa


def run_encoder(encoder: Encoder, mixture: FloatArray, array: Array, who: str) -> FloatArray:
    """Encode and check the result. ``who`` opens any error: "Method 'ls', on scene seen-0000,"."""
    try:
        estimate = encoder.encode(mixture, array)
    except AmbibenchError as error:
        raise AmbibenchError(f"{who} failed: {error}") from error
    except (Exception, SystemExit) as error:
        raise AmbibenchError(f"{who} raised {describe_exception(error)}") from error
    try:
        return checked_estimate(estimate, mixture.shape[1])
    except AmbibenchError as error:
        raise AmbibenchError(f"{who} {error}") from None
