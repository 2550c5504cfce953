"""Telling the user how far the scenes of a plan with real data can be trusted."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ambibench.acoustics.conventions import FloatArray
from ambibench.acoustics.format import Format
from ambibench.corpora.audio import runs_of
from ambibench.errors import AmbibenchError
from ambibench.planning.inputs import AUDIBLE_SHARE
from ambibench.rendering.ambisonic import resolved_below
from ambibench.rendering.reference import Reference
from ambibench.scenes.plane_waves import plane_wave_responses, radius_of
from ambibench.scenes.references import MOST_ERROR_DB, reference_mics
from ambibench.scenes.rows import Placement

_LOWEST_HERTZ, _STEP_HERTZ, _STEPS_PER_OCTAVE = 50, 50, 12
_IDEAL = "That is for ideal microphones; errors of their gains add to it, most of all in the bass."


def room_order_note(order: int, arrays: Sequence[Placement], format: Format) -> str:
    """Above which frequency a room of that order is too smooth for the largest of the arrays."""
    radius = max(radius_of(array.positions) for array in arrays)
    limit, device = resolved_below(order, radius), f"microphones {1000 * radius:.0f} mm out"
    if limit >= (format.band[1] if format.band else format.sample_rate / 2):
        return f"The room's order of {order} is enough for {device}, at all scored frequencies."
    return (
        f"Note: the room's order of {order} is too low above {limit:.0f} Hz for {device} from the "
        "centre. The target stays exact there, but the field is smoother than a real one, which "
        "flatters encoders. format.band can keep the scores below that frequency."
    )


def target_notes(
    arrays: Sequence[Placement], paths: Mapping[str, Path], format: Format
) -> list[str]:
    """The expected error of the targets that ``arrays``, all of one geometry, give.

    A target from the removed microphones is refused if it errs too much at the top of the band.
    """
    low, top = format.band or (_LOWEST_HERTZ, _LOWEST_HERTZ)
    frequencies = np.union1d(_round_frequencies(format.sample_rate), [top])
    reference = Reference(plane_wave_responses(arrays[0], paths), format.order, frequencies)
    subsets = dict.fromkeys(tuple(reference_mics(array)) for array in arrays)
    errors = np.array([reference.errors_db(list(mics)) for mics in subsets])
    worst, at_top = errors.max(0), errors[:, np.searchsorted(frequencies, top)]
    remedy = _band_that_would_do(frequencies, worst, low)
    if format.band is None:
        cause = "A target from microphones is accurate only in a band."
        raise AmbibenchError(f"format.band is missing. {cause} {remedy}")
    typical = 10 * np.log10(np.mean(10 ** (at_top / 10)))
    expected = (
        f"At {top:g} Hz, the top of format.band, the target's error is expected to be "
        f"{typical:.0f} dB"
        + (f", and {at_top.max():.0f} dB in the worst scene." if len(subsets) > 1 else ".")
    )
    if at_top.max() > MOST_ERROR_DB:
        too_large = f"{expected} Above {MOST_ERROR_DB} dB it cannot tell encoders apart. {remedy}"
        if arrays[0].target_from_removed:
            raise AmbibenchError(too_large)
        return [f"Warning: {too_large}"]
    in_band = (frequencies >= low) & (frequencies < top)
    if len(poor := frequencies[in_band & (worst > MOST_ERROR_DB)]):
        return [expected, f"Warning: it passes {MOST_ERROR_DB} dB at {poor[-1]:g} Hz. {remedy}"]
    return [f"{expected} {_IDEAL}"]


def _round_frequencies(sample_rate: int) -> FloatArray:
    """Frequencies about a semitone apart that would look natural as the edges of a band."""
    octaves = np.log2(AUDIBLE_SHARE * sample_rate / _LOWEST_HERTZ)
    exact = _LOWEST_HERTZ * 2 ** np.arange(0, octaves, 1 / _STEPS_PER_OCTAVE)
    return np.unique(exact // _STEP_HERTZ * _STEP_HERTZ)


def _band_that_would_do(frequencies: FloatArray, errors_db: FloatArray, low: float) -> str:
    """A sentence with the widest band in which no error is too large, if possible from ``low``."""
    bands = frequencies[runs_of(errors_db <= MOST_ERROR_DB) - np.array([0, 1])]
    if not len(bands := bands[bands[:, 1] > bands[:, 0]]):
        return (
            "No band would do: the target needs more microphones, which do not lie in one plane. "
            "Lower array.keep or format.order."
        )
    bottom, top = bands[np.argmax(bands[:, 1] / bands[:, 0])]
    bottom = low if bottom < low < top / 2 else bottom
    return f"format.band = [{bottom:g}, {top:g}] would do."
