"""Choose which columns to count together.

Starting from single columns, merge the two groups that share the most information per tuple, on the
grids that show it best, for as long as their distinct tuples fit.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from cube_duck.learning.training.run import TrainingRun
from cube_duck.learning.training.variables import Variable
from cube_duck.model.counts import extrapolated, number_tuples, pair_codes, tally

Members = tuple[int, ...]  # a group's variables
Levels = dict[int, int]  # a group's variables, and the grid of each

# Components can hold a dependence of less than this many nats a row.
_LEAST_GAIN = 0.5
_FEWEST_CELLS = 64  # a grid with no more is not coarsened to make a group
_PAIRED_ROWS = 30_000_000  # pilot rows times pairs of columns, which bounds the search's time
_PILOT_ROWS = (8_000, 400_000)
_TUPLE_COST = 2.0  # nats: twice Akaike's penalty, since a tuple also takes room and time
_KEY_PRIORITY = 8  # every join asks about a key, but only some filters about any other column
# The columns that a workload keeps using are *hot*. They are merged first, and for as long as they
# take no more than this share of the bytes, at about a byte a cell.
_HOT_INTEREST, _HOT_PRIORITY, _HOT_SHARE = 1 / 3, 1e6, 0.7
_FEW_ADDED = 0.02  # a merge that adds no larger a share of tuples does not multiply them
_BYTES_PER_TUPLE = 40  # of the budget: a tuple takes about 10, and a table has several groups
_BYTES_PER_RECURRING_TUPLE = 120
_BYTES_PER_ENTRY = 1.5
_BYTES_PER_CELL = 2  # of a tuple, packed
_LEAST_REPEATS = 1.5  # rows per tuple


@dataclass(frozen=True)
class TupleBudget:
    """A tuple budget says how many tuples a group may have."""

    bytes: float
    columns: int
    rows: int  # of the table, all of which are counted

    @property
    def most_tuples(self) -> float:
        return self.bytes / _BYTES_PER_TUPLE

    @property
    def holds_all_rows(self) -> bool:
        """Tell whether there is room for the table itself, as for the edges of a graph."""
        return _BYTES_PER_CELL * self.rows * self.columns <= self.bytes

    def limit(self, columns: int, multiplies: bool, has_key: bool, is_hot: bool) -> float:
        """Return the most tuples of a merged group of so many columns."""
        if has_key and self.holds_all_rows:
            return math.inf
        # Were most rows a tuple of their own, any two columns would seem to share everything.
        # With a join key that costs little: a join reads about an entry per row in any case.
        most = math.inf if has_key else self.rows / _LEAST_REPEATS
        usual = min(most, self._most_multiplied(columns)) if multiplies else self.most_tuples
        return max(usual, is_hot * _HOT_SHARE * self.bytes / (columns + 1))

    def _most_multiplied(self, columns: int) -> float:
        """Return the limit for a merge that multiplies tuples, into a group of so many columns.

        Unless there is room for an entry for each row, the entries of a tuple in its many
        components take far more than the tuple itself.
        """
        share = self.bytes * min(2 * columns / self.columns, 1)
        has_room = _BYTES_PER_ENTRY * self.rows <= share
        return self.most_tuples if has_room else share / _BYTES_PER_RECURRING_TUPLE


class _Option(NamedTuple):
    """An option is a group on one choice of grids."""

    levels: Levels
    tuples: np.ndarray  # of each pilot row
    size: int
    entropy: float
    shared: float  # information among its own variables, less the cost of its tuples


class _Merge(NamedTuple):
    gain: float
    priority: float  # the most that it gains per tuple, on any grids
    levels: Levels


def find_groups(variables: Sequence[Variable], room: TupleBudget, run: TrainingRun) -> list[Levels]:
    """Group the variables that depend on each other.

    `variables` has its rows in random order. One that joins no group is left out.
    """
    pairs = max(math.comb(len(variables), 2), 1)
    rows = min(int(np.clip(_PAIRED_ROWS // pairs, *_PILOT_ROWS)), len(variables[0].pieces))
    search = _Search([variable.take(slice(rows)) for variable in variables], room)
    alive: dict[Members, list[_Option]] = {
        (n,): search.options({n: 0}) for n in range(len(variables))
    }
    merges: dict[tuple[Members, Members], _Merge] = {}
    waiting = list(combinations(alive, 2))
    while True:
        for first, second in waiting:
            run.step("grouping columns")
            is_possible = variables[first[0]].table == variables[second[0]].table
            if not is_possible or run.is_late():
                continue
            if merge := search.best_merge(alive[first], alive[second]):
                merges[first, second] = merge
        if not merges:
            return [options[0].levels for members, options in alive.items() if len(members) > 1]
        pair = max(merges, key=lambda pair: merges[pair].priority)
        members, options = pair[0] + pair[1], search.options(merges[pair].levels)
        merges = {other: m for other, m in merges.items() if set(other).isdisjoint(pair)}
        del alive[pair[0]], alive[pair[1]]
        waiting = [(other, members) for other in alive]
        alive[members] = options


class _Search:
    def __init__(self, variables: Sequence[Variable], room: TupleBudget) -> None:
        self._variables = variables
        self._room = room
        self._rows = len(variables[0].pieces)
        self._entropies = [
            [self._entropy(tally(v.cells_at(level))[1]) for level in range(len(v.grids))]
            for v in variables
        ]

    def options(self, levels: Levels) -> list[_Option]:
        """Return the group on these grids, and with its finest ones coarsened, step by step."""
        options = []
        while True:
            tuples, _ = number_tuples([self._variables[n].cells_at(v) for n, v in levels.items()])
            rows = np.bincount(tuples)
            entropy = self._entropy(rows)
            options.append(_Option(levels, tuples, len(rows), entropy, self._shared(levels, rows)))
            sizes = {
                n: self._variables[n].sizes[level]
                for n, level in levels.items()
                if self._can_coarsen(n, level)
            }
            if not sizes:
                return options
            levels = {
                n: level + (2 * sizes.get(n, 0) > max(sizes.values()))
                for n, level in levels.items()
            }

    def best_merge(self, firsts: list[_Option], seconds: list[_Option]) -> _Merge | None:
        before = firsts[0].shared + seconds[0].shared
        members = (*firsts[0].levels, *seconds[0].levels)
        has_key = any(self._variables[n].is_key for n in members)
        hot = [any(map(self._is_hot, side[0].levels)) for side in (firsts, seconds)]
        best, priority = None, 0.0

        def fits(first: _Option, second: _Option) -> bool:
            nonlocal best, priority
            possible = first.shared + second.shared + min(first.entropy, second.entropy)
            if not all(hot) and possible - before <= (best.gain if best else 0):
                return True
            _, rows = tally(pair_codes(first.tuples, second.tuples, second.size))
            added = len(rows) / max(first.size, second.size) - 1
            levels = first.levels | second.levels
            limit = self._room.limit(len(levels), added > _FEW_ADDED, has_key, any(hot))
            if extrapolated(rows, self._room.rows / self._rows) > limit:
                return False
            gain = self._shared(levels, rows) - before
            if all(hot):  # its tuples are worth their cost, however little the columns share
                gain += _TUPLE_COST * len(rows) / self._rows + 2 * _LEAST_GAIN
            priority = max(priority, gain / len(rows))
            if gain > max(_LEAST_GAIN * min(added, 1), best.gain if best else 1e-3):
                best = _Merge(gain, priority, levels)
            return True

        finest = 0  # of the second's options, that may still fit
        for first in reversed(firsts):
            unfit = (
                n for n in reversed(range(finest, len(seconds))) if not fits(first, seconds[n])
            )
            finest = next(unfit, finest - 1) + 1
        if finest:  # one group may determine the other, though its coarser grids do not
            fits(firsts[0], seconds[0])
        if all(map(self._is_hot, members)):
            priority *= _HOT_PRIORITY
        return best and best._replace(priority=priority * (_KEY_PRIORITY if has_key else 1))

    def _is_hot(self, number: int) -> bool:
        return self._variables[number].interest >= _HOT_INTEREST

    def _can_coarsen(self, number: int, level: int) -> bool:
        variable = self._variables[number]
        return variable.sizes[level] > _FEWEST_CELLS and level + 1 < len(variable.grids)

    def _shared(self, levels: Levels, tuple_rows: np.ndarray) -> float:
        """Return the information shared, in nats a row, less the cost of any further tuples."""
        apart = sum(self._entropies[n][level] for n, level in levels.items())
        given = max(self._variables[n].sizes[level] for n, level in levels.items())
        cost = _TUPLE_COST * max(len(tuple_rows) - given, 0) / self._rows
        return apart - self._entropy(tuple_rows) - cost

    def _entropy(self, rows: np.ndarray) -> float:
        """Return the entropy, with Miller and Madow's correction for what a sample misses."""
        tuples = np.bincount(rows[rows < 64], minlength=64)[1:]  # most have few rows
        small, large = np.arange(1, 64), rows[rows >= 64]
        total = (tuples * small * np.log(small)).sum() + (large * np.log(large)).sum()
        return math.log(self._rows) + float((len(rows) - 1) / 2 - total) / self._rows
