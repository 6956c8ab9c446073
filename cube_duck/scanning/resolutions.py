"""Count a group on a series of ever coarser grids, so that its counts can shrink to fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cube_duck.model.counts import Counts, number_tuples
from cube_duck.scanning import loops
from cube_duck.scanning.routing import cells_in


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
