"""Count rows by the tree of splits that a model already has."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cube_duck.database.values import pieces_among
from cube_duck.learning.scanning.reader import SampledTable
from cube_duck.learning.scanning.routing import Router
from cube_duck.learning.training.budget import (
    MARGINALS_SHARE,
    Budget,
    within_bytes,
)
from cube_duck.learning.training.grouping import Levels
from cube_duck.learning.training.run import TrainingRun
from cube_duck.learning.training.structure import Structure
from cube_duck.learning.training.table import (
    CountedTable,
    JoinKeys,
    component_count,
    count_table,
)
from cube_duck.learning.training.variables import Variable, column_variable, positions_of
from cube_duck.model.counts import Counts, number_tuples
from cube_duck.model.marginal import Marginal, key_array
from cube_duck.model.sample import TableSample
from cube_duck.model.table import TableModel


def can_count_again(model: TableModel, sample: TableSample, budget: Budget) -> bool:
    """Tell whether the columns are as they were, and no new tree would make the model exact."""
    if not model.splits or not has_same_columns(model, sample):
        return False
    distinct = number_tuples(sample.ranks)[1].shape[1] if sample.is_whole else np.inf
    return distinct > component_count(sample.size, 1, budget)


def has_same_columns(model: TableModel, sample: TableSample) -> bool:
    then, now = ([(c.name, c.type, c.collation) for c in of.columns] for of in (model, sample))
    return then == now


def count_again(
    model: TableModel, table: SampledTable, budget: Budget, run: TrainingRun, keys: JoinKeys
) -> CountedTable:
    """Count all the rows of a table that has changed."""
    assert model.splits
    columns = within_bytes(table.sample.columns, MARGINALS_SHARE * budget.bytes)
    variables = [*map(column_variable, columns, table.sample.ranks), *keys.variables]
    olds = [column.marginal for column in model.columns]
    pieces = [
        earlier_pieces(old, column.marginal)[variable.pieces]
        for old, column, variable in zip(olds, columns, variables, strict=False)
    ]
    labels = router_of(model, olds).route([*pieces, *(key.pieces for key in keys.variables)])
    structure = Structure(variables, groups_like(model, variables), model.splits, labels)
    return count_table(table, columns, structure, budget, run, keys.encoders)


def groups_like(model: TableModel, variables: Sequence[Variable]) -> list[Levels]:
    """Keep the groups on grids as fine as they were, so that growth costs a few components."""
    members = [*(group.columns for group in model.groups), *([column] for column in model.axes)]
    return [
        {n: variables[n].level_of(len(model.edges_of(n)) - 1) for n in member} for member in members
    ]


def router_of(model: TableModel, olds: Sequence[Marginal]) -> Router:
    """Return what routes new rows down an old tree.

    `olds` has the model's marginals, perhaps with further values that have no rows.
    """

    def counts_of(column: int) -> Counts:
        if column in model.axes:
            counts = Counts.of_dense(model.axes[column].masses() * model.mixture.weights)
            cells = counts.tuples[0]
        else:
            group = model.groups[model.group_of[column]]
            counts, cells = group.counts.widened(), group.counts.tuples[group.columns.index(column)]
        edges = model.edges_of(column)
        middles = boundaries[column].searchsorted((edges[1:] + edges[:-1]) // 2, "right") - 1
        return counts.with_cells([middles[cells]])

    assert model.splits
    boundaries = boundaries_of(model, olds)
    return Router(model.splits, counts_of, list(map(positions_of, boundaries)))


def boundaries_of(model: TableModel, olds: Sequence[Marginal]) -> list[np.ndarray]:
    """Return the ranks between each column's pieces. Those of a hidden column are its cells."""
    hidden = range(len(olds), len(model.group_of) + len(model.axes))
    return [*(old.boundaries for old in olds), *map(model.edges_of, hidden)]


def earlier_pieces(old: Marginal, new: Marginal) -> np.ndarray:
    """Return, for each piece of a new marginal, the nearest of an old one."""
    null = 2 * len(old.keys)
    kept = pieces_among(key_array(old.keys), key_array(new.keys)).clip(max=max(null - 1, 0))
    return np.append(kept.repeat(2), null).astype(np.int32)
