"""Make the first splits, which close the holes between pairs of columns.

Likelihood does not care about a rare region, but the q-error does. So for each pair of columns in
different groups, the mixture is compared with the sample on a grid. Where it puts too many rows,
each is charged a part of the squared logarithm of the excess. The leaves that owe most are split.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from cube_duck.learning.training import grid
from cube_duck.learning.training.run import TrainingRun
from cube_duck.learning.training.splits.hole_loops import cheapest_cut, count_cells, cross_count
from cube_duck.learning.training.splits.tree import GrowingTree
from cube_duck.learning.training.variables import Variable

_MOST_PAIRS = 64  # the worst ones, which bounds the time for a wide table
_TOLERANCE = 0.2  # of the logarithm
_LEAST_GAIN = 1e-6
_FOCUS = 10  # the further weight of a pair that a workload always filters on


class _HoleSplit(NamedTuple):
    gain: float
    column: int
    goes_right: np.ndarray  # by cell


def close_holes(
    tree: GrowingTree,
    variables: Sequence[Variable],
    owners: Sequence[int],
    most_leaves: int,
    sampled_share: float,
    run: TrainingRun,
) -> None:
    """Split a tree's leaves. `owners` has each variable's group."""
    pairs = [
        (x, y)
        for x, y in combinations(range(len(variables)), 2)
        if owners[x] != owners[y] and not (variables[x].is_key or variables[y].is_key)
    ]
    if not pairs or most_leaves <= len(tree) or run.is_late():
        return
    grids = _Grids(tree, variables, pairs, most_leaves, sampled_share)
    while len(tree) < most_leaves and grids.pairs and not run.is_late():
        run.step(f"closing holes, component {len(tree):,}")
        if not (splits := grids.best_splits(min(most_leaves - len(tree), max(1, len(tree) // 4)))):
            break
        grids.split(splits)


class _Grids:
    """The sample is counted on a coarse grid for each pair, and each leaf on each column's."""

    def __init__(
        self,
        tree: GrowingTree,
        variables: Sequence[Variable],
        pairs: Sequence[tuple[int, int]],
        most_leaves: int,
        sampled_share: float,
    ) -> None:
        self._tree = tree
        self._one_row = sampled_share  # of the table, in rows of the sample
        self._cells = {n: _coarse_cells(variables[n]) for n in {n for pair in pairs for n in pair}}
        self._sizes = {n: int(cells.max()) + 1 for n, cells in self._cells.items()}
        self._margins = {
            n: np.zeros((most_leaves, size), np.float32) for n, size in self._sizes.items()
        }
        self._measure(np.arange(len(tree)))
        harm = {
            pair: self._excess(pair, self._cross(tree.order, *pair))[0].mean() for pair in pairs
        }
        self._weights = {
            (x, y): 1 + _FOCUS * variables[x].interest * variables[y].interest for x, y in pairs
        }
        harm = {pair: harm[pair] * self._weights[pair] for pair in pairs}
        worst = sorted(filter(harm.__getitem__, pairs), key=lambda pair: -harm[pair])
        self.pairs = worst[:_MOST_PAIRS]
        self._truths = [self._cross(tree.order, *pair) for pair in self.pairs]

    def best_splits(self, count: int) -> dict[int, _HoleSplit]:
        """Return up to so many splits that gain most, of the leaves that owe most."""
        charges, debts = self._charges()
        most_owed = debts.max(1)
        splits = {
            leaf: self._best_split(leaf, charges, debts[leaf])
            for leaf in np.argsort(-most_owed)[: max(4, len(self._tree) // 2)].tolist()
            if most_owed[leaf] > _LEAST_GAIN
        }
        best = sorted(splits, key=lambda leaf: -splits[leaf].gain)[:count]
        return {leaf: splits[leaf] for leaf in best if splits[leaf].gain > _LEAST_GAIN}

    def _charges(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Return, for each pair, the charge on a row in each cell; and what each leaf owes."""
        count = len(self._tree)
        charges, debts = [], np.zeros((count, len(self.pairs)))
        for place, ((x, y), truth) in enumerate(zip(self.pairs, self._truths, strict=True)):
            excess, expected = self._excess((x, y), truth)
            charges.append(
                (self._weights[x, y] * excess / (expected + 1e-9) / expected.size).astype(
                    np.float32
                )
            )
            if excess.any():
                owed = self._margins[x][:count] @ charges[-1] * self._margins[y][:count]
                debts[:, place] = owed.sum(1) / np.diff(self._tree.runs)[:, 0]
        return charges, debts

    def _best_split(
        self, leaf: int, charges: Sequence[np.ndarray], debts: np.ndarray
    ) -> _HoleSplit:
        """Try both columns of the two pairs on which a leaf owes most."""
        cuts: list[_HoleSplit] = []
        for place in np.argsort(-debts)[:2].tolist():
            x, y = self.pairs[place]
            table, charge = self._cross(self._tree.rows(leaf), x, y), charges[place]
            cuts += _cut(x, table, charge), _cut(y, table.T.copy(), charge.T.copy())
        return max(cuts, key=lambda cut: cut.gain)

    def split(self, cuts: dict[int, _HoleSplit]) -> None:
        tree, leaves = self._tree, np.array(list(cuts))
        for leaf, (_, column, goes_right) in cuts.items():
            tree.sides[slice(*tree.runs[leaf])] = goes_right[self._cells[column][tree.rows(leaf)]]
        tree.split(leaves, [cut.column for cut in cuts.values()])
        self._measure(np.append(leaves, np.arange(len(tree) - len(leaves), len(tree))))

    def _excess(self, pair: tuple[int, int], truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the squared logarithm of the excess that chance cannot explain, and the rows."""
        across, down = (self._margins[n][: len(self._tree)] for n in pair)
        expected = (across / np.diff(self._tree.runs).astype(np.float32)).T @ down
        ratios = (expected + self._one_row) / (truth + 1 + 2 * np.sqrt(truth))
        return (np.log(ratios) - _TOLERANCE).clip(0) ** 2, expected

    def _cross(self, rows: np.ndarray, x: int, y: int) -> np.ndarray:
        table = np.zeros((self._sizes[x], self._sizes[y]), np.float32)
        cross_count(rows, self._cells[x], self._cells[y], table)
        return table

    def _measure(self, leaves: np.ndarray) -> None:
        for column, margins in self._margins.items():
            count_cells(self._tree.order, self._tree.runs, leaves, self._cells[column], margins)


def _cut(column: int, table: np.ndarray, charge: np.ndarray) -> _HoleSplit:
    goes_right = np.zeros(len(table), np.bool_)
    return _HoleSplit(cheapest_cut(table, charge, goes_right), column, goes_right)


def _coarse_cells(variable: Variable) -> np.ndarray:
    """Return each row's cell. The commonest texts have one each, and the others share the last."""
    cells = variable.cells_at(variable.level_of(grid.CELLS) if variable.is_ordered else 0)
    rows = np.bincount(cells)
    if variable.is_ordered:
        return ((rows > 0).cumsum() - 1).astype(np.uint16)[cells]
    places = np.argsort(np.argsort(-rows, kind="stable"))
    return places.clip(max=grid.CELLS - 1).astype(np.uint16)[cells]
