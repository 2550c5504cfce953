"""Analogue frequency responses, which are the same at every sample rate. Arguments are in hertz."""

import numpy as np
from numpy.typing import ArrayLike

from ambibench.acoustics.conventions import ComplexArray, FloatArray


def antiresonance(frequencies: FloatArray, centre: ArrayLike, bandwidth: ArrayLike) -> ComplexArray:
    """1 - (f / F)² + j f B / F², as (..., bin). Dividing by it gives a resonance at F.

    The ``centre`` F and the ``bandwidth`` B are numbers, or arrays of one shape.
    """
    inverse_square = np.asarray(centre, np.float32)[..., None] ** -2
    damping = np.asarray(bandwidth, np.float32)[..., None] * inverse_square
    response = np.empty((*damping.shape[:-1], len(frequencies)), np.complex64)
    np.multiply(-(frequencies**2), inverse_square, out=response.real)
    np.multiply(frequencies, damping, out=response.imag)
    response += 1
    return response


def band_pass(frequencies: FloatArray, centre: ArrayLike, bandwidth: ArrayLike) -> ComplexArray:
    """A resonance (..., bin) with a gain of 1 at its centre, which falls by 6 dB per octave."""
    denominator = antiresonance(frequencies, centre, bandwidth)
    return 1j * denominator.imag / denominator


def hill(frequencies: FloatArray, centre: ArrayLike, octaves: float) -> FloatArray:
    """A real gain (..., bin) that is 1 at the ``centre``, and a half that many octaves away."""
    log_centre = np.log2(np.asarray(centre, np.float32))[..., None] / np.float32(octaves)
    distance = np.log2(frequencies + 1) / np.float32(octaves) - log_centre
    return 1 / (1 + distance * distance)


def roll_off(frequencies: FloatArray, corner: float) -> FloatArray:
    """A real gain (bin,) that is flat below the ``corner``, and falls 6 dB per octave above it."""
    return 1 / np.hypot(1, frequencies / np.float32(corner))
