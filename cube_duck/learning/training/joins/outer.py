"""Train the `global` strategy on rows drawn from the full outer join."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cube_duck.learning.scanning.routing import GridCounts, Resolutions
from cube_duck.learning.training.budget import MARGINALS_SHARE, Budget, GroupCounts, within_bytes
from cube_duck.learning.training.run import TrainingRun
from cube_duck.learning.training.table import COMPONENTS, count_sample, learn_structure
from cube_duck.learning.training.variables import (
    Variable,
    column_variable,
    with_absent_rows,
    with_interest,
)
from cube_duck.model.counts import Counts
from cube_duck.model.joins.outer import GlobalModel
from cube_duck.model.joins.outer_join import OuterJoin, connected_table_sets
from cube_duck.model.mixture import Mixture
from cube_duck.model.sample import ABSENT, JoinSample
from cube_duck.model.table import Column, TableModel
from cube_duck.storage.format import stored_bytes

_ABSENT_PLACE = -2.0  # on a scale of doublings of the fan-out
_SUBSET_BYTES = 8  # per component
_SUBSETS_SHARE = 0.5  # of the bytes, at most


def fit_global(
    sample: JoinSample, rows: int, interest: np.ndarray, budget: Budget, run: TrainingRun
) -> tuple[GlobalModel, int]:
    """Fit a model of the full outer join, and return it with the number of rows drawn."""
    run.step("sampling the join")
    join = OuterJoin(sample)
    picks = join.draw(rows, run.random)
    fan_outs = join.fan_outs(picks)
    subsets = connected_table_sets(sample.keys, len(sample.tables))
    sizes = {subset: join.inner_size(subset) for subset in subsets}
    budget = _table_budget(budget, len(subsets))
    columns = joined_columns(sample, budget)
    variables = _variables(sample, columns, picks)
    # Corollary 2 needs each component's rows to weigh alike, so the splits see the fan-outs too.
    for number, (key, fan_out) in enumerate(zip(sample.keys, fan_outs, strict=True)):
        variables.append(replace(_fan_out_variable(fan_out, picks[key.table]), table=~number))
    structure = learn_structure(with_interest(variables, interest), 1, budget, run)
    all_counts = count_sample(structure, 1, budget.bytes - sum(map(stored_bytes, columns)), run)
    joined = _joined(columns, all_counts, join.size)
    labels, subset_rows = np.empty(len(picks[0]), np.int32), {}
    labels[structure.order] = structure.pruned(all_counts.splits.components).labels
    for subset, size in sizes.items():
        run.step("weighting the join's rows")
        totals = np.bincount(labels, join.row_weights(subset, picks, fan_outs))
        spread = totals if totals.any() else joined.mixture.weights
        subset_rows[subset] = spread * (size / spread.sum())
    counts = tuple(len(table.columns) for table in sample.tables)
    return GlobalModel(joined, counts, sample.keys, subset_rows), len(labels)


def joined_columns(sample: JoinSample, budget: Budget) -> tuple[Column, ...]:
    every = [column for table in sample.tables for column in table.columns]
    return within_bytes(every, MARGINALS_SHARE * budget.bytes)


def _variables(
    sample: JoinSample, columns: tuple[Column, ...], picks: list[np.ndarray]
) -> list[Variable]:
    owners = [(n, ranks) for n, table in enumerate(sample.tables) for ranks in table.ranks]
    return [
        with_absent_rows(column_variable(column, np.append(ranks, ABSENT)[picks[table]]), table)
        for column, (table, ranks) in zip(columns, owners, strict=True)
    ]


def _joined(columns: tuple[Column, ...], all_counts: GroupCounts, rows: int) -> TableModel:
    """Make the model of the outer join. A table's groups count only the rows that have it."""

    def present(grids: Resolutions, counted: GridCounts) -> GridCounts:
        tuples, places, counts, components = counted.counts
        kept = np.count_nonzero(tuples[0] < len(grids.steps[counted.step][0]) - 2)
        entries = slice(places.searchsorted(kept * components))
        return GridCounts(
            counted.step, Counts(tuples[:, :kept], places[entries], counts[entries], components)
        )

    weights = all_counts.weights()
    groups = zip(all_counts.resolutions, all_counts.counted, strict=True)
    pairs = [(grids, counted) for grids, counted in groups if grids.columns[0] < len(columns)]
    of_tables = GroupCounts(
        all_counts.splits, [grids for grids, _ in pairs], [present(*pair) for pair in pairs]
    )
    by_piece = [np.append(np.diff(column.marginal.boundaries), 0) for column in columns]
    mixture = Mixture(weights * (rows / weights.sum()))
    return TableModel(
        columns, mixture, of_tables.groups(by_piece, len(columns)), exact_marginals=False
    )


def _table_budget(budget: Budget, subsets: int) -> Budget:
    """Return the budget that is left beside the rows by component of each set of tables."""
    wanted = budget.components or COMPONENTS
    components = min(wanted, int(_SUBSETS_SHARE * budget.bytes / _SUBSET_BYTES / subsets) + 1)
    budget = replace(budget, bytes=budget.bytes - _SUBSET_BYTES * subsets * components)
    return replace(budget, components=components)


def _fan_out_variable(fan_outs: np.ndarray, picks: np.ndarray) -> Variable:
    distinct, cells = np.unique(np.where(picks == ABSENT, 0, fan_outs), return_inverse=True)
    places = np.where(distinct > 0, np.log2(distinct.clip(1)), _ABSENT_PLACE)
    grids, positions = (np.arange(len(distinct) + 1),), places.astype(np.float32)
    return Variable(cells.astype(np.int32), grids, (len(distinct),), positions, is_key=True)
