"""The modelled response of an array: the pressure at its microphones for a point source."""

from ambibench.acoustics.baffles import find_baffle
from ambibench.acoustics.conventions import ComplexArray, FloatArray, wavenumbers


def array_response(
    positions: FloatArray,
    baffle: str,
    frequencies: FloatArray,
    directions: FloatArray,
    distance: float,
) -> ComplexArray:
    """The pressure at omnidirectional microphones, over the free-field pressure at the centre.

    Args:
        positions: (microphone, 3) in metres from the centre.
        baffle: The name of one of `BAFFLES`.
        frequencies: (frequency,) in hertz.
        directions: Unit vectors (direction, 3) from the centre to the source.
        distance: The source's distance in metres, or ``inf`` for plane waves.

    Returns:
        The responses H, as (frequency, microphone, direction).
    """
    return find_baffle(baffle).response(positions, wavenumbers(frequencies), directions, distance)
