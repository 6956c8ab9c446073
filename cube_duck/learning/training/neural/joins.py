"""Train CUBE-d and CUBE-q on a full outer join, with its indicators and fan-outs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from cube_duck.learning.training import grid
from cube_duck.learning.training.budget import Budget
from cube_duck.learning.training.focus import Example
from cube_duck.learning.training.joins.outer import joined_columns
from cube_duck.learning.training.neural import paper, queries
from cube_duck.learning.training.neural.trainable import Subjoins
from cube_duck.learning.training.run import TrainingRun
from cube_duck.model.axis import MASS_FLOOR, Axis
from cube_duck.model.joins.outer import GlobalModel, subset_of
from cube_duck.model.joins.outer_join import OuterJoin, connected_table_sets, dividing_keys
from cube_duck.model.marginal import Marginal, as_keys
from cube_duck.model.sample import ABSENT, JoinSample
from cube_duck.model.table import Column, TableModel
from cube_duck.querying.filters.boxes import all_of
from cube_duck.support.devices import add_rows, floats, indexes, to_numpy


def fit_join_as_published(
    sample: JoinSample, rows: int, budget: Budget, run: TrainingRun
) -> tuple[GlobalModel, int]:
    """Fit CUBE-d, and return it with the number of rows drawn.

    The root has a further column for each key's fan-out, which is 0 where the indicator is.
    The keys themselves are left out of the likelihood, since
    their being equal would take up all the components.
    """
    run.step("sampling the join")
    join, columns = OuterJoin(sample), joined_columns(sample, budget)
    picks = join.draw(rows, run.random)
    fan_outs, keyed = join.fan_outs(picks), {(k.table, c) for k in sample.keys for c in k.columns}
    places = [(t, c) for t, table in enumerate(sample.tables) for c in range(len(table.columns))]
    ranks = [np.append(sample.tables[t].ranks[c], ABSENT)[picks[t]] for t, c in places]
    learned = [number for number, place in enumerate(places) if place not in keyed]
    helpers = [
        _whole_numbers(fan_out * (picks[key.table] != ABSENT))
        for key, fan_out in zip(sample.keys, fan_outs, strict=True)
    ]
    given = paper.TrainingRows(
        [*(columns[n] for n in learned), *(column for column, _ in helpers)],
        [*(ranks[n] for n in learned), *(of_rows for _, of_rows in helpers)],
        len(helpers),
    )
    fitted = paper.fit_rows(given, budget, run)
    model = fitted.export(join.size)

    # One pass gives Corollary 2's G for each set of tables, and the keys' masses.
    subsets = connected_table_sets(sample.keys, len(sample.tables))
    edges = {n: grid.cell_edges(c.marginal) for n, c in enumerate(columns) if n not in learned}
    components = len(model.mixture.weights)
    totals = floats(np.zeros((len(subsets), components)), run.device)
    masses = {n: totals.new_zeros(len(ends), components) for n, ends in edges.items()}
    for part, chances in fitted.memberships():
        drawn = [of_table[part] for of_table in picks], [of_key[part] for of_key in fan_outs]
        weights = np.array([join.row_weights(subset, *drawn) for subset in subsets])
        totals += floats(weights, run.device) @ chances
        for n, ends in edges.items():
            cells = (ends.searchsorted(ranks[n][part], "right") - 1) % len(ends)
            add_rows(masses[n], indexes(cells, run.device), chances)
    axes = {n: model.axes[place] for place, n in enumerate(learned)}
    axes |= {n: Axis(ends, _positive(masses[n][:-1], np.float32)) for n, ends in edges.items()}
    subset_rows = {
        subset: shares * (join.inner_size(subset) / shares.sum())
        for subset, shares in zip(subsets, _positive(totals, np.float64), strict=True)
    }
    joined = replace(model, columns=columns, axes=dict(sorted(axes.items())))
    return _global(sample, joined, subset_rows), len(picks[0])


def fit_join_to_queries(
    sample: JoinSample, examples: Sequence[Example], budget: Budget, run: TrainingRun
) -> GlobalModel:
    """Fit CUBE-q. Of the tables, this sees only the marginals and the size of each join."""
    join, columns = OuterJoin(sample), joined_columns(sample, budget)
    start = replace(queries.random_model(columns, budget, run), exact_marginals=False)
    tables, keys = range(len(sample.tables)), range(len(sample.keys))
    subsets = connected_table_sets(sample.keys, len(tables))
    factors = [
        [
            *(subset >> t & 1 for t in tables),
            *(k in dividing_keys(sample.keys, subset) for k in keys),
        ]
        for subset in subsets
    ]
    homes = (subsets.index(1 << t) for t in tables for _ in sample.tables[t].columns)
    sizes = np.array(list(map(join.inner_size, subsets)))
    untrained = _global(sample, start, {})
    counted = [
        queries.CountedBoxes(all_of(untrained.filters_of(q)), rows, subsets.index(subset_of(q)))
        for q, rows in examples
    ]
    subjoins = Subjoins(sizes, np.array(factors, float), dict(enumerate(homes)))
    joined, rows = queries.from_scratch(start, subjoins, counted, run)
    return _global(sample, joined, dict(zip(subsets, rows, strict=True)))


def _global(sample: JoinSample, joined: TableModel, rows: dict[int, np.ndarray]) -> GlobalModel:
    counts = tuple(len(table.columns) for table in sample.tables)
    return GlobalModel(joined, counts, sample.keys, rows)


def _whole_numbers(numbers: np.ndarray) -> tuple[Column, np.ndarray]:
    """Return some numbers as a column, with the rank of each."""
    values, places, rows = np.unique(numbers, return_inverse=True, return_counts=True)
    marginal = Marginal(as_keys(values), rows, 0 * rows, 0 * rows, 0)
    return Column("fan-out", "BIGINT", "", marginal), (rows.cumsum() - rows)[places]


def _positive(amounts: torch.Tensor, kind: type) -> np.ndarray:
    return np.asarray(to_numpy(amounts) + MASS_FLOOR, kind)
