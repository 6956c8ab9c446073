"""Find each row's entry: its component down the tree of splits, and its cells on a group's grids.

Any way down the tree gives true counts and bounds. A good one keeps the model accurate.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cube_duck.learning.scanning import loops
from cube_duck.model.counts import Counts, number_tuples
from cube_duck.model.splits import SLANTED, Splits


class Router:
    """A router sends a piece the way of most of its counted rows, or else of its neighbour."""

    def __init__(
        self, splits: Splits, counts_of: Callable[[int], Counts], positions: Sequence[np.ndarray]
    ) -> None:
        """Take the splits, each piece's position, and a function for a column's rows by piece."""
        self.components = splits.components
        runs, children = splits.nodes()
        cuts = [np.zeros(0, np.int32)] * len(splits.middles)
        for column in sorted(set(splits.columns.tolist()) - {SLANTED}):
            sides = _Sides(counts_of(column))
            for split in np.flatnonzero(splits.columns == column).tolist():
                cuts[split] = sides.cuts(runs[split, 0], splits.middles[split], runs[split, 1])
        self._tree = (
            children,
            splits.columns,
            np.cumsum([0, *map(len, cuts)]),
            np.concatenate([np.zeros(0), *cuts]).astype(np.int32),
            np.pad(splits.slopes.astype(np.float32), [(0, 0), (0, -len(positions) % loops.LANES)]),
            splits.thresholds,
        )
        self._positions = np.concatenate(positions)
        self._starts = np.cumsum([0, *map(len, positions)])

    def route(self, pieces: Sequence[np.ndarray]) -> np.ndarray:
        """Return the component of each row, given its piece of every column."""
        components = np.zeros(len(pieces[0]), np.int32)
        if self.components > 1:
            loops.descend(*self._tree, self._positions, self._starts, np.stack(pieces), components)
        return components


def cells_in(grid: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """Return the cell of each piece, on a grid whose edges are pieces."""
    if len(grid) - 1 == grid[-1]:
        return pieces
    return np.arange(len(grid) - 1, dtype=np.int32).repeat(np.diff(grid)).take(pieces)


class _Sides:
    def __init__(self, counts: Counts) -> None:
        tuples, components = counts.entries()
        order = np.argsort(components.astype(np.uint16), kind="stable")
        self._pieces, self._rows = counts.tuples[0, tuples[order]], counts.rows[order]
        self._firsts = np.append(0, np.bincount(components, minlength=counts.components).cumsum())

    def cuts(self, low: int, middle: int, high: int) -> np.ndarray:
        """Return the pieces at which a split changes sides, starting on the left."""
        start, turn, end = self._firsts[[low, middle, high]]
        votes = self._rows[start:end].astype(np.float64)
        votes[: turn - start] *= -1
        pieces, places = np.unique(self._pieces[start:end], return_inverse=True)
        goes_right = np.bincount(places, votes) > 0
        changes = np.flatnonzero(goes_right[1:] != goes_right[:-1])
        halfway = (pieces[changes] + pieces[changes + 1] + 1) // 2
        return np.append(0, halfway) if goes_right[:1].any() else halfway


class Resolutions(NamedTuple):
    """Each step has a grid for each column, whose edges are among those of the step before."""

    columns: tuple[int, ...]
    steps: Sequence[Sequence[np.ndarray]]
    floor: int  # the coarsest step that is preferred to having fewer components

    def tally(
        self, step: int, pieces: Sequence[np.ndarray], labels: np.ndarray, components: int
    ) -> GridCounts:
        """Count rows, given their pieces of all the table's columns and their components."""
        grids = self.steps[step]
        cells = [cells_in(grid, pieces[n]) for n, grid in zip(self.columns, grids, strict=True)]
        return GridCounts(step, Counts.of_rows(cells, labels, components))

    def coarsened(self, counted: GridCounts, step: int) -> GridCounts:
        if step == counted.step:
            return counted
        grids = zip(self.steps[counted.step], self.steps[step], counted.counts.tuples, strict=True)
        cells = [cells_in(coarse, fine[of_tuples]) for fine, coarse, of_tuples in grids]
        return GridCounts(step, counted.counts.with_cells(cells))

    def added(self, parts: Sequence[GridCounts], most_entries: float) -> GridCounts:
        """Add counts up on the finest step at which they fit, which no order of adding changes."""
        step = max(part.step for part in parts)
        alike = [self.coarsened(part, step).counts for part in parts]
        total = GridCounts(step, _added(alike))
        while len(total.counts.rows) > most_entries and total.step + 1 < len(self.steps):
            total = self.coarsened(total, total.step + 1)
        return total


class GridCounts(NamedTuple):
    """These are a group's counts at one step of its resolutions."""

    step: int
    counts: Counts


def _added(parts: Sequence[Counts]) -> Counts:
    """Add up counts of the same cells and components. The first is usually by far the largest."""
    if len(parts) == 1:
        return parts[0]
    first, rest = parts[0], _added(parts[1:])
    numbers, tuples = number_tuples(np.hstack([first.tuples, rest.tuples]))
    moves = numbers - np.append(*(np.arange(part.tuples.shape[1]) for part in (first, rest)))
    first_moves, rest_moves = np.split(moves * first.components, [first.tuples.shape[1]])
    places, rows = np.empty((2, len(first.rows) + len(rest.rows)), np.int64)
    both = first.places, first.rows, first_moves, rest.places, rest.rows, rest_moves
    size = loops.merge_entries(*both, first.components, places, rows)
    return Counts(tuples, places[:size], rows[:size], first.components)
