"""The memory that wiener-net takes. It grows with the square of the number of microphones."""

from contextlib import AbstractContextManager

from ambibench import Array
from ambibench.acoustics.format import Format
from ambibench.memory import needing_memory

from .bands import band_edges
from .steering import FRAMES_AT_ONCE


def enough_memory_for(array: Array, name: str) -> AbstractContextManager[None]:
    """A block that starts the model ``name``. It is refused at once if the memory is not there."""
    rate, directions = array.sample_rate, len(array.directions)
    format = Format(order=array.order, sample_rate=rate, directions=directions)
    task = f"{name} for {array.mics} microphones at order {array.order} and {rate / 1000:g} kHz"
    remedy = "Lower the order or the rate, take fewer microphones, or use linear."
    return needing_memory(peak_bytes(format, array.mics), task, remedy)


def peak_bytes(format: Format, mics: int) -> float:
    """About the peak for that many microphones, whatever the signal's length."""
    bins, directions, channels = 2 * format.bins - 1, format.directions, format.channels
    bands = len(band_edges(bins)) - 1
    # A packed covariance is float32, and a filter is complex64.
    covariance, filter_matrix = 4 * mics**2, 8 * channels * mics
    atfs = 8 * (format.bins + bins) * mics * directions
    tables = bands * directions * (covariance + filter_matrix)  # `Bands.outer` and `Bands.cross`.
    # How many covariances, filters and maps each band and frame holds at once was measured.
    working = FRAMES_AT_ONCE * bands * (4.5 * covariance + 2 * filter_matrix + 6 * 4 * directions)
    return atfs + tables + working
