"""Read a column through Arrow, as sorted distinct keys and a code for each row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cube_duck.database.types import TEXTS, ColumnType, Family, float_keys
from cube_duck.model.marginal import Marginal, key_array, length_first
from cube_duck.model.region import Key
from cube_duck.support.lazy import pa, pc


@dataclass(frozen=True, eq=False)
class Values:
    keys: np.ndarray  # int64, or Python objects for text and wide integers
    codes: np.ndarray  # each row's place in `keys`; len(keys) for NULL

    @classmethod
    def decode(cls, column: pa.ChunkedArray, kind: ColumnType) -> Values:
        """Read the result of `kind.export_sql`."""
        present = column.drop_null()
        if kind.family in TEXTS or kind.is_wide:
            keys, places = _sort_objects(present, wide_integers=kind.is_wide)
        else:
            keys, places = np.unique(as_numbers(present, kind), return_inverse=True)
        codes = np.full(len(column), len(keys), dtype=np.int32)
        codes[pc.is_valid(column).to_numpy()] = places
        return cls(keys, codes)

    @classmethod
    def decode_all(cls, columns: Sequence[pa.ChunkedArray], kind: ColumnType) -> Values:
        """Decode several columns end to end, so that equal values get equal codes."""
        chunks = [chunk for column in columns for chunk in column.chunks]
        return cls.decode(pa.chunked_array(chunks, columns[0].type), kind)

    def tally(self, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray, int]:
        """Return the keys that occur, the rows of each, and the rows that are NULL."""
        rows = np.bincount(self.codes, weights, minlength=len(self.keys) + 1).astype(np.int64)
        occurs = rows[:-1] > 0
        return self.keys[occurs], rows[:-1][occurs], int(rows[-1])

    def by_length(self) -> Values:
        """Return the same texts with the keys of a marginal that is ordered by length."""
        keys = np.array(list(map(length_first, self.keys)), object)
        order = np.argsort([ord(key[0]) for key in keys], kind="stable")
        return Values(keys[order], np.append(np.argsort(order), len(keys)).astype("i4")[self.codes])

    def ranks(self, marginal: Marginal) -> np.ndarray:
        """Return, for each row, the first rank of the marginal's piece that holds its value."""
        pieces = pieces_among(key_array(marginal.keys), self.keys)
        first_ranks = marginal.boundaries[np.append(pieces, 2 * len(marginal.keys))]
        return first_ranks.clip(max=max(marginal.total_rows - 1, 0))[self.codes]


def as_numbers(present: pa.Array | pa.ChunkedArray, kind: ColumnType) -> np.ndarray:
    """Return the keys of exported values that are neither NULL, text nor wide integers."""
    if kind.family is Family.FLOAT:
        return float_keys(present.to_numpy())
    steps = present.cast(pa.int32() if kind.family is Family.DATE else pa.int64())
    return steps.to_numpy().astype(np.int64)


def mixed(numbers: np.ndarray) -> np.ndarray:
    """Hash numbers one to one, with the finaliser of Steele, Lea and Flood's SplitMix64."""
    numbers = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        numbers = (numbers ^ (numbers >> np.uint64(shift))) * np.uint64(factor)
    return numbers ^ (numbers >> np.uint64(31))


def pieces_among(kept: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Return 2n + 1 for each key that is kept value n, and 2n for one in the gap before that.

    Both are sorted and distinct. The kept ones are looked up, as they are usually far fewer.
    """
    places = keys.searchsorted(kept)
    occurs = keys.take(places, mode="clip") == kept if len(keys) else False
    steps = np.bincount(np.append(places, places + occurs), minlength=len(keys) + 1)
    return steps.cumsum()[:-1]


def keys_as_arrow(keys: Sequence[Key] | np.ndarray, kind: ColumnType) -> pa.Array:
    """Return an array that DuckDB casts to the values with these keys."""
    if kind.family in TEXTS:
        return pa.array(keys, pa.string())
    if kind.is_wide or kind.scale or kind.family is Family.INTERVAL or kind.unit not in ("", "us"):
        return pa.array(map(kind.text, map(int, keys)), pa.string())
    steps = np.array(keys, dtype=np.int64)
    if kind.family is Family.FLOAT:
        return pa.array(np.copysign(np.abs(steps).view(np.float64), steps))
    types = {
        Family.TIME: pa.time64("us"),
        Family.TIMESTAMP: pa.timestamp("us"),
        Family.TIMESTAMPTZ: pa.timestamp("us", "UTC"),
    }
    return pa.array(steps).cast(types.get(kind.family, pa.int64()))


def _sort_objects(column: pa.ChunkedArray, wide_integers: bool) -> tuple[np.ndarray, np.ndarray]:
    encoded = column.cast(pa.large_string()).combine_chunks().dictionary_encode()
    distinct = encoded.dictionary.to_numpy(zero_copy_only=False)
    if wide_integers:
        distinct = np.array([int(text) for text in distinct], dtype=object)
        order = np.argsort(distinct)
    else:
        order = pc.sort_indices(encoded.dictionary).to_numpy()
    places = np.empty(len(order), dtype=np.int32)
    places[order] = np.arange(len(order))
    return distinct[order], places[encoded.indices.to_numpy()]
