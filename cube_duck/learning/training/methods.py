"""Run the trainer that the `method` option names."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cube_duck.learning.scanning.counting import RowCounter
from cube_duck.learning.scanning.reader import Census, SampledTable, column_encoders
from cube_duck.learning.training.budget import MARGINALS_SHARE, Budget, within_bytes
from cube_duck.learning.training.compressing import with_networks
from cube_duck.learning.training.focus import Example, interest_in
from cube_duck.learning.training.joins.outer import fit_global
from cube_duck.learning.training.run import TrainingRun
from cube_duck.learning.training.table import CountedTable, counted_columns, fit_table
from cube_duck.model.description import Recipe
from cube_duck.model.joins.outer import GlobalModel
from cube_duck.model.sample import JoinSample, TableSample, pieces_at
from cube_duck.model.table import TableModel
from cube_duck.options import NEURAL_METHODS

_GLOBAL_SAMPLE_ROWS = 1_000_000
_AS_GOOD = 1.05  # times the other's mean logarithm of the q-error


def fit_by_method(
    table: SampledTable, examples: Sequence[Example], recipe: Recipe, run: TrainingRun
) -> CountedTable:
    budget = Budget(recipe.bytes_for(1), recipe.components)
    if recipe.method not in NEURAL_METHODS:
        interest = interest_in(examples, 0, len(table.sample.columns), ())
        return fit_table(table, budget, run, interest=interest)
    from cube_duck.learning.training.neural import paper, queries  # torch is slow to import
    from cube_duck.support.devices import on_device

    sample, census = _with_true_marginals(table, budget)
    with on_device(run.device):
        if recipe.method == "paper":
            return CountedTable(paper.fit_as_published(sample, budget, run), census)
        counted = [queries.CountedBoxes(query.filters[0].boxes, n) for query, n in examples]
        return CountedTable(queries.fit_to_queries(sample.columns, counted, budget, run), census)


def fit_outer_join(
    sample: JoinSample, examples: Sequence[Example], recipe: Recipe, run: TrainingRun
) -> tuple[GlobalModel, int]:
    """Fit the `global` strategy, and return the model with the number of rows drawn."""
    budget = Budget(recipe.bytes_for(len(sample.tables)), recipe.components)
    rows = recipe.sample_rows or _GLOBAL_SAMPLE_ROWS
    if recipe.method not in NEURAL_METHODS:
        tables = enumerate(sample.tables)
        interest = [interest_in(examples, n, len(table.columns), ()) for n, table in tables]
        return fit_global(sample, rows, np.concatenate(interest), budget, run)
    from cube_duck.learning.training.neural import joins
    from cube_duck.support.devices import on_device

    with on_device(run.device):
        if recipe.method == "paper":
            return joins.fit_join_as_published(sample, rows, budget, run)
        return joins.fit_join_to_queries(sample, examples, budget, run), 0


def smaller_model(model: TableModel, examples: Sequence[Example], run: TrainingRun) -> TableModel:
    """Put networks where they are smaller than counts. Their last steps are on any examples."""
    if (neural := with_networks(model, run)) is model or not examples:
        return neural
    from cube_duck.learning.training.neural import queries
    from cube_duck.support.devices import on_device

    counted = [queries.CountedBoxes(query.filters[0].boxes, rows) for query, rows in examples]
    with on_device(run.device):
        return queries.tune(neural, counted, run)


def is_as_good(errors: np.ndarray, others: np.ndarray) -> bool:
    return bool(np.log(errors).mean() <= _AS_GOOD * np.log(others).mean())


def _with_true_marginals(table: SampledTable, budget: Budget) -> tuple[TableSample, Census]:
    sample, most_bytes = table.sample, MARGINALS_SHARE * budget.bytes
    columns = within_bytes(sample.columns, most_bytes)
    if sample.is_whole:
        return replace(sample, columns=columns), table.census()
    rows, census = table.count(RowCounter(column_encoders(columns, sample.row_count / sample.size)))
    ranks = tuple(
        np.append(0, by_piece.cumsum())[pieces_at(column.marginal, sampled)]
        for column, sampled, by_piece in zip(columns, sample.ranks, rows.by_piece, strict=True)
    )
    return TableSample(counted_columns(columns, rows, most_bytes), ranks, sample.row_count), census
