"""Running a correction that looks back a few frames on a stream of spectra."""

import numpy as np

from ..ls import Processor, fixed_matrices
from .scaling import Base

HISTORY = 6
"""Past frames that one output frame depends on."""


def corrected_ls(base: Base, correction: Processor, frames_at_once: int) -> Processor:
    """``correction`` gets `HISTORY` earlier frames in front of those that it gives output for."""
    static = fixed_matrices(base.least_squares)
    bins, mics, _ = base.atf.shape
    past = np.zeros((mics, bins, HISTORY), np.complex64)

    def process(spectra: np.ndarray) -> np.ndarray:
        """Encode the next frames, with the last `HISTORY` frames before them."""
        nonlocal past
        joined = np.concatenate([past, spectra], axis=-1, dtype=np.complex64)
        past = joined[..., -HISTORY:].copy()
        foa = static(spectra)
        for start in range(0, spectra.shape[-1], frames_at_once):
            stop = start + frames_at_once
            foa[..., start:stop] += correction(joined[..., start : stop + HISTORY])
        return foa

    return process
