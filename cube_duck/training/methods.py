"""Which trainer each value of the `method` option stands for."""

from __future__ import annotations

from collections.abc import Sequence

from cube_duck.model.description import Recipe
from cube_duck.model.sample import TableSample
from cube_duck.model.table import TableModel
from cube_duck.training.gradient.paper import fit_as_published
from cube_duck.training.gradient.queries import Example, fit_to_queries, tune
from cube_duck.training.run import Run
from cube_duck.training.table import fit_table

_DATA_SHARE = 0.6  # of a hybrid training's time


def fit_by_method(
    sample: TableSample,
    examples: Sequence[Example],
    recipe: Recipe,
    run: Run,
    earlier: TableModel | None,
) -> TableModel:
    """Only EM can start from an earlier model; the other methods start afresh."""
    if recipe.method == "paper":
        return fit_as_published(sample, recipe.components, run)
    if recipe.method == "query":
        return fit_to_queries(sample.columns, examples, recipe.components, run)
    if recipe.method == "hybrid":
        fitted = fit_table(sample, recipe.components, run.part("", _DATA_SHARE), earlier)
        return tune(fitted.model, examples, run)
    return fit_table(sample, recipe.components, run, earlier).model
