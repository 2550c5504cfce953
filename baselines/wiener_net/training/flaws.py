"""What makes a real array differ from its description: uneven capsules, noise, wind and wrong ATFs.

Each function takes a mixture (microphone, sample) of about unit power, or an array, and returns a
flawed copy.
"""

from dataclasses import replace

import numpy as np
import scipy.fft

from ambibench import Array, dsp
from ambibench.acoustics.conventions import SPEED_OF_SOUND, FloatArray

from .colouring import Generator, filtered, log_uniform, ripple

_NEPERS_PER_DECIBEL = np.log(10) / 20


def with_gain_errors(mixture: FloatArray, rng: Generator) -> FloatArray:
    """Give each microphone an error of gain, which is mostly within ±1 dB."""
    largest = rng.choice([0, 0.3, 0.5, 0.5, 0.5, 0.5, 1, 1, 1, 2.5])
    decibels = largest * rng.uniform(-1, 1, (len(mixture), 1))
    return mixture * (10 ** (decibels / 20)).astype(np.float32)


def with_uneven_capsules(mixture: FloatArray, sample_rate: int, rng: Generator) -> FloatArray:
    """Let the microphones differ in their low cut, and drift apart towards high frequencies."""
    hertz, mics = _frequencies(mixture, sample_rate), len(mixture)
    corners = rng.uniform(0, 6) * rng.standard_normal((mics, 1))
    drift = rng.uniform(0, 0.15) * (rng.standard_normal((mics, 2)) @ [[1], [1j]])
    low_cut = log_uniform(20, 100, rng)
    return filtered(mixture, np.exp(corners / (1j * hertz + low_cut) + drift * hertz / hertz[-1]))


def with_ripple(
    mixture: FloatArray, sample_rate: int, decibels: float, rng: Generator
) -> FloatArray:
    """Let each microphone's gain and phase wander from octave to octave.

    ``decibels`` is the gain's standard deviation. The phase errs as much: 2° for 0.3 dB.
    """
    hertz, spread = _frequencies(mixture, sample_rate), decibels * _NEPERS_PER_DECIBEL
    logs = [ripple(hertz, spread, rng) + 1j * ripple(hertz, spread, rng) for _ in mixture]
    return filtered(mixture, np.exp(np.array(logs, np.complex64)))


def with_sensor_noise(mixture: FloatArray, sample_rate: int, rng: Generator) -> FloatArray:
    """Add noise 20 to 55 dB down. It is mostly white, and otherwise rises towards the bass."""
    noise = rng.standard_normal(mixture.shape, np.float32)
    if rng.random() < 0.2:
        hertz = _frequencies(mixture, sample_rate)
        noise = filtered(noise, (1 + 300 / (hertz + 20)) ** rng.uniform(0.3, 1))
    return mixture + 10 ** (-rng.uniform(20, 55) / 20) * noise


def wind(samples: int, sample_rate: int, rng: Generator) -> FloatArray:
    """Rumble (sample,) of unit power, which is steady, gusty or in short bursts as from handling.

    Its spectrum is flat up to a corner of 30 to 250 Hz, and then falls by 9 to 27 dB an octave.
    """
    noise = rng.standard_normal(samples, np.float32)
    knots = np.arange(0, samples + sample_rate, sample_rate * log_uniform(0.05, 0.8, rng))
    decibels = rng.normal(0, rng.choice([0, 4, 10]), len(knots))
    noise *= 10 ** (np.interp(np.arange(samples), knots, decibels) / 20)
    above_corner = _frequencies(noise, sample_rate) / log_uniform(30, 250, rng)
    rumble = filtered(noise, (1 + above_corner ** rng.uniform(3, 9)) ** -0.5)
    return rumble / rumble.std()


def with_local_noise(mixture: FloatArray, sample_rate: int, rng: Generator) -> FloatArray:
    """Add wind to one microphone, or to several; or let one microphone hiss."""
    mixture, (mics, samples) = mixture.copy(), mixture.shape
    chosen = rng.permutation(mics)[: rng.choice([1, 1, 1, 1, 2, mics])]
    if rng.random() < 0.15:
        mixture[chosen[0]] += 10 ** (rng.uniform(-25, 0) / 20) * rng.standard_normal(samples)
        return mixture
    loudest = rng.uniform(-5, 32 if len(chosen) == 1 else 15)
    for mic, weaker in zip(chosen, np.append(0, rng.uniform(0, 20, mics)), strict=False):
        mixture[mic] += 10 ** ((loudest - weaker) / 20) * wind(samples, sample_rate, rng)
    return mixture


def with_wrong_atfs(array: Array, millimetres: float, rng: Generator) -> Array:
    """The array as a drawing or a simple model would describe it.

    Each microphone is misplaced by about that many ``millimetres`` along each axis. A body that is
    not modelled adds a smooth pattern over the directions, as large as that error up to 4 kHz.
    """
    wavenumbers = 2 * np.pi * array.frequencies[:, None, None] / SPEED_OF_SOUND
    metres = millimetres / 1000
    paths = rng.normal(0, metres, (array.mics, 3)) @ array.directions.T
    harmonics = dsp.steering(array.directions, 3)[1:]
    weights = rng.normal(0, metres / 3, (array.mics, len(harmonics), 2)) @ [1, 1j]
    pattern = np.minimum(wavenumbers, 2 * np.pi * 4000 / SPEED_OF_SOUND) * (weights @ harmonics)
    turn = 0.5j * wavenumbers * paths
    # This ratio is close to exp(2 × turn), has a magnitude of 1 as well, and is far quicker.
    errors = (1 + turn) / (1 - turn) + pattern
    return replace(array, atf=array.atf * errors.astype(np.complex64))


def _frequencies(signals: FloatArray, sample_rate: int) -> FloatArray:
    return scipy.fft.rfftfreq(signals.shape[-1], 1 / sample_rate)
