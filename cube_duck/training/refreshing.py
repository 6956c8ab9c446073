"""Count rows by the tree of splits that a model already has."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cube_duck.database.values import pieces_among
from cube_duck.model.counts import Counts
from cube_duck.model.marginal import Marginal, key_array
from cube_duck.model.table import TableModel
from cube_duck.scanning import marginals
from cube_duck.scanning.counting import GroupPlan, RowCounter
from cube_duck.scanning.reader import TableReader, column_encoders
from cube_duck.scanning.resolutions import GridCounts
from cube_duck.scanning.routing import Router
from cube_duck.training.budget import (
    MARGINALS_SHARE,
    Budget,
    GroupCounts,
    resolutions_of,
    within_bytes,
)
from cube_duck.training.grouping import Levels
from cube_duck.training.run import TrainingRun
from cube_duck.training.structure import Structure
from cube_duck.training.table import assemble, count_table, counted_columns
from cube_duck.training.variables import Variable, column_variable, positions_of

_MOST_ENTRIES_PER_BYTE = 2


def count_again(
    model: TableModel, reader: TableReader, budget: Budget, run: TrainingRun
) -> TableModel:
    """Count all the rows of a table that has changed."""
    assert model.splits
    columns = within_bytes(reader.sample.columns, MARGINALS_SHARE * budget.bytes)
    variables = list(map(column_variable, columns, reader.sample.ranks))
    olds = [column.marginal for column in model.columns]
    pieces = [
        _earlier_pieces(old, column.marginal)[variable.pieces]
        for old, column, variable in zip(olds, columns, variables, strict=True)
    ]
    labels = _router(model, olds).route(pieces)
    structure = Structure(variables, _groups(model, variables), model.splits, labels)
    return count_table(reader, columns, structure, budget, run)


def count_appended(
    model: TableModel, reader: TableReader, budget: Budget, run: TrainingRun
) -> TableModel:
    """Add the counts of new rows, which are all that the reader reads, to a model of counts."""
    assert model.splits
    sample = reader.sample
    growth, most_kept = sample.row_count / sample.size, marginals.kept_values(len(model.columns))
    olds, variables = [], []
    for number, (old, new) in enumerate(zip(model.columns, sample.columns, strict=True)):
        widened, forecast = marginals.widened(old.marginal, new.marginal, growth, most_kept)
        # The pieces that no old row has get cells of their own, unless they lie within an old cell.
        finest = np.flatnonzero(np.isin(widened.boundaries, model.edges_of(number)))
        olds.append(widened)
        variables.append(column_variable(replace(old, marginal=forecast), np.zeros(0, int), finest))
    columns = [
        replace(column, marginal=old) for column, old in zip(model.columns, olds, strict=True)
    ]
    resolutions = [resolutions_of(group, variables) for group in _groups(model, variables)]
    plans = [GroupPlan(grids, 0, _MOST_ENTRIES_PER_BYTE * budget.bytes) for grids in resolutions]
    rows = reader.count(RowCounter(column_encoders(columns, 1), _router(model, olds), plans))

    counted = []
    for group, plan, new_counts in zip(model.groups, plans, rows.groups, strict=True):
        cells = [
            grid.searchsorted(_first_pieces(olds[column], edges)[of_tuples], "right") - 1
            for column, edges, of_tuples, grid in zip(
                group.columns, group.edges, group.counts.tuples, plan.grids.steps[0], strict=True
            )
        ]
        old_counts = GridCounts(0, group.counts._replace(tuples=np.array(cells, np.int32)))
        counted.append(plan.grids.added([old_counts, new_counts], plan.most_entries))
    by_piece = [np.diff(old.boundaries) + new for old, new in zip(olds, rows.by_piece, strict=True)]
    whole = counted_columns(columns, rows, MARGINALS_SHARE * budget.bytes, olds)
    return assemble(whole, by_piece, GroupCounts(model.splits, resolutions, counted), budget, run)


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
        edges, boundaries = model.edges_of(column), olds[column].boundaries
        middles = boundaries.searchsorted((edges[1:] + edges[:-1]) // 2, "right") - 1
        return counts.with_cells([middles[cells]])

    assert model.splits
    return Router(model.splits, counts_of, [positions_of(old.boundaries) for old in olds])


def _first_pieces(marginal: Marginal, edges: np.ndarray) -> np.ndarray:
    """Return the first piece of each cell that has rows."""
    return marginal.boundaries.searchsorted(edges[:-1], "right") - 1


def _earlier_pieces(old: Marginal, new: Marginal) -> np.ndarray:
    """Return, for each piece of a new marginal, the nearest of an old one."""
    null = 2 * len(old.keys)
    kept = pieces_among(key_array(old.keys), key_array(new.keys)).clip(max=max(null - 1, 0))
    return np.append(kept.repeat(2), null).astype(np.int32)
