"""Two orders of a group's entries, so that an estimate reads only a few of them."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Mapping
from functools import reduce
from operator import iand, ior

import numpy as np

from cube_duck.model.axis import coverage, packed, touched_cells
from cube_duck.model.calibration import MASS_FLOOR
from cube_duck.model.marginal import Spans

_BLOCK_ENTRIES = 32  # a bit each in one word
_MOST_REPEATS = 4  # on average
_MOST_CHECKPOINTS = 128


def exactly_summable(rows: np.ndarray, components: np.ndarray) -> np.ndarray:
    """Each entry's share of its component, as a multiple of 2^-52.

    Sums of such shares are never rounded, so a filter that keeps a whole component gives exactly
    1, and one that keeps none of it exactly 0, in whichever order the entries are read.
    """
    shares = rows / np.bincount(components, rows).clip(MASS_FLOOR).take(components)
    shares = (shares + 1) - 1
    largest = np.zeros(components.max(initial=0) + 1)
    np.maximum.at(largest, components, shares)
    candidates = np.flatnonzero(shares == largest.take(components))
    owners, firsts = np.unique(components[candidates], return_index=True)
    shares[candidates[firsts]] += 1 - np.bincount(components, shares)[owners]
    return shares


class RankIndex:
    """Entries in the order of one column, with every component's CDF at some checkpoints.

    A CDF at every cell would take cells times components. This takes memory in proportion to the
    entries, and a look-up adds only those between its cell and the nearest checkpoint.
    """

    def __init__(
        self,
        edges: np.ndarray,
        cells: np.ndarray,
        components: np.ndarray,
        shares: np.ndarray,
        size: int,
    ) -> None:
        positions, entries = np.unique(cells * size + components, return_inverse=True)
        starts = positions.searchsorted(np.arange(len(edges)) * size)
        self._size = size
        self._components = (positions % size).astype(np.min_scalar_type(size))
        self._shares = np.bincount(entries, shares)
        step = max(size // 2 + _BLOCK_ENTRIES, len(positions) // _MOST_CHECKPOINTS)
        wanted = np.arange(0, len(positions), step)
        checkpoints = np.union1d(starts[starts.searchsorted(wanted)], [len(positions)]).tolist()
        self._cdf = np.zeros((len(checkpoints), size))
        for n in range(1, len(checkpoints)):
            self._cdf[n] = self._cdf[n - 1] + self._between(checkpoints[n - 1], checkpoints[n])
        self._edges, self._starts, self._checkpoints = map(packed, (edges, starts, checkpoints))

    def leaf(self, spans: Spans) -> np.ndarray:
        """Each component's share in the spans."""
        if len(spans) == 2:
            return self._interval(*spans)
        if len(spans) * self._size < len(self._shares):
            return sum(map(self._interval, spans[::2], spans[1::2]), self._cdf[0])
        covered = coverage(np.asarray(self._edges), spans).repeat(np.diff(self._starts))
        return np.bincount(self._components, self._shares * covered, self._size)

    def _interval(self, low: float, high: float) -> np.ndarray:
        edges, starts = self._edges, self._starts
        first, last = bisect_left(edges, low), bisect_right(edges, high) - 1  # of the edges within
        if first > last:
            return self._part_of(last, high - low)
        start, end = starts[first], starts[last]
        if end - start <= self._size // 2:
            shares = self._between(start, end)
        else:
            shares = self._before(end) - self._before(start) if start else self._before(end)
        if low < edges[first]:
            shares = shares + self._part_of(first - 1, edges[first] - low)
        if high > edges[last]:
            shares = shares + self._part_of(last, high - edges[last])
        return shares

    def _part_of(self, cell: int, ranks: float) -> np.ndarray:
        fraction = ranks / (self._edges[cell + 1] - self._edges[cell])
        return self._between(self._starts[cell], self._starts[cell + 1]) * fraction

    def _before(self, entry: int) -> np.ndarray:
        number = bisect_left(self._checkpoints, entry)
        above = self._checkpoints[number]
        if above == entry:
            return self._cdf[number]
        below = self._checkpoints[number - 1]
        if above - entry < entry - below:
            return self._cdf[number] - self._between(entry, above)
        return self._cdf[number - 1] + self._between(below, entry)

    def _between(self, start: int, end: int) -> np.ndarray:
        if start == end:
            return np.zeros(self._size)  # bincount would give integers
        return np.bincount(self._components[start:end], self._shares[start:end], self._size)


class ComponentIndex:
    """Each component's entries, padded into blocks of one size, which numpy gathers quickly.

    Where entries are a few whole rows each, they are repeated instead of weighted: counting bits
    is several times faster than adding up weights.
    """

    def __init__(
        self,
        edges: Mapping[int, np.ndarray],
        cells: Mapping[int, np.ndarray],
        tuples: np.ndarray,
        components: np.ndarray,
        rows: np.ndarray,
        size: int,
    ) -> None:
        """`cells` is by tuple; `tuples`, `components` and `rows` are by entry."""
        order = np.argsort(components.astype(np.min_scalar_type(size)), kind="stable")
        repeats = rows.sum() <= _MOST_REPEATS * len(rows) and (rows % 1 == 0).all()
        if repeats:
            order = order.repeat(rows[order].astype(np.intp))
        lengths = np.bincount(components[order], minlength=size)
        self._blocks = -(-lengths // _BLOCK_ENTRIES)
        self._ends = self._blocks.cumsum()
        padding = self._blocks * _BLOCK_ENTRIES - lengths
        places = np.arange(len(order)) + (padding.cumsum() - padding).repeat(lengths)

        def blocked(values: np.ndarray, filler: int) -> np.ndarray:
            padded = np.full((self._ends[-1], _BLOCK_ENTRIES), filler, values.dtype)
            padded.ravel()[places] = values
            return padded

        self._totals = np.bincount(components, rows, size)
        self._rows = None if repeats else blocked(rows[order], 0)
        self._edges = {column: packed(own) for column, own in edges.items()}
        self._cells, tuples = {}, tuples[order]
        for column, own in cells.items():
            beyond = len(edges[column]) - 1  # a cell that no filter reaches
            self._cells[column] = blocked(own.astype(np.min_scalar_type(beyond))[tuples], beyond)

    def scan(self, components: np.ndarray, spans: Mapping[int, Spans]) -> np.ndarray:
        """For components that have entries, their shares in the spans of all these columns."""
        lengths = self._blocks.take(components)
        ends = lengths.cumsum()
        blocks = (self._ends.take(components) - ends).repeat(lengths)
        blocks += np.arange(len(blocks))
        passes, cut, fractions = self._passing(blocks, spans)
        if self._rows is None:
            by_block = np.bitwise_count(np.packbits(passes).view(np.uint32))
        else:
            rows = self._rows.take(blocks, axis=0)
            by_block, fractions = np.einsum("ij,ij->i", rows, passes), fractions * rows.take(cut)
        if len(cut):
            by_block = by_block + np.bincount(cut // _BLOCK_ENTRIES, fractions, len(blocks))
        by_component = np.add.reduceat(by_block, ends - lengths, dtype=np.float64)
        return by_component / self._totals.take(components)

    def _passing(
        self, blocks: np.ndarray, spans: Mapping[int, Spans]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which entries of the blocks pass whole; and those that pass in part, with that part."""
        tests, cuts, cut_columns = [], [], {}
        for column, ranks in spans.items():
            cells, edges = self._cells[column].take(blocks, axis=0), self._edges[column]
            if len(ranks) == 2:
                first, last, partly = touched_cells(edges, *ranks)
                tests += [cells >= first, cells <= last] if first else [cells <= last]
                own_cuts = [cells == cell for cell, _ in partly]
            else:
                covered = np.append(coverage(np.asarray(edges), ranks), 0)
                tests.append((covered > 0).take(cells))
                own_cuts = [(covered < 1).take(cells)] if (covered % 1).any() else []
            if own_cuts:
                cuts += own_cuts
                cut_columns[column] = cells
        passes = reduce(iand, tests)
        cut = np.flatnonzero(passes & reduce(ior, cuts)) if cuts else blocks[:0]
        fractions = np.ones(len(cut))
        for column, cells in cut_columns.items():
            fractions *= coverage(np.asarray(self._edges[column]), spans[column])[cells.take(cut)]
        passes.put(cut, False)
        return passes, cut, fractions
