"""Choosing which columns to count together.

Starting from single columns, merge the two groups that share the most information per tuple, on the
grids that show it best, for as long as their distinct tuples fit.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np

from cube_duck.training.run import Run
from cube_duck.training.tallies import pair_codes, renumbered, tally
from cube_duck.training.variables import Variable

Members = tuple[int, ...]  # a group's variables
Levels = dict[int, int]  # a group's variables, and the grid of each

# Components can hold a dependence of less than this many nats a row, and keep the networks.
_LEAST_GAIN = 0.5
_MOST_UNSEEN = 0.02  # of the table's rows, in tuples that the sample missed
_PAIRED_ROWS = 30_000_000  # pilot rows times pairs of columns, which bounds the search's time
_PILOT_ROWS = (8_000, 400_000)
_TUPLE_COST = 2.0  # nats: twice Akaike's penalty, since a tuple also takes room and time
_LEAST_REPEATS = 1.5  # rows per tuple


@dataclass(frozen=True)
class Room:
    """How many tuples a group may have."""

    most_tuples: int
    sample_rows: int
    sampled_share: float  # of the table's rows

    def holds(self, tuple_rows: np.ndarray, pilot_rows: int) -> bool:
        """Judged by the rows of each tuple in so many of the sample's rows."""
        tuples, lone = self.extrapolate(tuple_rows, pilot_rows)
        return tuples <= self.most_tuples and self.misses_little(lone)

    def misses_little(self, lone_tuples: float) -> bool:
        """Good and Turing: as many rows are in unseen tuples as in those seen once."""
        return lone_tuples / self.sample_rows * (1 - self.sampled_share) <= _MOST_UNSEEN

    def extrapolate(self, tuple_rows: np.ndarray, pilot_rows: int) -> tuple[float, float]:
        """The whole sample's tuples, and those of them with one row (Shen, Chao and Lin, 2003)."""
        once, twice = np.count_nonzero(tuple_rows == 1), np.count_nonzero(tuple_rows == 2)
        more, rate = self.sample_rows / pilot_rows - 1, (2 * twice + 1) / (once + 1)
        stays_rare = math.exp(-rate * more)
        return len(tuple_rows) + once / rate * (1 - stays_rare), once * (more + 1) * stays_rare


class _Option(NamedTuple):
    """A group on one choice of grids."""

    levels: Levels
    tuples: np.ndarray  # of each pilot row
    size: int
    entropy: float
    shared: float  # information among its own variables, less the cost of its tuples


class _Merge(NamedTuple):
    gain: float
    priority: float  # the most that it gains per tuple, on any grids
    levels: Levels


def find_groups(variables: Sequence[Variable], room: Room, run: Run) -> list[Levels]:
    """`variables` has its rows in random order. One that joins no group is left out."""
    pairs = max(math.comb(len(variables), 2), 1)
    rows = min(int(np.clip(_PAIRED_ROWS // pairs, *_PILOT_ROWS)), room.sample_rows)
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


def tuples_of(variables: Sequence[Variable], levels: Levels) -> np.ndarray:
    """Each row's tuple, numbered in sorted order."""

    def extended(tuples: np.ndarray, number: int) -> np.ndarray:
        size = variables[number].size(levels[number]) + 1
        if (int(tuples.max()) + 1) * size >= 2**62:
            tuples = renumbered(tuples)
        return pair_codes(tuples, variables[number].cells_at(levels[number]), size)

    first, *others = levels
    return renumbered(reduce(extended, others, variables[first].cells_at(levels[first])))


class _Search:
    def __init__(self, variables: Sequence[Variable], room: Room) -> None:
        self._variables = variables
        self._room = room
        self._rows = len(variables[0].cells)
        self._entropies = [
            [self._entropy(tally(v.cells_at(level))[1]) for level in range(len(v.grids))]
            for v in variables
        ]

    def options(self, levels: Levels) -> list[_Option]:
        """The group on these grids, and then with its finest ones coarsened, step by step."""
        options = []
        while True:
            tuples = tuples_of(self._variables, levels)
            rows = np.bincount(tuples)
            entropy = self._entropy(rows)
            options.append(_Option(levels, tuples, len(rows), entropy, self._shared(levels, rows)))
            sizes = {
                n: self._variables[n].size(level)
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
        has_key = any(self._variables[n].is_key for n in (*firsts[0].levels, *seconds[0].levels))
        # Were most rows a tuple of their own, any two columns would seem to share everything.
        # With a join key that costs little: a join reads about an entry per row in any case.
        most = math.inf if has_key else self._room.sample_rows / _LEAST_REPEATS
        best, finest, priority = None, 0, 0.0
        for first in reversed(firsts):
            for place in reversed(range(finest, len(seconds))):
                second = seconds[place]
                possible = first.shared + second.shared + min(first.entropy, second.entropy)
                if possible - before <= (best.gain if best else 0):
                    continue
                _, rows = tally(pair_codes(first.tuples, second.tuples, second.size))
                added = len(rows) / max(first.size, second.size) - 1
                is_repeated = self._room.extrapolate(rows, self._rows)[0] <= most or not added
                if not (is_repeated and self._room.holds(rows, self._rows)):
                    finest = place + 1
                    break
                levels = first.levels | second.levels
                gain = self._shared(levels, rows) - before
                priority = max(priority, gain / len(rows))
                if gain > max(_LEAST_GAIN * min(added, 1), best.gain if best else 1e-3):
                    best = _Merge(gain, priority, levels)
        return best and best._replace(priority=priority)

    def _can_coarsen(self, number: int, level: int) -> bool:
        """Merging texts by the alphabet loses what they say, so it is a last resort."""
        variable = self._variables[number]
        is_last = level + 1 == len(variable.grids)
        return not is_last and (
            variable.is_ordered or variable.size(level) > self._room.most_tuples / 16
        )

    def _shared(self, levels: Levels, tuple_rows: np.ndarray) -> float:
        """In nats a row, less the cost of the tuples beyond those of the largest grid."""
        apart = sum(self._entropies[n][level] for n, level in levels.items())
        given = max(self._variables[n].size(level) for n, level in levels.items())
        cost = _TUPLE_COST * max(len(tuple_rows) - given, 0) / self._rows
        return apart - self._entropy(tuple_rows) - cost

    def _entropy(self, rows: np.ndarray) -> float:
        """With Miller and Madow's correction for what a sample misses."""
        tuples = np.bincount(rows[rows < 64], minlength=64)[1:]  # most have few rows
        small, large = np.arange(1, 64), rows[rows >= 64]
        total = (tuples * small * np.log(small)).sum() + (large * np.log(large)).sum()
        return math.log(self._rows) + float((len(rows) - 1) / 2 - total) / self._rows
