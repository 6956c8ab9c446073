"""Fit a table's model: learn its structure from a sample, and then count every row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cube_duck.learning.scanning import marginals
from cube_duck.learning.scanning.counting import GroupPlan, RowCounter, RowCounts
from cube_duck.learning.scanning.encoding import Encoder
from cube_duck.learning.scanning.reader import Census, SampledTable, column_encoders
from cube_duck.learning.training.budget import (
    MARGINALS_SHARE,
    Budget,
    GroupCounts,
    shrunk,
    within_bytes,
)
from cube_duck.learning.training.grouping import TupleBudget, find_groups
from cube_duck.learning.training.pilot import has_holes
from cube_duck.learning.training.run import TrainingRun
from cube_duck.learning.training.structure import Structure, learn_splits
from cube_duck.learning.training.variables import Variable, column_variable, shuffled, with_interest
from cube_duck.model.counts import Counts, extrapolated
from cube_duck.model.description import BYTES_PER_TABLE
from cube_duck.model.marginal import Marginal
from cube_duck.model.mixture import MAX_COMPONENTS, Mixture
from cube_duck.model.table import Column, TableModel
from cube_duck.storage.format import forecast_bytes, stored_bytes
from cube_duck.support.memory import release_freed_memory

COMPONENTS = 8_192  # for the default bytes, and more for more
_SAMPLED_ROWS_PER_COMPONENT = 32  # fewer would learn which rows happened to be drawn
_FOCUSED_COMPONENTS = 3  # times as many make up for what a workload draws from other columns
_LONE_CELLS = 48  # a column of its own gets at least so many before components are given up
_SLACK = 1.5  # counting may start so much finer than a forecast says will fit


@dataclass(frozen=True, eq=False)
class JoinKeys:
    """A join adds a hidden column to a table for each key, which holds the key's class."""

    variables: Sequence[Variable] = ()
    encoders: Sequence[Encoder] = ()


class CountedTable(NamedTuple):
    model: TableModel
    census: Census


def fit_table(
    table: SampledTable,
    budget: Budget,
    run: TrainingRun,
    keys: JoinKeys | None = None,
    interest: np.ndarray | None = None,
) -> CountedTable:
    sample, keys = table.sample, keys or JoinKeys()
    columns = within_bytes(sample.columns, MARGINALS_SHARE * budget.bytes)
    variables = [*map(column_variable, columns, sample.ranks), *keys.variables]
    variables = variables if interest is None else with_interest(variables, interest)
    structure = learn_structure(variables, sample.row_count / sample.size, budget, run)
    del variables
    return count_table(table, columns, structure, budget, run, keys.encoders)


def component_count(rows: int, growth: float, budget: Budget) -> int:
    """Return how many components to make of a sample, before any are given up to fit the bytes."""
    usual = COMPONENTS * np.clip(budget.bytes / BYTES_PER_TABLE, 1, MAX_COMPONENTS / COMPONENTS)
    most = rows / (1 + _SAMPLED_ROWS_PER_COMPONENT * max(1 - 1 / growth, 0))
    return budget.components or int(np.clip(most, 1, usual))


def learn_structure(
    variables: Sequence[Variable],
    growth: float,
    budget: Budget,
    run: TrainingRun,
) -> Structure:
    """Group a sample's columns and split its rows.

    `growth` is the number of the table's rows for each of the sample's.
    """
    order = shuffled(variables, run.random)
    variables = [variable.take(order) for variable in variables]
    room = TupleBudget(budget.bytes, len(variables), round(len(order) * growth))
    groups = find_groups(variables, room, run.part("", 0.3))
    lone = [n for n in range(len(variables)) if all(n not in group for group in groups)]
    groups += [{n: variables[n].level_of(_LONE_CELLS)} for n in lone]
    components = component_count(len(order), growth, budget)
    if any(variable.interest for variable in variables):
        more = replace(budget, bytes=_FOCUSED_COMPONENTS * max(budget.bytes, BYTES_PER_TABLE))
        components = component_count(len(order), growth, more)
    closes_holes = has_holes(variables, groups, components, room.rows, run)
    return learn_splits(
        variables, groups, components, growth, closes_holes, run.part("", 0.7), order
    )


def count_table(
    table: SampledTable,
    columns: tuple[Column, ...],
    structure: Structure,
    budget: Budget,
    run: TrainingRun,
    hidden: Sequence[Encoder] = (),
) -> CountedTable:
    """Count every row. The sample is counted first, which shows what grids will fit."""
    growth = table.sample.row_count / table.sample.size
    all_counts = count_sample(
        structure, growth, budget.bytes - sum(map(stored_bytes, columns)), run
    )
    if table.sample.is_whole:
        by_piece = [variable.rows_by_piece() for variable in structure.variables]
        return CountedTable(assemble(columns, by_piece, all_counts, budget, run), table.census())
    plans = [
        GroupPlan(grids, step, _SLACK**2 * extrapolated(counts.rows, growth))
        for grids, (step, counts) in zip(all_counts.resolutions, all_counts.counted, strict=True)
    ]
    router = structure.pruned(all_counts.splits.components).router()
    all_counts = all_counts._replace(counted=())
    run.step("counting every row")
    release_freed_memory()
    rows, census = table.count(
        RowCounter([*column_encoders(columns, growth), *hidden], router, plans)
    )
    columns = counted_columns(columns, rows, MARGINALS_SHARE * budget.bytes)
    all_counts = all_counts._replace(counted=rows.groups)
    return CountedTable(assemble(columns, rows.by_piece, all_counts, budget, run), census)


def count_sample(
    structure: Structure, growth: float, most_bytes: float, run: TrainingRun
) -> GroupCounts:
    """Count the sample on grids that should nearly fit once there are `growth` times its rows."""

    def size_of(counts: Counts) -> float:
        return forecast_bytes(counts) * extrapolated(counts.rows, growth) / len(counts.rows)

    return shrunk(structure.count(run), size_of, most_bytes * (_SLACK if growth > 1 else 1), run)


def counted_columns(
    columns: Sequence[Column], rows: RowCounts, most_bytes: float, earlier: Sequence[Marginal] = ()
) -> tuple[Column, ...]:
    """Give columns the marginals of the counted rows, and of `earlier` ones with the same keys.

    The values that a sample has missed are kept too, if they fit the bytes.
    """
    found = []
    for number, column in enumerate(columns):
        _, keys, counts = rows.missed[number]
        marginal = marginals.counted(column.marginal, rows.by_piece[number], keys, counts)
        marginal = marginals.added(earlier[number], marginal) if earlier else marginal
        found.append(replace(column, marginal=marginal))
    spare = most_bytes - sum(map(stored_bytes, found))
    for number, (column, missed) in enumerate(zip(found, rows.missed, strict=False)):
        if 0 < missed.rows.sum() == column.marginal.gap_rows.sum():
            whole = marginals.completed(column.marginal, missed.keys, missed.rows)
            added = stored_bytes(replace(column, marginal=whole)) - stored_bytes(column)
            if added <= max(spare, 0):
                found[number], spare = replace(column, marginal=whole), spare - added
    return tuple(found)


def assemble(
    columns: tuple[Column, ...],
    by_piece: Sequence[np.ndarray],
    all_counts: GroupCounts,
    budget: Budget,
    run: TrainingRun,
) -> TableModel:
    """Make a model of the counts of all rows. `by_piece` has those of the hidden columns too."""
    all_counts = shrunk(
        all_counts, forecast_bytes, budget.bytes - sum(map(stored_bytes, columns)), run
    )
    groups = all_counts.groups(by_piece, len(columns))
    return TableModel(columns, Mixture(all_counts.weights()), groups, splits=all_counts.splits)
