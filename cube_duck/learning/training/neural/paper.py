"""Train CUBE-d: a monotone network for every column and component, under a tree of mixings.

Each round takes the gradient of a batch's log-likelihood. A network is run once for each distinct
value, not for each row, and takes steps of Adam. The mixings and weights, which are probabilities,
take steps along the natural gradient: each is multiplied by its gradient, as in online EM.
"""

from __future__ import annotations

import heapq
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
from cube_duck.learning.training.neural.networks import edge_positions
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

COMPONENTS, CPU_COMPONENTS = 1_000, 384  # the mixings take time in the square of this
_ROWS_PER_COMPONENT = 8  # a small table gets fewer components
_CELLS = 1_024  # a column with more distinct values has neighbours share one
_START_ROWS = 200_000
_OFF_DIAGONAL = 0.05  # the share of each mixing that starts outside the identity
_FLOOR = 1e-12
_NEGLIGIBLE_SHARE = 1e-5  # of a component; smaller ones are not worth storing
# Each stage has its rows per batch, Adam's rate, and the share of the earlier gradients it keeps.
_RATE = 0.03
_STAGES = ((16_384, _RATE, 0.5), (32_768, 0.02, 0.6), (65_536, 0.01, 0.7), (131_072, 0.003, 0.85))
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
    subtrees: Sequence[int]  # how many columns, in turn, meet in each child of the root


def fit_as_published(sample: TableSample, budget: Budget, run: TrainingRun) -> TableModel:
    count = len(sample.columns)
    rows = TrainingRows(sample.columns, sample.ranks, [(count + 1) // 2, count // 2])
    return fit_rows(rows, budget, run).export(sample.row_count)


@without_denormals()
def fit_rows(rows: TrainingRows, budget: Budget, run: TrainingRun) -> PaperModel:
    size, usual = len(rows.ranks[0]), CPU_COMPONENTS if run.device == "cpu" else COMPONENTS
    usual = min(usual, max(size // _ROWS_PER_COMPONENT, 1))
    model = PaperModel(rows, min(network_count(rows.columns, budget, usual, run), size), run)
    order, spared = run.random.permutation(size), int(_HELD_OUT_SHARE * size)
    held_out, used = np.split(order, [min(spared, _MOST_HELD_OUT)]) if spared else (order, order)
    started, done = time.monotonic(), 0
    sizes = [min(batch, len(used)) for batch, *_ in _STAGES]
    for stage, (_, rate, kept) in enumerate(_STAGES if model.has_networks else ()):
        end = started + (run.deadline - started) * (stage + 1) / len(_STAGES)
        losses = [math.inf] * _PATIENCE
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            model.step(run.random.choice(used, sizes[stage], replace=False), rate, kept)
            losses.append(model.loss(held_out))
            now, done = time.monotonic(), done + sizes[stage]
            rows_left = rounds_left * sizes[stage] + _MOST_ROUNDS * sum(sizes[stage + 1 :])
            seconds = min((now - started) * rows_left / done, max(run.deadline - now, 0))
            run.step(f"loss {losses[-1]:.3f}, at most about {seconds:.0f} s left")
            if now >= end or losses[-1] > losses[-1 - _PATIENCE] - _LEAST_GAIN:
                break
        if run.is_late():
            break
    return model


class PaperModel:
    """These are the parameters. Lists have an item for each learned column, or each branch."""

    def __init__(self, sample: TrainingRows, components: int, run: TrainingRun) -> None:
        self._sample, self._run, self._components = sample, run, components
        self._nodes, self._parents = _tree(sample.subtrees)
        self._edges = [grid.cell_edges(column.marginal, _CELLS) for column in sample.columns]
        self._learned = [n for n, edges in enumerate(self._edges) if len(edges) > 2]
        self.has_networks = bool(self._learned)
        edges = [self._edges[n] for n in self._learned]
        # An absent value gets the cell after the last, in which every component has a mass of 1.
        cells = [
            (ends.searchsorted(sample.ranks[n], "right") - 1) % len(ends)
            for n, ends in zip(self._learned, edges, strict=True)
        ]
        sampled = run.random.permutation(len(sample.ranks[0]))[: max(_START_ROWS, components)]
        labels = _halved(edges, [column[sampled] for column in cells], len(sampled), components)
        place = partial(floats, device=run.device)
        self._cells = [indexes(column, run.device) for column in cells]
        self._weights = place(np.bincount(labels) / len(labels))
        start = np.eye(components) * (1 - _OFF_DIAGONAL) + _OFF_DIAGONAL / components
        self._mixings = [place(start) for _ in self._parents]
        # Each parameter times its gradient, which is the share of the rows that it accounts for.
        self._shares = [
            place(_shares_by_cell(column[sampled], len(ends), labels, components)[:-1])
            for ends, column in zip(edges, cells, strict=True)
        ]
        self._shares += [*(mixing * self._weights for mixing in self._mixings), self._weights]
        self._start_networks()

    def _start_networks(self) -> None:
        """Scale each network's inputs to its component, and fit it to that component's rows."""
        sample, run, components = self._sample, self._run, self._components
        self._positions = [edge_positions(sample.columns[n], self._edges[n]) for n in self._learned]
        self._scalings = [
            networks.centres_and_spreads(_normalised(shares), positions)
            for shares, positions in zip(self._shares, self._positions, strict=False)
        ]
        self._inputs = [
            (floats(positions[:, None], run.device) - centres) / spreads
            for positions, (centres, spreads) in zip(self._positions, self._scalings, strict=True)
        ]
        count = components * len(self._cells)
        self._networks = networks.initial_parameters(count, run).requires_grad_()
        self._optimiser = torch.optim.Adam([self._networks], betas=(0.8, 0.99))
        self._masses: list[torch.Tensor] = []
        for _ in range(3 * self.has_networks):
            self._fit_networks(_STAGES[0][1])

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
            n: Axis(edges, np.ones((1, self._components)), node)
            for n, (edges, node) in enumerate(zip(self._edges, self._nodes, strict=True))
        }
        shape = self._run.shape
        for place, column in enumerate(self._learned):
            trained = torch.split(self._networks, self._components, 1)[place]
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
    def _chunk_rows(self) -> int:
        return max(
            _CHUNK_NUMBERS["cpu" if self._run.device == "cpu" else "gpu"] // self._components, 1
        )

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
        parameters = torch.split(self._networks.detach(), self._components, 1)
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


def _halved(
    edges: Sequence[np.ndarray], cells: Sequence[np.ndarray], rows: int, components: int
) -> np.ndarray:
    """Give each row a component to start in, by halving the largest and widest along a column."""
    levels = [
        np.append((ends[:-1] + ends[1:]) / (2 * ends[-1]), 0.5)[column]
        for ends, column in zip(edges, cells, strict=True)
    ]
    points = np.log(levels / (1 - np.array(levels))) if levels else np.zeros((1, rows))
    heap = [(0.0, 0, np.arange(rows))]
    for number in range(1, components):
        *_, members = heapq.heappop(heap)
        widest = points[points[:, members].var(1).argmax(), members]
        for side, half in enumerate(np.array_split(members[widest.argsort(kind="stable")], 2)):
            need = (len(half) - 1) * (math.sqrt(points[:, half].var(1).sum()) + _FLOOR)
            heapq.heappush(heap, (-need, 2 * number + side, half))
    labels = np.empty(rows, np.int64)
    for label, (*_, members) in enumerate(heap):
        labels[members] = label
    return labels


def _tree(subtrees: Sequence[int]) -> tuple[list[int], list[int]]:
    """Return each column's node, and each branch's parent. Below the root, the tree is binary."""
    nodes: list[int] = []
    parents: list[int] = []

    def add(counts: Sequence[int], node: int) -> None:
        for count in filter(None, counts):
            if count == 1:
                nodes.append(node)
            else:
                parents.append(node)
                add([(count + 1) // 2, count // 2], len(parents))

    add(subtrees, ROOT)
    return nodes, parents
