"""Pack long arrays of integers or texts into few bytes, which lets a model keep counts at all.

Sorted numbers become their differences. The bytes are then arranged by significance, so that the
high ones, which are nearly all zero, lie together for zlib.
"""

from __future__ import annotations

import json
import zlib

import numpy as np

_PLAIN, _DIFFERENCES, _TEXTS = b"p", b"d", b"t"
_PROBES, _PROBE_NUMBERS = 16, 8_192
_MOST_TEXT_BYTES = 2**24  # in one chunk, far beyond any that is written


def pack(values: np.ndarray) -> bytes:
    if values.dtype != object:
        return _pack_integers(values)
    listed = json.dumps(values.tolist(), ensure_ascii=False, separators=(",", ":"))
    return _TEXTS + zlib.compress(listed.encode(), 3)


def unpack(packed: bytes, count: int) -> np.ndarray:
    """Unpack texts, or exactly `count` numbers. Anything else raises ValueError."""
    if packed[:1] != _TEXTS:
        return _unpack_integers(packed, count)
    texts = json.loads(_decompressed(packed[1:], _MOST_TEXT_BYTES))
    if not isinstance(texts, list) or set(map(type, texts)) != {str}:
        raise ValueError("packed texts hold something else")
    return np.array(texts, object)


def forecast_packed(numbers: np.ndarray) -> float:
    """Return about the bytes that integers take when packed."""
    starts = np.linspace(0, len(numbers), _PROBES, endpoint=False).astype(int)
    is_long = len(numbers) > _PROBES * _PROBE_NUMBERS
    runs = [numbers[n : n + _PROBE_NUMBERS] for n in starts] if is_long else [numbers]
    size = sum(len(_pack_integers(run.astype(narrowest(run)))) for run in runs)
    return size * len(numbers) / sum(map(len, runs))


def narrowest(numbers: np.ndarray) -> type:
    """Return the narrowest of the stored types of integer that holds them all."""
    largest = max(-int(numbers.min(initial=0)), int(numbers.max(initial=0)))
    return np.int16 if largest < 2**15 else np.int32 if largest < 2**31 else np.int64


def _pack_integers(numbers: np.ndarray) -> bytes:
    differences = np.diff(numbers, prepend=numbers.dtype.type(0))  # any overflow wraps back
    is_mostly_sorted = 4 * np.count_nonzero(differences < 0) < len(numbers)
    is_smaller = is_mostly_sorted and numbers.max() > 255
    chosen = differences if is_smaller else numbers
    planes = chosen.astype(numbers.dtype.newbyteorder("<")).view(np.uint8)
    compressor = zlib.compressobj(strategy=zlib.Z_RLE)
    packed = compressor.compress(planes.reshape(len(numbers), -1).T.tobytes()) + compressor.flush()
    return (_DIFFERENCES if is_smaller else _PLAIN) + bytes([numbers.itemsize]) + packed


def _unpack_integers(packed: bytes, count: int) -> np.ndarray:
    if packed[:1] not in (_PLAIN, _DIFFERENCES) or packed[1] not in (2, 4, 8) or count <= 0:
        raise ValueError("packed integers have no valid header")
    width = packed[1]
    planes = _decompressed(packed[2:], count * width + 1)
    by_number = np.empty((count, width), np.uint8)
    for place, plane in enumerate(np.frombuffer(planes, np.uint8).reshape(width, count)):
        by_number[:, place] = plane  # several times faster than copying the transpose
    numbers = by_number.view(f"<i{width}").ravel().astype(f"i{width}", copy=False)
    return (
        numbers.cumsum(out=numbers, dtype=numbers.dtype) if packed[:1] == _DIFFERENCES else numbers
    )


def _decompressed(packed: bytes, most_bytes: int) -> bytes:
    try:
        return zlib.decompressobj().decompress(packed, most_bytes)
    except zlib.error as error:
        raise ValueError(f"a packed array cannot be read: {error}") from error
