"""A *marginal* is one column's distribution. It turns the column's values into ranks.

Sorting a column's rows gives each value an interval of ranks, from the rows before it to the rows
up to and including it. That is the paper's continuity correction with no precision to guess.
NULLs take the last ranks.
"""

from __future__ import annotations

from array import array
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cube_duck.model import region as regions
from cube_duck.model.region import Cut, Key, Region

Spans = list[float]  # sorted ranks, read in pairs as intervals

LONGEST_LENGTH = 63  # in bytes; longer texts sort as if they had this
_INTERPOLATED_CHARACTERS = 12


@dataclass(frozen=True, eq=False)
class Marginal:
    """A marginal has the kept values with their row counts, and what lies in the gaps between.

    A column with few enough values keeps them all, and its gaps are empty. The least and the
    greatest value are always kept.
    """

    keys: Sequence[Key]
    rows: np.ndarray
    gap_rows: np.ndarray  # rows strictly between a kept value and the one before it
    gap_values: np.ndarray  # distinct values among those rows
    null_rows: int
    # If set, the keys are texts in the order of their lengths. See `length_first`.
    by_length: bool = False

    @cached_property
    def values(self) -> Sequence[Key]:
        """Return the kept values as the table has them."""
        return [key[1:] for key in self.keys] if self.by_length else self.keys

    @cached_property
    def boundaries(self) -> np.ndarray:
        """Return the ranks that delimit the *pieces*: gap 0, value 0, gap 1, ..., NULL."""
        boundaries = np.zeros(2 * len(self.keys) + 2, np.int64)
        boundaries[1:-1:2], boundaries[2::2] = self.gap_rows, self.rows
        boundaries[-1] = self.null_rows
        return boundaries.cumsum(out=boundaries)

    @cached_property
    def _ranks(self) -> Sequence[int]:
        """Return the boundaries in a form for single look-ups, at which numpy is slow."""
        return self.boundaries.data.cast("B").cast("q")

    @cached_property
    def total_rows(self) -> int:
        return int(self.boundaries[-1])

    @cached_property
    def commonest_share(self) -> float:
        return int(self.rows.max(initial=0)) / max(self.total_rows, 1)

    @cached_property
    def agreement(self) -> float:
        """Return the chance that two rows have the same value, or are both NULL."""
        squares = np.square(self.rows, dtype=float).sum() + float(self.null_rows) ** 2
        squares += (np.square(self.gap_rows, dtype=float) / self.gap_values.clip(1)).sum()
        return float(max(squares, 1) / max(self.total_rows, 1) ** 2)

    @cached_property
    def distinct_values(self) -> int:
        return len(self.keys) + int(self.gap_values.sum())

    @cached_property
    def is_complete(self) -> bool:
        return not self.gap_rows.any()

    def rank(self, cut: Cut) -> float:
        """Return the number of rows below a cut."""
        keys, boundaries = self.keys, self._ranks
        if len(cut) == 1:
            return 0 if cut == regions.BOTTOM else boundaries[-2 if cut == regions.TOP else -1]
        _, key, side = cut
        index = bisect_left(keys, key)
        if index == len(keys):
            return boundaries[-2]
        if keys[index] == key:
            return boundaries[2 * index + 1 + side]
        start, end = boundaries[2 * index], boundaries[2 * index + 1]
        if start == end:
            return start
        # A gap's rows are shared equally by as many slots as it has distinct values, and a literal
        # owns the slot it falls in. So equality with a value that was not kept has a fair size.
        slots = int(self.gap_values[index])
        return start + (end - start) * (self._slot(index, key, slots) + side) / slots

    def spans(self, region: Region) -> Spans:
        """Return the ranks of a region's rows."""
        if len(region) == 2:
            low, high = self.rank(region[0]), self.rank(region[1])
            return [low, high] if low < high else []
        spans: Spans = []
        for low_cut, high_cut in regions.intervals(region):
            low, high = self.rank(low_cut), self.rank(high_cut)
            if low >= high:
                continue
            if spans and low <= spans[-1]:
                spans[-1] = max(high, spans[-1])
            else:
                spans += low, high
        return spans

    def certain_spans(self, region: Region, enclosing: bool) -> Spans:
        """Return ranks that hold all of a region's rows or, unless `enclosing`, only its rows."""
        spans: Spans = []
        for cuts in regions.intervals(region):
            low, high = (self._certain_rank(cut, enclosing == n) for n, cut in enumerate(cuts))
            if spans and low <= spans[-1]:
                spans[-1] = max(high, spans[-1])
            elif low < high:
                spans += low, high
        return spans

    def _certain_rank(self, cut: Cut, at_most: bool) -> float:
        """Return the most or the fewest rows that can lie below a cut."""
        index = bisect_left(self.keys, cut[1]) if len(cut) > 1 else len(self.keys)
        if index == len(self.keys) or self.keys[index] == cut[1]:
            return self.rank(cut)
        return self._ranks[2 * index + at_most]

    def of_values(self, region: Region) -> Region:
        """Turn a region of values into one of keys. By length, an interval has a part in each."""
        if not self.by_length:
            return region
        parts = [regions.NULL] if regions.includes_null(region) else []
        for low, high in regions.intervals(regions.intersection(region, regions.NOT_NULL)):
            is_one_value = len(low) > 1 and low[:2] == high[:2]
            ends = [length_first(low[1])] * 2 if is_one_value else [self.keys[0], self.keys[-1]]
            for length in range(ord(ends[0][0]), ord(ends[1][0]) + 1):
                parts.append(regions.between(_with_length(low, length), _with_length(high, length)))
        return regions.union(parts)

    def region_of(self, matches: np.ndarray, null_matches: bool) -> Region:
        """Return the region that holds the kept values flagged in `matches`.

        A gap goes with the rarer of the values around it, which is the better sample of its rows.
        """
        pieces = np.repeat(matches, 2)
        if len(matches) > 1:
            rarer = np.where(self.rows[:-1] < self.rows[1:], matches[:-1], matches[1:])
            pieces[2::2] = np.where(self.gap_rows[1:] > 0, rarer, matches[:-1] & matches[1:])
        changes = np.flatnonzero(np.diff(np.concatenate([[False], pieces, [False]])))
        values = tuple(self._cut_below(piece) for piece in changes.tolist())
        return regions.union([values, regions.NULL]) if null_matches else values

    def _cut_below(self, piece: int) -> Cut:
        if piece == 0:
            return regions.BOTTOM
        if piece == 2 * len(self.keys):
            return regions.TOP
        index = (piece - 1) // 2
        return regions.before(self.keys[index]) if piece % 2 else regions.after(self.keys[index])

    def _slot(self, index: int, key: Key, slots: int) -> int:
        low, high = self.keys[index - 1], self.keys[index]
        if isinstance(key, str):
            shared = next((n for n, letter in enumerate(low) if letter != high[n]), len(low))
            low, key, high = (self._text_as_number(text[shared:]) for text in (low, key, high))
        return int(min(max((key - low - 1) * slots // max(high - low - 1, 1), 0), slots - 1))

    def _text_as_number(self, text: str) -> int:
        """Read text as digits over the column's own alphabet, which spreads it evenly."""
        alphabet = self._alphabet
        base = len(alphabet) + 2
        number = 0
        for place, character in enumerate(text[:_INTERPOLATED_CHARACTERS]):
            digit = bisect_left(alphabet, character)
            number += (digit + 1) * base ** (_INTERPOLATED_CHARACTERS - 1 - place)
            if alphabet[digit : digit + 1] != character:
                break  # what follows a foreign character would break the order
        return number

    @cached_property
    def _alphabet(self) -> str:
        return "".join(sorted(set("".join(self.keys))))


NO_VALUES = Marginal([], np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, np.int64), 0)


def as_keys(keys: np.ndarray) -> Sequence[Key]:
    """Keep integers packed: a list of them takes five times the room, and misses the cache."""
    return keys.tolist() if keys.dtype == object else array("q", keys.astype(np.int64).tobytes())


def key_array(keys: Sequence[Key]) -> np.ndarray:
    return np.asarray(keys, np.int64 if isinstance(keys, array) else object)


def length_first(text: str) -> str:
    """Return a key that sorts texts by their length, and then by the alphabet.

    Numbers within text, as in 'user-917', then sort as numbers, and neighbours are alike.
    """
    return chr(min(len(text[:LONGEST_LENGTH].encode()), LONGEST_LENGTH)) + text


def _with_length(cut: Cut, length: int) -> Cut:
    if len(cut) == 1:
        return regions.before(chr(length + (cut == regions.TOP)))
    key = chr(length) + cut[1]
    return (1, key, cut[2]) if key[0] == length_first(cut[1])[0] else regions.before(key)


def span_rows(spans: Spans) -> float:
    return sum(spans[1::2]) - sum(spans[::2])


def covered_ranks(limits: np.ndarray, spans: Spans) -> np.ndarray:
    """Return, for each limit, how many of the ranks below it lie in the spans."""
    if not spans:
        return np.zeros(len(limits))
    if len(spans) == 2:
        return limits.clip(spans[0], spans[1]) - float(spans[0])
    steps = np.diff(spans, prepend=spans[0])
    steps[::2] = 0
    return np.interp(limits, spans, steps.cumsum())


def coverage(edges: np.ndarray, spans: Spans) -> np.ndarray:
    """Return the fraction of each cell that lies in the spans."""
    return np.diff(covered_ranks(edges, spans)) / np.diff(edges)


def rank_coverage(marginal: Marginal, region: Region) -> np.ndarray:
    """Return the fraction of each single rank that lies in the region."""
    limits = np.arange(marginal.total_rows + 1, dtype=np.float64)
    return np.diff(covered_ranks(limits, marginal.spans(region)))
