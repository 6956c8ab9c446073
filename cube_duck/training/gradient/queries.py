"""Learning from queries and their counts: the paper's CUBE-q, and tuning a fitted model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch.nn.functional import softplus

from cube_duck.model.axis import Axis
from cube_duck.model.masses import Counts, Masses, Networks
from cube_duck.model.region import Box
from cube_duck.model.table import Column, TableModel
from cube_duck.model.tree import ROOT, Tree
from cube_duck.tensors.batch import box_rows, cell_coverage
from cube_duck.tensors.device import floats, indexes
from cube_duck.training import grid, networks
from cube_duck.training.gradient.descent import Descent, descend
from cube_duck.training.gradient.trainable import TrainableModel
from cube_duck.training.maximisation import SMOOTHING
from cube_duck.training.run import Run

Example = tuple[Sequence[Box], int]  # a filter and its true count

COMPONENTS = 256  # counts say less than rows do, so a larger mixture only overfits
FROM_SCRATCH = Descent(rate=0.03, batch=512, most_steps=4_000, check_steps=200, patience=8)
FROM_DATA = Descent(rate=0.004, batch=1_024, most_steps=600, check_steps=50, patience=6)
_MOST_EPOCHS = 150
_ABSURD_ERROR = 1e8  # such queries are left out of a step, as in the paper
_START_SPREAD = 0.5


def fit_to_queries(
    columns: Sequence[Column], examples: Sequence[Example], components: int | None, run: Run
) -> TableModel:
    """Of the table itself, this sees only each column's marginal."""
    count = components or COMPONENTS
    rows = columns[0].marginal.total_rows
    axes = tuple(_random_axis(column, count, run) for column in columns)
    start = TableModel(tuple(columns), axes, Tree(np.full(count, rows / count)))
    return tune(start, examples, run, FROM_SCRATCH)


def tune(
    start: TableModel, examples: Sequence[Example], run: Run, descent: Descent = FROM_DATA
) -> TableModel:
    """Minimise log(q-error + 1), by differentiating through the merged calculation."""
    run.step("encoding the workload")
    covered, _ = cell_coverage(start, [box for boxes, _ in examples for box in boxes], np.float32)
    if not covered:
        return start
    sizes = np.array([len(boxes) for boxes, _ in examples])
    firsts = sizes.cumsum() - sizes
    counts = np.array([count for _, count in examples], dtype=np.float64)
    model = TrainableModel(start, run.device)

    def losses(numbers: np.ndarray) -> torch.Tensor:
        owners = np.repeat(np.arange(len(numbers)), sizes[numbers])
        places = firsts[numbers][owners] + np.arange(len(owners)) - np.searchsorted(owners, owners)
        mixings = model.mixings()
        rows = box_rows(
            start,
            {axis: floats(cells[places], run.device) for axis, cells in covered.items()},
            {axis: model.masses(axis, mixings) for axis in covered},
            mixings,
            model.shares() * start.row_count,
        )
        estimates = rows.new_zeros(len(numbers)).index_add(0, indexes(owners, run.device), rows)
        truths = floats(counts[numbers].clip(1), run.device)
        # Flooring every estimate at one row would leave the worst of them without a gradient.
        floors = floats(np.where(counts[numbers] <= 1, 1, 1e-20), run.device)
        log_errors = (torch.maximum(estimates, floors) / truths).log().abs()
        limit = math.log(_ABSURD_ERROR)
        return softplus(log_errors.clamp_max(limit))

    steps = _MOST_EPOCHS * math.ceil(len(examples) / descent.batch)
    descent = replace(descent, most_steps=min(descent.most_steps, steps))
    return descend(model, losses, len(examples), descent, run)


def _random_axis(column: Column, count: int, run: Run) -> Axis:
    edges = grid.cell_edges(column.marginal)
    dimension = grid.column_dimension(column, column.marginal, edges, run.random)
    masses: Masses
    if dimension.positions is None:
        noise = np.exp(run.random.normal(size=(len(dimension.shares), count)))
        masses = Counts.of(dimension.shares[:, None] * noise * count, SMOOTHING)
    else:
        parameters = networks.placed_parameters(run.random.normal(size=count), _START_SPREAD, run)
        null_shares = np.full(count if column.marginal.null_rows else 0, dimension.shares[-1])
        masses = Networks(parameters, dimension.positions, null_shares)
    return Axis(edges, masses, ROOT)
