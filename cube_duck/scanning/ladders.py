"""The ever coarser grids on which a group can be counted."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cube_duck.model.counts import Counts, number_tuples
from cube_duck.scanning import loops
from cube_duck.scanning.routing import cells_in


class Ladder(NamedTuple):
    """Each step has a grid for each column, whose edges are pieces and among the last step's."""

    columns: tuple[int, ...]
    steps: Sequence[Sequence[np.ndarray]]
    floor: int  # the coarsest step that is preferred to having fewer components

    def tally(
        self, step: int, pieces: Sequence[np.ndarray], labels: np.ndarray, components: int
    ) -> Stepped:
        """Count rows, given their pieces of all the table's columns and their components."""
        grids = self.steps[step]
        cells = [cells_in(grid, pieces[n]) for n, grid in zip(self.columns, grids, strict=True)]
        return Stepped(step, Counts.of_rows(cells, labels, components))

    def coarsened(self, counted: Stepped, step: int) -> Stepped:
        if step == counted.step:
            return counted
        grids = zip(self.steps[counted.step], self.steps[step], counted.counts.tuples, strict=True)
        cells = [cells_in(coarse, fine[own]) for fine, coarse, own in grids]
        return Stepped(step, counted.counts.with_cells(cells))

    def added(self, parts: Sequence[Stepped], most_entries: float) -> Stepped:
        """Add counts up on the finest step at which they fit, which no order of adding changes."""
        step = max(part.step for part in parts)
        alike = [self.coarsened(part, step).counts for part in parts]
        total = Stepped(step, _added(alike))
        while len(total.counts.rows) > most_entries and total.step + 1 < len(self.steps):
            total = self.coarsened(total, total.step + 1)
        return total


class Stepped(NamedTuple):
    """Counts on one step of a ladder."""

    step: int
    counts: Counts


def _added(parts: Sequence[Counts]) -> Counts:
    """Add up counts of the same cells and components. The first is usually by far the largest."""
    if len(parts) == 1:
        return parts[0]
    first, rest = parts[0], _added(parts[1:])
    numbers, tuples = number_tuples(np.hstack([first.tuples, rest.tuples]))
    moves = numbers - np.append(*(np.arange(own.tuples.shape[1]) for own in (first, rest)))
    first_moves, rest_moves = np.split(moves * first.components, [first.tuples.shape[1]])
    places, rows = np.empty((2, len(first.rows) + len(rest.rows)), np.int64)
    both = first.places, first.rows, first_moves, rest.places, rest.rows, rest_moves
    size = loops.merge_entries(*both, first.components, places, rows)
    return Counts(tuples, places[:size], rows[:size], first.components)
