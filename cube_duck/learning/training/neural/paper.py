"""Train CUBE-d: a monotone network for every column and component, under a tree of mixings.

Each round takes the gradient of a batch's log-likelihood. A network is run once for each distinct
value, not for each row, and takes steps of Adam. The mixings and weights, which are probabilities,
take steps along the natural gradient: each is multiplied by its gradient, as in online EM.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from operator import mul
from typing import NamedTuple

import numpy as np
import torch

from cube_duck.learning.training import grid
from cube_duck.learning.training.budget import Budget
from cube_duck.learning.training.compressing import network_count
from cube_duck.learning.training.neural import networks
from cube_duck.learning.training.neural.start import starting_tree
from cube_duck.learning.training.run import TrainingRun
from cube_duck.model.axis import Axis, Networks
from cube_duck.model.mixture import ROOT, Branch, Mixture
from cube_duck.model.sample import TableSample
from cube_duck.model.table import Column, TableModel
from cube_duck.support.devices import (
    add_rows,
    floats,
    indexes,
    to_numpy,
    with_smaller_chunks,
    without_denormals,
)

COMPONENTS = 1_000
# In all the forward passes. With the backward ones, two cores take about a minute.
_MOST_PRODUCTS = {"cpu": 1.5e12, "gpu": 1e15}
_PRODUCTS_PER_MASS = 50  # so many take the time of gathering one mass
_ROWS_PER_COMPONENT = 8  # a small table gets fewer components
_CELLS = 2_048  # a column with more distinct values has neighbours share one
_START_ROWS = 200_000
_SMOOTHING = 0.00001  # the share of each mixing that starts as if its nodes were independent
_LEAST_SPREAD = 0.001
_FIRST_ROUNDS = 6
_FLOOR = 1e-12
_NEGLIGIBLE_SHARE = 1e-5  # of a component; smaller ones are not worth storing
_RATE = 0.01
# Each stage has its rows per batch, Adam's rate, and the share of the earlier gradients it keeps.
_STAGES = ((65_536, _RATE, 0.6), (131_072, 0.3 * _RATE, 0.7))
_MOST_ROUNDS = 40  # in a stage
_PATIENCE, _LEAST_GAIN = 8, 0.003  # a stage has converged once so many rounds gain so few nats
_STEPS = 6  # of Adam in a round
_FITTED_EDGES = 32
_HELD_OUT_SHARE, _MOST_HELD_OUT = 0.05, 5_000
_CHUNK_NUMBERS = {"cpu": 2**19, "gpu": 2**25}  # on a CPU, they fit its cache


class TrainingRows(NamedTuple):
    """These rows are of one table, or of a full outer join."""

    columns: Sequence[Column]
    ranks: Sequence[np.ndarray]  # by column; ABSENT where a row lacks the column's table
    at_root: int = 0  # how many of the last columns hang on the root itself


def fit_as_published(sample: TableSample, budget: Budget, run: TrainingRun) -> TableModel:
    rows = TrainingRows(sample.columns, sample.ranks)
    return fit_rows(rows, budget, run).export(sample.row_count)


@without_denormals()
def fit_rows(rows: TrainingRows, budget: Budget, run: TrainingRun) -> PaperModel:
    size = len(rows.ranks[0])
    usual = min(COMPONENTS, max(size // _ROWS_PER_COMPONENT, 1))
    model = PaperModel(rows, min(network_count(rows.columns, budget, usual, run), size), run)
    order, spared = run.random.permutation(size), int(_HELD_OUT_SHARE * size)
    held_out, used = np.split(order, [min(spared, _MOST_HELD_OUT)]) if spared else (order, order)
    started, done = time.monotonic(), 0
    sizes = [min(batch, len(used)) for batch, *_ in _STAGES]
    affordable = _MOST_PRODUCTS[model.kind] / model.products_per_row / len(_STAGES)
    rounds = [min(round(affordable / batch), _MOST_ROUNDS) for batch in sizes]
    for stage, (_, rate, kept) in enumerate(_STAGES if model.has_networks else ()):
        end = started + (run.deadline - started) * (stage + 1) / len(_STAGES)
        losses = [math.inf] * _PATIENCE
        for rounds_left in reversed(range(0 if run.is_late() else rounds[stage])):
            model.step(run.random.choice(used, sizes[stage], replace=False), rate, kept)
            losses.append(model.loss(held_out))
            now, done = time.monotonic(), done + sizes[stage]
            rows_left = rounds_left * sizes[stage] + np.dot(rounds[stage + 1 :], sizes[stage + 1 :])
            seconds = min((now - started) * rows_left / done, max(run.deadline - now, 0))
            run.step(f"loss {losses[-1]:.3f}, at most about {seconds:.0f} s left")
            if now >= end or losses[-1] > losses[-1 - _PATIENCE] - _LEAST_GAIN:
                break
    return model


class PaperModel:
    """These are the parameters. Lists have an item for each learned column, or each branch."""

    def __init__(self, sample: TrainingRows, components: int, run: TrainingRun) -> None:
        self._sample, self._run = sample, run
        self._edges = [grid.cell_edges(column.marginal, _CELLS) for column in sample.columns]
        self._learned = [n for n, edges in enumerate(self._edges) if len(edges) > 2]
        self.has_networks = bool(self._learned)
        edges = [self._edges[n] for n in self._learned]
        # An absent value gets the cell after the last, in which every component has a mass of 1.
        cells = [
            (ends.searchsorted(sample.ranks[n], "right") - 1) % len(ends)
            for n, ends in zip(self._learned, edges, strict=True)
        ]
        sampled = run.random.permutation(len(sample.ranks[0]))[:_START_ROWS]
        levels = np.full((len(sampled), max(len(cells), 1)), 0.5)
        for line, ends, column in zip(levels.T, edges, cells, strict=False):
            line[:] = np.append((ends[:-1] + ends[1:]) / (2 * ends[-1]), 0.5)[column[sampled]]
        at_root = sum(n >= len(sample.columns) - sample.at_root for n in self._learned)
        nodes, self._parents, labels = starting_tree(levels, at_root, components, run)
        self._nodes = dict(zip(self._learned, nodes, strict=False))
        self._sizes = [int(of_rows.max()) + 1 for of_rows in labels]  # of each node
        self._cells = [indexes(column, run.device) for column in cells]

        def together(rows: np.ndarray, size: int, node: int) -> torch.Tensor:
            counts = np.bincount(
                rows * self._sizes[node] + labels[node], None, size * self._sizes[node]
            )
            return floats(counts.reshape(size, -1) / len(sampled), run.device)

        # Each parameter times its gradient, which is the share of the rows that it accounts for.
        self._shares = [
            together(column[sampled], len(ends), node)[:-1]
            for ends, column, node in zip(edges, cells, nodes, strict=False)
        ]
        for node, parent in enumerate(self._parents, start=1):
            shares = together(labels[node], self._sizes[node], parent)
            self._shares.append(
                shares.lerp(shares.sum(1, keepdim=True) * shares.sum(0), _SMOOTHING)
            )
        self._shares.append(floats(np.bincount(labels[ROOT]) / len(sampled), run.device))
        *self._mixings, self._weights = map(_normalised, self._shares[len(cells) :])
        self._start_networks()

    def _start_networks(self) -> None:
        """Scale each network's inputs to its component, and fit it to that component's rows."""
        run, self._widths = self._run, [self._sizes[node] for node in self._nodes.values()]
        self._positions = [
            grid.normal_scores(self._edges[n][1:-1] / self._edges[n][-1]) for n in self._learned
        ]
        self._scalings = [
            networks.centres_and_spreads(_normalised(shares), positions, _LEAST_SPREAD)
            for shares, positions in zip(self._shares, self._positions, strict=False)
        ]
        self._inputs = [
            (floats(positions[:, None], run.device) - centres) / spreads
            for positions, (centres, spreads) in zip(self._positions, self._scalings, strict=True)
        ]
        self._networks = networks.initial_parameters(sum(self._widths), run).requires_grad_()
        self._optimiser = torch.optim.Adam([self._networks], betas=(0.8, 0.99))
        self._masses: list[torch.Tensor] = []
        for _ in range(_FIRST_ROUNDS * self.has_networks):
            self._fit_networks(6 * _RATE)

    def step(self, rows: np.ndarray, rate: float, kept: float) -> None:
        found = with_smaller_chunks(partial(self._batch_shares, rows), self._chunk_rows)
        self._shares = [
            old.lerp(new.nan_to_num(0, 0, 0), 1 - kept)
            for old, new in zip(self._shares, found, strict=True)
        ]
        *self._mixings, self._weights = (
            _normalised(shares) for shares in self._shares[len(self._cells) :]
        )
        self._fit_networks(rate)

    def loss(self, rows: np.ndarray) -> float:
        """Return the mean negative log-likelihood of some rows' values."""
        with torch.no_grad():
            parts = torch.split(indexes(rows, self._run.device), self._chunk_rows)
            sums = torch.stack([self._log_likelihood(self._leaves(part)) for part in parts])
            return -float(to_numpy(sums.sum())) / len(rows)

    def memberships(self) -> Iterator[tuple[slice, torch.Tensor]]:
        """Yield runs of rows, with each row's chance to belong to each of the root's components."""
        size, chunk = len(self._sample.ranks[0]), self._chunk_rows
        for start in range(0, size, chunk):
            self._run.step("weighting the join's rows")
            rows = torch.arange(start, min(start + chunk, size), device=self._run.device)
            with torch.no_grad():
                factors, _ = self._at_root(self._leaves(rows))
                joint = (factors * self._weights).expand(len(rows), -1) + _FLOOR**3
            yield slice(start, start + chunk), joint / joint.sum(1, keepdim=True)

    def export(self, row_count: float) -> TableModel:
        axes = {
            n: Axis(edges, np.ones((1, self._sizes[ROOT]))) for n, edges in enumerate(self._edges)
        }
        shape = self._run.shape
        for place, column in enumerate(self._learned):
            trained = torch.split(self._networks, self._widths, 1)[place]
            parameters = to_numpy(networks.absorb_scaling(trained, *self._scalings[place], shape))
            form = Networks(parameters, self._positions[place], np.empty(0), shape=shape)
            axes[column] = Axis(self._edges[column], form, self._nodes[column])
        *mixings, weights = (
            to_numpy(tensor).astype(np.float64) for tensor in [*self._mixings, self._weights]
        )
        for mixing in mixings:
            mixing[mixing < _NEGLIGIBLE_SHARE] = 0
        branches = tuple(
            Branch(parent, mixing / mixing.sum(0))
            for parent, mixing in zip(self._parents, mixings, strict=True)
        )
        mixture = Mixture(weights * (row_count / weights.sum()), branches)
        return TableModel(tuple(self._sample.columns), mixture, (), axes, exact_marginals=False)

    @property
    def kind(self) -> str:
        return "cpu" if self._run.device == "cpu" else "gpu"

    @property
    def products_per_row(self) -> int:
        mixed = sum(mixing.numel() for mixing in self._mixings)
        return mixed + _PRODUCTS_PER_MASS * sum(self._widths) + 1

    @property
    def _chunk_rows(self) -> int:
        return max(_CHUNK_NUMBERS[self.kind] // max(self._sizes), 1)

    def _fit_networks(self, rate: float) -> None:
        """Move each network towards the rows that it accounts for, at some of its own quantiles."""
        self._optimiser.param_groups[0]["lr"] = rate * (self._run.learning_rate or _RATE) / _RATE
        for _ in range(_STEPS // 2):
            merged = [
                networks.merge_cells(_normalised(shares), self._run.random.random(), _FITTED_EDGES)
                for shares in self._shares[: len(self._cells)]
            ]
            inputs = torch.cat(
                [
                    scaled.gather(0, at)
                    for scaled, (at, _) in zip(self._inputs, merged, strict=True)
                ],
                1,
            )
            for _ in range(2):
                networks.fitting_step(
                    self._optimiser,
                    self._networks,
                    inputs,
                    torch.cat([masses for _, masses in merged], 1),
                    self._run.shape,
                )
        parameters = torch.split(self._networks.detach(), self._widths, 1)
        masses = map(partial(networks.cell_masses, shape=self._run.shape), parameters, self._inputs)
        self._masses = [torch.nn.functional.pad(part, (0, 0, 0, 1), value=1) for part in masses]

    def _batch_shares(self, rows: np.ndarray, chunk: int) -> list[torch.Tensor]:
        dense = [parameter.requires_grad_() for parameter in [*self._mixings, self._weights]]
        gradients = [torch.zeros_like(parameter) for parameter in [*self._masses, *dense]]
        for part in torch.split(indexes(rows, self._run.device), chunk):
            self._run.report("")  # which notices Ctrl-C
            leaves = [leaf.requires_grad_() for leaf in self._leaves(part)]
            found = torch.autograd.grad(
                self._log_likelihood(leaves), [*leaves, *dense], materialize_grads=True
            )
            for total, cells, gradient in zip(gradients, self._cells, found, strict=False):
                add_rows(total, cells[part], gradient)
            for total, gradient in zip(gradients[len(leaves) :], found[len(leaves) :], strict=True):
                total += gradient
        pairs = zip([*self._masses, *dense], gradients, strict=True)
        shares = [parameter.detach() * gradient / len(rows) for parameter, gradient in pairs]
        return [part[: len(old)] for part, old in zip(shares, self._shares, strict=True)]

    def _leaves(self, rows: torch.Tensor) -> list[torch.Tensor]:
        return [
            masses.index_select(0, cells[rows])
            for masses, cells in zip(self._masses, self._cells, strict=True)
        ]

    def _log_likelihood(self, leaves: Sequence[torch.Tensor]) -> torch.Tensor:
        factors, logs = self._at_root(leaves)
        return sum(logs, (factors @ self._weights).clamp_min(_FLOOR**3).log().sum())

    def _at_root(self, leaves: Sequence[torch.Tensor]) -> tuple[torch.Tensor, list[torch.Tensor]]:
        """Contract the tree. Each node is rescaled, or many columns' product would underflow."""
        factors: list[list[torch.Tensor]] = [[] for _ in range(len(self._parents) + 1)]
        for column, leaf in zip(self._learned, leaves, strict=True):
            factors[self._nodes[column]].append(leaf)
        logs = []
        for node in range(len(self._parents), ROOT, -1):
            if factors[node]:
                mixed = reduce(mul, factors[node]) @ self._mixings[node - 1]
                scale = mixed.detach().amax(1, keepdim=True).clamp_min(_FLOOR**3)
                factors[self._parents[node - 1]].append(mixed / scale)
                logs.append(scale.log().sum())
        return reduce(mul, factors[ROOT] or [torch.ones_like(self._weights)]), logs


def _shares_by_cell(
    cells: np.ndarray, cell_count: int, labels: np.ndarray, components: int
) -> np.ndarray:
    rows = np.bincount(cells * components + labels, minlength=cell_count * components)
    return rows.reshape(-1, components) / len(labels)


def _normalised(shares: torch.Tensor) -> torch.Tensor:
    return (shares + _FLOOR) / (shares + _FLOOR).sum(0)
