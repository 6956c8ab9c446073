"""One dimension of the model: a column's ranks, cut into cells, with a CDF per component."""

from __future__ import annotations

from bisect import bisect_right
from dataclasses import dataclass

import numpy as np

from cube_duck.model.marginal import Spans
from cube_duck.model.masses import Masses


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
        self._edges: list[int] = edges.tolist()
        cdf = np.vstack([np.zeros(masses.shape[1]), masses.cumsum(0)])
        cdf /= cdf[-1]  # exactly 1, so that a filter that keeps every row changes no bit
        self._cdf = list(cdf)
        self._masses = list(np.diff(cdf, axis=0))

    def masses(self) -> np.ndarray:
        """[cells, components]."""
        return np.stack(self._masses)

    def leaf(self, spans: Spans) -> np.ndarray:
        """Each component's mass in the spans."""
        if len(spans) != 2:
            return coverage(np.array(self._edges), spans) @ self.masses()
        low, high = spans
        return self._cdf_at(high) - self._cdf_at(low) if low else self._cdf_at(high)

    def _cdf_at(self, rank: float) -> np.ndarray:
        cell = bisect_right(self._edges, rank) - 1
        start = self._edges[cell]
        if rank == start:
            return self._cdf[cell]
        cdf = self._masses[cell] * ((rank - start) / (self._edges[cell + 1] - start))
        cdf += self._cdf[cell]
        return cdf


def coverage(edges: np.ndarray, spans: Spans) -> np.ndarray:
    """The fraction of each cell that lies in the spans."""
    if not spans:
        return np.zeros(len(edges) - 1)
    steps = np.diff(spans, prepend=spans[0])
    steps[::2] = 0
    return np.diff(np.interp(edges, spans, steps.cumsum())) / np.diff(edges)
