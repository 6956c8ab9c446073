"""Add the counts of appended rows to a model, without reading its old rows.

Rows like the old ones go down the old tree. Rows of another kind, such as those of a new week,
would blur the components that they fell into, so they get a small tree of their own: a *graft*.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cube_duck.learning.scanning import marginals
from cube_duck.learning.scanning.counting import GroupPlan, RowCounter
from cube_duck.learning.scanning.reader import SampledTable, column_encoders
from cube_duck.learning.scanning.routing import GridCounts, Resolutions
from cube_duck.learning.training.budget import MARGINALS_SHARE, Budget, GroupCounts, resolutions_of
from cube_duck.learning.training.refreshing import (
    boundaries_of,
    earlier_pieces,
    groups_like,
    router_of,
)
from cube_duck.learning.training.run import TrainingRun
from cube_duck.learning.training.structure import Structure, learn_splits
from cube_duck.learning.training.table import (
    CountedTable,
    JoinKeys,
    assemble,
    component_count,
    counted_columns,
)
from cube_duck.learning.training.variables import Variable, column_variable, shuffled
from cube_duck.model.counts import Group
from cube_duck.model.marginal import Marginal
from cube_duck.model.mixture import MAX_COMPONENTS
from cube_duck.model.sample import TableSample, pieces_at
from cube_duck.model.splits import Splits
from cube_duck.model.table import TableModel

_MOST_ENTRIES_PER_BYTE = 2
_COMPARED_CELLS = 512  # on which a column is tested for telling old rows from new


def count_appended(
    model: TableModel, delta: SampledTable, budget: Budget, run: TrainingRun, keys: JoinKeys
) -> CountedTable:
    """Add the counts of new rows to a model of counts. The census is of the new rows alone."""
    assert model.splits
    sample = delta.sample
    olds, variables = _widened(model, sample)
    variables += keys.variables
    boundaries, groups = boundaries_of(model, olds), groups_like(model, variables)
    resolutions = [resolutions_of(group, variables) for group in groups]
    counted = [
        _regridded(group, grids, boundaries)
        for group, grids in zip(model.groups, resolutions, strict=True)
    ]
    old, router = GroupCounts(model.splits, resolutions, counted), router_of(model, olds)
    splits, first = model.splits, 0
    if room := _room(model, sample.row_count):
        growth, order = sample.row_count / sample.size, shuffled(variables, run.random)
        mixed = [variable.take(order) for variable in variables]
        graft = learn_splits(mixed, groups, room, growth, True, run)
        labels = router.route([variable.pieces for variable in mixed])
        if _is_better(graft, replace(graft, splits=splits, labels=labels), old, growth, run):
            column = _most_separating(variables, boundaries, growth)
            splits, first = splits.grafted(graft.splits, column), splits.components
            router = graft.router()

    columns = [replace(c, marginal=old) for c, old in zip(model.columns, olds, strict=True)]
    plans = [GroupPlan(grids, 0, _MOST_ENTRIES_PER_BYTE * budget.bytes) for grids in resolutions]
    encoders = [*column_encoders(columns, 1), *keys.encoders]
    rows, census = delta.count(RowCounter(encoders, router, plans))
    added = [
        plan.grids.added([_moved(before, 0, splits), _moved(new, first, splits)], plan.most_entries)
        for plan, before, new in zip(plans, counted, rows.groups, strict=True)
    ]
    most = component_count(model.row_count + sample.row_count, 1, budget)
    all_counts = GroupCounts(splits, resolutions, added).pruned(most, run)
    by_piece = [np.diff(old) + new for old, new in zip(boundaries, rows.by_piece, strict=True)]
    whole = counted_columns(columns, rows, MARGINALS_SHARE * budget.bytes, olds)
    return CountedTable(assemble(whole, by_piece, all_counts, budget, run), census)


def _widened(model: TableModel, sample: TableSample) -> tuple[list[Marginal], list[Variable]]:
    """Return the old marginals with room for new values, and the new rows as variables of them."""
    growth, most_kept = sample.row_count / sample.size, marginals.kept_values(len(model.columns))
    olds, variables = [], []
    for number, (old, new) in enumerate(zip(model.columns, sample.columns, strict=True)):
        widened, forecast = marginals.widened(old.marginal, new.marginal, growth, most_kept)
        # The pieces that no old row has get cells of their own, unless they lie within an old cell.
        finest = np.flatnonzero(np.isin(widened.boundaries, model.edges_of(number)))
        variable = column_variable(replace(old, marginal=forecast), np.zeros(0, int), finest)
        pieces = earlier_pieces(widened, new.marginal)[
            pieces_at(new.marginal, sample.ranks[number])
        ]
        olds.append(widened)
        variables.append(replace(variable, pieces=pieces))
    return olds, variables


def _regridded(group: Group, grids: Resolutions, boundaries: Sequence[np.ndarray]) -> GridCounts:
    """Return a group's counts on the finest of the new grids, which only add cells."""
    cells = []
    for column, edges, of_tuples, grid in zip(
        group.columns, group.edges, group.counts.tuples, grids.steps[0], strict=True
    ):
        first_pieces = boundaries[column].searchsorted(edges[:-1], "right") - 1
        cells.append((grid.searchsorted(first_pieces, "right") - 1)[of_tuples])
    return GridCounts(0, group.counts.widened()._replace(tuples=np.array(cells, np.int32)))


def _room(model: TableModel, new_rows: int) -> int:
    """Return the components that new rows have earned. Small appends earn one between them."""
    usual = 2 ** math.floor(math.log2(model.row_count / len(model.mixture.weights)))
    return min(
        (model.row_count + new_rows) // usual - model.row_count // usual,
        MAX_COMPONENTS - len(model.mixture.weights),
    )


def _is_better(
    graft: Structure, routed: Structure, old: GroupCounts, growth: float, run: TrainingRun
) -> bool:
    """Tell whether all the rows are likelier with the graft than with the old tree alone."""
    apart, among = (
        [
            GridCounts(0, counts._replace(rows=np.rint(growth * counts.rows).astype(np.int64)))
            for _, counts in structure.count(run).counted
        ]
        for structure in (graft, routed)
    )
    together = [
        grids.added([before, new], np.inf)
        for grids, before, new in zip(old.resolutions, old.counted, among, strict=True)
    ]
    return _log_likelihood(old.counted) + _log_likelihood(apart) > _log_likelihood(together)


def _log_likelihood(counted: Sequence[GridCounts]) -> float:
    """Return that of the counted rows, but for a term that depends on their number alone."""
    sizes = counted[0].counts.rows_by_component().clip(1)
    entries = sum((counts.rows * np.log(counts.rows)).sum() for _, counts in counted)
    return float(entries - (len(counted) - 1) * (sizes * np.log(sizes)).sum())


def _most_separating(
    variables: Sequence[Variable], boundaries: Sequence[np.ndarray], growth: float
) -> int:
    """Return the column in whose cells the fewest new rows meet old ones."""
    overlaps = []
    for variable, ranks in zip(variables, boundaries, strict=True):
        level = variable.level_of(_COMPARED_CELLS)
        old = np.diff(ranks[variable.grids[level]])
        new = growth * np.bincount(variable.cells_at(level), minlength=len(old))
        overlaps.append(np.minimum(old, new).sum())
    return int(np.argmin(overlaps))


def _moved(counted: GridCounts, first: int, splits: Splits) -> GridCounts:
    """Number the components of some counts from `first` on, among those of a whole tree."""
    step, counts = counted
    if counts.components == splits.components:
        return counted
    tuples, components = counts.entries()
    places = tuples * splits.components + first + components
    return GridCounts(step, counts._replace(places=places, components=splits.components))
