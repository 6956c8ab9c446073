"""Count rows by the tree of splits that a model already has."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cube_duck.database.values import pieces_among
from cube_duck.learning.scanning import marginals
from cube_duck.learning.scanning.counting import GroupPlan, RowCounter
from cube_duck.learning.scanning.reader import SampledTable, column_encoders
from cube_duck.learning.scanning.routing import GridCounts, Router
from cube_duck.learning.training.budget import (
    MARGINALS_SHARE,
    Budget,
    GroupCounts,
    resolutions_of,
    within_bytes,
)
from cube_duck.learning.training.grouping import Levels
from cube_duck.learning.training.run import TrainingRun
from cube_duck.learning.training.structure import Structure
from cube_duck.learning.training.table import (
    CountedTable,
    JoinKeys,
    assemble,
    component_count,
    count_table,
    counted_columns,
)
from cube_duck.learning.training.variables import Variable, column_variable, positions_of
from cube_duck.model.counts import Counts, number_tuples
from cube_duck.model.marginal import Marginal, key_array
from cube_duck.model.sample import TableSample
from cube_duck.model.table import TableModel

_MOST_ENTRIES_PER_BYTE = 2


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
        _earlier_pieces(old, column.marginal)[variable.pieces]
        for old, column, variable in zip(olds, columns, variables, strict=False)
    ]
    labels = _router(model, olds).route([*pieces, *(key.pieces for key in keys.variables)])
    structure = Structure(variables, _groups(model, variables), model.splits, labels)
    return count_table(table, columns, structure, budget, run, keys.encoders)


def count_appended(
    model: TableModel, delta: SampledTable, budget: Budget, run: TrainingRun, keys: JoinKeys
) -> CountedTable:
    """Add the counts of new rows to a model of counts. The census is of the new rows alone."""
    assert model.splits
    sample = delta.sample
    growth, most_kept = sample.row_count / sample.size, marginals.kept_values(len(model.columns))
    olds, variables = [], []
    for number, (old, new) in enumerate(zip(model.columns, sample.columns, strict=True)):
        widened, forecast = marginals.widened(old.marginal, new.marginal, growth, most_kept)
        # The pieces that no old row has get cells of their own, unless they lie within an old cell.
        finest = np.flatnonzero(np.isin(widened.boundaries, model.edges_of(number)))
        olds.append(widened)
        variables.append(column_variable(replace(old, marginal=forecast), np.zeros(0, int), finest))
    variables += keys.variables
    columns = [
        replace(column, marginal=old) for column, old in zip(model.columns, olds, strict=True)
    ]
    resolutions = [resolutions_of(group, variables) for group in _groups(model, variables)]
    plans = [GroupPlan(grids, 0, _MOST_ENTRIES_PER_BYTE * budget.bytes) for grids in resolutions]
    encoders = [*column_encoders(columns, 1), *keys.encoders]
    rows, census = delta.count(RowCounter(encoders, _router(model, olds), plans))
    boundaries, counted = _boundaries(model, olds), []
    for group, plan, new_counts in zip(model.groups, plans, rows.groups, strict=True):
        cells = [
            grid.searchsorted(_first_pieces(boundaries[column], edges)[of_tuples], "right") - 1
            for column, edges, of_tuples, grid in zip(
                group.columns, group.edges, group.counts.tuples, plan.grids.steps[0], strict=True
            )
        ]
        old_counts = GridCounts(0, group.counts._replace(tuples=np.array(cells, np.int32)))
        counted.append(plan.grids.added([old_counts, new_counts], plan.most_entries))
    by_piece = [np.diff(old) + new for old, new in zip(boundaries, rows.by_piece, strict=True)]
    whole = counted_columns(columns, rows, MARGINALS_SHARE * budget.bytes, olds)
    all_counts = GroupCounts(model.splits, resolutions, counted)
    return CountedTable(assemble(whole, by_piece, all_counts, budget, run), census)


def _boundaries(model: TableModel, olds: Sequence[Marginal]) -> list[np.ndarray]:
    """Return the ranks between each column's pieces. Those of a hidden column are its cells."""
    hidden = range(len(olds), len(model.group_of) + len(model.axes))
    return [*(old.boundaries for old in olds), *map(model.edges_of, hidden)]


def _groups(model: TableModel, variables: Sequence[Variable]) -> list[Levels]:
    """Keep the groups on grids as fine as they were, so that growth costs a few components."""
    members = [*(group.columns for group in model.groups), *([column] for column in model.axes)]
    return [
        {n: variables[n].level_of(len(model.edges_of(n)) - 1) for n in member} for member in members
    ]


def _router(model: TableModel, olds: Sequence[Marginal]) -> Router:
    """Return what routes new rows down an old tree.

    `olds` has the model's marginals, perhaps with further values that have no rows.
    """

    def counts_of(column: int) -> Counts:
        if column in model.axes:
            counts = Counts.of_dense(model.axes[column].masses() * model.mixture.weights)
            cells = counts.tuples[0]
        else:
            group = model.groups[model.group_of[column]]
            counts, cells = group.counts, group.counts.tuples[group.columns.index(column)]
        edges = model.edges_of(column)
        middles = boundaries[column].searchsorted((edges[1:] + edges[:-1]) // 2, "right") - 1
        return counts.with_cells([middles[cells]])

    assert model.splits
    boundaries = _boundaries(model, olds)
    return Router(model.splits, counts_of, list(map(positions_of, boundaries)))


def _first_pieces(boundaries: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the first piece of each cell that has rows."""
    return boundaries.searchsorted(edges[:-1], "right") - 1


def _earlier_pieces(old: Marginal, new: Marginal) -> np.ndarray:
    """Return, for each piece of a new marginal, the nearest of an old one."""
    null = 2 * len(old.keys)
    kept = pieces_among(key_array(old.keys), key_array(new.keys)).clip(max=max(null - 1, 0))
    return np.append(kept.repeat(2), null).astype(np.int32)
