"""Count rows by tuple and component, and make such counts coarser.

A *group* counts columns together, because they depend on each other too much for a product. To the
mixture it is one factor, and a column that joins no other is a group of one. A *tuple* is one cell
of each of a group's columns. An *entry* is a tuple that occurs in a component.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_TABLE_CELLS_PER_ROW = 4  # up to this many, a table of all codes is quicker than sorting


class Counts(NamedTuple):
    """Counts are a sparse table of rows by [tuple, component]."""

    tuples: np.ndarray  # [columns, tuples], in lexical order
    places: np.ndarray  # of the entries in the flattened table, ascending
    rows: np.ndarray  # of each entry
    components: int

    @classmethod
    def of_rows(cls, cells: Sequence[np.ndarray], labels: np.ndarray, components: int) -> Counts:
        """Count rows, given each one's cell in every column and its component."""
        numbers, tuples = number_tuples(cells)
        return cls(tuples, *tally(pair_codes(numbers, labels, components)), components)

    @classmethod
    def of_dense(cls, table: np.ndarray) -> Counts:
        """Take a single column's rows from a table of [cells, components]."""
        places = np.flatnonzero(table)
        return cls(np.arange(len(table))[None], places, table.ravel()[places], table.shape[1])

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each entry's tuple and its component."""
        tuples = self.places.astype(np.int64, copy=False) // self.components
        return tuples, self.places - tuples * self.components

    def widened(self) -> Counts:
        """Return stored counts in integers that can be added to."""
        numbers = (part.astype(np.int64) for part in (self.places, self.rows))
        return Counts(self.tuples.astype(np.int32), next(numbers), next(numbers), self.components)

    def with_cells(self, cells: Sequence[np.ndarray]) -> Counts:
        """Give each tuple other cells, and merge the tuples that are then equal."""
        (numbers, tuples), (old, components) = number_tuples(cells), self.entries()
        places = pair_codes(numbers[old], components.astype(np.int32), self.components)
        return Counts(tuples, *tally(places, self.rows), self.components)

    def with_components(self, merged: np.ndarray) -> Counts:
        """Give each component another number, and merge those that are then equal."""
        tuples, components = self.entries()
        count = int(merged.max()) + 1
        return Counts(self.tuples, *tally(tuples * count + merged[components], self.rows), count)

    def rows_by_component(self) -> np.ndarray:
        components = self.places - self.places // self.components * self.components
        return np.bincount(components, self.rows, self.components)

    def dense(self, cells: int) -> np.ndarray:
        """Return the rows of a single column as [cells, components]."""
        table, (tuples, components) = np.zeros((cells, self.components)), self.entries()
        table[self.tuples[0, tuples], components] = self.rows
        return table


def number_tuples(cells: Sequence[np.ndarray] | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number rows by their tuple, in lexical order. Also returns the tuples, by column."""
    codes, *others = cells
    for column in others:
        size = int(column.max(initial=0)) + 1
        if (int(codes.max(initial=0)) + 1) * size >= 2**62:
            codes = renumbered(codes)
        codes = pair_codes(codes, column, size)
    numbers = renumbered(codes)
    examples = np.empty(numbers.max(initial=-1) + 1, np.intp)
    examples[numbers] = np.arange(len(numbers))
    return numbers, np.array([column[examples] for column in cells], np.int32)


def pair_codes(first: np.ndarray, second: np.ndarray, second_size: int) -> np.ndarray:
    """Return one number for each pair, in the pairs' order."""
    is_narrow = (int(first.max(initial=0)) + 1) * second_size < 2**31  # narrow sorts faster
    return first.astype(np.int32 if is_narrow else np.int64) * second_size + second


def tally(codes: np.ndarray, rows: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct codes in order, each with its rows; by default, one for each time."""
    if codes.max(initial=0) <= _TABLE_CELLS_PER_ROW * len(codes):
        sums = np.bincount(codes, rows)
        distinct = np.flatnonzero(sums > 0)
        return distinct, sums[distinct].astype(np.int64 if rows is None else rows.dtype)
    if rows is None:
        distinct, sums = np.unique(codes, return_counts=True)
        return distinct.astype(np.int64), sums
    order, codes = _sorted(codes)
    starts = np.flatnonzero(np.append(True, codes[1:] != codes[:-1]))
    return codes[starts].astype(np.int64, copy=False), np.add.reduceat(rows[order], starts)


def renumbered(codes: np.ndarray) -> np.ndarray:
    """Return each code's place among the distinct ones."""
    if codes.max(initial=0) <= _TABLE_CELLS_PER_ROW * len(codes):
        return (np.bincount(codes) > 0).cumsum(dtype=np.int32).take(codes) - 1
    order, codes = _sorted(codes)
    numbers = np.empty(len(codes), np.int32)
    numbers[order] = np.append(False, codes[1:] != codes[:-1]).cumsum(dtype=np.int32)
    return numbers


def extrapolated(rows: np.ndarray, growth: float) -> float:
    """Forecast the distinct items among `growth` times a sample (Shen, Chao and Lin, 2003).

    `rows` has how often each occurs in the sample.
    """
    once, twice = np.count_nonzero(rows == 1), np.count_nonzero(rows == 2)
    rate = (2 * twice + 1) / (once + 1)
    return len(rows) + once / rate * -math.expm1(-rate * max(growth - 1, 0))


def _sorted(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the order of some codes, and the codes in it."""
    bits = len(codes).bit_length()
    if int(codes.max()).bit_length() + bits > 63:
        order = np.argsort(codes, kind="stable")
        return order, codes[order]
    # Sorting each code with its place in the low bits is several times faster than argsort.
    both = codes.astype(np.int64) << bits
    both |= np.arange(len(codes))
    both.sort()
    return both & (1 << bits) - 1, both >> bits


@dataclass(frozen=True, eq=False)
class Group:
    columns: tuple[int, ...]
    edges: tuple[np.ndarray, ...]  # of each column's cells, as ranks
    counts: Counts

    def edges_of(self, column: int) -> np.ndarray:
        return self.edges[self.columns.index(column)]


def group_on(
    columns: Sequence[int], edges: Sequence[np.ndarray], counts: Counts, first_hidden: int
) -> Group:
    """Make a group from counts on these edges, without the cells that no counted row is in.

    Such a cell is empty, or else the counts are of a sample, and it shares its neighbour's rows.
    A hidden column keeps all its cells, since their numbers are those of classes.
    """
    kept_edges, tuples = [], []
    for column, ranks, cells in zip(columns, edges, counts.tuples, strict=True):
        is_used = (np.bincount(cells, minlength=len(ranks) - 1) > 0) | (column >= first_hidden)
        kept_edges.append(np.concatenate([[0], ranks[:-1][is_used][1:], ranks[-1:]]))
        tuples.append((is_used.cumsum() - 1)[cells])
    counts = counts._replace(tuples=np.array(tuples, np.int32))
    return Group(tuple(columns), tuple(kept_edges), counts)
