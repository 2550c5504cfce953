"""The format of the samples in a WAV or Wave64 file, read from its ``fmt`` chunk.

libsndfile takes the floats of an extensible Wave64 file for integers, and it has to guess where
24 bits lie in four bytes. So the reader checks libsndfile's choice against this one.
"""

import struct
from typing import BinaryIO, NamedTuple

import numpy as np

from ambibench.corpora.sound_files.chunks import chunk_body, read_at
from ambibench.corpora.sound_files.headers import Extent

_INTEGER_TAG, _FLOAT_TAG, _EXTENSIBLE_TAG = 1, 3, 0xFFFE
# soundfile's names, by the format tag and the bits of a sample.
_SUBTYPES = {
    (_INTEGER_TAG, 8): "PCM_U8",
    (_INTEGER_TAG, 16): "PCM_16",
    (_INTEGER_TAG, 24): "PCM_24",
    (_INTEGER_TAG, 32): "PCM_32",
    (_FLOAT_TAG, 32): "FLOAT",
    (_FLOAT_TAG, 64): "DOUBLE",
}
# The tag, the channels, the bytes of a frame, the bits of a sample, and the extension's own tag.
_FORMAT_CHUNK = struct.Struct("<HH8xHH8xH")
_PROBES, _PROBE_BYTES = 16, 2**14


class SampleFormat(NamedTuple):
    """How samples are stored.

    Attributes:
        subtype: soundfile's name for it, or None if the header contradicts itself.
        is_in_low_bytes: Whether 24 bits lie in the low three of four bytes, as ALSA's S24_LE does.
    """

    subtype: str | None
    is_in_low_bytes: bool = False


def declared_format(file: BinaryIO, extent: Extent) -> SampleFormat | None:
    """The format of uncompressed little-endian samples, or None for any other kind of file."""
    body = chunk_body(file, b"fmt ", _FORMAT_CHUNK.size).ljust(_FORMAT_CHUNK.size, b"\0")
    tag, channels, frame_bytes, bits, extension_tag = _FORMAT_CHUNK.unpack(body)
    subtype = _SUBTYPES.get((extension_tag if tag == _EXTENSIBLE_TAG else tag, bits))
    if subtype is None or extent.byteorder != "little":
        return None
    if subtype != "PCM_24" or frame_bytes != 4 * channels:
        return SampleFormat(subtype)
    low_bytes, _, _, high_bytes = _some_samples(file, extent).T
    if np.isin(high_bytes, (0x00, 0xFF)).all():  # The fourth byte is zero, or repeats the sign.
        return SampleFormat("PCM_32", is_in_low_bytes=True)
    return SampleFormat(None if low_bytes.any() else "PCM_32")


def _some_samples(file: BinaryIO, extent: Extent) -> np.ndarray:
    """Samples of four bytes from all over the file, as (sample, byte)."""
    size = extent.size // 4 * 4
    offsets = range(0, size, max(_PROBE_BYTES, size // _PROBES // 4 * 4))
    probes = (read_at(file, extent.start + at, min(_PROBE_BYTES, size - at)) for at in offsets)
    return np.frombuffer(b"".join(probes), np.uint8).reshape(-1, 4)
