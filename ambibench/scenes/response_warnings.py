"""Warnings on measured room responses that can be rendered, but are unlikely to be right."""

from collections.abc import Mapping, Sequence
from itertools import compress
from pathlib import Path

import numpy as np

from ambibench.acoustics.conventions import FloatArray
from ambibench.acoustics.format import Format
from ambibench.corpora.sound_files.metadata import are_ambisonic_names
from ambibench.corpora.sound_files.reader import SoundReader

# The direct sound starts where the power first reaches this share of its peak.
_ONSET_SHARE = 0.01
# A lead-in is named if it is longer than sound takes for 17 m, and than this share of a scene.
_LONGEST_TRAVEL_SECONDS, _NOTABLE_SHARE_OF_SCENE = 0.05, 0.1
# Channels are compared just after the onset, where a dead one's hiss counts for least.
_EARLY_SECONDS, _DEAD_DB = 0.1, -40


def sound_file_warnings(file: SoundReader) -> dict[str, str]:
    """Warnings by topic on a file whose channels are taken for microphones, once it is read."""
    warnings, path, metadata = {}, file.path, file.metadata
    if text := file.length_note():
        warnings["wrong length"] = f"Note: {text}"
    if metadata.is_b_format or are_ambisonic_names(metadata.channel_names):
        warnings["Ambisonic"] = (
            f"Warning: {path} is Ambisonic, but its channels are taken for microphones. Give the "
            "microphones' own responses."
        )
    if file.wav_order:
        warnings["Ogg order"] = (
            f"Warning: Ogg keeps {file.channels} channels in another order than WAV does, so those "
            f"of {path} may belong to other microphones. Use the WAV file."
        )
    return warnings


def lead_in_warning(label: str, responses: FloatArray, format: Format) -> dict[str, str]:
    """A warning if ``responses`` (channel, sample), at the format's rate, start very late."""
    lead_in = _onset(responses) / format.sample_rate
    if lead_in <= max(_LONGEST_TRAVEL_SECONDS, _NOTABLE_SHARE_OF_SCENE * format.seconds):
        return {}
    return {
        "lead-in": (
            f"Warning: the direct sound in {label} comes only after {lead_in:.2f} s, so "
            f"{min(lead_in / format.seconds, 1):.0%} of each scene holds nothing but the file's "
            f"noise. Cut the lead-in: sox IN.wav OUT.wav trim {lead_in - 0.01:.3f}"
        )
    }


def dead_channels(responses: FloatArray, channels: Sequence[int], sample_rate: int) -> list[int]:
    """The dead ones among a file's ``channels``, which are counted from 0."""
    chosen = responses[channels]
    early = np.square(chosen[:, _onset(chosen) :][:, : round(_EARLY_SECONDS * sample_rate)]).sum(1)
    is_dead = early < 10 ** (_DEAD_DB / 10) * early.max()
    return list(compress(channels, is_dead))


def _onset(responses: FloatArray) -> int:
    powers = np.square(responses).sum(0)
    return int(np.argmax(powers >= _ONSET_SHARE * powers.max()))


def channel_count_warning(counts: Mapping[Path, int], mics: int) -> dict[str, str]:
    """A warning if the files that serve one array of ``mics`` differ in their channel counts."""
    if len(set(counts.values())) < 2:
        return {}
    fewest, most = (end(counts, key=counts.__getitem__) for end in (min, max))
    return {
        "channel counts": (
            f"Warning: the responses' channel counts differ: {fewest} has {counts[fewest]}, but "
            f"{most} has {counts[most]}. The first {mics} of each file are taken for the "
            "microphones. Move away any other files, such as Ambisonic copies."
        )
    }
