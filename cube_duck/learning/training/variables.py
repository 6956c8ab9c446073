"""The trainer sees a column as each row's piece of the marginal, with ever coarser grids."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cube_duck.learning.scanning.routing import cells_in
from cube_duck.learning.training import grid
from cube_duck.model.sample import ABSENT, pieces_at
from cube_duck.model.table import Column

_GRID_SIZES = (32_768, 8_192, 2_048, 512, grid.CELLS, 48, 12)  # cells, below a cell per piece
_NULL_POSITION = -4  # in standard deviations
_LOGISTIC_DEVIATION = np.pi / np.sqrt(3)


@dataclass(frozen=True, eq=False)
class Variable:
    """A variable is a column with grids. *Level* 0 is the finest, and each nests in the last."""

    pieces: np.ndarray  # of each row
    grids: tuple[np.ndarray, ...]  # by level, the pieces at which cells start, and their number
    sizes: tuple[int, ...]  # by level, the cells that have rows
    positions: np.ndarray  # of each piece, for splits
    is_ordered: bool = False  # whether neighbouring values are alike
    is_key: bool = False
    table: int = 0  # only variables of one table can form a group
    strata: np.ndarray | None = None  # of each piece, if the first splits must set those apart
    interest: float = 0.0  # how often a workload uses it, where 1 is its commonest filter

    def cells_at(self, level: int) -> np.ndarray:
        return cells_in(self.grids[level], self.pieces)

    def rows_by_piece(self) -> np.ndarray:
        return np.bincount(self.pieces, minlength=self.grids[0][-1])

    def level_of(self, cells: float) -> int:
        """Return the level whose size is nearest to this, by ratio."""
        return int(np.argmin([abs(np.log(size / cells)) for size in self.sizes]))

    def take(self, rows: np.ndarray | slice) -> Variable:
        return replace(self, pieces=self.pieces[rows])


def column_variable(
    column: Column, ranks: np.ndarray, finest: np.ndarray | None = None
) -> Variable:
    """Return a column as a variable to group and split on.

    `finest` is the grid of level 0; by default, each piece is a cell.
    """
    marginal = column.marginal
    boundaries = marginal.boundaries
    count = len(boundaries) - 1
    grids = [np.arange(count + 1) if finest is None else finest]
    edges = np.unique(boundaries[grids[0]])
    sizes = [len(edges) - 1]
    for size in _GRID_SIZES:
        coarser = grid.cell_edges(marginal, size, edges)
        if len(coarser) < len(edges):
            # An empty cell joins the one after it, but NULL always has a cell to itself.
            starts = grids[-1][boundaries[grids[-1]].searchsorted(edges := coarser)]
            grids.append(np.union1d(starts, [count - 1, count]))
            sizes.append(len(edges) - 1)
    pieces, positions = pieces_at(marginal, ranks), positions_of(boundaries)
    return Variable(pieces, tuple(grids), tuple(sizes), positions, not grid.is_text(column))


def hidden_variable(pieces: np.ndarray, count: int, strata: np.ndarray) -> Variable:
    """Make a variable of join keys' classes, which must each keep a cell to themselves."""
    rows = np.bincount(pieces, minlength=count)
    positions, sizes = positions_of(np.append(0, rows.cumsum())), (int(np.count_nonzero(rows)),)
    with_null = np.append(strata, strata.max()) if strata.any() else None
    return Variable(
        pieces, (np.arange(count + 1),), sizes, positions, is_key=True, strata=with_null
    )


def with_absent_rows(variable: Variable, table: int) -> Variable:
    """Give the rows of an outer join that lack the table one more piece, with its own cell."""
    count = variable.grids[0][-1]
    return replace(
        variable,
        pieces=np.where(variable.pieces == ABSENT, count, variable.pieces).astype(np.int32),
        grids=tuple(np.append(edges, count + 1) for edges in variable.grids),
        positions=np.append(variable.positions, np.float32(0)),
        table=table,
    )


def with_interest(variables: Sequence[Variable], uses: np.ndarray) -> list[Variable]:
    """Note how often a workload uses each of the first variables, and stretch those that it does.

    Splits go where the positions vary most, and so along the stretched variables.
    """
    uses = np.pad(uses, (0, len(variables) - len(uses)))
    if not (most := max(u * (not v.is_key) for v, u in zip(variables, uses, strict=True))):
        return list(variables)
    return [
        replace(
            variable, interest=interest, positions=variable.positions * np.float32(1 + interest)
        )
        for variable, interest in zip(variables, (uses / most).clip(max=1).tolist(), strict=True)
    ]


def positions_of(boundaries: np.ndarray) -> np.ndarray:
    """Return the logit of each piece's rank, which sets the tails apart. NULL lies far below."""
    boundaries = boundaries[:-1]
    shares = ((boundaries[1:] + boundaries[:-1]) / 2 + 0.5) / (boundaries[-1] + 1)
    deviations = np.append(np.log(shares / (1 - shares)) / _LOGISTIC_DEVIATION, _NULL_POSITION)
    return deviations.astype(np.float32)


def shuffled(variables: Sequence[Variable], random: np.random.Generator) -> np.ndarray:
    """Return a random order of the rows, which does not depend on the order they were read in."""
    signatures = np.zeros(len(variables[0].pieces), dtype=np.int64)
    for variable in variables:
        signatures += variable.pieces * random.integers(2**62)
    return np.argsort(signatures)[random.permutation(len(signatures))]
