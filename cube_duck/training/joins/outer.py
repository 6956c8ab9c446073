"""Training the `global` strategy on rows drawn from the full outer join."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cube_duck.model.joins.outer import GlobalModel
from cube_duck.model.joins.outer_join import OuterJoin, connected_table_sets
from cube_duck.model.sample import ABSENT, JoinSample, TableSample
from cube_duck.training.run import Run
from cube_duck.training.table import COMPONENTS, Budget, JoinRole, TableFit
from cube_duck.training.variables import Variable

_ABSENT_PLACE = -2.0  # on a scale of doublings of the fan-out
_SUBSET_BYTES = 8  # per component
_SUBSETS_SHARE = 0.5  # of the bytes, at most


def fit_global(sample: JoinSample, rows: int, budget: Budget, run: Run) -> tuple[GlobalModel, int]:
    """Also returns how many rows of the join were drawn. `sample` holds whole tables."""
    run.step("sampling the join")
    join = OuterJoin(sample)
    picks = join.draw(rows, run.random)
    fan_outs = join.fan_outs(picks)
    subsets = connected_table_sets(sample.keys, len(sample.tables))
    sizes = {subset: join.inner_size(subset) for subset in subsets}
    # The outer join repeats a few heavy keys endlessly, and they would take all the components.
    # So a row counts for more if it weighs more in the joins that queries ask about.
    importance = np.zeros(len(picks[0]))
    for subset, size in sizes.items():
        run.step("weighting the join's rows")
        importance += join.row_weights(subset, picks, fan_outs) / max(size, 1)
    role = JoinRole(
        # Corollary 2 needs each component's rows to weigh alike.
        guides=[
            _fan_out_variable(fan_out, picks[key.table])
            for key, fan_out in zip(sample.keys, fan_outs, strict=True)
        ],
        importance=importance / importance.mean(),
        tables=[number for number, table in enumerate(sample.tables) for _ in table.columns],
        row_count=join.size,
    )
    fit = TableFit(_joined(sample, picks), _table_budget(budget, len(subsets)), run, role)
    joined = fit.counted  # a join repeats rows, which makes spikes too sharp for a network

    labels, subset_rows = fit.labels(joined), {}
    for subset, size in sizes.items():
        totals = np.bincount(labels, join.row_weights(subset, picks, fan_outs))
        spread = totals if totals.any() else joined.tree.weights
        subset_rows[subset] = spread * (size / spread.sum())
    counts = tuple(len(table.columns) for table in sample.tables)
    return GlobalModel(joined, counts, sample.keys, subset_rows), len(labels)


def _joined(sample: JoinSample, picks: list[np.ndarray]) -> TableSample:
    ranks = [
        np.append(column, ABSENT).astype(column.dtype)[pick]
        for table, pick in zip(sample.tables, picks, strict=True)
        for column in table.ranks
    ]
    columns = tuple(column for table in sample.tables for column in table.columns)
    return TableSample(columns, tuple(ranks))


def _table_budget(budget: Budget, subsets: int) -> Budget:
    """What is left beside the rows by component of each connected set of tables."""
    wanted = budget.components or COMPONENTS
    components = min(wanted, int(_SUBSETS_SHARE * budget.bytes / _SUBSET_BYTES / subsets) + 1)
    budget = replace(budget, bytes=budget.bytes - _SUBSET_BYTES * subsets * components)
    return replace(budget, components=components) if components < wanted else budget


def _fan_out_variable(fan_outs: np.ndarray, picks: np.ndarray) -> Variable:
    distinct, cells = np.unique(np.where(picks == ABSENT, 0, fan_outs), return_inverse=True)
    places = np.where(distinct > 0, np.log2(distinct.clip(1)), _ABSENT_PLACE)
    return Variable(cells.astype(np.int32), (), places.astype(np.float32)[:, None])
