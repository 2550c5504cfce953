"""Finding a latency that changed from one measured direction to the next.

Some audio interfaces start each sweep with a slightly different delay. An encoder takes that delay
for part of the device, and the responses of neighbouring directions then cancel.
"""

import numpy as np

from ambibench.acoustics.harmonics import steering
from ambibench.arrays.sofa.models import Model, Probe

# A body, or an array that is off the turntable's axis, gives a delay that is smooth in direction.
_SMOOTH_ORDER = 2
_FEWEST_DIRECTIONS = 24
# A spread of 80 µs costs the pressure 2.5 dB at 1.5 kHz. KEMAR's head leaves less than half of it.
_NOTABLE_SPREAD_SECONDS = 80e-6
_DEVIATIONS_PER_MEDIAN = 1.48  # Of the absolute values of a normal distribution.


def latency_warning(probe: Probe, model: Model) -> list[str]:
    """A warning if the delay that all microphones share differs between the directions."""
    if len(probe.directions) < _FEWEST_DIRECTIONS:
        return []
    low = slice(len(probe.frequencies) // 2)
    modelled = model.responses(probe.frequencies[low], probe.directions)
    common = (probe.responses[low] * modelled.conj()).sum(1)  # (frequency, direction)
    # The phase turns by 2π Δf τ from one probe to the next. What all directions share is removed.
    turns = np.exp(1j * np.angle(common[1:] * common[:-1].conj()))
    turns *= turns.mean(1, keepdims=True).conj()
    delays = -np.angle(turns.sum(0)) / (2 * np.pi * (probe.frequencies[1] - probe.frequencies[0]))
    harmonics = steering(probe.directions, _SMOOTH_ORDER).T
    rough = delays - harmonics @ np.linalg.lstsq(harmonics, delays, rcond=1e-4)[0]
    spread = _DEVIATIONS_PER_MEDIAN * np.median(np.abs(rough))
    if spread <= _NOTABLE_SPREAD_SECONDS:
        return []
    return [
        f"Warning: the latency varies between the directions, by about ±{1000 * spread:.2f} ms, "
        "which makes encoders lose level and accuracy. Align the measurements in time, with a "
        "loopback channel or a reference microphone."
    ]
