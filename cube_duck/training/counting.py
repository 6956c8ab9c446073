"""Counting each group's tuples in each component, on the finest grids that the bytes allow."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cube_duck.model.calibration import rake
from cube_duck.model.group import Group
from cube_duck.model.masses import Counts
from cube_duck.storage.format import stored_bytes
from cube_duck.training import grid
from cube_duck.training.grouping import Levels, Room, tuples_of
from cube_duck.training.run import Run
from cube_duck.training.tallies import pair_codes, tally
from cube_duck.training.variables import Variable

_RAKING_ROUNDS = 6
_Key = tuple[tuple[int, int], ...]  # `Levels`, made hashable


class Sized(NamedTuple):
    """A group on one choice of grids."""

    levels: Levels
    size: int  # in bytes


class Counter:
    """Counts the sample under one division into components."""

    def __init__(
        self, variables: Sequence[Variable], labels: np.ndarray, room: Room, run: Run
    ) -> None:
        self.components = int(labels.max()) + 1
        self._variables = variables
        self._labels = labels
        self._room = room
        self._run = run
        self._sizes: dict[_Key, int | None] = {}
        # Only the latest count of each group is kept, since a large one takes tens of megabytes.
        self._latest: dict[int, tuple[_Key, Group]] = {}

    def coarsest(self, levels: Levels) -> Sized:
        """A group on the grids that it was found on, whether or not they fit the room."""
        key = tuple(levels.items())
        self._sizes[key] = size = self._sizes.get(key) or stored_bytes(self._group(levels))
        return Sized(levels, size)

    def refined(self, groups: Sequence[Sized], most_bytes: float) -> list[Group]:
        """Keep giving the smallest group a finer grid, while they all fit in the bytes."""
        groups, spare = list(groups), most_bytes - sum(group.size for group in groups)
        growing = [{n for n, level in group.levels.items() if level} for group in groups]
        while any(growing) and not self._run.is_late():
            place = min((n for n, own in enumerate(growing) if own), key=lambda n: groups[n].size)
            levels, size = groups[place]
            number = min(sorted(growing[place]), key=lambda n: self._variables[n].size(levels[n]))
            finer = self._if_it_fits(levels | {number: levels[number] - 1})
            if finer and finer.size - size <= spare:
                groups[place], spare = finer, spare - (finer.size - size)
            if groups[place] is not finer or not finer.levels[number]:
                growing[place].remove(number)
        return [self._group(sized.levels) for sized in groups]

    def table(self, number: int, level: int) -> np.ndarray:
        """One variable's rows by [cell, component]."""
        variable = self._variables[number]
        places = pair_codes(variable.cells_at(level), self._labels, self.components)
        rows = np.bincount(places, minlength=variable.size(level) * self.components)
        return rows.reshape(-1, self.components)

    def weights(self, row_count: int, exact_marginals: bool) -> np.ndarray:
        """The table's rows in each component."""
        rows = np.ones(len(self._labels))
        if exact_marginals and self._room.sampled_share < 1:
            # A component may hold all the rows of one value, and must then weigh what that does.
            levels = [(v, v.level_of(grid.CELLS) * v.is_ordered) for v in self._variables]
            margins = [(v.cells_at(level), np.diff(v.grids[level])) for v, level in levels]
            rows = rake(rows, margins, _RAKING_ROUNDS)
        return np.bincount(self._labels, rows) * (row_count / rows.sum())

    def _if_it_fits(self, levels: Levels) -> Sized | None:
        key = tuple(levels.items())
        if key not in self._sizes:
            tuples = tuples_of(self._variables, levels)
            lone = int(np.count_nonzero(np.bincount(tuples) == 1))
            # Texts merged by the alphabet say less than a single row of each does.
            is_one_text = len(levels) == 1 and not self._variables[min(levels)].is_ordered
            fits = is_one_text or self._room.misses_little(lone)
            self._sizes[key] = stored_bytes(self._group(levels, tuples)) if fits else None
        return Sized(levels, size) if (size := self._sizes[key]) else None

    def _group(self, levels: Levels, tuples: np.ndarray | None = None) -> Group:
        key, first = tuple(levels.items()), min(levels)
        if first not in self._latest or self._latest[first][0] != key:
            tuples = tuples_of(self._variables, levels) if tuples is None else tuples
            self._latest[first] = key, self._count(levels, tuples)
        return self._latest[first][1]

    def _count(self, levels: Levels, tuples: np.ndarray) -> Group:
        self._run.step("counting")
        variables = [self._variables[number] for number in levels]
        examples = np.empty(tuples.max() + 1, np.intp)
        examples[tuples] = np.arange(len(tuples))
        pairs = list(zip(variables, levels.values(), strict=True))
        cells = np.stack([variable.take(examples).cells_at(level) for variable, level in pairs])
        positions, rows = tally(pair_codes(tuples, self._labels, self.components))
        # The rows of an outer join that lack this table have the last tuple.
        present = np.count_nonzero(cells[0] < variables[0].size(pairs[0][1]))
        entries = positions.searchsorted(present * self.components)
        # About one more row, had it been drawn, would have shown something new.
        smoothing = (1 - self._room.sampled_share) / self.components
        shape = int(present), self.components
        counts = Counts(shape, positions[:entries].astype(np.int64), rows[:entries], smoothing)
        edges = tuple(variable.grids[level] for variable, level in pairs)
        return Group(tuple(levels), edges, cells[:, :present], counts)
