"""Which trainer each value of the `method` option stands for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from cube_duck.model.description import Recipe
from cube_duck.model.sample import TableSample
from cube_duck.model.table import TableModel
from cube_duck.training.gradient.paper import fit_as_published
from cube_duck.training.gradient.queries import Example, fit_to_queries, pilot_errors, tune
from cube_duck.training.run import Run
from cube_duck.training.table import Budget, TableFit

M = TypeVar("M")

_DATA_SHARE = 0.6  # of a hybrid training's time
_CLEARLY_BETTER = 0.5  # times the other's mean log q-error


def fit_by_method(
    sample: TableSample,
    examples: Sequence[Example],
    recipe: Recipe,
    run: Run,
    errors: Callable[[TableModel], np.ndarray],
    components: np.ndarray | None = None,
) -> TableModel:
    """`errors` gives a model's q-errors on test queries. `components` is as for `TableFit`."""
    budget = Budget(recipe.bytes_for(1), recipe.components)
    if recipe.method == "paper":
        return fit_as_published(sample, budget, run)
    if recipe.method == "query":
        return fit_to_queries(sample.columns, examples, budget, run)
    if recipe.method == "hybrid":
        fit = TableFit(sample, budget, run.part("", _DATA_SHARE))
        return neural_unless_worse(
            fit.counted,
            lambda: tune(fit.neural, examples, run),
            lambda model: pilot_errors(model, examples),
        )
    fit = TableFit(sample, budget, run, kept=components)
    if other := fit.without_coarse_groups():
        fit = min(fit, other, key=lambda fit: np.log(errors(fit.neural)).mean())
    return neural_unless_worse(fit.counted, lambda: fit.neural, errors)


def neural_unless_worse(
    counted: M, neural: Callable[[], M], errors: Callable[[M], np.ndarray]
) -> M:
    """Networks take the same room whatever the rows, and fill in what a sample missed."""
    counted_error = np.log(errors(counted)).mean()
    if np.isclose(counted_error, 0) or (other := neural()) is counted:
        return counted
    return counted if counted_error < _CLEARLY_BETTER * np.log(errors(other)).mean() else other
