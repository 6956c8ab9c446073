"""CUBE-d as published: Adam on the density of dequantised, z-scored rows, with a binary tree A.

It runs every network on every row, so it is slow without a GPU. It is here as the reference.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from cube_duck.database.types import TEXTS, Family, column_type, key_as_float
from cube_duck.model.axis import Axis, Networks
from cube_duck.model.mixture import ROOT, Branch, Mixture, contract
from cube_duck.model.sample import TableSample
from cube_duck.model.table import Column, TableModel
from cube_duck.training import grid
from cube_duck.training.budget import Budget
from cube_duck.training.compressing import network_count
from cube_duck.training.neural import networks
from cube_duck.training.neural.descent import Descent, descend
from cube_duck.training.neural.device import floats
from cube_duck.training.neural.trainable import TrainableModel, TrainableNetworks
from cube_duck.training.run import Run

PUBLISHED = Descent(rate=0.01, batch=500, most_steps=0, check_steps=100, patience=5, decays=False)
COMPONENTS = 1_000
_ROWS_PER_COMPONENT = 8  # a small table gets fewer components
_MOST_EPOCHS = 50
_CELLS = 1_024  # at which the trained networks are tabulated
_START_SPREAD = 0.5
_OFF_DIAGONAL = 0.001  # the share of each mixing that starts outside the identity
_LARGEST_NUMBER = 1e100


@dataclass(frozen=True)
class _Scale:
    """Where each piece of a column's marginal starts and ends, in z-scores."""

    column: Column
    starts: np.ndarray
    ends: np.ndarray

    def dequantised(self, ranks: np.ndarray, run: Run) -> np.ndarray:
        pieces = np.searchsorted(self.column.marginal.boundaries, ranks, side="right") - 1
        return run.random.uniform(self.starts[pieces], self.ends[pieces])

    def positions(self, edges: np.ndarray) -> np.ndarray:
        """Return each inner edge's z-score. A cell ends one precision above its last value."""
        return self.ends[np.searchsorted(self.column.marginal.boundaries, edges[1:-1]) - 1]


def fit_as_published(sample: TableSample, budget: Budget, run: Run) -> TableModel:
    nodes, parents = _binary_tree(len(sample.columns))
    usual = min(COMPONENTS, max(sample.size // _ROWS_PER_COMPONENT, 1))
    columns, count = sample.columns, min(network_count(sample.columns, budget, usual), sample.size)
    scales = [_scale(column) for column in columns]
    axes = []
    seeds = run.random.integers(sample.size, size=count)  # each component starts around a row
    for scale, ranks, node in zip(scales, sample.ranks, nodes, strict=True):
        edges = grid.cell_edges(scale.column.marginal, _CELLS)
        centres = scale.dequantised(ranks[seeds], run)
        parameters = networks.placed_parameters(centres, _START_SPREAD, run)
        masses = Networks(parameters, scale.positions(edges), np.empty(0))
        axes.append(Axis(edges, masses if len(edges) > 2 else np.ones((1, count)), node))
    mixing = (np.eye(count) + _OFF_DIAGONAL / count) / (1 + _OFF_DIAGONAL)
    branches = tuple(Branch(parent, mixing) for parent in parents)
    mixture = Mixture(np.full(count, sample.row_count / count), branches)
    start = TableModel(columns, mixture, (), dict(enumerate(axes)), exact_marginals=False)
    model = TrainableModel(start, run.device)
    learned = {n: axis for n, axis in model.axes.items() if isinstance(axis, TrainableNetworks)}
    precision = torch.float32 if run.device == "mps" else torch.float64  # long products

    def losses(rows: np.ndarray) -> torch.Tensor:
        leaves, offsets = [], []
        for number, axis in learned.items():
            points = scales[number].dequantised(sample.ranks[number][rows], run)
            logs = axis.log_densities(floats(points, run.device))
            offsets.append(logs.detach().amax(1))
            leaves.append((nodes[number], (logs - offsets[-1][:, None]).to(precision).exp()))
        mixings = [Branch(parent, matrix.to(precision)) for parent, matrix in model.branches()]
        densities = contract(leaves, mixings) @ model.shares().to(precision)
        return -densities.clamp_min(torch.finfo(precision).tiny).log() - sum(offsets)

    if not learned:
        return start
    steps = _MOST_EPOCHS * math.ceil(sample.size / PUBLISHED.batch)
    return descend(model, losses, sample.size, replace(PUBLISHED, most_steps=steps), run)


def _binary_tree(columns: int) -> tuple[list[int], list[int]]:
    """Return each column's node, and each branch's parent."""
    nodes: list[int] = []
    parents: list[int] = []

    def split(count: int, node: int) -> None:
        for half in filter(None, [(count + 1) // 2, count // 2]):
            if half == 1:
                nodes.append(node)
            else:
                parents.append(node)
                split(half, len(parents))

    split(columns, ROOT)
    return nodes, parents


def _scale(column: Column) -> _Scale:
    """Place a column's pieces on a scale of z-scores.

    A value spreads over one precision above it. NULL is one more value, above the others.
    """
    values = _numbers(column)
    steps = np.diff(np.unique(values))
    precision = steps.min() if len(steps) else 1.0
    values = np.append(values, values[-1] + precision if len(values) else 0.0)
    starts = np.column_stack([values, values + precision]).ravel()
    starts = np.maximum.accumulate(np.concatenate([values[:1], starts[:-3], values[-1:]]))
    starts = starts[-(len(column.marginal.boundaries) - 1) :]
    ends = np.append(starts[1:], starts[-1] + precision)
    rows = np.diff(column.marginal.boundaries)
    mean = np.average((starts + ends) / 2, weights=rows)
    variances = ((starts + ends) / 2 - mean) ** 2 + (ends - starts) ** 2 / 12
    deviation = math.sqrt(np.average(variances, weights=rows)) or 1.0
    return _Scale(column, (starts - mean) / deviation, (ends - mean) / deviation)


def _numbers(column: Column) -> np.ndarray:
    """Return a column's kept values as numbers.

    Text counts by its place in order, and so does a column with NaN or infinities.
    """
    family, keys = column_type(column.type).family, column.marginal.keys
    if family not in TEXTS:
        numbers = np.array(list(map(key_as_float if family is Family.FLOAT else float, keys)))
        if (np.abs(numbers) < _LARGEST_NUMBER).all():
            return numbers
    return (column.marginal.gap_values + 1.0).cumsum()
