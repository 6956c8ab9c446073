"""Hold the tree of splits while it grows on a sample."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cube_duck.model.splits import Splits
from cube_duck.support.compiling import compiled


class GrowingTree:
    """The tree's leaves are runs of `order`, in which the sample's rows keep a random order."""

    def __init__(self, rows: int, columns: int) -> None:
        self._width = columns
        self.order = np.arange(rows, dtype=np.int32)
        self.sides = np.zeros(rows, np.bool_)  # for each place in the order: right, if it splits
        self.runs = np.array([[0, rows]])  # of each leaf
        self._columns, self._thresholds = [np.zeros(0, np.int64)], [np.zeros(0, np.float32)]
        self._slopes = [np.zeros((0, columns), np.int16)]
        self._cuts = [np.zeros(0, np.int64)]

    def __len__(self) -> int:
        return len(self.runs)

    def rows(self, leaf: int) -> np.ndarray:
        return self.order[slice(*self.runs[leaf])]

    def split(
        self,
        leaves: np.ndarray,
        columns: Sequence[int] | np.ndarray,
        slopes: np.ndarray | None = None,
        thresholds: np.ndarray | None = None,
    ) -> None:
        """Divide leaves by `sides`. Each keeps its left part; the right ones are added in turn."""
        cuts = np.empty(len(leaves), np.int64)
        partition(self.order, self.sides, self.runs[leaves], cuts)
        self.runs = np.vstack([self.runs, np.column_stack([cuts, self.runs[leaves, 1]])])
        self.runs[leaves, 1] = cuts
        self._cuts.append(cuts)
        self._columns.append(np.array(columns, np.int64))
        if slopes is None or thresholds is None:
            slopes = np.zeros((len(leaves), self._width), np.int16)
            thresholds = np.zeros(len(leaves), np.float32)
        self._slopes.append(slopes)
        self._thresholds.append(thresholds)

    def set_apart(self, column: int, strata: np.ndarray, most_leaves: int) -> None:
        """Halve the leaves on a column until each has rows of one stratum, or there are so many."""
        while len(self) < most_leaves:
            by_start = np.argsort(self.runs[:, 0])
            starts, ends = self.runs[by_start].T
            ordered = strata[self.order]
            low, high = (side.reduceat(ordered, starts) for side in (np.minimum, np.maximum))
            self.sides[:] = ordered > ((low + high) // 2).repeat(ends - starts)
            largest = np.argsort(starts - ends, kind="stable")
            leaves = by_start[largest[(low < high)[largest]][: most_leaves - len(self)]]
            if not len(leaves):
                return
            self.split(leaves, np.full(len(leaves), column))

    def labels(self) -> np.ndarray:
        """Return each row's component. Those are the leaves, from left to right."""
        sizes = np.diff(np.append(np.sort(self.runs[:, 0]), len(self.order)))
        labels = np.empty(len(self.order), np.int32)
        labels[self.order] = np.arange(len(self), dtype=np.int32).repeat(sizes)
        return labels

    def splits(self) -> Splits:
        middles = np.sort(self.runs[:, 0]).searchsorted(np.concatenate(self._cuts))
        columns, slopes = np.concatenate(self._columns), np.concatenate(self._slopes)
        return Splits(middles, columns, slopes, np.concatenate(self._thresholds))


@compiled
def partition(order: np.ndarray, sides: np.ndarray, runs: np.ndarray, cuts: np.ndarray) -> None:
    """Move each run's rows that go right to its end, in order, and write where they start."""
    for run in range(len(runs)):
        start, end = runs[run, 0], runs[run, 1]
        right, cut = np.empty(end - start, np.int32), start
        for place in range(start, end):
            row = order[place]
            order[cut] = right[place - cut] = row
            cut += not sides[place]
        for place in range(cut, end):
            order[place] = right[place - cut]
        cuts[run] = cut
