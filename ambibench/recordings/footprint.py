"""The memory that encoding a recording takes, estimated before any of it is taken."""

from ambibench.acoustics.format import Format
from ambibench.acoustics.long_window import WINDOW_SECONDS
from ambibench.encoders.protocol import Encoder, declared_latency

_COMPLEX_BYTES = 16
# How many arrays of the ATFs' size exist at once while least squares is designed: with the
# benchmark's window, and with the long window, which has twice as many bins.
_ATF_COPIES, _LONG_WINDOW_ATF_COPIES = 2.5, 3.5
# The search for faulty channels takes this much for each microphone, at any rate.
_SURVEY_BYTES_PER_MIC = 1_500_000
# A block of samples, with its frames and their spectra, takes this much for each signal.
_BLOCK_BYTES_PER_SIGNAL = 1_000_000


def encoding_bytes(encoder: Encoder, format: Format, mics: int) -> float:
    """About the peak of encoding that many microphones, whatever the recording's length.

    Every encoder is taken to need as much as a least-squares design for its window. One that needs
    more says so with a method ``peak_bytes(format, mics)``.
    """
    is_long = declared_latency(encoder) >= WINDOW_SECONDS
    bins, copies = (
        (2 * format.bins, _LONG_WINDOW_ATF_COPIES) if is_long else (format.bins, _ATF_COPIES)
    )
    # The ATFs, and then the Gram matrices of the microphones.
    design = _COMPLEX_BYTES * bins * mics * (copies * format.directions + mics)
    own = encoder.peak_bytes(format, mics) if hasattr(encoder, "peak_bytes") else 0
    blocks = _BLOCK_BYTES_PER_SIGNAL * (mics + format.channels)
    return max(_SURVEY_BYTES_PER_MIC * mics, design, blocks, own)
