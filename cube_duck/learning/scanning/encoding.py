"""Find the piece of its column's marginal that holds each row's value."""

from __future__ import annotations

import os
from typing import NamedTuple, Protocol

import numpy as np

from cube_duck.database.types import TEXTS, ColumnType
from cube_duck.database.values import Values, as_numbers, mixed, pieces_among
from cube_duck.learning.scanning import loops
from cube_duck.model.marginal import LONGEST_LENGTH, Marginal
from cube_duck.support.lazy import pa, pc

_REPEATS = 4


class MissedValues(NamedTuple):
    """These values lie in gaps. They are those of the least hashes, and so a fair sample."""

    hashes: np.ndarray  # ascending
    keys: np.ndarray
    rows: np.ndarray

    @classmethod
    def merged(cls, parts: list[MissedValues], most: int) -> MissedValues:
        hashes, keys, rows = map(np.concatenate, zip(*parts, strict=True))
        hashes, firsts, places = np.unique(hashes, return_index=True, return_inverse=True)
        sums = np.bincount(places, rows, len(hashes)).astype(np.int64)
        return cls(hashes[:most], keys[firsts[:most]], sums[:most])


NONE_MISSED = MissedValues(np.zeros(0, np.uint64), np.zeros(0, np.int64), np.zeros(0, np.int64))


class Encoder(Protocol):
    """An encoder turns the values of some expressions into a number below `size` for each row."""

    @property
    def sql(self) -> list[str]: ...

    @property
    def size(self) -> int: ...

    @property
    def most_missed(self) -> int: ...

    def encode(self, arrays: list[pa.Array]) -> tuple[np.ndarray, MissedValues]: ...


class ColumnEncoder:
    """This gives kept value n the piece 2n + 1, the gap before it 2n, and NULL the last piece.

    A value above all the kept ones gets the piece after that, which is `size`.
    """

    def __init__(self, value: str, kind: ColumnType, kept: Marginal, most_missed: int = 0) -> None:
        self.sql = [kind.export_sql(value)]
        self.size = 2 * len(kept.keys) + 1
        self.most_missed = most_missed
        self._kind = kind
        self._by_length = kept.by_length
        if kind.family in TEXTS:
            self._prefix = os.path.commonprefix(list(kept.values))  # noqa: RUF071, these are no paths
            self._kept = self._texts(pa.array(kept.values, pa.large_string()))
        else:
            self._numbers = np.array(kept.keys, object if kind.is_wide else np.int64)

    def encode(self, arrays: list[pa.Array]) -> tuple[np.ndarray, MissedValues]:
        [array] = arrays
        present = array.drop_null()
        found, hashes = self._place(present)
        missed = self._missed(present, found, hashes) if self.most_missed else NONE_MISSED
        found[found == self.size - 1] = self.size
        if len(present) == len(array):
            return found, missed
        pieces = np.full(len(array), self.size - 1, np.int32)
        pieces[pc.is_valid(array).to_numpy(zero_copy_only=False)] = found
        return pieces, missed

    def _place(self, present: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        """Return each value's piece, and a number that only equal values share."""
        pieces = np.empty(len(present), np.int32)
        if self._kind.family in TEXTS:
            texts = self._texts(present)
            loops.place_texts(*self._kept[:3], *texts[:3], pieces)
            return pieces, texts.hashes
        if self._kind.is_wide:
            values = Values.decode(pa.chunked_array([present]), self._kind)
            pieces[:] = pieces_among(self._numbers, values.keys)[values.codes]
            return pieces, _Texts.of(present, "", False).hashes
        numbers = as_numbers(present, self._kind)
        loops.place_numbers(self._numbers, numbers, pieces)
        return pieces, numbers

    def _texts(self, array: pa.Array) -> _Texts:
        return _Texts.of(array, self._prefix, self._by_length)

    def _missed(self, present: pa.Array, pieces: np.ndarray, numbers: np.ndarray) -> MissedValues:
        places = np.flatnonzero(pieces & 1 == 0)
        hashes = mixed(numbers[places])
        # Among many, the few least hashes mostly hold enough values, which saves sorting all.
        if len(hashes) > _REPEATS * self.most_missed:
            bound = np.uint64(2**64 * _REPEATS * self.most_missed // len(hashes))
            if len(np.unique_counts(hashes[is_low := hashes < bound]).values) >= self.most_missed:
                places, hashes = places[is_low], hashes[is_low]
        found = np.unique(hashes, return_index=True, return_counts=True)
        hashes, firsts, rows = (array[: self.most_missed] for array in found)
        values = Values.decode(pa.chunked_array([present.take(places[firsts])]), self._kind)
        values = values.by_length() if self._by_length else values
        return MissedValues(hashes, values.keys[values.codes], rows)


class _Texts(NamedTuple):
    heads: np.ndarray
    offsets: np.ndarray
    letters: np.ndarray
    hashes: np.ndarray

    @classmethod
    def of(cls, array: pa.Array, prefix: str, by_length: bool) -> _Texts:
        """Give some texts their heads and hashes, in the arrays that the compiled search reads.

        Heads follow a prefix that all the kept texts have, so that they tell those apart.
        """
        array = array.cast(pa.large_string())
        _, offsets, letters = (buffer or b"" for buffer in array.buffers())
        offsets = np.frombuffer(offsets, np.int64)[array.offset :][: len(array) + 1].copy()
        letters = np.frombuffer(letters, np.uint8).copy()
        heads, hashes = np.empty(len(array), np.int64), np.empty(len(array), np.uint64)
        loops.summarise_texts(offsets, letters, len(prefix.encode()), heads, hashes)
        if prefix and not pc.all(shares := pc.starts_with(array, prefix), min_count=0).as_py():
            is_below = pc.less(array, prefix).to_numpy(zero_copy_only=False)
            is_other = ~shares.to_numpy(zero_copy_only=False)
            heads[is_other] = np.where(is_below[is_other], -1, 2**56)
        if by_length:
            heads += np.diff(offsets).clip(max=LONGEST_LENGTH) << 57
        return cls(heads, offsets, letters, hashes)
