"""What an encoder knows about a microphone array."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ambibench.acoustics.conventions import (
    ATF_DISTANCE,
    SAMPLE_RATE,
    ComplexArray,
    FloatArray,
    bin_frequencies,
    fibonacci_directions,
)
from ambibench.errors import AmbibenchError, suggestion

BAFFLES = ("free", "rigid")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Array:
    """A microphone array and its array transfer functions (ATFs).

    Attributes:
        atf: complex64 (frequency, microphone, direction); (129, P, 96) in the benchmark.
        frequencies: the STFT bins in Hz, from 0 to half the sample rate.
        directions: unit vectors (direction, 3) from the centre to the source.
        positions: (microphone, 3) in metres from the centre; x front, y left, z up.
        baffle: ``"free"``, ``"rigid"``, or ``"measured"`` where no model describes the array.
        atf_distance: the ATFs' source distance in metres; ``inf`` for plane waves.
    """

    atf: ComplexArray
    frequencies: FloatArray
    directions: FloatArray
    positions: FloatArray
    baffle: str
    atf_distance: float

    @classmethod
    def from_geometry(
        cls,
        positions: ArrayLike,
        baffle: str = "free",
        *,
        distance: float = ATF_DISTANCE,
        sample_rate: int = SAMPLE_RATE,
    ) -> Self:
        """Model omnidirectional microphones in open air (``free``) or on a ``rigid`` sphere."""
        from ambibench.acoustics.responses import array_response

        points = checked_positions(positions, baffle, distance)
        frequencies, directions = bin_frequencies(sample_rate), fibonacci_directions()
        atf = array_response(points, baffle, frequencies, directions, distance)
        return cls(
            atf=np.ascontiguousarray(atf, np.complex64),
            frequencies=frequencies,
            directions=directions,
            positions=points,
            baffle=baffle,
            atf_distance=float(distance),
        )

    @property
    def mics(self) -> int:
        return int(self.atf.shape[1])

    @property
    def sample_rate(self) -> int:
        return round(2 * float(self.frequencies[-1]))

    def far_field(self) -> Self:
        """The same array with plane-wave ATFs, modelled from its geometry."""
        if self.baffle not in BAFFLES:
            raise AmbibenchError(
                "This method models the array from its geometry, but the array has measured "
                "responses only. Name its baffle (--baffle free or rigid), or use ls, si or sd."
            )
        return self.from_geometry(
            self.positions, self.baffle, distance=np.inf, sample_rate=self.sample_rate
        )

    def __repr__(self) -> str:
        return f"<Array of {self.mics} microphones, {self.baffle}, {self.sample_rate} Hz>"


def checked_positions(
    positions: ArrayLike, baffle: str, distance: float = ATF_DISTANCE
) -> FloatArray:
    """``positions`` as float64 (P, 3), if the model named by ``baffle`` can describe them."""
    from ambibench.acoustics.responses import is_on_one_sphere

    if baffle not in BAFFLES:
        raise AmbibenchError(f"Unknown baffle {baffle!r}. {suggestion(str(baffle), BAFFLES)}")
    points = np.array(positions, dtype=np.float64)
    if points.ndim != 2 or points.shape[1] != 3 or not len(points):
        raise AmbibenchError(f"Positions must have shape (microphones, 3), not {points.shape}.")
    if not np.isfinite(points).all():
        raise AmbibenchError("Positions must be finite, but hold NaN or infinity.")
    radii = np.linalg.norm(points, axis=1)
    if not radii.max() <= 0.8 * distance:
        raise AmbibenchError(
            f"A microphone lies {radii.max():.3g} m from the centre, too far out for ATFs at "
            f"{distance:g} m. Give positions in metres, measured from the array's centre."
        )
    if baffle == "rigid" and not is_on_one_sphere(points):
        raise AmbibenchError(
            f"The microphones lie {radii.min():.4g} to {radii.max():.4g} m from the centre, but "
            "on a rigid sphere they must share one radius, to within 1%. Measure them from the "
            "sphere's centre, or use the baffle 'free'."
        )
    return points
