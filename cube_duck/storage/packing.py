"""Long arrays of integers in few bytes, which is what lets a model keep counts at all.

Sorted numbers become their differences. The bytes are then arranged by significance, so that the
high ones, which are nearly all zero, lie together for zlib.
"""

from __future__ import annotations

import zlib

import numpy as np

_PLAIN, _DIFFERENCES = b"p", b"d"


def pack(numbers: np.ndarray) -> bytes:
    differences = np.diff(numbers, prepend=numbers.dtype.type(0))  # any overflow wraps back
    is_mostly_sorted = 4 * np.count_nonzero(differences < 0) < len(numbers)
    is_smaller = is_mostly_sorted and numbers.max() > 255
    chosen = differences if is_smaller else numbers
    planes = chosen.astype(numbers.dtype.newbyteorder("<")).view(np.uint8)
    compressor = zlib.compressobj(strategy=zlib.Z_RLE)
    packed = compressor.compress(planes.reshape(len(numbers), -1).T.tobytes()) + compressor.flush()
    return (_DIFFERENCES if is_smaller else _PLAIN) + bytes([numbers.itemsize]) + packed


def unpack(packed: bytes, count: int) -> np.ndarray:
    """Raises ValueError unless `packed` holds exactly `count` numbers."""
    if packed[:1] not in (_PLAIN, _DIFFERENCES) or packed[1] not in (2, 4, 8) or count <= 0:
        raise ValueError("packed integers have no valid header")
    width = packed[1]
    try:
        planes = zlib.decompressobj().decompress(packed[2:], count * width + 1)
    except zlib.error as error:
        raise ValueError(f"packed integers cannot be read: {error}") from error
    by_number = np.frombuffer(planes, np.uint8).reshape(width, count).T.copy()
    numbers = by_number.view(f"<i{width}").ravel().astype(f"i{width}")
    return numbers.cumsum(dtype=numbers.dtype) if packed[:1] == _DIFFERENCES else numbers
