"""The one step that turns an Ambisonic file into AmbiX, for `binaural` and for a plan's rooms.

The user's word on the convention counts first, and then the file's own. If neither says anything,
the file is AmbiX, unless its levels clearly contradict that. Levels never convert a file, since
the raw signals of microphones have the levels of N3D too.
"""

import math
import re
from typing import Literal, NamedTuple

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from ambibench.acoustics.conventions import FloatArray
from ambibench.acoustics.format import Format, channel_count
from ambibench.acoustics.harmonics import (
    FUMA_CHANNELS,
    FUMA_MAX_ORDER,
    channel_degrees,
    channel_orders,
    scale_over_sn3d,
)
from ambibench.audio.headers import are_ambisonic_names
from ambibench.corpora.room_responses import ResponseFile
from ambibench.rendering.ambisonic import MAX_ROOM_ORDER
from ambibench.support.errors import AmbibenchError, shorten

Convention = Literal["sn3d", "n3d", "fuma"]
RowConvention = Literal["auto", "sn3d", "n3d", "fuma"]
"""With "auto", a file is read as it says itself, and as AmbiX if it says nothing."""

_ORDERINGS = {"acn": "ACN", "fuma": "FuMa", "sid": "SID"}
_NORMALIZATIONS = {"sn3d": "SN3D", "n3d": "N3D", "fuma": "FuMa", "maxn": "maxN"}
_CAPSULE_NAMES = {"flu", "frd", "bld", "bru"}
# By the channel count of an .amb file that lacks some harmonics: how many of its channels come
# before the horizontal ones of higher orders. With three, it has no Z.
_FUMA_LEADING_CHANNELS = {3: 3, 5: 3, 6: 4, 7: 3, 8: 4, 11: 9}
# A channel is silent if it peaks below this share of the loudest one. That leaves room for dither.
_SILENT_PEAK = 1e-3
_NAMED_CHANNELS = 4

# X, Y and Z together have the power of W in SN3D, twice that in FuMa, and three times that in N3D.
_FUMA_FROM, _N3D_FROM, _N3D_UP_TO = 1.5, 2.5, 4.5
# A convention scales all frequencies alike, so it shows in both of these bands, in hertz, and at
# their loudest frequencies. A close source raises the first order only in the lower band, spatial
# aliasing only in the upper one, and the microphones' noise only where the sound is weak.
_BANDS, _LOUDEST_FREQUENCIES = ((200, 2000), (2000, 5000)), 10
_FRAME_SECONDS = 0.032
# A frequency holds sound if it has this share of the power of the loudest one.
_AUDIBLE_POWER = 1e-5
# A tone or a narrow band has any ratio in a room. It counts only this close to 2 or 3.
_TONE_TOLERANCE = 0.01


class Remedies(NamedTuple):
    """What a command's refusals advise.

    Attributes:
        option: how the user states a convention, with {} in place of its name.
        for_microphones: a sentence on what to do with the raw signals of microphones.
    """

    option: str
    for_microphones: str


_ROOM_REMEDIES = Remedies(
    'room.convention = "{}"', "Give an array's own responses as room.responses."
)


class Survey:
    """What one pass over a file's samples finds.

    Attributes:
        peaks: the largest magnitude in each channel.
    """

    def __init__(self, channels: int, sample_rate: int) -> None:
        self.peaks = np.zeros(channels)
        self._hop = round(_FRAME_SECONDS * sample_rate / 2)
        self._frequencies = scipy.fft.rfftfreq(2 * self._hop, 1 / sample_rate)
        self._powers = np.zeros((min(channels, 4), len(self._frequencies)))

    def add(self, block: FloatArray) -> None:
        """Take in the file's next samples (channel, sample)."""
        self.peaks = np.maximum(self.peaks, np.abs(block).max(1))
        padded = np.pad(block[:4], [(0, 0), (self._hop, 2 * self._hop)]).astype(np.float64)
        frames = sliding_window_view(padded, 2 * self._hop, axis=1)[:, :: self._hop]
        self._powers += np.square(np.abs(scipy.fft.rfft(frames * np.hanning(2 * self._hop)))).sum(1)

    def excess_of_first_order(self) -> float | None:
        """The power of channels 2 to 4 over that of channel 1, if it is too high for AmbiX.

        The ratios are medians over frequencies, since a room's standing waves scatter each one.
        """
        omni, first_order = self._powers[0], self._powers[1:].sum(0)
        if not omni.any():
            return None
        total = omni + first_order
        is_audible = (total >= _AUDIBLE_POWER * total.max()) & (omni > 0)
        bands = [(self._frequencies >= low) & (self._frequencies < high) for low, high in _BANDS]
        if any((band & is_audible).sum() <= band.sum() / 4 for band in bands):
            overall = float(first_order.sum() / omni.sum())
            is_panned = any(math.isclose(overall, n, rel_tol=_TONE_TOLERANCE) for n in (2, 3))
            return overall if is_panned else None
        low, high = (np.flatnonzero(band & is_audible) for band in bands)
        both = np.concatenate([low, high])
        loudest = both[np.argsort(total[both])[-_LOUDEST_FREQUENCIES:]]
        ratios = [np.median(first_order[bins] / omni[bins]) for bins in (low, high, loudest)]
        return float(np.median(ratios)) if min(ratios) >= _FUMA_FROM else None


class Layout(NamedTuple):
    """How a file's channels become AmbiX.

    Attributes:
        matrix: (ACN channel, the file's channel), up to the highest order that holds sound.
        stereo: the file's two channels of head-locked stereo, counted from 0, or no channels.
        notes: a sentence on each correction.
    """

    matrix: FloatArray
    stereo: list[int]
    notes: list[str]

    @property
    def order(self) -> int:
        return math.isqrt(len(self.matrix)) - 1


class CheckedRoom(NamedTuple):
    """A room's true order, notes by topic, and its response (ACN channel, sample) in AmbiX."""

    order: int
    notes: dict[str, str]
    response: FloatArray


class _Statement(NamedTuple):
    """A convention in SOFA's words, and a clause on who says so."""

    ordering: str
    normalization: str
    evidence: str


def prepare(
    file: ResponseFile, survey: Survey, convention: Convention | None, remedies: Remedies
) -> Layout:
    """The file's layout. A file that may not be what it is taken for is refused.

    Args:
        file: a sound file, or a SOFA file of room responses.
        survey: of all its samples, or of one measurement's.
        convention: what the user says that it holds, or None.
        remedies: what a refusal advises.
    """
    layout = _layout(file, survey.peaks, convention, remedies)
    if not (convention or _adaptor(file) is not None or _own_statement(file, remedies)):
        _require_ambix(file, survey, remedies)
    return layout


def _layout(
    file: ResponseFile, peaks: FloatArray, convention: Convention | None, remedies: Remedies
) -> Layout:
    """The layout that follows from what is said about the file, and from its silent channels."""
    adaptor = _adaptor(file)
    if adaptor is not None:
        if convention not in (None, "sn3d"):
            raise AmbibenchError(
                f"{file.path} has an adaptor matrix, which says how its channels become AmbiX. "
                f"Leave out {remedies.option.format(convention)}."
            )
        order = _sounding_order(np.abs(adaptor) @ peaks[: adaptor.shape[1]])
        note = f"{file.path} is extended AmbiX, so its adaptor matrix was applied."
        return _with_channels_left_out(adaptor[: channel_count(order)], file.channels, note)

    if convention:
        ordering = "fuma" if convention == "fuma" else "acn"
        statement = _Statement(ordering, convention, f"{remedies.option.format(convention)} says")
    else:
        statement = _own_statement(file, remedies) or _Statement("acn", "sn3d", "")
    notes = _conversion_notes(file, statement)
    is_amb = file.sound and file.sound.metadata.is_b_format and statement.ordering == "fuma"
    if is_amb and file.channels in _FUMA_LEADING_CHANNELS:
        leading = _FUMA_LEADING_CHANNELS[file.channels]
        matrix = _to_ambix(file, statement, _order_that_holds(leading))[:, :leading]
        return _with_channels_left_out(matrix, file.channels, *notes)

    order, stereo = _order_and_stereo(file, peaks, remedies)
    count = channel_count(order)
    if stereo:
        notes.append(
            f"Channels {count + 1} and {count + 2} of {file.path} are taken for head-locked stereo."
        )
    if count + len(stereo) < file.channels:
        notes.append(
            f"{file.path} is silent after channel {count + len(stereo)} of {file.channels}, so it "
            f"is read at order {order}."
        )
    matrix = np.pad(_to_ambix(file, statement, order), [(0, 0), (0, file.channels - count)])
    return Layout(matrix, stereo, notes)


def _adaptor(file: ResponseFile) -> FloatArray | None:
    """The file's adaptor matrix, if it is extended AmbiX. A damaged one is refused."""
    adaptor = file.sound.metadata.adaptor if file.sound else None
    if adaptor is None:
        return None
    rows, columns = adaptor.shape
    is_whole_order = rows == channel_count(_order_that_holds(rows))
    if not (is_whole_order and columns <= file.channels and np.isfinite(adaptor).all()):
        raise AmbibenchError(
            f"The adaptor matrix of {file.path} is damaged: it should hold finite numbers, in 4, "
            f"9, 16 or more rows and at most {file.channels} columns. Export the file again."
        )
    return adaptor


def _own_statement(file: ResponseFile, remedies: Remedies) -> _Statement | None:
    """The convention that the file's header gives, if it gives one."""
    if file.sofa:
        ordering, normalization = file.sofa.channel_ordering, file.sofa.normalization
        if ordering in ("", "acn") and not normalization:
            return None
        # Where only one of the two is given, FuMa's order and FuMa's levels go together.
        ordering = ordering or ("fuma" if normalization == "fuma" else "acn")
        normalization = normalization or ("fuma" if ordering == "fuma" else "")
        if ordering not in _ORDERINGS or normalization not in _NORMALIZATIONS:
            raise AmbibenchError(
                f"{file.path} has the ChannelOrdering {shorten(ordering)} and the Normalization "
                f"{shorten(normalization)}, which make no known convention. Correct them, or give "
                f"{remedies.option.format('sn3d')}, or n3d or fuma."
            )
        return _Statement(ordering, normalization, "its attributes say")
    assert file.sound is not None
    if file.sound.metadata.is_b_format:
        return _Statement("fuma", "fuma", "its header marks it as B-format")
    words, evidence = _track_words(file), "its tracks' names say"
    if not are_ambisonic_names(file.sound.metadata.channel_names[:4]):
        return None
    if all(letter in track for letter, track in zip("wxyz", words, strict=False)):
        return _Statement("fuma", "fuma", evidence)
    if all(f"acn{number}" in track for number, track in enumerate(words[:4])):
        return _Statement("acn", "n3d" if "n3d" in words[0] else "sn3d", evidence)
    return None


def _track_words(file: ResponseFile) -> list[set[str]]:
    """The words in the name of each channel, in lower case. "ACN 0" is the one word "acn0"."""
    names = file.sound.metadata.channel_names if file.sound else []
    return [
        set(re.findall(r"acn\d+|s?n3d|[a-z]+", name.lower().replace("acn ", "acn")))
        for name in names
    ]


def _conversion_notes(file: ResponseFile, statement: _Statement) -> list[str]:
    ordering, normalization = (
        _ORDERINGS[statement.ordering],
        _NORMALIZATIONS[statement.normalization],
    )
    if (ordering, normalization) == ("ACN", "SN3D"):
        return []
    name = normalization if ordering in ("ACN", normalization) else f"{ordering}/{normalization}"
    return [f"{file.path} was converted from {name} to AmbiX, as {statement.evidence}."]


def _to_ambix(file: ResponseFile, statement: _Statement, order: int) -> FloatArray:
    """The matrix (ACN channel, channel) from the stated convention to AmbiX."""
    ordering, normalization, _ = statement
    if order > FUMA_MAX_ORDER and {ordering, normalization} & {"fuma", "maxn"}:
        raise AmbibenchError(
            f"{file.path} is of order {order}, but FuMa ends at order {FUMA_MAX_ORDER}. Is it in "
            "another convention?"
        )
    gains = scale_over_sn3d("fuma" if normalization == "maxn" else normalization, order)
    if normalization == "maxn":  # It differs from FuMa only in W.
        gains[0] = 1
    matrix = np.diag(1 / gains)
    if ordering == "fuma":
        return matrix[:, FUMA_CHANNELS[: len(matrix)]]
    if ordering == "sid":  # Within order n, the degrees are n, -n, n - 1, and so on down to 0.
        degrees = channel_degrees(order)
        return matrix[:, np.lexsort((-degrees, -np.abs(degrees), channel_orders(order)))]
    return matrix


def _with_channels_left_out(matrix: FloatArray, channels: int, *notes: str) -> Layout:
    """The layout of a file of so many ``channels``, of which the ``matrix`` takes the first."""
    used, sentences = matrix.shape[1], list(notes)
    if used < channels:
        sentences.append(f"Its channels after number {used} make no whole order, and are left out.")
    return Layout(np.pad(matrix, [(0, 0), (0, channels - used)]), [], sentences)


def _sounding_channels(peaks: FloatArray) -> int:
    """How many channels there are up to the last one that holds sound."""
    return int(np.flatnonzero(peaks > _SILENT_PEAK * peaks.max()).max(initial=-1)) + 1


def _order_that_holds(channels: int) -> int:
    """The lowest order, from 1 on, that has at least so many channels."""
    return max(1, math.ceil(math.sqrt(channels)) - 1)


def _sounding_order(peaks: FloatArray) -> int:
    return _order_that_holds(_sounding_channels(peaks))


def _order_and_stereo(
    file: ResponseFile, peaks: FloatArray, remedies: Remedies
) -> tuple[int, list[int]]:
    """The order of the channels that hold sound, and the two that follow it as stereo, if any.

    A plane wave has the same power in each order, so a silent order is padding. No plane wave
    sounds in only the first two channels of an order above 1, so those two are stereo.
    """
    sounding, order = _sounding_channels(peaks), _sounding_order(peaks)
    below = channel_count(order - 1)
    if order > 1 and below + 2 in (sounding, file.channels):
        return order - 1, [below, below + 1]
    if channel_count(order) <= file.channels:
        return order, []
    extra = f"channels {below + 1} to {sounding}" if sounding > below + 1 else f"channel {sounding}"
    remedy = (
        f"If it is Ambisonic, take out the extra {extra}."
        if order > 1
        else "If the channels lie in several files, join the files into one, as `sox -M` does."
    )
    raise AmbibenchError(
        f"{file.path} has {file.channels} channel{'s' * (file.channels > 1)}, but Ambisonics has "
        f"4, 9, 16 and so on. {remedy} {remedies.for_microphones}"
    )


def _require_ambix(file: ResponseFile, survey: Survey, remedies: Remedies) -> None:
    """Refuse a file that states no convention, if its names, its format or its levels are amiss."""
    settle = f"If it is AmbiX all the same, give {remedies.option.format('sn3d')}."
    if set().union(*_track_words(file)) >= _CAPSULE_NAMES:
        raise AmbibenchError(
            f"The tracks of {file.path} are named as the capsules of a tetrahedral microphone. "
            f"{remedies.for_microphones} {settle}"
        )
    if survey.peaks[0] < _SILENT_PEAK * survey.peaks.max():
        raise AmbibenchError(f"In {file.path}, channel 1 (W) is dead (silent). Replace the file.")
    if file.sound and file.sound.metadata.wav_order:
        raise AmbibenchError(
            f"Ogg keeps {file.channels} channels in another order than WAV does, so those of "
            f"{file.path} may have been moved. Use the WAV file. {settle}"
        )
    if ratio := survey.excess_of_first_order():
        likelier, other = ("fuma", "n3d") if ratio < _N3D_FROM else ("n3d", "fuma")
        levels = (
            f"its channels 2 to 4 have {ratio:.1f} times the power of channel 1, where AmbiX has "
            "1, FuMa 2 and N3D 3."
        )
        if ratio > _N3D_UP_TO:
            raise AmbibenchError(
                f"{file.path} seems not to be Ambisonics: {levels} {remedies.for_microphones} "
                f"{settle}"
            )
        raise AmbibenchError(
            f"{file.path} seems to be {_NORMALIZATIONS[likelier]}, or else "
            f"{_NORMALIZATIONS[other]}: {levels} Say what it is, with "
            f"{remedies.option.format(likelier)} or {remedies.option.format(other)}. {settle} "
            f"{remedies.for_microphones}"
        )


def read_room(
    file: ResponseFile, measurement: int | None, sample_rate: int, convention: RowConvention | None
) -> FloatArray:
    """One response (ACN channel, sample) in AmbiX, at that rate in hertz.

    A row without a ``convention`` takes the file's channels as they are.
    """
    stored = file.read(measurement, sample_rate)
    if convention is None:
        return stored
    stated = None if convention == "auto" else convention
    return _layout(file, np.abs(stored).max(1), stated, _ROOM_REMEDIES).matrix @ stored


def check_room(
    file: ResponseFile, measurement: int | None, format: Format, convention: RowConvention | None
) -> CheckedRoom:
    """Read one response as `read_room` does. Refuse it if it cannot give the format's target."""
    stored, label = file.read(measurement, format.sample_rate), file.label(measurement)
    survey = Survey(file.channels, format.sample_rate)
    survey.add(stored)
    if convention is None:
        response, notes = stored, _warning_on_unconverted(file, survey)
    else:
        layout = prepare(file, survey, None if convention == "auto" else convention, _ROOM_REMEDIES)
        if layout.stereo:
            raise AmbibenchError(_not_a_room(file))
        response = layout.matrix @ stored
        notes = {"convention": f"Note: {' '.join(layout.notes)}"} if layout.notes else {}
    order = math.isqrt(len(response)) - 1
    if channel_count(order) != len(response) or not 1 <= order <= MAX_ROOM_ORDER:
        raise AmbibenchError(_not_a_room(file))
    if order < format.order:
        raise AmbibenchError(
            f"{label} is of order {order}, so it cannot give a target of order {format.order}. "
            f"Lower format.order to {order}, or use a room of a higher order."
        )
    return CheckedRoom(order, notes | _warning_on_dead_channels(label, response), response)


def _not_a_room(file: ResponseFile) -> str:
    return (
        f"{file.path} has {file.channels} channels, but AmbiX has (order + 1)²: 4, 9, 16 and so "
        f"on, up to {channel_count(MAX_ROOM_ORDER)} at order {MAX_ROOM_ORDER}. "
        f"{_ROOM_REMEDIES.for_microphones}"
    )


def _warning_on_unconverted(file: ResponseFile, survey: Survey) -> dict[str, str]:
    """A warning for rows without a convention, whose samples must stay, if the file needs one."""
    try:
        needs_one = bool(prepare(file, survey, None, _ROOM_REMEDIES).notes)
    except AmbibenchError:
        needs_one = True
    warning = (
        f"Warning: {file.path} does not seem to be plain AmbiX of {file.channels} channels. Rows "
        "without a `convention` read it as such, which makes their scenes wrong. Plan them again."
    )
    return {"convention": warning} if needs_one else {}


def _warning_on_dead_channels(label: str, response: FloatArray) -> dict[str, str]:
    """A warning that names the silent channels of a response. A silent W is an error."""
    peaks = np.abs(response).max(1)
    silent = np.flatnonzero(peaks <= _SILENT_PEAK**2 * peaks.max())
    if 0 in silent:
        raise AmbibenchError(f"In {label}, channel 1 (W) is dead (silent). Replace the file.")
    if not len(silent):
        return {}
    names = ", ".join(f"ACN {channel}" for channel in silent[:_NAMED_CHANNELS])
    more = f" and {len(silent) - _NAMED_CHANNELS} more" if len(silent) > _NAMED_CHANNELS else ""
    warning = (
        f"Warning: in {label}, these channels are dead (silent): {names}{more}. Unless the room "
        "is exactly symmetric about the listener, the file is damaged."
    )
    return {"dead channel": warning}
