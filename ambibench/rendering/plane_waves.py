"""What the renderers of measured and Ambisonic rooms need to know of a device."""

from typing import Protocol

from ambibench.acoustics.conventions import ComplexArray, FloatArray


class PlaneWaveResponses(Protocol):
    """A device's responses to plane waves. Equal devices are equal, so they can key a cache."""

    @property
    def mics(self) -> int:
        """The number of microphones."""

    @property
    def radius(self) -> float:
        """That of a sphere about the centre which holds the device, in metres."""

    @property
    def seconds(self) -> float:
        """How long a response may last, before the wave passes the centre and after it."""

    def __call__(self, frequencies: FloatArray, directions: FloatArray) -> ComplexArray:
        """H as (frequency, microphone, direction), for hertz and unit vectors (direction, 3)."""

    def __hash__(self) -> int: ...
