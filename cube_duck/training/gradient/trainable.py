"""A table's model as tensors that an optimiser can change, and back."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from cube_duck.model.axis import Axis
from cube_duck.model.masses import Counts, Networks
from cube_duck.model.table import TableModel
from cube_duck.model.tree import Branch, Tree
from cube_duck.tensors.device import floats, indexes, to_numpy
from cube_duck.training import networks

_FLOOR = 1e-20
_CALIBRATION_ROUNDS = 3  # each step goes on from the last, so few are enough
_FIRST_CALIBRATION_ROUNDS = 60
_NEGLIGIBLE_SHARE = 1e-5  # of a component; smaller masses are not worth storing


class TrainableCounts:
    """Only the stored entries change, so a sparse table stays sparse."""

    def __init__(self, counts: Counts, cell_shares: np.ndarray, device: torch.device) -> None:
        self._counts = counts
        self._positions = indexes(counts.positions, device)
        self._prior = floats((counts.smoothing + _FLOOR) * cell_shares[:, None], device)
        self.parameters = [floats(np.log(counts.rows), device)]

    def masses(self) -> torch.Tensor:
        rows = self.parameters[0].exp()
        size = self._counts.shape[0] * self._counts.shape[1]
        if len(rows) < size:
            rows = rows.new_zeros(size).index_put((self._positions,), rows)
        table = rows.reshape(self._counts.shape) + self._prior
        return table / table.sum(0)

    def export(self) -> Counts:
        table = replace(self._counts, rows=to_numpy(self.parameters[0].exp())).dense()
        table[table < _NEGLIGIBLE_SHARE * table.sum(0)] = 0
        return Counts.of(table, self._counts.smoothing)


class TrainableNetworks:
    def __init__(self, stored: Networks, device: torch.device) -> None:
        self._positions = stored.positions
        parameters = floats(stored.parameters, device)
        inputs = floats(stored.positions[:, None], device)
        masses = networks.cell_masses(parameters, inputs)
        self._centres, self._spreads = networks.centres_and_spreads(masses, stored.positions)
        self._inputs = self.scaled(inputs)
        self.parameters = [
            networks.extract_scaling(parameters, self._centres, self._spreads),
            floats(stored.null_shares, device).logit(eps=1e-7),
        ]

    def scaled(self, inputs: torch.Tensor) -> torch.Tensor:
        return (inputs - self._centres) / self._spreads

    def log_densities(self, points: torch.Tensor) -> torch.Tensor:
        """[points, components]."""
        inputs = self.scaled(points[:, None])
        return networks.log_densities(self.parameters[0], inputs) - self._spreads.log()

    def masses(self) -> torch.Tensor:
        masses, nulls = networks.cell_masses(self.parameters[0], self._inputs), self.parameters[1]
        if not len(nulls):
            return masses
        return torch.cat([masses * torch.sigmoid(-nulls), torch.sigmoid(nulls)[None]])

    def export(self) -> Networks:
        parameters = networks.absorb_scaling(self.parameters[0], self._centres, self._spreads)
        null_shares = to_numpy(torch.sigmoid(self.parameters[1]))
        return Networks(to_numpy(parameters), self._positions, null_shares)


class TrainableModel:
    def __init__(self, start: TableModel, device: torch.device) -> None:
        self.start = start
        self._device = device
        self._log_weights = floats(np.log(start.tree.weights), device)
        self._mixings = [
            TrainableCounts(mixing, np.full(mixing.shape[0], 1 / mixing.shape[0]), device)
            for mixing in (branch.mixing for branch in start.tree.branches)
        ]
        self.axes = {column: _trainable(axis, device) for column, axis in start.axes.items()}
        self._scales: dict[int, torch.Tensor] = {}
        # Groups are not tuned, and the weights must go on agreeing with their counts.
        self.parameters = [] if start.groups else [self._log_weights]
        self.parameters += [p for part in self._mixings for p in part.parameters]
        self.parameters += [p for part in self.axes.values() for p in part.parameters]
        for parameter in self.parameters:
            parameter.requires_grad_()

    def shares(self) -> torch.Tensor:
        """Of the rows, in each root component."""
        return self._log_weights.softmax(0)

    def mixings(self) -> list[tuple[int, torch.Tensor]]:
        parents = (branch.parent for branch in self.start.tree.branches)
        return list(zip(parents, (mixing.masses() for mixing in self._mixings), strict=True))

    def masses(self, axis: int, mixings: list[tuple[int, torch.Tensor]]) -> torch.Tensor:
        """Scaled to the column's marginal, as estimating will scale them."""
        start, cell_rows = self.start, self.start.axes[axis].cell_rows
        shares = self.shares()
        for node in reversed(start.tree.path(start.axes[axis].node)):
            shares = mixings[node - 1][1] @ shares
        wanted = floats(cell_rows / cell_rows.sum(), self._device)
        masses = self.axes[axis].masses()
        scale = self._scales.get(axis, torch.ones_like(wanted))
        for _ in range(_CALIBRATION_ROUNDS if axis in self._scales else _FIRST_CALIBRATION_ROUNDS):
            scale = wanted / (masses @ (shares / (scale @ masses))).clamp_min(_FLOOR)
        self._scales[axis] = scale.detach() / scale.detach().median()
        masses = masses * scale[:, None]
        return masses / masses.sum(0)

    def export(self) -> TableModel:
        start = self.start
        axes = {n: replace(axis, masses=self.axes[n].export()) for n, axis in start.axes.items()}
        if start.groups:
            return replace(start, axes=axes)
        branches = tuple(
            Branch(branch.parent, tuned.export())
            for branch, tuned in zip(start.tree.branches, self._mixings, strict=True)
        )
        shares = to_numpy(self.shares()).astype(np.float64) + _FLOOR
        tree = Tree(shares * (start.row_count / shares.sum()), branches)
        return replace(start, axes=axes, tree=tree)


def _trainable(axis: Axis, device: torch.device) -> TrainableCounts | TrainableNetworks:
    if isinstance(axis.masses, Networks):
        return TrainableNetworks(axis.masses, device)
    return TrainableCounts(axis.masses, axis.cell_rows / axis.cell_rows.sum(), device)
