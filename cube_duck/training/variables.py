"""A column as the trainer sees it: each row's cell, on a ladder of ever coarser grids."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cube_duck.model.sample import ABSENT
from cube_duck.model.table import Column
from cube_duck.training import grid

_LADDER = (8_192, 2_048, 512, grid.CELLS, 48)  # cells, below a cell per value
# Places, in standard deviations of an ordered column.
_NULL_PLACE = -4.0
_CATEGORY_PLACE = 1.2
_LOGISTIC_DEVIATION = np.pi / np.sqrt(3)


@dataclass(frozen=True, eq=False)
class Variable:
    """*Level* 0 is the finest grid. A row of an outer join that lacks the column has, on every
    grid, the cell after the last."""

    cells: np.ndarray  # of each row, at level 0
    grids: tuple[np.ndarray, ...]  # edges by level; each grid's are among those of the one before
    places: np.ndarray  # [cells, k]: where each cell of level 0 lies, for splitting components
    is_ordered: bool = False
    is_key: bool = False
    table: int = 0  # only variables of one table can form a group

    def size(self, level: int) -> int:
        return len(self.grids[level]) - 1

    def cells_at(self, level: int) -> np.ndarray:
        if not level:
            return self.cells
        coarser = np.searchsorted(self.grids[level], self.grids[0], side="right") - 1
        return coarser.astype(np.int32).take(self.cells)

    def level_of(self, cells: int) -> int:
        """The level whose size is nearest to this, by ratio."""
        return int(np.argmin([abs(np.log(len(edges) / cells)) for edges in self.grids]))

    def take(self, rows: np.ndarray | slice) -> Variable:
        return replace(self, cells=self.cells[rows])


def column_variable(
    column: Column, ranks: np.ndarray, dimensions: int, random: np.random.Generator
) -> Variable:
    """`dimensions` is the most that the places of a text column may have."""
    marginal = column.marginal
    edges = grid.value_edges(marginal)
    cells = _cells_of(edges, ranks)
    # A value that the sample missed shares a neighbour's cell, and so its spread.
    is_seen = np.bincount(cells, minlength=len(edges))[:-1] > 0
    value_cells = len(is_seen) - bool(marginal.null_rows)
    starts = np.flatnonzero(is_seen[:value_cells])[1:]
    kept = np.unique(np.concatenate([[0], starts, [value_cells, len(edges) - 1]]))
    cells = (np.searchsorted(kept, np.arange(len(edges)), side="right") - 1).astype("i4")[cells]
    grids = [edges[kept]]
    for size in _LADDER:
        coarser = grid.cell_edges(marginal, size, grids[-1])
        if len(coarser) < len(grids[-1]) and (len(grids) > 1 or len(grids[0]) > 1.5 * size):
            grids.append(coarser)
    if grid.is_text(column):
        return Variable(cells, tuple(grids), _scattered(len(kept) - 1, dimensions, random))
    places = _in_order(grids[0], marginal.total_rows - marginal.null_rows)
    return Variable(cells, tuple(grids), places, is_ordered=True)


def _cells_of(edges: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    distinct, rows = np.unique(ranks, return_inverse=True)  # searching in order is far faster
    cells = np.searchsorted(edges, distinct, side="right") - 1
    return np.where(distinct == ABSENT, len(edges) - 1, cells)[rows]


def _in_order(edges: np.ndarray, present: int) -> np.ndarray:
    """The logit of each cell's rank, which sets the tails apart. Then NULL, and an absent row."""
    middles = (edges[1:] + edges[:-1])[edges[1:] <= present] / (2 * max(present, 1))
    places = np.log(middles / (1 - middles)) / _LOGISTIC_DEVIATION
    nulls = [_NULL_PLACE] * (len(edges) - 1 - len(places))
    return np.concatenate([places, nulls, [0]], dtype=np.float32)[:, None]


def _scattered(cells: int, dimensions: int, random: np.random.Generator) -> np.ndarray:
    """Cells in no order, all about equally far apart. An absent row lies at the origin."""
    if cells <= dimensions:
        places = np.eye(cells)
    else:
        places = random.normal(size=(cells, dimensions))
        places /= np.linalg.norm(places, axis=1, keepdims=True)
    return np.vstack([_CATEGORY_PLACE * places, np.zeros(places.shape[1])], dtype=np.float32)
