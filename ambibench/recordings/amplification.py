"""Sound in a recording that the array's ATFs do not explain, and that an encoder would amplify.

An encoder inverts the ATFs. So it raises whatever the recording holds where the ATFs are weak.
"""

from typing import NamedTuple

import numpy as np

from ambibench.acoustics.conventions import fibonacci_directions
from ambibench.arrays.health import CrossSpectra
from ambibench.arrays.reading import Device

_DIRECTIONS = 96
_HIGHEST_WIND_HZ = 200
# A combination of the microphones is weak if a diffuse field gives it less than this share of one
# microphone's power. Wind is named if the weak ones hold these shares of the low band's energy,
# and of the whole recording's.
_WEAK_SHARE, _WIND_SHARE_OF_BAND, _WIND_SHARE_OF_ALL = 0.05, 0.3, 0.05
# The treble is compared in thirds of an octave. Its reference is the ATFs' level at 500 Hz.
_REFERENCE_HZ, _TREBLE_EDGES_HZ = 500, 2000 * 2 ** (np.arange(11) / 3)
# ATFs have rolled off where they are this weak. Least squares raises them by about 30 dB at most.
_ROLLED_OFF_DB, _MOST_GAIN_DB = -12, 30
_UNNATURAL_RISE_DB, _INAUDIBLE_DB = 6, -40


class RollOff(NamedTuple):
    """Where the ATFs have fallen, in hertz, and by how many decibels."""

    frequency: float
    fall_db: float


def find_wind(spectra: CrossSpectra, device: Device) -> int | None:
    """The microphone with the most wind or handling noise, or None if there is little.

    At low frequencies sound is almost the same at all microphones of a small array. Wind is not.
    """
    low = spectra.frequencies <= _HIGHEST_WIND_HZ
    atf = device.responses(spectra.frequencies[low], fibonacci_directions(_DIRECTIONS))
    strengths, combinations = np.linalg.eigh((atf @ atf.conj().mT).real)
    is_weak = strengths < _WEAK_SHARE * strengths.mean(1, keepdims=True)
    energies = np.einsum("fpc,fpc->fc", combinations, spectra.sums[low] @ combinations)
    least = max(_WIND_SHARE_OF_BAND * energies.sum(), _WIND_SHARE_OF_ALL * spectra.powers.sum())
    if energies[is_weak].sum() <= least:
        return None
    return int(np.einsum("fpp->p", spectra.sums[low]).argmax())


def find_roll_off(spectra: CrossSpectra, device: Device) -> RollOff | None:
    """Where the ATFs fall off in the treble although the recording does not, if anywhere.

    If the microphones themselves fell off, the recording would too. Otherwise the fall belongs to
    the loudspeaker of the measurement, and undoing it makes the spectrum rise as no sound does.
    """
    edges = _TREBLE_EDGES_HZ[spectra.all_frequencies[-1] >= _TREBLE_EDGES_HZ]
    if len(edges) < 3 or not spectra.powers.any():
        return None
    centres = np.sqrt(edges[1:] * edges[:-1])
    atf = device.responses(np.append(_REFERENCE_HZ, centres), fibonacci_directions(_DIRECTIONS))
    levels = _decibels(np.mean(np.abs(atf) ** 2, axis=(1, 2)))
    atf_db = levels[1:] - levels[0]
    energies, _ = np.histogram(spectra.all_frequencies, edges, weights=spectra.powers)
    encoded_db = _decibels(energies / spectra.powers.sum()) - np.maximum(atf_db, -_MOST_GAIN_DB)
    densities_db, is_rolled_off = encoded_db - _decibels(np.diff(edges)), atf_db < _ROLLED_OFF_DB
    for band in np.flatnonzero(is_rolled_off & (encoded_db > _INAUDIBLE_DB)):
        below = densities_db[:band][~is_rolled_off[:band]][-3:]  # The last octave that is whole.
        if len(below) and densities_db[band] > below.max() + _UNNATURAL_RISE_DB:
            return RollOff(float(centres[band]), float(-atf_db[band]))
    return None


def _decibels(powers: np.ndarray) -> np.ndarray:
    return 10 * np.log10(powers + 1e-30)
