"""Put the paper's networks in the place of a column's counts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cube_duck.learning.training import grid
from cube_duck.learning.training.budget import Budget
from cube_duck.learning.training.run import TrainingRun
from cube_duck.model.axis import Axis
from cube_duck.model.counts import Group
from cube_duck.model.table import Column, TableModel
from cube_duck.storage.format import forecast_bytes, stored_bytes

# Of a model's counts. Rows cannot be added to networks, so the first refresh must count all again.
_LEAST_SAVING = 0.1


def network_bytes(run: TrainingRun) -> int:
    return 4 * (run.shape.size + 1)  # with its share of NULLs


def network_count(columns: Sequence[Column], budget: Budget, usual: int, run: TrainingRun) -> int:
    """Return the number of components for a model in which every column has networks."""
    room = (budget.bytes - sum(map(stored_bytes, columns))) / (network_bytes(run) * len(columns))
    return min(budget.components or usual, max(int(room), 1))


def with_networks(model: TableModel, run: TrainingRun) -> TableModel:
    """Give networks to each lone, ordered column of many values whose counts take far more room."""
    sizes, axes = [forecast_bytes(group.counts) for group in model.groups], {}
    least_bytes = network_bytes(run) * len(model.mixture.weights) + _LEAST_SAVING * sum(sizes)
    for group, size in zip(model.groups, sizes, strict=True):
        [column, *others] = group.columns
        is_lone = not others and column < len(model.columns)
        is_large = is_lone and size > least_bytes and not run.is_late()
        if is_large and (axis := _axis(model, group, run)):
            axes[column] = axis
    groups = tuple(group for group in model.groups if group.columns[0] not in axes)
    return replace(model, groups=groups, axes=axes) if axes else model


def _axis(model: TableModel, group: Group, run: TrainingRun) -> Axis | None:
    column, [finer] = model.columns[group.columns[0]], group.edges
    edges = grid.cell_edges(column.marginal, among=finer)
    if (inputs := grid.network_inputs(column, edges)) is None:
        return None
    from cube_duck.learning.training.neural.networks import fit_networks
    from cube_duck.learning.training.neural.trainable import with_scales
    from cube_duck.support.devices import on_device  # most trainings never need torch

    cells = edges.searchsorted(finer[group.counts.tuples[0]], "right") - 1
    rows = group.counts.with_cells([cells]).dense(len(edges) - 1)
    rows[0] += ~rows.any(0)  # a refresh can leave a component empty
    has_rows = rows[: len(inputs) + 1] > 0
    ranges = np.stack([has_rows.argmax(0), len(has_rows) - has_rows[::-1].argmax(0)])
    with on_device(run.device):
        networks = replace(fit_networks(rows, inputs, run), ranges=ranges * has_rows.any(0))
    return with_scales(Axis(edges, networks), model.mixture.weights)
