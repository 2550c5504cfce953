"""The target of a measured room or of a recording, and how far it can be trusted."""

from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path

import numpy as np

from ambibench.acoustics.conventions import FloatArray
from ambibench.acoustics.format import Format
from ambibench.rendering.plane_waves import PlaneWaveResponses
from ambibench.rendering.reference import (
    SUBSET_FILTER_SECONDS,
    Reference,
    centred_filters,
    design_frequencies,
    whole_array_filters,
)
from ambibench.scenes.plane_waves import plane_wave_responses
from ambibench.scenes.rows import Placement

MOST_ERROR_DB = -10
"""A target with a larger error than this cannot tell encoders apart."""

_PROBED_FREQUENCIES = 8


def reference_mics(array: Placement) -> list[int]:
    """The indices of the microphones that the target is made from."""
    return sorted(array.removed) if array.target_from_removed else [*range(len(array.positions))]


def has_short_filters(array: Placement) -> bool:
    """Whether the filters are those of a subset, which are quicker to design."""
    return bool(array.target_from_removed or array.sofa)


def reference_filters(array: Placement, paths: Mapping[str, Path], format: Format) -> FloatArray:
    """The filters (channel, microphone, tap) that make the target, centred in time."""
    device = plane_wave_responses(array, paths)
    if not has_short_filters(array):
        return _whole_array_filters(device, format)
    reference = _for_filters(device, format.order, format.sample_rate)
    return centred_filters(reference.matrices(reference_mics(array)))


def reference_in_band(array: Placement, paths: Mapping[str, Path], format: Format) -> Reference:
    """The reference at a few frequencies, from the bottom of the scored band to its top."""
    assert format.band is not None
    return _in_band(plane_wave_responses(array, paths), format.order, format.band)


_whole_array_filters = lru_cache(maxsize=1)(whole_array_filters)


@lru_cache(maxsize=1)
def _for_filters(device: PlaneWaveResponses, order: int, sample_rate: int) -> Reference:
    return Reference(device, order, design_frequencies(SUBSET_FILTER_SECONDS, sample_rate))


@lru_cache(maxsize=1)
def _in_band(device: PlaneWaveResponses, order: int, band: tuple[float, float]) -> Reference:
    return Reference(device, order, np.linspace(*band, _PROBED_FREQUENCIES))
