"""The M step: fit each component's spread over one axis to its expected rows per cell.

Its cost depends on cells and components, not on the number of rows.
"""

from __future__ import annotations

from statistics import NormalDist

import numpy as np
import torch

from cube_duck.model.masses import Counts, Masses, Networks
from cube_duck.tensors.device import floats, to_numpy
from cube_duck.training import networks
from cube_duck.training.grid import Dimension
from cube_duck.training.run import Run

SMOOTHING = 0.05  # rows that every component spreads like the column as a whole
NEGLIGIBLE_ROWS = 0.01  # smaller counts are not worth storing
_LEARNING_RATE = 0.05
_FIRST_STEPS = 20
_FITTED_EDGES = 24  # per network, which fit it as well as all the edges do
_FITTED_REACH = 4.2  # in standard deviations, to either side


class FreeFactor:
    """A free mass per cell."""

    def __init__(self, dimension: Dimension, smoothing: float, run: Run) -> None:
        self._smoothing = smoothing
        self._prior = floats(smoothing * dimension.shares[:, None] + 1e-20, run.device)

    def fitted(self, counts: torch.Tensor, steps: int, pace: float = 1.0) -> torch.Tensor:
        """[cells, components]; each component sums to 1."""
        smoothed = counts + self._prior
        return smoothed / smoothed.sum(0)

    def export(self, counts: torch.Tensor) -> Masses:
        return Counts.of(to_numpy(counts), self._smoothing, NEGLIGIBLE_ROWS)


class NetworkFactor(FreeFactor):
    """A monotone network per component over the value cells, and a free mass for NULL."""

    def __init__(
        self, dimension: Dimension, positions: np.ndarray, smoothing: float, run: Run
    ) -> None:
        super().__init__(dimension, smoothing, run)
        self._run = run
        self._positions = positions
        self._value_cells = len(positions) + 1
        self._optimiser: torch.optim.Adam | None = None

    def fitted(self, counts: torch.Tensor, steps: int, pace: float = 1.0) -> torch.Tensor:
        masses = super().fitted(counts, steps)
        value_shares = masses[: self._value_cells].sum(0)
        target = masses[: self._value_cells] / value_shares
        if self._optimiser is None:
            self._optimiser = self._start(target)
            steps = max(steps, _FIRST_STEPS)
        self._optimiser.param_groups[0]["lr"] = _LEARNING_RATE * pace
        edges, merged = _merge_cells(target, self._run.random.random())
        inputs = self._inputs.gather(0, edges)
        for _ in range(steps):
            self._run.report("")
            self._optimiser.zero_grad()
            cross_entropy = -(merged * networks.cell_masses(self._parameters, inputs).log())
            torch.autograd.backward(cross_entropy.sum())
            self._optimiser.step()
        values = networks.cell_masses(self._parameters.detach(), self._inputs)
        return torch.cat([values * value_shares, masses[self._value_cells :]])

    def export(self, counts: torch.Tensor) -> Masses:
        parameters = networks.absorb_scaling(self._parameters, self._centres, self._spreads)
        null_shares = super().fitted(counts, steps=0)[self._value_cells :].flatten()
        return Networks(to_numpy(parameters), self._positions, to_numpy(null_shares))

    def _start(self, target: torch.Tensor) -> torch.optim.Adam:
        self._centres, self._spreads = networks.centres_and_spreads(target, self._positions)
        inputs = floats(self._positions[:, None], target.device)
        self._inputs = (inputs - self._centres) / self._spreads
        self._parameters = networks.initial_parameters(target.shape[1], self._run).requires_grad_()
        return torch.optim.Adam([self._parameters], _LEARNING_RATE, betas=(0.8, 0.99))


def factor_for(dimension: Dimension, smoothing: float, run: Run) -> FreeFactor:
    if dimension.positions is None:
        return FreeFactor(dimension, smoothing, run)
    return NetworkFactor(dimension, dimension.positions, smoothing, run)


def _merge_cells(masses: torch.Tensor, shift: float) -> tuple[torch.Tensor, torch.Tensor]:
    """A few inner edges for each component, at its own quantiles, and its masses between them.

    `shift`, from 0 to 1, moves the quantiles, so that no edge is left out round after round.
    """
    scores = ((np.arange(_FITTED_EDGES) + shift) * 2 / _FITTED_EDGES - 1) * _FITTED_REACH
    levels = floats(np.array([NormalDist().cdf(score) for score in scores]), masses.device)
    below = masses.cumsum(0)[:-1]
    edges = torch.searchsorted(below.T.contiguous(), levels.repeat(below.shape[1], 1)).T
    # Rounding outwards keeps both edges of a cell that holds nearly all of a component.
    edges = (edges - (levels < 0.5).long()[:, None]).clamp(0, len(below) - 1).contiguous()
    zeros = below.new_zeros(1, below.shape[1])
    return edges, below.gather(0, edges).diff(dim=0, prepend=zeros, append=zeros + 1).clamp_min(0)
