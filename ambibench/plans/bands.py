"""The band in which a plan's data gives true scenes, which is all that may be scored."""

from collections.abc import Sequence

import numpy as np

from ambibench.acoustics.bands import Band, scored_bins
from ambibench.acoustics.conventions import FloatArray
from ambibench.acoustics.format import Format
from ambibench.corpora.audio import runs_of
from ambibench.scenes.rooms.kind import AUDIBLE_SHARE, Shortfall
from ambibench.support.console import in_words
from ambibench.support.errors import AmbibenchError

_STEP_HERTZ, _STEPS_PER_OCTAVE = 50, 12
_LEAST_USEFUL_TOP_HERTZ = 500


def judged_frequencies(format: Format) -> FloatArray:
    """Round frequencies in hertz, about a semitone apart, and the edges of the format's band."""
    top = AUDIBLE_SHARE * format.sample_rate
    octaves = np.arange(0, np.log2(top / _STEP_HERTZ), 1 / _STEPS_PER_OCTAVE)
    frequencies = np.floor(2**octaves) * _STEP_HERTZ
    return np.union1d(frequencies, np.clip([*(format.band or ()), top], _STEP_HERTZ, top))


def true_band(
    format: Format, frequencies: FloatArray, shortfalls: Sequence[Shortfall], *, has_edges: bool
) -> Band | None:
    """The format's own band, which must hold, or else the widest that does. None stands for all.

    Args:
        format: with the band that the plan asks for, if it does.
        frequencies: its `judged_frequencies`.
        shortfalls: where among those the data gives no true scene.
        has_edges: whether there must be a band even so, because nothing below 50 Hz can be trusted.
    """
    holds = np.ones(len(frequencies), bool)
    for shortfall in shortfalls:
        holds &= ~shortfall.where
    if format.band is None and holds.all() and not has_edges:
        return None
    low, high = np.clip(format.band or (0, np.inf), frequencies[0], frequencies[-1])
    is_asked = (frequencies >= low) & (frequencies <= high)
    if format.band and holds[is_asked].all():
        return format.band
    widest = _widest_band(frequencies, holds, format.sample_rate, has_edges)
    if widest and format.band is None:
        return widest
    causes = _causes(shortfalls, frequencies, is_asked)
    remedy = f"No band would do. {_remedies(shortfalls)}"
    if widest:
        remedy = f"Remove the key. {describe_band(widest)} would do."
    asked = f"{describe_band(format.band)} does not hold. " if format.band else ""
    raise AmbibenchError(f"{asked}{causes} {remedy}")


def common_band(bands: Sequence[Band | None], sample_rate: int) -> Band | None:
    """The part that these bands share, at that rate in hertz. None stands for all frequencies."""
    if not any(bands):
        return None
    lows, highs = zip(*filter(None, bands), strict=True)
    band = max(lows), min(*highs, sample_rate / 2)
    if not _can_be_scored(band, sample_rate):
        raise AmbibenchError(
            "All scenes of a plan are scored in one band, but their data gives true scenes in no "
            "common one. Give fewer sweep.values, parts or files."
        )
    return band


def band_notes(
    band: Band | None, frequencies: FloatArray, shortfalls: Sequence[Shortfall]
) -> list[str]:
    """Why the band that was found is no wider, and a warning if it holds little but the bass."""
    notes = [_causes(shortfalls, frequencies, np.ones(len(frequencies), bool))]
    if band and band[1] < _LEAST_USEFUL_TOP_HERTZ:
        notes.append(
            f"Warning: a band that ends at {band[1]:g} Hz says little about an encoder. "
            + _remedies(shortfalls)
        )
    return list(filter(None, notes))


def _remedies(shortfalls: Sequence[Shortfall]) -> str:
    return " ".join(dict.fromkeys(each.remedy for each in shortfalls if each.where.any()))


def _causes(shortfalls: Sequence[Shortfall], frequencies: FloatArray, is_wanted: np.ndarray) -> str:
    """A sentence on each cause for which some of the wanted frequencies give no true scene."""
    sentences, is_unexplained = [], is_wanted.copy()
    for where, cause, _ in shortfalls:
        runs = frequencies[runs_of(where & is_unexplained) - np.array([0, 1])]
        is_unexplained &= ~where
        if len(runs):
            spans = [
                f"{low:g} Hz" if low == high else f"{low:g} to {high:g} Hz" for low, high in runs
            ]
            sentences.append(f"At {in_words(spans)}, {cause}.")
    return " ".join(sentences)


def describe_band(band: Band) -> str:
    """The band as a line of a plan."""
    return f"format.band = [{band[0]:g}, {band[1]:g}]"


def _widest_band(
    frequencies: FloatArray, holds: np.ndarray, sample_rate: int, has_edges: bool
) -> Band | None:
    """The run of frequencies that ``holds`` over the most octaves, if any can be scored."""
    runs = frequencies[runs_of(holds) - np.array([0, 1])].tolist()
    for low, high in sorted(runs, key=lambda run: run[0] / run[1]):
        band = (
            0.0 if low == frequencies[0] and not has_edges else low,
            sample_rate / 2 if high == frequencies[-1] else high,
        )
        if _can_be_scored(band, sample_rate):
            return band
    return None


def _can_be_scored(band: Band, sample_rate: int) -> bool:
    try:
        scored_bins(sample_rate, band)
    except AmbibenchError:
        return False
    return band[0] < band[1]
