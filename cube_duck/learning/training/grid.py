"""Cut a column's ranks into cells."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

from cube_duck.database.types import TEXTS, column_type
from cube_duck.model.marginal import Marginal
from cube_duck.model.table import Column

CELLS = 128  # at whose edges networks are fitted and tabulated
_FEWEST_NETWORK_CELLS = 33  # with fewer, a free mass per cell is no larger than a network
_TAIL_QUANTILES = np.array([1e-4, 3e-4, 1e-3, 2e-3])


def value_edges(marginal: Marginal) -> np.ndarray:
    """Return a cell for every kept value and every gap."""
    boundaries = marginal.boundaries
    return boundaries[np.diff(boundaries, prepend=-1) > 0]


def cell_edges(
    marginal: Marginal, cells: int = CELLS, among: np.ndarray | None = None
) -> np.ndarray:
    """Cut about `cells` cells of like depth, with finer tails, and frequent values alone.

    `among` is a finer grid whose cells to merge; by default, that of the values.
    """
    finer = value_edges(marginal) if among is None else among
    present = marginal.total_rows - marginal.null_rows
    candidates = finer[finer <= present]
    if len(candidates) - 1 <= cells:
        return finer
    heavy = np.flatnonzero(np.diff(candidates) >= present / cells)
    fixed = [[0, present, marginal.total_rows], candidates[heavy], candidates[heavy + 1]]
    # Frequent values swallow quantiles, so ask for more until enough distinct edges come back.
    for count in np.geomspace(cells, 4 * cells, 9).astype(int):
        even = np.arange(1, count) / count
        leaning = (even + (1 - np.cos(np.pi * even)) / 2) / 2
        targets = present * np.concatenate([leaning, _TAIL_QUANTILES, 1 - _TAIL_QUANTILES])
        nearest = np.rint(np.interp(targets, candidates, np.arange(len(candidates)))).astype(int)
        edges = np.unique(np.concatenate([*fixed, candidates[nearest]]))
        if len(edges) >= 0.9 * cells:
            break
    return edges


def is_text(column: Column) -> bool:
    return column_type(column.type).family in TEXTS


def network_inputs(column: Column, edges: np.ndarray) -> np.ndarray | None:
    """Return a network's input at each inner edge, or None for a column that has no use for one.

    Networks see the normal quantile of a rank, so spikes and outliers do them no harm.
    """
    present = column.marginal.total_rows - column.marginal.null_rows
    inner = edges[edges < present][1:]
    if is_text(column) or len(inner) + 1 < _FEWEST_NETWORK_CELLS:
        return None
    return normal_scores(inner / present)


def normal_scores(shares: np.ndarray) -> np.ndarray:
    return np.array([NormalDist().inv_cdf(share) for share in shares.tolist()])
