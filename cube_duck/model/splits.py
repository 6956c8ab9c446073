"""The tree of splits finds any row's component.

Components are numbered from left to right, so each node of the tree is a run of them. A split
either divides one column's values into two sets, or is *slanted*: it compares a weighted sum of
the columns' positions with a threshold. The sets are not stored, since the counts on
either side show them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

SLANTED = -1


@dataclass(frozen=True, eq=False)
class Splits:
    """The splits form a tree. Each array has an item for each, in the order they were made."""

    middles: np.ndarray  # the first component to its right
    columns: np.ndarray  # the one whose values it divides, or SLANTED
    slopes: np.ndarray  # [splits, columns]
    thresholds: np.ndarray
    # The model's mean log q-error on its test queries when they were made. A refresh compares.
    error: float = 0.0

    @property
    def components(self) -> int:
        return len(self.middles) + 1

    def pruned(self, components: int) -> tuple[Splits, np.ndarray]:
        """Undo the latest splits. Also returns each component's number in the smaller tree."""
        kept = slice(components - 1)
        merged = np.bincount(self.middles[kept], minlength=self.components).cumsum()
        return Splits(
            merged[self.middles[kept]],
            self.columns[kept],
            self.slopes[kept],
            self.thresholds[kept],
            self.error,
        ), merged

    def grafted(self, graft: Splits, column: int) -> Splits:
        """Add another tree on the right, behind a split of a column.

        It goes below the earlier splits of that column that outweigh it, so that a run of grafts
        stays shallow. Its splits are spread among the later ones, so that pruning treats all alike.
        """
        (runs, children), node, place = self.nodes(), 0, 0
        while 0 <= node < len(self.middles) and self.columns[node] == column:
            low, middle = runs[node, 0], self.middles[node]
            if middle - low < self.components - middle + graft.components:
                break
            node, place = children[node, 1], node + 1
        turns = np.linspace(place, len(self.middles), graft.components + 1)[:-1].astype(int)
        width = self.slopes.shape[1]
        return Splits(
            np.insert(self.middles, turns, self.components + np.append(0, graft.middles)),
            np.insert(self.columns, turns, np.append(column, graft.columns)),
            np.insert(self.slopes, turns, np.vstack([np.zeros(width, int), graft.slopes]), axis=0),
            np.insert(self.thresholds, turns, np.append(0, graft.thresholds)),
            self.error,
        )

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each split's run of components, and its two children, both as [splits, 2].

        A child is another split's number, or the bitwise complement of a component's.
        """
        middles, count = self.middles.tolist(), len(self.middles)
        made = np.zeros(count + 2, int)
        made[self.middles] = np.arange(1, count + 1)
        before, after = list(range(-1, count + 1)), list(range(1, count + 3))
        runs = []
        for middle in reversed(middles):  # undoing them in turn leaves each between its ends
            low, high = before[middle], after[middle]
            runs.append((low, high))
            after[low], before[high] = high, low
        ends = np.array(runs[::-1], int).reshape(-1, 2)
        children = ~np.column_stack([self.middles - 1, self.middles])
        is_left = made[ends[:, 1]] > made[ends[:, 0]]  # its parent made the later of its two ends
        parents = made[ends].max(1, initial=0) - 1
        children[parents[1:], np.where(is_left, 0, 1)[1:]] = np.arange(1, count)
        return ends, children
