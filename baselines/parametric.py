"""A sparse Bayesian, Wiener-type encoder that needs no training.

Each bin keeps a running covariance C of the microphones and a share p of the power for each grid
direction. The model covariance is R = H diag(p) Hᴴ + (λ/D) I. A fixed-point step moves p towards
what explains C, and the encoding matrix is Y diag(p) Hᴴ R⁻¹. With a uniform p that is `ls-far`.
"""

from typing import NamedTuple

import numba
import numpy as np

from ambibench import Array, SpectralEncoder, dsp

from .ls import Processor

_compiled = numba.njit(cache=True, fastmath=True, error_model="numpy", nogil=True)
_SHARED_BAND_HZ = (250, 3700)


class Settings(NamedTuple):
    """``benchmarks/tune.py`` chooses these on ``val``.

    Attributes:
        memory: what is left of C after a frame.
        prior: the share of p that each step replaces by the prior.
        shared: the share of the prior that is the mean p of the speech band; the rest is uniform.
        regularization: λ.
    """

    memory: float = 0.85
    prior: float = 0.5
    shared: float = 0.97
    regularization: float = 1e-3


@_compiled
def _multiply(matrix: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
    """``out = matrix @ vectors``, where those two are (real or imaginary, row, direction)."""
    for i in range(len(matrix)):
        real, imag = out[0, i], out[1, i]
        real[:] = 0
        imag[:] = 0
        for j in range(len(matrix)):
            a, b, x, y = matrix[i, j].real, matrix[i, j].imag, vectors[0, j], vectors[1, j]
            for d in range(len(real)):
                real[d] += a * x[d] - b * y[d]
                imag[d] += a * y[d] + b * x[d]


@_compiled
def _invert(matrix: np.ndarray) -> None:
    """Gauss-Jordan in place; a positive definite matrix needs no pivoting."""
    size = len(matrix)
    for k in range(size):
        scale = 1 / matrix[k, k].real
        matrix[k, k] = 1
        for j in range(size):
            matrix[k, j] *= scale
        for i in range(size):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[k, j]


@_compiled
def _fit(
    atf: np.ndarray,
    power: np.ndarray,
    steering: np.ndarray,
    floor: float,
    whitened: np.ndarray,
    matrix: np.ndarray,
) -> None:
    """From one bin's p, set ``whitened`` to R⁻¹ H and ``matrix`` to the encoding matrix."""
    mics = atf.shape[1]
    model = np.empty((mics, mics), np.complex128)
    for i in range(mics):
        for j in range(i + 1):
            real = imag = 0.0
            for d in range(len(power)):
                real += power[d] * (atf[0, i, d] * atf[0, j, d] + atf[1, i, d] * atf[1, j, d])
                imag += power[d] * (atf[1, i, d] * atf[0, j, d] - atf[0, i, d] * atf[1, j, d])
            model[i, j], model[j, i] = complex(real, imag), complex(real, -imag)
        model[i, i] += floor
    _invert(model)
    _multiply(model, atf, whitened)
    for channel in range(4):
        for i in range(mics):
            real = imag = 0.0
            for d in range(len(power)):
                real += steering[channel, d] * power[d] * whitened[0, i, d]
                imag -= steering[channel, d] * power[d] * whitened[1, i, d]
            matrix[channel, i] = complex(real, imag)


@_compiled
def _reweigh(
    atf: np.ndarray,
    whitened: np.ndarray,
    covariance: np.ndarray,
    power: np.ndarray,
    work: np.ndarray,
) -> None:
    """The fixed-point step on one bin's p. Silence leaves it as it is."""
    _multiply(covariance, whitened, work)
    seen, expected = np.zeros(len(power)), np.zeros(len(power))
    for part in range(2):
        for i in range(atf.shape[1]):
            for d in range(len(power)):
                seen[d] += whitened[part, i, d] * work[part, i, d]
                expected[d] += whitened[part, i, d] * atf[part, i, d]
    total = 0.0
    for d in range(len(power)):
        seen[d] = power[d] * max(seen[d], 0.0) / max(expected[d], 1e-100)
        total += seen[d]
    if total > 1e-100:
        for d in range(len(power)):
            power[d] = seen[d] / total


class _State(NamedTuple):
    atf: np.ndarray
    steering: np.ndarray
    band: np.ndarray
    covariance: np.ndarray
    power: np.ndarray
    whitened: np.ndarray
    matrices: np.ndarray


@_compiled
def _track(spectra: np.ndarray, first: int, state: _State, settings: Settings) -> np.ndarray:
    """Encode spectra (frame, bin, microphone), of which the first is frame number ``first``."""
    atf, steering, band, covariance, power, whitened, matrices = state
    frames, bins, mics = spectra.shape
    directions = power.shape[1]
    floor = settings.regularization / directions
    foa = np.zeros((frames, bins, 4), np.complex64)
    work = np.empty_like(atf[0])
    for t in range(frames):
        prior = (1 - settings.shared) / directions + settings.shared * (band @ power)
        for f in range(bins):
            x = spectra[t, f]
            for i in range(mics):
                for j in range(mics):
                    product = x[i] * x[j].conjugate()
                    covariance[f, i, j] = settings.memory * covariance[f, i, j] + product
            if first + t == 0:
                _fit(atf[f], power[f], steering, floor, whitened[f], matrices[f])
            if (first + t) % 2 == 0:
                _reweigh(atf[f], whitened[f], covariance[f], power[f], work)
                for d in range(directions):
                    power[f, d] += settings.prior * (prior[d] - power[f, d])
                _fit(atf[f], power[f], steering, floor, whitened[f], matrices[f])
            for channel in range(4):
                total = 0j
                for i in range(mics):
                    total += matrices[f, channel, i] * x[i]
                foa[t, f, channel] = total
    return foa


class Parametric(SpectralEncoder):
    """A Wiener filter on a running estimate of each direction's power. Untrained."""

    uses_geometry = True
    any_rate = True
    parameters = 0
    training_data = "none; its four settings were chosen on val"
    _settings = Settings()

    def processor(self, array: Array) -> Processor:
        atf = array.far_field().atf
        bins, mics, directions = atf.shape
        band = (array.frequencies >= _SHARED_BAND_HZ[0]) & (array.frequencies <= _SHARED_BAND_HZ[1])
        state = _State(
            atf=np.stack([atf.real, atf.imag], axis=1, dtype=np.float64),
            steering=dsp.foa_steering(array.directions),
            band=band / band.sum(),
            covariance=np.zeros((bins, mics, mics), np.complex128),
            power=np.full((bins, directions), 1 / directions),
            whitened=np.empty((bins, 2, mics, directions)),
            matrices=np.empty((bins, 4, mics), np.complex128),
        )
        done = 0

        def process(spectra: np.ndarray) -> np.ndarray:
            nonlocal done
            foa = _track(
                np.ascontiguousarray(spectra.T, np.complex128), done, state, self._settings
            )
            done += len(foa)
            return foa.T

        return process
