"""Make a model fit its bytes, with fewer kept values, coarser grids, and fewer components."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cube_duck.learning.scanning.marginals import thinned
from cube_duck.learning.scanning.routing import GridCounts, Resolutions
from cube_duck.learning.training.grouping import Levels
from cube_duck.learning.training.run import TrainingRun
from cube_duck.learning.training.variables import Variable
from cube_duck.model.counts import Counts, Group, group_on
from cube_duck.model.splits import Splits
from cube_duck.model.table import Column
from cube_duck.storage.format import stored_bytes
from cube_duck.support.threads import Threads

MARGINALS_SHARE = 0.4  # of the bytes, at most


@dataclass(frozen=True)
class Budget:
    bytes: float
    components: int | None = None


class GroupCounts(NamedTuple):
    """These are every group's counts, under one tree of splits."""

    splits: Splits
    resolutions: Sequence[Resolutions]
    counted: Sequence[GridCounts]

    def weights(self) -> np.ndarray:
        return self.counted[0].counts.rows_by_component()

    def pruned(self, components: int, run: TrainingRun) -> GroupCounts:
        """Undo the latest splits, until there are at most so many components."""
        if components >= self.splits.components:
            return self
        splits, merged = self.splits.pruned(components)

        def merge(group: GridCounts) -> GridCounts:
            return GridCounts(group.step, group.counts.with_components(merged))

        with Threads(min(run.threads, len(self.counted)), "cube-duck-prune") as pool:
            return GroupCounts(splits, self.resolutions, list(pool.map(merge, self.counted)))

    def groups(self, by_piece: Sequence[np.ndarray], first_hidden: int) -> tuple[Group, ...]:
        """Return the counts as a model's groups, given the rows in each piece of each column."""
        ranks, groups = [np.append(0, rows.cumsum()) for rows in by_piece], []
        for (columns, steps, _), (step, counts) in zip(self.resolutions, self.counted, strict=True):
            edges = [ranks[n][grid] for n, grid in zip(columns, steps[step], strict=True)]
            groups.append(group_on(columns, edges, counts, first_hidden))
        return tuple(groups)


def resolutions_of(group: Levels, variables: Sequence[Variable]) -> Resolutions:
    """Order a group's grids: down to those on which it was found, and then to the coarsest."""
    levels, steps, floor = dict.fromkeys(group, 0), list[Levels](), 0
    for limits in group, {n: len(variables[n].grids) - 1 for n in group}:
        floor = len(steps)
        while sizes := {n: variables[n].sizes[v] for n, v in levels.items() if v < limits[n]}:
            steps.append(levels)
            largest = max(sizes.values())
            levels = {n: level + (2 * sizes.get(n, 0) > largest) for n, level in levels.items()}
    grids = [[variables[n].grids[level] for n, level in step.items()] for step in [*steps, levels]]
    return Resolutions(tuple(group), grids, floor)


def shrunk(
    all_counts: GroupCounts, size_of: Callable[[Counts], float], most_bytes: float, run: TrainingRun
) -> GroupCounts:
    """Coarsen the largest group until all fit. Below their floors, undo splits first."""
    splits, resolutions = all_counts.splits, all_counts.resolutions
    counted = list(all_counts.counted)
    sizes = [size_of(group.counts) for group in counted]
    while (size := sum(sizes) + stored_bytes(splits)) > most_bytes:
        run.step("fitting the bytes")
        lowest = [
            grids.floor if splits.components > 1 else len(grids.steps) - 1 for grids in resolutions
        ]
        if finer := [n for n, group in enumerate(counted) if group.step < lowest[n]]:
            n = max(finer, key=sizes.__getitem__)
            counted[n] = resolutions[n].coarsened(counted[n], counted[n].step + 1)
            sizes[n] = size_of(counted[n].counts)
        elif splits.components > 1:
            # Counts shrink more slowly than the components do.
            share = 0.97 * (max(most_bytes, 0) / size) ** 1.5
            smaller = GroupCounts(splits, resolutions, counted).pruned(
                max(int(share * splits.components), 1), run
            )
            splits, counted = smaller.splits, list(smaller.counted)
            sizes = [size_of(group.counts) for group in counted]
        else:
            break
    return GroupCounts(splits, resolutions, counted)


def within_bytes(columns: Sequence[Column], most_bytes: float) -> tuple[Column, ...]:
    """Return the columns, with the largest keeping fewer values if they do not all fit."""
    sizes, fitted = list(map(stored_bytes, columns)), list(columns)
    for place, number in enumerate(np.argsort(sizes, kind="stable").tolist()):
        allowed, column, size = most_bytes / (len(columns) - place), columns[number], sizes[number]
        kept = len(column.marginal.keys)
        while size > allowed and kept > 4:
            kept = max(int(0.8 * kept * max(allowed, 0) / size), 4)
            fitted[number] = replace(column, marginal=thinned(column.marginal, kept))
            size = stored_bytes(fitted[number])
        most_bytes -= size
    return tuple(fitted)
