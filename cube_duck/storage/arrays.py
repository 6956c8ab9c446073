"""Store named arrays as the rows of one table."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cube_duck.storage.packing import pack, unpack
from cube_duck.support.lazy import pa
from cube_duck.support.threads import Threads

Arrays = dict[str, np.ndarray]  # text has dtype object

# Each row fills the one list column that fits its array, or else `packed`.
_LISTS = {
    "smallints": "int16",
    "integers": "int32",
    "bigints": "int64",
    "floats": "float32",
    "doubles": "float64",
    "texts": "object",
}
_LIST_OF = {dtype: name for name, dtype in _LISTS.items()}
# IMPORT DATABASE reads CSV, and refuses a line over 2 MB.
_CHUNK_NUMBERS = 32_768
_CHUNK_CHARACTERS = 200_000
_UNPACKING_THREADS = 2
_FEWEST_PACKED = 256  # a shorter array of integers or texts stays a list, which SQL can read


def to_rows(arrays: Arrays) -> tuple[pa.Table, int]:
    """Return the rows that store some arrays, and their `size_in_bytes`."""
    rows, size = [], 0
    for path, array in arrays.items():
        for number, chunk in enumerate(_chunks(array)):
            column, size = _column_for(array), size + _size(chunk)
            rows.append({"path": path, "shape": array.shape, "chunk": number, column: chunk})
    types = {name: "string" if dtype == "object" else dtype for name, dtype in _LISTS.items()}
    schema = pa.schema(
        [("path", pa.string()), ("shape", pa.list_(pa.int64())), ("chunk", pa.int32())]
        + [(name, pa.list_(pa.type_for_alias(alias))) for name, alias in types.items()]
        + [("packed", pa.binary())]
    )
    return pa.Table.from_pylist(rows, schema), size


def from_rows(rows: Iterable[Mapping[str, Any]]) -> Arrays:
    """Assemble arrays from their stored rows.

    `rows` is sorted by chunk. Raises ValueError or KeyError if they do not add up.
    """
    by_path: dict[str, list[Mapping[str, Any]]] = {}
    for row in rows:
        by_path.setdefault(row["path"], []).append(row)
    with Threads(_UNPACKING_THREADS, "cube-duck-load") as pool:
        return dict(zip(by_path, pool.map(_assembled, by_path.values()), strict=True))


def _assembled(rows: Sequence[Mapping[str, Any]]) -> np.ndarray:
    chunks, shape = list[np.ndarray](), rows[-1]["shape"]
    for row in rows:
        for name, dtype in _LISTS.items():
            if row[name] is not None:
                if None in row[name]:
                    raise ValueError(f"array {row['path']} has NULLs")
                chunks.append(np.array(row[name], dtype))
        if row.get("packed") is not None:  # format 1 has no such column
            left = math.prod(shape) - _CHUNK_NUMBERS * len(chunks)
            chunks.append(unpack(row["packed"], min(left, _CHUNK_NUMBERS)))
    return np.concatenate(chunks).reshape(shape)


def checksum(arrays: Arrays) -> str:
    digest = hashlib.sha256()
    for path, array in sorted(arrays.items()):
        digest.update(json.dumps([path, array.dtype.name, array.shape]).encode())
        if array.dtype == object:
            digest.update(json.dumps(array.tolist()).encode())
        else:  # adding 0 turns -0.0 into 0.0, as DuckDB's compression may
            numbers = array + 0 if array.dtype.kind == "f" else array
            digest.update(np.ascontiguousarray(numbers, array.dtype.newbyteorder("<")).ravel().data)
    return digest.hexdigest()


def size_in_bytes(arrays: Arrays) -> int:
    """Return the arrays' size as they are handed to DuckDB, which may compress them further."""
    return sum(_size(chunk) for array in arrays.values() for chunk in _chunks(array))


def _size(chunk: np.ndarray | bytes) -> int:
    if isinstance(chunk, bytes):
        return len(chunk)
    return len("".join(chunk).encode()) if chunk.dtype == object else chunk.nbytes


def _column_for(array: np.ndarray) -> str:
    is_packed = array.dtype.kind in "iO" and array.size >= _FEWEST_PACKED
    return "packed" if is_packed else _LIST_OF[array.dtype.name]


def _chunks(array: np.ndarray) -> Iterator[np.ndarray | bytes]:
    values, size = array.ravel(), _CHUNK_NUMBERS
    if values.dtype == object:
        size = max(_CHUNK_CHARACTERS // (max(map(len, values), default=0) + 4), 1)
    for start in range(0, max(len(values), 1), size):
        chunk = values[start : start + size]
        yield pack(chunk) if _column_for(array) == "packed" else chunk
