"""One dimension of the model: a column's ranks, cut into cells, with a CDF per component."""

from __future__ import annotations

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from cube_duck.model.marginal import Marginal, Spans
from cube_duck.model.masses import Masses
from cube_duck.model.region import Region

_MOST_SPANS_ONE_BY_ONE = 40


@dataclass(frozen=True, eq=False)
class Axis:
    edges: np.ndarray  # ranks, from 0 to the row count
    masses: Masses
    node: int

    @property
    def cell_rows(self) -> np.ndarray:
        return np.diff(self.edges).astype(np.float64)


class TabulatedAxis:
    """Every component's CDF at the cell edges, so that an estimate runs no network."""

    def __init__(self, edges: np.ndarray, masses: np.ndarray) -> None:
        self._edges = packed(edges)
        cdf = np.vstack([np.zeros(masses.shape[1]), masses.cumsum(0)])
        cdf /= cdf[-1]  # exactly 1, so that a filter that keeps every row changes no bit
        self._cdf = cdf

    @property
    def masses(self) -> np.ndarray:
        """[cells, components]."""
        return np.diff(self._cdf, axis=0)

    def leaf(self, spans: Spans) -> np.ndarray:
        """Each component's mass in the spans."""
        if not spans:
            return self._cdf[0]
        if len(spans) > _MOST_SPANS_ONE_BY_ONE:
            steps = -np.diff(coverage(np.array(self._edges), spans), prepend=0, append=0)
            return (steps @ self._cdf).clip(0, 1)
        if len(spans) > 2:
            return reduce(add, (self.leaf(spans[n : n + 2]) for n in range(0, len(spans), 2)))
        low, high = spans
        return self._cdf_at(high) - self._cdf_at(low) if low else self._cdf_at(high)

    def _cdf_at(self, rank: float) -> np.ndarray:
        cell = bisect_right(self._edges, rank) - 1
        start = self._edges[cell]
        if rank == start:
            return self._cdf[cell]
        part = (rank - start) / (self._edges[cell + 1] - start)
        return np.array((1 - part, part)).dot(self._cdf[cell : cell + 2])


def covered_ranks(limits: np.ndarray, spans: Spans) -> np.ndarray:
    """For each limit, how many of the ranks below it lie in the spans."""
    if not spans:
        return np.zeros(len(limits))
    if len(spans) == 2:
        return limits.clip(spans[0], spans[1]) - float(spans[0])
    steps = np.diff(spans, prepend=spans[0])
    steps[::2] = 0
    return np.interp(limits, spans, steps.cumsum())


def coverage(edges: np.ndarray, spans: Spans) -> np.ndarray:
    """The fraction of each cell that lies in the spans."""
    if len(spans) != 2:
        return np.diff(covered_ranks(edges, spans)) / np.diff(edges)
    first, last, partly = touched_cells(edges, *spans)
    fractions = np.zeros(len(edges) - 1)
    fractions[first : last + 1] = 1
    for cell, fraction in partly:
        fractions[cell] = fraction
    return fractions


def touched_cells(
    edges: Sequence[int] | np.ndarray, low: float, high: float
) -> tuple[int, int, list[tuple[int, float]]]:
    """The first and last cell that an interval reaches, and the fraction of any that it cuts."""
    first, last = bisect_right(edges, low) - 1, bisect_left(edges, high) - 1
    partly = []
    for cell in (first, last) if first < last else (first,):
        start, end = edges[cell], edges[cell + 1]
        if low > start or high < end:
            partly.append((cell, (min(high, end) - max(low, start)) / (end - start)))
    return first, last, partly


def packed(numbers: Sequence[int] | np.ndarray) -> Sequence[int]:
    """For single look-ups: numpy is slow to index, and a list's objects miss the cache."""
    return array("q", np.asarray(numbers, np.int64).tobytes())


def rank_coverage(marginal: Marginal, region: Region) -> np.ndarray:
    """The fraction of each single rank that lies in the region."""
    limits = np.arange(marginal.total_rows + 1, dtype=np.float64)
    return np.diff(covered_ranks(limits, marginal.spans(region)))
