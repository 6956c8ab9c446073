"""Run the trainer that the `method` option names."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cube_duck.learning.scanning.counting import RowCounter
from cube_duck.learning.scanning.reader import Census, SampledTable, column_encoders
from cube_duck.learning.training.budget import MARGINALS_SHARE, Budget, within_bytes
from cube_duck.learning.training.compressing import with_networks
from cube_duck.learning.training.run import TrainingRun
from cube_duck.learning.training.table import CountedTable, counted_columns, fit_table
from cube_duck.model.description import Recipe
from cube_duck.model.region import Box
from cube_duck.model.sample import TableSample, pieces_at
from cube_duck.model.table import Column

ReadExamples = Callable[[Sequence[Column]], Sequence[tuple[Sequence[Box], int]]]

_DATA_SHARE = 0.6  # of a hybrid training's time
_AS_GOOD = 1.05  # times the other's mean logarithm of the q-error


def fit_by_method(
    table: SampledTable, read_examples: ReadExamples, recipe: Recipe, run: TrainingRun
) -> CountedTable:
    budget = Budget(recipe.bytes_for(1), recipe.components)
    if recipe.method == "data":
        return fit_table(table, budget, run)
    from cube_duck.learning.training.neural import paper, queries  # torch is slow to import
    from cube_duck.support.devices import on_device

    with on_device(run.device):
        if recipe.method != "hybrid":
            sample, census = _with_true_marginals(table, budget)
            if recipe.method == "paper":
                return CountedTable(paper.fit_as_published(sample, budget, run), census)
            examples = read_examples(sample.columns)
            return CountedTable(
                queries.fit_to_queries(sample.columns, examples, budget, run), census
            )
        counted, census = fit_table(table, budget, run.part("", _DATA_SHARE))
        examples = read_examples(counted.columns)
        tuned = queries.tune(with_networks(counted, run, only_if_smaller=False), examples, run)
    errors = partial(queries.pilot_errors, examples=examples)
    return CountedTable(tuned if is_as_good(errors(tuned), errors(counted)) else counted, census)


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
