"""Learn a model's structure from a sample: group the columns, then split the rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from cube_duck.learning.scanning.routing import Router
from cube_duck.learning.training.budget import GroupCounts, resolutions_of
from cube_duck.learning.training.grouping import Levels
from cube_duck.learning.training.run import TrainingRun
from cube_duck.learning.training.splits.holes import close_holes
from cube_duck.learning.training.splits.likelihood import raise_likelihood
from cube_duck.learning.training.splits.likelihood_loops import SplitSample
from cube_duck.learning.training.splits.tree import GrowingTree
from cube_duck.learning.training.variables import Variable
from cube_duck.model.counts import Counts, number_tuples
from cube_duck.model.splits import Splits

_SPARE_ENTRIES = 1_000_000  # that all the splits together may add without a second thought
_STRATA_SHARE = _HOLES_SHARE = 1 / 4  # of the splits, at most


@dataclass(frozen=True, eq=False)
class Structure:
    variables: Sequence[Variable]
    groups: Sequence[Levels]  # every variable is in one
    splits: Splits
    labels: np.ndarray  # the component of each row of the sample
    order: np.ndarray | None = None  # each row's place in the sample, if they have been shuffled

    def count(self, run: TrainingRun) -> GroupCounts:
        """Count the sample on the finest grids."""
        pieces = [variable.pieces for variable in self.variables]
        resolutions, counted = [resolutions_of(group, self.variables) for group in self.groups], []
        for grids in resolutions:
            run.step("counting the sample")
            counted.append(grids.tally(0, pieces, self.labels, self.splits.components))
        return GroupCounts(self.splits, resolutions, counted)

    def pruned(self, components: int) -> Structure:
        splits, merged = self.splits.pruned(components)
        return replace(self, splits=splits, labels=merged[self.labels])

    def router(self) -> Router:
        """Return what sends any row the way that the sample's rows went."""

        def counts_of(column: int) -> Counts:
            pieces = self.variables[column].pieces
            return Counts.of_rows([pieces], self.labels, self.splits.components)

        return Router(self.splits, counts_of, [variable.positions for variable in self.variables])


def learn_splits(
    variables: Sequence[Variable],
    groups: Sequence[Levels],
    components: int,
    growth: float,
    closes_holes: bool,
    run: TrainingRun,
    order: np.ndarray | None = None,
) -> Structure:
    """Learn the tree of splits.

    `variables` has its rows in random order.
    """
    owners = np.empty(len(variables), np.int64)
    for number, group in enumerate(groups):
        owners[list(group)] = number
    tree = GrowingTree(len(variables[0].pieces), len(variables))
    keyed = {n: v.strata[v.pieces] for n, v in enumerate(variables) if v.strata is not None}
    for number, strata in keyed.items():
        tree.set_apart(number, strata, len(tree) + int(_STRATA_SHARE * components / len(keyed)))
    most = len(tree) - 1 + int(_HOLES_SHARE * components) if closes_holes else 0
    # Threads gain nothing on such small products, and would make the rounding depend on them.
    with threadpool_limits(limits=1, user_api="blas"):
        close_holes(tree, variables, owners.tolist(), most, 1 / growth, run.part("", 0.4))
    sample = SplitSample(
        np.column_stack([variable.positions[variable.pieces] for variable in variables]),
        owners,
        *_numbered_tuples(variables, groups),
        float(growth),
        _SPARE_ENTRIES / components,
    )
    raise_likelihood(tree, sample, components, run)
    return Structure(variables, groups, tree.splits(), tree.labels(), order)


def _numbered_tuples(
    variables: Sequence[Variable], groups: Sequence[Levels]
) -> tuple[np.ndarray, int]:
    """Return each row's tuple in each group, numbered through all groups; and their number."""
    tuples, count = np.empty((len(groups), len(variables[0].pieces)), np.int32), 0
    for line, group in zip(tuples, groups, strict=True):
        numbers, found = number_tuples([variables[n].cells_at(level) for n, level in group.items()])
        line[:], count = count + numbers, count + found.shape[1]
    return tuples, count
