"""Give values to a model's synthetic rows, for expressions of several columns and for grouping."""

from __future__ import annotations

import zlib
from collections.abc import Hashable, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from cube_duck.database.types import INSTANTS, NANOSECONDS, ColumnType, Family, column_type
from cube_duck.database.values import Values, keys_as_arrow, mixed
from cube_duck.model.joins.links import Link
from cube_duck.model.marginal import NO_VALUES, Marginal
from cube_duck.model.sample import pieces_at
from cube_duck.model.synthetic import synthetic_rows
from cube_duck.model.table import Column, RowWeights, TableModel
from cube_duck.support.caching import BoundedCache
from cube_duck.support.lazy import pa

_CACHED_NUMBERS = 32_000_000
_NULL_CODE = np.uint64(0x9E3779B97F4A7C15)


class SyntheticColumn(NamedTuple):
    column: Column
    values: Values

    def take(self, rows: np.ndarray, name: str) -> SyntheticColumn:
        values = Values(self.values.keys, self.values.codes[rows])
        return SyntheticColumn(replace(self.column, name=name), values)

    def as_arrow(self) -> pa.Array:
        keys, codes = self.values.keys, self.values.codes
        if len(keys) > len(codes):  # most of them are not needed
            places = np.where(codes == len(keys), len(codes), np.arange(len(codes)))
            keys, codes = keys.take(codes, mode="clip"), places
        array = keys_as_arrow(keys, column_type(self.column.type))
        return pa.concat_arrays([array, pa.nulls(1, array.type)]).take(codes)


class SyntheticTable:
    """These are a table's synthetic rows. `keys` has each join key's hidden column and link."""

    def __init__(self, model: TableModel, keys: dict[int, tuple[int, Link]]) -> None:
        self.rows = synthetic_rows(model)
        self.weights: BoundedCache[Hashable, RowWeights] = BoundedCache(_CACHED_NUMBERS // 4)
        self._model = model
        self._keys = keys
        self._columns: BoundedCache[Hashable, SyntheticColumn] = BoundedCache(_CACHED_NUMBERS)

    def column(self, place: int, as_key: bool = False) -> SyntheticColumn:
        """Return a column's synthetic values.

        `as_key` gives the values on which the rows join. Else they suit the other columns.
        """
        as_key = as_key and place in self._keys
        if (synthetic := self._columns.get((place, as_key))) is None:
            column = self._model.columns[place]
            if as_key and (values := self._keys[place][1].values):
                ranks = self.rows.key_ids(*self._keys[place])
                marginal, ranks = (
                    values.marginal,
                    np.where(ranks < 0, len(self._keys[place][1].classes), ranks),
                )
            else:
                marginal, ranks = column.marginal, self.rows.ranks(place)
            synthetic = SyntheticColumn(
                column, _values_at(marginal, ranks, column_type(column.type))
            )
            self._columns.put((place, as_key), synthetic, self.rows.size)
        return synthetic


def whole_numbers(numbers: np.ndarray) -> SyntheticColumn:
    """Return numbers, such as the sizes of groups, as a column."""
    keys, codes = np.unique(numbers, return_inverse=True)
    return SyntheticColumn(Column("n", "BIGINT", "", NO_VALUES), Values(keys, codes))


def hashes(values: Values, kind: ColumnType) -> np.ndarray:
    """Return a number for each row that equal values share, also across columns and types."""
    is_used = np.zeros(len(values.keys) + 1, bool)
    is_used[values.codes] = True
    keys, codes = values.keys[is_used[:-1]], (is_used.cumsum(dtype=np.int32) - 1)[values.codes]
    if kind.is_wide:
        numbers = _number_hashes(np.array([key / 10**kind.scale for key in keys]))
        numbers += np.array([key % 2**64 * (abs(key) >= 2**53) for key in keys], np.uint64)
    elif keys.dtype == object:
        texts = list(map(str.encode, keys))
        forward, backward = (
            np.fromiter(map(zlib.crc32, each), np.uint64, len(texts))
            for each in (texts, map(itemgetter(slice(None, None, -1)), texts))
        )
        numbers = forward << np.uint64(32) | backward
    elif kind.family is Family.FLOAT:
        numbers = _number_hashes(np.copysign(np.abs(keys).view(np.float64), keys))
    elif kind.family in INSTANTS:
        numbers = keys.view(np.uint64) * np.uint64(NANOSECONDS[kind.unit])
    else:
        numbers = _number_hashes(keys / 10**kind.scale)
        numbers += keys.view(np.uint64) * (np.abs(keys) >= 2**53)  # where doubles run out
    return mixed(np.append(numbers, _NULL_CODE))[codes]


def null_hash() -> np.uint64:
    return np.uint64(mixed(np.array([_NULL_CODE]))[0])


def combined(parts: Sequence[np.ndarray], size: int) -> np.ndarray:
    """Return one number for each row of several columns of numbers."""
    numbers = np.zeros(size, np.uint64)
    for part in parts:
        numbers = mixed(numbers + part.astype(np.uint64))
    return numbers


def _number_hashes(numbers: np.ndarray) -> np.ndarray:
    return (numbers.astype(np.float64) + 0.0).view(np.uint64)  # adding zero makes -0 into 0


def _values_at(marginal: Marginal, ranks: np.ndarray, kind: ColumnType) -> Values:
    """Return the values at some ranks.

    A rank between two kept values gets a value of its own between them.
    """
    is_plain = not kind.is_wide and not (marginal.keys and isinstance(marginal.keys[0], str))
    kept = np.array(marginal.values, np.int64 if is_plain else object)
    pieces = pieces_at(marginal, ranks.clip(max=marginal.total_rows - 1))
    pieces[ranks >= marginal.total_rows] = 2 * len(kept)
    codes = (pieces // 2).astype(np.int32)
    in_gap = np.flatnonzero((pieces % 2 == 0) & (codes < len(kept)))
    if not len(in_gap):
        return Values(kept, codes)
    gaps = codes[in_gap]
    within = (ranks[in_gap] - marginal.boundaries[2 * gaps]) / marginal.gap_rows[gaps]
    firsts = marginal.gap_values.cumsum() - marginal.gap_values
    slots = firsts[gaps] + (within * marginal.gap_values[gaps]).astype(np.int64)
    slots, examples, places = np.unique(slots, return_index=True, return_inverse=True)
    gaps = gaps[examples]
    steps = slots - firsts[gaps] + 1
    if is_plain:
        widths = kept[gaps].astype(np.float64) - kept[gaps - 1]
        added = kept[gaps - 1] + np.rint(widths * steps / (marginal.gap_values[gaps] + 1)).astype(
            int
        )
    elif kind.family is Family.TEXT:
        added = kept[gaps - 1] + np.char.mod(" %d", steps).astype(object)
    elif kind.family is Family.UUID:
        pairs = zip(kept[gaps - 1], steps.tolist(), strict=True)
        added = np.array([f"{key[:-8]}{step:08x}" for key, step in pairs], object)
    else:
        added = kept[gaps - 1] + steps.astype(object) if kind.is_wide else kept[gaps - 1]
    codes[codes == len(kept)] += len(added)
    codes[in_gap] = len(kept) + places
    return Values(np.concatenate([kept, added]), codes)
