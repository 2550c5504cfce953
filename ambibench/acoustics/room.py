"""Render sources in a shoebox to microphones and to the FOA target."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import scipy.fft

from ambibench.acoustics import kernel
from ambibench.acoustics.conventions import SAMPLE_RATE, ComplexArray, FloatArray
from ambibench.acoustics.filters import OVERSAMPLING, TAPS_PER_METRE, delay_table, sphere_filters
from ambibench.acoustics.images import Shoebox, image_batches
from ambibench.acoustics.responses import sphere_radius

# Samples after which the ringing of the 10 Hz high-pass is negligible on either side.
_RINGING = 3_000
_EXACT_BATCH = 64


def band_limit(frequencies: FloatArray) -> FloatArray:
    """The protocol's zero-phase filter G: a 10 Hz high-pass and a fade from 7.2 to 8 kHz."""
    fade = np.clip((frequencies - 7200) / 800, 0, 1)
    return frequencies**4 / (frequencies**4 + 1e4) * (0.5 + 0.5 * np.cos(np.pi * fade))


@lru_cache(maxsize=32)
def _conditioning(size: int, start: int) -> ComplexArray:
    """G, and the advance that moves tap ``start`` of a response to time zero."""
    frequencies = scipy.fft.rfftfreq(size, 1 / SAMPLE_RATE)
    advance = np.exp(2j * np.pi * frequencies * start / (OVERSAMPLING * SAMPLE_RATE))
    return (band_limit(frequencies) * advance).astype(np.complex64)


class RoomRenderer:
    """One array at one place in one room. Channels are its microphones, then W, Y, Z and X."""

    def __init__(
        self, room: Shoebox, centre: FloatArray, positions: FloatArray, baffle: str
    ) -> None:
        self._room, self._centre, self._positions = room, centre, positions
        radii = np.linalg.norm(positions, axis=1, keepdims=True)
        self._start = 16 * (int(radii.max() * TAPS_PER_METRE + 8) // 16 + 1)
        self._tail = self._start
        self._sphere = None
        if baffle == "rigid":
            self._sphere = sphere_filters(round(sphere_radius(positions), 7))
            self._normals = positions / radii
            self._tail += self._sphere.table.shape[-1]

    def render(
        self, sources: Sequence[FloatArray], signals: Sequence[FloatArray], levels: Sequence[float]
    ) -> FloatArray:
        """The sum (channel, sample) of the sources, each with its W channel at RMS ``level``."""
        samples = len(signals[0])
        longest = max(self._response_length(source) for source in sources) // OVERSAMPLING
        size = 512 * scipy.fft.next_fast_len((samples + longest + _RINGING) // 512 + 1, real=True)
        total = np.zeros((len(self._positions) + 4, size // 2 + 1), np.complex64)
        responses = np.empty((len(total), OVERSAMPLING * size), np.float32)
        for source, signal, level in zip(sources, signals, levels, strict=True):
            responses[:] = 0
            self._add_images(responses, source)
            spectra = scipy.fft.rfft(responses)[:, : size // 2 + 1]
            drive = scipy.fft.rfft(signal.astype(np.float32), size)
            drive *= _conditioning(size, self._start)
            w = scipy.fft.irfft(spectra[-4] * drive)[:samples]
            spectra *= drive * np.float32(level / np.sqrt(np.mean(w**2, dtype=np.float64)))
            total += spectra
        return scipy.fft.irfft(total)[:, :samples]

    def _response_length(self, source: FloatArray) -> int:
        reach = self._room.reach(float(np.linalg.norm(source - self._centre)))
        return self._start + int(reach * TAPS_PER_METRE) + self._tail

    def _add_images(self, responses: FloatArray, source: FloatArray) -> None:
        mics, sphere = responses[:-4], self._sphere
        for images in image_batches(self._room, source, self._centre):
            kernel.add_foa(responses[-4:], self._start, images, delay_table())
            if sphere is None:
                kernel.add_open(mics, self._start, images, self._positions, delay_table())
                continue
            start = self._start - sphere.fit.lead
            kernel.add_sphere(mics, start, images, self._normals, sphere.table, sphere.near)
            near = images[images[:, 3] < sphere.near]
            for first in range(0, len(near), _EXACT_BATCH):
                batch = near[first : first + _EXACT_BATCH]
                taps = sphere.exact(batch[:, :3] @ self._normals.T, batch[:, 3])
                kernel.add_filters(mics, start, batch, taps)
