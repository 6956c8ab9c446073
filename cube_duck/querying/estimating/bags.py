"""Count rows by their values, for GROUP BY, DISTINCT and set operations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_NEARLY_CERTAIN = 1 - 2.0**-53


class Bag(NamedTuple):
    """A bag is a multiset of rows. Each of its arrays has an item for each distinct value."""

    codes: np.ndarray  # its hash, sorted
    chances: np.ndarray  # that any row has it
    counts: np.ndarray  # its expected rows
    scales: np.ndarray  # the values that it stands for, if only some rows were drawn

    @classmethod
    def merged(cls, bags: Sequence[Bag]) -> Bag:
        empty = Bag(np.zeros(0, np.uint64), *np.zeros((3, 0)))
        codes, chances, counts, scales = map(np.concatenate, zip(empty, *bags, strict=True))
        firsts, places = distinct(codes)
        size, least = len(firsts), scales[firsts]
        np.minimum.at(least, places, scales)  # the bag that skipped the fewest values decides
        chances = chance_of_any(places, chances, size)
        return cls(codes[firsts], chances, np.bincount(places, counts, size), least)

    @property
    def rows(self) -> float:
        return float((self.counts * self.scales).sum())

    def sizes(self) -> np.ndarray:
        """Return the rows of each value, given that it has any."""
        return np.rint(self.counts / self.chances.clip(1e-300)).clip(1, 2**62).astype(np.int64)

    def distinct(self) -> Bag:
        return self._replace(counts=self.chances)

    def times(self, shares: np.ndarray | float) -> Bag:
        return self._replace(chances=self.chances * shares, counts=self.counts * shares)

    def with_counts(self, counts: np.ndarray) -> Bag:
        return self._replace(chances=np.minimum(self.chances, counts), counts=counts)

    def chances_of(self, codes: np.ndarray) -> np.ndarray:
        return self._look_up(self.chances, codes)

    def counts_of(self, codes: np.ndarray) -> np.ndarray:
        return self._look_up(self.counts, codes)

    def _look_up(self, amounts: np.ndarray, codes: np.ndarray) -> np.ndarray:
        places = self.codes.searchsorted(codes)
        is_found = np.append(self.codes, np.uint64(0))[places] == codes
        return np.where(is_found, np.append(amounts, 0)[places], 0)


def distinct(hashes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each distinct hash first occurs, in their order; and each one's number."""
    # Sorting with the place in the low bits is several times faster than `np.unique`.
    low = np.uint64(2 ** len(hashes).bit_length() - 1)
    both = np.sort(hashes & ~low | np.arange(len(hashes), dtype=np.uint64))
    order, is_new = (both & low).astype(np.int32), np.ones(len(both), bool)
    is_new[1:] = both[1:] ^ both[:-1] > low
    numbers = np.empty(len(both), np.int32)
    numbers[order] = is_new.cumsum(dtype=np.int32) - 1
    return order[is_new], numbers


def chance_of_any(places: np.ndarray, chances: np.ndarray, size: int) -> np.ndarray:
    """Return the chance that any of the independent rows at each place is there."""
    if (chances == 1).all():
        return np.bincount(places, minlength=size).clip(max=1).astype(np.float64)
    none = np.bincount(places, np.log1p(-chances.clip(max=_NEARLY_CERTAIN)), size)
    return np.round(-np.expm1(none), 15)
