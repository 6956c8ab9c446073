"""Cutting a column into cells, so that networks run per cell instead of per row."""

from __future__ import annotations

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from cube_duck.database.types import TEXTS, column_type
from cube_duck.model.marginal import Marginal
from cube_duck.model.sample import ABSENT
from cube_duck.model.table import Column

CELLS = 128
_FEWEST_NETWORK_CELLS = 33  # with fewer, a free mass per cell is no larger than a network
_TAIL_QUANTILES = np.array([1e-4, 3e-4, 1e-3, 2e-3])

# Distances for k-means, in standard deviations of an ordered column.
_CATEGORY_DISTANCE = 1.7
_FLAG_DISTANCE = 0.6  # a table has many flags, and each says little
_NULL_POSITION = -4.0
_CATEGORY_FEATURES = 16


@dataclass(frozen=True, eq=False)
class Dimension:
    """What fitting needs to know about one axis."""

    shares: np.ndarray  # of the rows, in each cell
    features: np.ndarray  # [cells, k]: where each cell lies for k-means
    # A network's input at the inner edges; None for free masses.
    positions: np.ndarray | None = None


def value_edges(marginal: Marginal) -> np.ndarray:
    """A cell for every kept value and every gap."""
    return np.unique(marginal.boundaries)


def cell_edges(marginal: Marginal, cells: int = CELLS) -> np.ndarray:
    """About `cells` cells: of like depth, finer in the tails, frequent values and NULL alone."""
    candidates = np.unique(marginal.boundaries[:-1])
    if len(candidates) - 1 <= cells:
        return value_edges(marginal)
    present = candidates[-1]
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


def cells_of(edges: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    cells = np.searchsorted(edges, ranks, side="right") - 1
    return np.where(ranks == ABSENT, ABSENT, cells).astype(np.int16)


def column_dimension(
    column: Column | None, marginal: Marginal, edges: np.ndarray, random: np.random.Generator
) -> Dimension:
    """`column` is None for the axis of a tie."""
    if column and column_type(column.type).family in TEXTS:
        return _category_dimension(np.diff(edges), random)
    return _ordered_dimension(marginal, edges)


def _ordered_dimension(marginal: Marginal, edges: np.ndarray) -> Dimension:
    """Networks see the normal quantile of a rank, so spikes and outliers do them no harm."""
    present = marginal.total_rows - marginal.null_rows
    quantiles = edges[edges <= present] / max(present, 1)
    centres = _normal_quantiles((quantiles[1:] + quantiles[:-1]) / 2)
    value_cells = len(centres)
    if value_cells <= 2:
        centres = np.arange(value_cells) * _FLAG_DISTANCE
    if marginal.null_rows:
        centres = np.append(centres, _NULL_POSITION)
    needs_network = value_cells >= _FEWEST_NETWORK_CELLS
    positions = _normal_quantiles(quantiles[1:-1]) if needs_network else None
    return Dimension(np.diff(edges) / max(edges[-1], 1), centres[:, None], positions)


def _category_dimension(cell_rows: np.ndarray, random: np.random.Generator) -> Dimension:
    """Cells in no order, all about equally far apart."""
    if len(cell_rows) <= _CATEGORY_FEATURES:
        features = np.eye(len(cell_rows))
    else:
        signs = random.choice([-1.0, 1.0], (len(cell_rows), _CATEGORY_FEATURES))
        features = signs / np.sqrt(_CATEGORY_FEATURES)
    return Dimension(
        cell_rows / max(cell_rows.sum(), 1), features * _CATEGORY_DISTANCE / np.sqrt(2)
    )


def row_features(dimensions: list[Dimension], cells: np.ndarray) -> np.ndarray:
    """[rows, k]. An absent cell lies at the origin."""
    blocks = []
    for axis, dimension in enumerate(dimensions):
        origin = np.zeros((1, dimension.features.shape[1]))
        blocks.append(np.vstack([dimension.features, origin]).astype(np.float32)[cells[:, axis]])
    return np.hstack(blocks)


def _normal_quantiles(probabilities: np.ndarray) -> np.ndarray:
    return np.array([NormalDist().inv_cdf(p) for p in probabilities.tolist()])
