"""What the report and the leaderboard share: filling a page, its credits, and its player.

The template player.html plays a scene's sounds, which have one loudness, and tells the scene.
"""

import base64
import io
import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jinja2
import numpy as np
import soundfile

from ambibench._version import __version__
from ambibench.acoustics.conventions import FloatArray
from ambibench.arrays.solved import HEAD_CREDIT
from ambibench.corpora.registry import ARCHIVES, CORPORA
from ambibench.metrics.columns import part_of
from ambibench.scenes.rows import Row, Source
from ambibench.scoring.examples import Example
from ambibench.support.console import in_words
from ambibench.versions.catalogue import SPLITS

_LONGEST_SECONDS = 5  # The page holds its sound, so a long scene is cut.
_FADE_SECONDS = 0.01  # A loop would otherwise click where it starts again.
_LOUDNESS_LUFS = -23
_HIGHEST_PEAK = 0.9
# The K-weighting of ITU-R BS.1770: a shelf and a high-pass, as biquads at 48 kHz.
_K_RATE = 48_000
_K_WEIGHTING = (
    ([1.53512485958697, -2.69169618940638, 1.19839281085285],
     [1, -1.69065929318241, 0.73248077421585]),
    ([1, -2, 1], [1, -1.99004745483398, 0.99007225036621]),
)  # fmt: skip
_SOUNDS = {
    "librispeech": "a voice",
    "esc50": "an everyday sound",
    "synthetic": "a synthetic sound",
    "white": "white noise",
    "coloured": "steady noise",
    "impulse": "a click",
}
_SIDES = ("ahead", "ahead on the left", "on the left", "behind on the left", "behind",
          "behind on the right", "on the right", "ahead on the right")  # fmt: skip
_MOST_SOURCES_PLACED = 3
_SPLIT_WITH_HEAD = "v3-glasses"
_EARS = "The binaural metrics and sounds use MIT's KEMAR, by Gardner and Martin (1994)."


def fill(template: str, **content: Any) -> str:
    """A whole page that needs no other file. Everything that goes in is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ambibench.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template).render(version=__version__, **content)


def data_url(kind: str, content: bytes) -> str:
    """A picture or a sound as an address that holds it. ``kind`` is its media type."""
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def credits(splits: Collection[str], rows: Collection[Row] = ()) -> list[str]:
    """Return a credit for all the data that the benchmarks' ``splits`` or the ``rows`` use."""
    used = {ARCHIVES[archive].corpus for split in splits for archive in SPLITS[split].archives}
    used |= {file.corpus for row in rows for file in row.files()}
    sentences = []
    for name, corpus in CORPORA.items():
        if name in used and corpus.archives:
            first, *others = corpus.archives
            title = first.title.removesuffix(f" {first.name}") if others else first.title
            sentences.append(f"{title}: {first.credit}")
    bodies = [row.array.body.name for row in rows if row.array.body]
    kinds = [kind for split in splits for kind in (split, *SPLITS[split].parts)]
    if _SPLIT_WITH_HEAD in kinds or any("glasses" in name for name in bodies):
        sentences.append(HEAD_CREDIT)
    return [*sentences, _EARS]


class Track(NamedTuple):
    """One sound of a scene. The ``note`` stands beside its name, and ``url`` holds a FLAC file."""

    name: str
    note: str
    url: str


class Clip(NamedTuple):
    """A scene to listen to. Its tracks have one length and one loudness."""

    title: str
    description: str
    tracks: list[Track]


def clip_of(examples: Mapping[str, Example], notes: Mapping[str, str]) -> Clip:
    """Return the truth, one raw microphone and each method's sound, from examples of one scene.

    Both arguments go by the name to show. ``notes`` may lack some names.
    """
    first = next(iter(examples.values()))
    sounds = [("The truth", "", first.target)]
    microphones = [each.microphone for each in examples.values() if each.microphone is not None]
    sounds += [("One raw microphone", "", ears) for ears in microphones[:1]]
    sounds += [(name, notes.get(name, ""), each.estimate) for name, each in examples.items()]
    matched = _matched(np.array([ears for _, _, ears in sounds], float), first.sample_rate)
    tracks = [
        Track(name, note, _flac_url(ears, first.sample_rate))
        for (name, note, _), ears in zip(sounds, matched, strict=True)
    ]
    row = Row.model_validate(first.manifest)
    return Clip(f"{_device(row)} ({row.id})", described(row), tracks)


def _matched(sounds: FloatArray, sample_rate: int) -> FloatArray:
    """The sounds (track, ear, sample), cut, faded, and equally loud. Silence stays silence."""
    sounds = sounds[..., : _LONGEST_SECONDS * sample_rate]
    samples = np.arange(sounds.shape[-1])
    sounds = sounds * np.minimum(
        np.minimum(samples, samples[::-1]) / _FADE_SECONDS / sample_rate, 1
    )
    powers = _weighted_powers(sounds, sample_rate)
    gains = np.sqrt(10 ** (_LOUDNESS_LUFS / 10) / np.where(powers > 0, powers, np.inf))
    sounds = sounds * gains[:, None, None]
    return sounds * _HIGHEST_PEAK / max(np.abs(sounds).max(), _HIGHEST_PEAK)


def _weighted_powers(sounds: FloatArray, sample_rate: int) -> FloatArray:
    """The power of each sound (..., ear, sample) whose level in dB is its ungated loudness."""
    hertz = np.abs(np.fft.fftfreq(sounds.shape[-1], 1 / sample_rate))
    z = np.exp(2j * np.pi * np.minimum(hertz / _K_RATE, 0.5))
    weights = np.prod([np.polyval(b, z) / np.polyval(a, z) for b, a in _K_WEIGHTING], axis=0)
    spectra = weights * np.fft.fft(sounds, norm="forward")
    return 10 ** (-0.691 / 10) * (np.abs(spectra) ** 2).sum((-2, -1))


def _flac_url(ears: FloatArray, sample_rate: int) -> str:
    content = io.BytesIO()
    soundfile.write(content, ears.T, sample_rate, "PCM_16", format="FLAC")
    return data_url("audio/flac", content.getvalue())


def _device(row: Row) -> str:
    """The kind of device: that of the row's split, of its part of that, or of a swept base."""
    split = str(row.sweep.value) if row.sweep and row.sweep.key == "base" else row.split
    split = part_of(row.split, row.id) or split
    return (split in SPLITS and SPLITS[split].device) or "An array"


def described(row: Row) -> str:
    """Say what a listener hears who stands in the array's place, and faces along x."""
    if row.recording:
        return f"A real recording, made with {len(row.kept)} microphones."
    sounds = [_sound(source, row.array.centre) for source in row.sources]
    if len(sounds) > _MOST_SOURCES_PLACED:
        sounds = [f"{len(sounds)} sounds at once"]
    sounds += ["background noise from all around"] * bool(row.ambience)
    room = "The room's responses come from files."
    if row.room:
        size = " × ".join(f"{side:.1f}" for side in row.room.size)
        room = f"The room measures {size} m, and reverberates for {row.room.rt60:.1f} s."
    text = f"You hear {in_words(sounds)}. {room} The device has {len(row.kept)} microphones."
    if band := row.signal_format.band:
        text += f" Only {band[0]:,.0f} to {band[1]:,.0f} Hz is scored and played."
    return text


def _sound(source: Source, centre: list[float] | None) -> str:
    """A source and its place, such as "a voice 2.0 m away (on the left)"."""
    kind = _SOUNDS.get(source.corpus, "a recorded sound")
    if not (source.points and centre):
        return kind
    offsets = np.subtract(source.points, centre)
    start, end = (_side(*offset) for offset in offsets[[0, -1]])
    if source.path:
        return f"{kind} that moves ({start if start == end else f'first {start}, then {end}'})"
    return f"{kind} {np.linalg.norm(offsets[0]):.1f} m away ({start})"


def _side(x: float, y: float, z: float) -> str:
    """A direction in words, where x is ahead, y on the left and z above.

    >>> _side(1, 1, 0), _side(0, -2, 1), _side(1, 0, 2)
    ('ahead on the left', 'on the right', 'above')
    """
    if abs(z) > math.sqrt(3) * math.hypot(x, y):
        return "above" if z > 0 else "below"
    return _SIDES[round(math.atan2(y, x) / math.tau * len(_SIDES)) % len(_SIDES)]
