"""Turn a table's model into tensors that an optimiser can change, and back."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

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
        masses = networks.cell_masses(parameters, inputs)
        self._centres, self._spreads = networks.centres_and_spreads(masses, stored.positions)
        self._inputs = (inputs - self._centres) / self._spreads
        self.parameters = [
            networks.extract_scaling(parameters, self._centres, self._spreads),
            floats(stored.null_shares, device).logit(eps=1e-7),
        ]

    def masses(self) -> torch.Tensor:
        masses, nulls = networks.cell_masses(self.parameters[0], self._inputs), self.parameters[1]
        masses = masses * self._support[: len(masses)] + _FLOOR
        masses = masses / masses.sum(0)
        if not len(nulls):
            return masses
        return torch.cat([masses * torch.sigmoid(-nulls), torch.sigmoid(nulls)[None]])

    def export(self) -> Networks:
        parameters = networks.absorb_scaling(self.parameters[0], self._centres, self._spreads)
        null_shares = to_numpy(torch.sigmoid(self.parameters[1]))
        null_shares = null_shares * (self._stored.null_shares > 0)
        return replace(self._stored, parameters=to_numpy(parameters), null_shares=null_shares)


class TrainableModel:
    def __init__(self, start: TableModel, device: str) -> None:
        self.start = start
        self._device = device
        self._log_weights = floats(np.log(start.mixture.weights + _FLOOR), device)
        self.axes = {column: _trainable(axis, device) for column, axis in start.axes.items()}
        self._scales: dict[int, torch.Tensor] = {}
        # If rows were counted, the weights must go on agreeing with them.
        self.parameters = [] if start.splits else [self._log_weights]
        self.parameters += [p for part in self.axes.values() for p in part.parameters]
        for parameter in self.parameters:
            parameter.requires_grad_()

    def shares(self) -> torch.Tensor:
        """Return each root component's share of the rows."""
        return self._log_weights.softmax(0)

    def masses(self, axis: int) -> torch.Tensor:
        """Return the masses of an axis at the root, scaled to its marginal as `finished` will."""
        shares, cell_rows = self.shares(), self.start.axes[axis].cell_rows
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
        axes = {n: replace(axis, form=self.axes[n].export()) for n, axis in start.axes.items()}
        if start.splits:
            return replace(start, axes=axes)
        shares = to_numpy(self.shares()).astype(np.float64) + _FLOOR
        mixture = Mixture(shares * (start.row_count / shares.sum()))
        return replace(start, axes=axes, mixture=mixture)


def finished(model: TableModel) -> TableModel:
    """Give a model's axes the scales that make its marginals exact."""
    axes = {n: with_scales(axis, model.mixture.weights) for n, axis in model.axes.items()}
    return replace(model, axes=axes)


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
