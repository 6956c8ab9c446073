"""Turn a table's model into tensors that an optimiser can change, and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch.nn.functional import logsigmoid

from cube_duck.learning.training.neural import networks
from cube_duck.model.axis import Axis, Networks
from cube_duck.model.mixture import Mixture
from cube_duck.model.table import TableModel
from cube_duck.support.devices import floats, on_one_thread, to_numpy

_FLOOR = 1e-20
_CALIBRATION_ROUNDS = 3  # each step goes on from the last, so few are enough
_FIRST_CALIBRATION_ROUNDS = 60


class TrainableMasses:
    """Each cell and component has a free mass."""

    def __init__(self, masses: np.ndarray, device: str) -> None:
        self.parameters = [floats(np.log(masses + _FLOOR), device)]

    def masses(self) -> torch.Tensor:
        return self.parameters[0].softmax(0)

    def export(self) -> np.ndarray:
        return to_numpy(self.masses()) + np.float32(_FLOOR)


class TrainableNetworks:
    def __init__(self, stored: Networks, device: str) -> None:
        self._stored = stored
        self._support = floats(stored.support(), device)
        parameters = floats(stored.parameters, device)
        inputs = floats(stored.positions[:, None], device)
        masses = networks.cell_masses(parameters, inputs, stored.shape)
        self._centres, self._spreads = networks.centres_and_spreads(masses, stored.positions)
        self._inputs = (inputs - self._centres) / self._spreads
        self.parameters = [
            networks.extract_scaling(parameters, self._centres, self._spreads, stored.shape),
            floats(stored.null_shares, device).logit(eps=1e-7),
        ]

    def masses(self) -> torch.Tensor:
        parameters, nulls = self.parameters
        masses = networks.cell_masses(parameters, self._inputs, self._stored.shape)
        masses = masses * self._support[: len(masses)] + _FLOOR
        masses = masses / masses.sum(0)
        if not len(nulls):
            return masses
        return torch.cat([masses * torch.sigmoid(-nulls), torch.sigmoid(nulls)[None]])

    def export(self) -> Networks:
        parameters = networks.absorb_scaling(
            self.parameters[0], self._centres, self._spreads, self._stored.shape
        )
        null_shares = to_numpy(torch.sigmoid(self.parameters[1]))
        null_shares = null_shares * (self._stored.null_shares > 0)
        return replace(self._stored, parameters=to_numpy(parameters), null_shares=null_shares)


class Subjoins(NamedTuple):
    """A model answers for these sets of tables. One table alone is the case of a single set."""

    sizes: np.ndarray  # the rows of each
    # [sets, factors]: the indicators and reciprocal fan-outs that weigh on each (Theorem 2).
    factors: np.ndarray
    homes: Mapping[int, int]  # by column, the set that is its table alone

    @classmethod
    def of_table(cls, model: TableModel) -> Subjoins:
        return cls(np.array([model.row_count]), np.zeros((1, 0)), dict.fromkeys(model.axes, 0))


class Exported(NamedTuple):
    model: TableModel
    rows: np.ndarray  # [sets of tables, components]


class TrainableModel:
    def __init__(self, start: TableModel, subjoins: Subjoins, device: str) -> None:
        self._start, self._subjoins = start, subjoins
        place, weights = partial(floats, device=device), start.mixture.weights
        self._log_weights, self._uses = place(np.log(weights + _FLOOR)), place(subjoins.factors)
        self._factors = place(np.zeros((subjoins.factors.shape[1], len(weights))))  # as logits
        self.axes = {column: _trainable(axis, device) for column, axis in start.axes.items()}
        self._wanted = {n: place(a.cell_rows / a.cell_rows.sum()) for n, a in start.axes.items()}
        self._scales: dict[int, torch.Tensor] = {}
        # If rows were counted, the weights must go on agreeing with them.
        self.parameters = [] if start.splits else [self._log_weights, self._factors]
        self.parameters += [p for part in self.axes.values() for p in part.parameters]
        for parameter in self.parameters:
            parameter.requires_grad_()

    def shares(self) -> torch.Tensor:
        """Return each root component's share of the rows of each set of tables (Corollary 2)."""
        return (self._log_weights + self._uses @ logsigmoid(self._factors)).softmax(1)

    def masses(self, axis: int, shares: torch.Tensor) -> torch.Tensor:
        """Return the masses of an axis at the root, scaled to its marginal as `finished` will."""
        wanted, shares = self._wanted[axis], shares[self._subjoins.homes[axis]]
        masses = self.axes[axis].masses()
        scale = self._scales.get(axis, torch.ones_like(wanted))
        for _ in range(_CALIBRATION_ROUNDS if axis in self._scales else _FIRST_CALIBRATION_ROUNDS):
            scale = wanted / (masses @ (shares / (scale @ masses))).clamp_min(_FLOOR)
        self._scales[axis] = scale.detach() / scale.detach().median()
        masses = masses * scale[:, None]
        return masses / masses.sum(0)

    def export(self) -> Exported:
        start = self._start
        axes = {n: replace(axis, form=self.axes[n].export()) for n, axis in start.axes.items()}
        if start.splits:
            return Exported(replace(start, axes=axes), start.mixture.weights[None])
        shares = to_numpy(self.shares()).astype(np.float64) + _FLOOR
        rows = shares * (self._subjoins.sizes / shares.sum(1))[:, None]
        return Exported(replace(start, axes=axes, mixture=Mixture(rows[0])), rows)


def finished(exported: Exported, subjoins: Subjoins) -> Exported:
    """Give a model's axes the scales that make its marginals exact."""
    model, rows = exported
    axes = {n: with_scales(axis, rows[subjoins.homes[n]]) for n, axis in model.axes.items()}
    return Exported(replace(model, axes=axes), rows)


def _trainable(axis: Axis, device: str) -> TrainableMasses | TrainableNetworks:
    if isinstance(axis.form, Networks):
        return TrainableNetworks(axis.form, device)
    return TrainableMasses(axis.form, device)


_MOST_STEPS = 200
_TOLERANCE = 1e-13


@on_one_thread()
def with_scales(axis: Axis, weights: np.ndarray) -> Axis:
    """Solve for the logarithms of the factors by Newton's method, in steps of at most 1."""
    masses, wanted = replace(axis, scales=None).masses(), axis.cell_rows
    logs = np.zeros(len(wanted))
    for _ in range(_MOST_STEPS):
        scaled = masses * np.exp(logs)[:, None]
        scaled /= scaled.sum(0)
        rows = scaled @ weights
        if np.allclose(rows, wanted, rtol=_TOLERANCE, atol=0):
            break
        # Factors that differ by a constant give the same masses, so the slopes need a ridge.
        slopes = np.diag(rows + 1e-12 * wanted) - (scaled * weights) @ scaled.T
        step = np.linalg.solve(slopes, wanted - rows)
        step -= np.median(step)
        is_near = np.abs(step).max() <= 1
        logs += step if is_near else (np.log(wanted / rows) + step / np.abs(step).max()).clip(-1, 1)
    return replace(axis, scales=np.exp(logs))
