"""Checking that a file of room responses is AmbiX, and of a high enough order."""

import math

import numpy as np
import scipy.fft

from ambibench.acoustics.conventions import FloatArray
from ambibench.acoustics.format import Format, channel_count
from ambibench.corpora.room_responses import ResponseFile
from ambibench.errors import AmbibenchError
from ambibench.rendering.ambisonic import MAX_ROOM_ORDER
from ambibench.scenes.response_warnings import lead_in_warning
from ambibench.scenes.row_warnings import channel_name

# Real Ambisonic microphones give first order at its true level in this band, in hertz.
_TRUSTED_BAND = (200, 2000)
# X, Y and Z together have the energy of W in SN3D, twice that in FuMa, and three times that in N3D.
_FUMA_FROM, _N3D_FROM = 1.5, 2.5
_SILENT_DB = -100
_NAMED_CHANNELS = 4


def room_order(file: ResponseFile, format: Format) -> int:
    """The Ambisonic order of the file. It is an error if that cannot give the format's target."""
    order = math.isqrt(file.channels) - 1
    if channel_count(order) != file.channels or not 1 <= order <= MAX_ROOM_ORDER:
        raise AmbibenchError(
            f"{file.path} has {file.channels} channels, but AmbiX has (order + 1)²: 4, 9, 16 and "
            f"so on, up to {channel_count(MAX_ROOM_ORDER)} at order {MAX_ROOM_ORDER}. Give an "
            "array's own responses as room.responses."
        )
    if order < format.order:
        raise AmbibenchError(
            f"{file.path} is of order {order}, so it cannot give a target of order {format.order}. "
            f"Lower format.order to {order}, or use a room of a higher order."
        )
    return order


def ambisonic_warnings(
    file: ResponseFile, measurement: int | None, format: Format
) -> dict[str, str]:
    """Read one response, and return warnings by topic. A silent W channel is an error."""
    room, label = file.read(measurement, format.sample_rate), file.label(measurement)
    energies = np.square(room).sum(1)
    is_silent = energies <= 10 ** (_SILENT_DB / 10) * energies.max()
    if is_silent[0] or not room[0, : format.samples].any():
        raise AmbibenchError(
            f"In {label}, channel 1 (W) is dead (silent) for the length of a scene. Replace the "
            "file, or cut its lead-in."
        )
    warnings = lead_in_warning(label, room, format)
    if len(silent := np.flatnonzero(is_silent)):
        names = ", ".join(map(channel_name, silent[:_NAMED_CHANNELS]))
        more = f" and {len(silent) - _NAMED_CHANNELS} more" if len(silent) > _NAMED_CHANNELS else ""
        warnings["dead channel"] = (
            f"Warning: in {label}, these channels are dead (silent): {names}{more}. Unless the "
            "room is exactly symmetric about the listener, the file is damaged or padded."
        )
    if suspicion := _other_convention(file, room, format.sample_rate):
        warnings["convention"] = (
            f"Warning: {label} {suspicion}. It is read as AmbiX (ACN order, SN3D) all the same, "
            "which gives wrong directions. Convert it first; docs/real-data.md says how."
        )
    return warnings


def _other_convention(file: ResponseFile, room: FloatArray, sample_rate: int) -> str | None:
    """The rest of a sentence on why the file does not seem to be AmbiX, or None."""
    if file.sound and file.sound.metadata.is_b_format:
        return "is marked as B-format, which means FuMa"
    return convention_by_energy(first_order_energies(room, sample_rate))


def first_order_energies(signals: FloatArray, sample_rate: int) -> FloatArray:
    """The energies (4,) of the first four channels, in the band where they can be trusted."""
    frequencies = scipy.fft.rfftfreq(signals.shape[1], 1 / sample_rate)
    in_band = (frequencies >= _TRUSTED_BAND[0]) & (frequencies <= _TRUSTED_BAND[1])
    return np.square(np.abs(scipy.fft.rfft(signals[:4])[:, in_band]), dtype=np.float64).sum(1)


def convention_by_energy(energies: FloatArray) -> str | None:
    """The rest of a sentence on what else than AmbiX has these `first_order_energies`, or None."""
    if not energies[0] or (ratio := energies[1:].sum() / energies[0]) < _FUMA_FROM:
        return None
    guess = "FuMa" if ratio < _N3D_FROM else "N3D, or the signals of microphones"
    return f"seems to be {guess}: its first order has {ratio:.1f} times the energy of W, not 1"
