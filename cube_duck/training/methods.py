"""Run the trainer that the `method` option names."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from cube_duck.model.description import Recipe
from cube_duck.model.region import Box
from cube_duck.model.sample import TableSample
from cube_duck.model.table import Column, TableModel
from cube_duck.scanning.counting import RowCounter
from cube_duck.scanning.reader import TableReader, column_encoders
from cube_duck.training.budget import MARGINALS_SHARE, Budget, within_bytes
from cube_duck.training.compressing import with_networks
from cube_duck.training.run import TrainingRun
from cube_duck.training.table import counted_columns, fit_table
from cube_duck.training.variables import pieces_at

M = TypeVar("M")
ReadExamples = Callable[[Sequence[Column]], Sequence[tuple[Sequence[Box], int]]]

_DATA_SHARE = 0.6  # of a hybrid training's time
_AS_GOOD = 1.05  # times the other's mean logarithm of the q-error


def fit_by_method(
    reader: TableReader,
    read_examples: ReadExamples,
    recipe: Recipe,
    run: TrainingRun,
    errors: Callable[[TableModel], np.ndarray],
) -> TableModel:
    """Fit a table by its recipe's method. `errors` gives a model's q-errors on test queries."""
    budget = Budget(recipe.bytes_for(1), recipe.components)
    if recipe.method == "data":
        return finished(fit_table(reader, budget, run), reader, run, errors)
    from cube_duck.training.neural import paper, queries  # torch is slow to import
    from cube_duck.training.neural.device import on_device

    with on_device(run.device):
        if recipe.method == "paper":
            return paper.fit_as_published(_with_true_marginals(reader, budget), budget, run)
        if recipe.method == "query":
            columns = _with_true_marginals(reader, budget).columns
            return queries.fit_to_queries(columns, read_examples(columns), budget, run)
        counted = fit_table(reader, budget, run.part("", _DATA_SHARE))
        examples = read_examples(counted.columns)
        tuned = queries.tune(with_networks(counted, run, only_if_smaller=False), examples, run)
    return neural_if_as_good(counted, tuned, lambda model: queries.pilot_errors(model, examples))


def finished(
    counted: TableModel,
    reader: TableReader,
    run: TrainingRun,
    errors: Callable[[TableModel], np.ndarray],
) -> TableModel:
    """Try networks on a counted model. One of files keeps counts, to which new files add theirs."""
    if reader.scan.files:
        return counted
    return neural_if_as_good(counted, with_networks(counted, run), errors)


def neural_if_as_good(counted: M, neural: M, errors: Callable[[M], np.ndarray]) -> M:
    if neural is counted:
        return counted
    is_as_good = np.log(errors(neural)).mean() <= _AS_GOOD * np.log(errors(counted)).mean()
    return neural if is_as_good else counted


def _with_true_marginals(reader: TableReader, budget: Budget) -> TableSample:
    sample, most_bytes = reader.sample, MARGINALS_SHARE * budget.bytes
    columns = within_bytes(sample.columns, most_bytes)
    if sample.is_whole:
        reader.count_tests()
        return replace(sample, columns=columns)
    rows = reader.count(RowCounter(column_encoders(columns, sample.row_count / sample.size)))
    ranks = tuple(
        np.append(0, by_piece.cumsum())[pieces_at(column.marginal, sampled)]
        for column, sampled, by_piece in zip(columns, sample.ranks, rows.by_piece, strict=True)
    )
    return TableSample(counted_columns(columns, rows, most_bytes), ranks, sample.row_count)
