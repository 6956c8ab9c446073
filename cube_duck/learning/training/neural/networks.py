"""Fit the monotone networks of one column, as torch tensors."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np
import torch

from cube_duck.learning.training.run import TrainingRun
from cube_duck.model.axis import Networks, NetworkShape
from cube_duck.support.devices import (
    floats,
    on_one_thread,
    running_shares,
    to_numpy,
    without_denormals,
)

_LOGIT_LIMIT = 30.0  # beyond it, masses turn denormal and slow the CPU down
_MASS_FLOOR = 1e-12
_LEARNING_RATES = (0.1, 0.1, 0.05, 0.02)  # a round at each
_ROUND_STEPS = 5
_FITTED_EDGES = 16  # per network, which fit it as well as all the edges do
_FITTED_REACH = 3.0  # in standard deviations, to either side


@on_one_thread()
@without_denormals()
def fit_networks(rows: np.ndarray, positions: np.ndarray, run: TrainingRun) -> Networks:
    """Fit networks to rows by [cells, components], of which the last cell may be NULL's.

    The cost depends on cells and components, not on the number of rows.
    """
    values, nulls = np.split(rows, [len(positions) + 1])
    target = floats(values + _MASS_FLOOR, run.device)
    target = target / target.sum(0)
    centres, spreads = centres_and_spreads(target, positions)
    inputs = (floats(positions[:, None], run.device) - centres) / spreads
    parameters = initial_parameters(rows.shape[1], run).requires_grad_()
    optimiser = torch.optim.Adam([parameters], betas=(0.8, 0.99))
    for rate in _LEARNING_RATES:
        if run.is_late():
            break
        optimiser.param_groups[0]["lr"] = (
            rate * (run.learning_rate or _LEARNING_RATES[0]) / _LEARNING_RATES[0]
        )
        edges, merged = merge_cells(target, run.random.random(), _FITTED_EDGES)
        at_edges = inputs.gather(0, edges)
        for _ in range(_ROUND_STEPS):
            run.step("fitting")
            fitting_step(optimiser, parameters, at_edges, merged, run.shape)
    null_shares = (nulls / rows.sum(0)).ravel().astype(np.float32)
    absorbed = to_numpy(absorb_scaling(parameters, centres, spreads, run.shape))
    return Networks(absorbed, positions, null_shares, shape=run.shape)


def initial_parameters(components: int, run: TrainingRun) -> torch.Tensor:
    """Return networks that are close to a standard normal CDF, each a little different."""
    (depth, width), shape = run.shape, run.shape
    parameters = run.random.normal(0, 0.1, (shape.size, components))
    parameters[shape.layer(0)[1]] += (np.arange(width)[:, None] - (width - 1) / 2) * 3 / width
    for layer in range(1, depth):
        parameters[shape.layer(layer)[0]] += np.log(1 / width)
    parameters[shape.output] += np.log(1.7 / width)  # sigmoid(1.7 x) is nearly normal
    return floats(parameters, run.device)


def cell_masses(
    parameters: torch.Tensor, inputs: torch.Tensor, shape: NetworkShape
) -> torch.Tensor:
    """Return masses as [cells, components], from the networks' inputs at the inner edges."""
    logits = shape.cdf_logits(torch, parameters, inputs).clamp(-_LOGIT_LIMIT, _LOGIT_LIMIT)
    below, above = torch.sigmoid(logits), torch.sigmoid(-logits)
    # sigmoid(b) - sigmoid(a) as a product, which keeps its precision in both tails.
    inner = below[1:] * above[:-1] * -torch.expm1(logits[:-1] - logits[1:])
    return torch.cat([below[:1], inner, above[-1:]]).clamp_min(0) + _MASS_FLOOR


def fitting_step(
    optimiser: torch.optim.Optimizer,
    parameters: torch.Tensor,
    inputs: torch.Tensor,
    masses: torch.Tensor,
    shape: NetworkShape,
) -> None:
    """Take one step on the likelihood of some masses between the edges at these inputs."""
    optimiser.zero_grad()
    torch.autograd.backward(-(masses * cell_masses(parameters, inputs, shape).log()).sum())
    optimiser.step()


def placed_parameters(centres: np.ndarray, spread: float, run: TrainingRun) -> np.ndarray:
    """Return networks that are close to normal CDFs with these centres."""
    places = floats(centres, run.device)
    parameters = initial_parameters(len(centres), run)
    return to_numpy(absorb_scaling(parameters, places, torch.full_like(places, spread), run.shape))


def absorb_scaling(
    parameters: torch.Tensor, centres: torch.Tensor, spreads: torch.Tensor, shape: NetworkShape
) -> torch.Tensor:
    """Return parameters that take x where the given ones take (x - centre) / spread."""
    absorbed = parameters.detach().clone()
    log_weights, biases, _ = shape.layer(0)
    absorbed[log_weights] -= spreads.log()
    absorbed[biases] -= absorbed[log_weights].exp() * centres
    return absorbed


def extract_scaling(
    parameters: torch.Tensor, centres: torch.Tensor, spreads: torch.Tensor, shape: NetworkShape
) -> torch.Tensor:
    """Return the inverse of `absorb_scaling`."""
    return absorb_scaling(parameters, -centres / spreads, 1 / spreads, shape)


def centres_and_spreads(
    masses: torch.Tensor, positions: np.ndarray, least_spread: float = 0.01
) -> tuple[torch.Tensor, torch.Tensor]:
    """Return where each component lies.

    Inputs scaled by these let all networks learn at one rate.
    """
    edges = np.concatenate([positions[:1] - 0.3, positions, positions[-1:] + 0.3])
    middles = floats((edges[1:] + edges[:-1])[:, None] / 2, masses.device)
    widths = floats(np.diff(edges)[:, None], masses.device)
    centres = (masses * middles).sum(0)
    variances = (masses * ((middles - centres) ** 2 + widths**2 / 12)).sum(0)
    return centres, variances.sqrt() + least_spread


def merge_cells(
    masses: torch.Tensor, shift: float, count: int
) -> tuple[torch.Tensor, torch.Tensor]:
    """Return `count` inner edges at each component's quantiles, and its masses between them.

    `shift`, from 0 to 1, moves the quantiles, so that no edge is left out round after round.
    """
    scores = ((np.arange(count) + shift) * 2 / count - 1) * _FITTED_REACH
    levels = floats(np.array([NormalDist().cdf(score) for score in scores]), masses.device)
    below = running_shares(masses)[:-1]
    edges = torch.searchsorted(below.T.contiguous(), levels.repeat(below.shape[1], 1)).T
    # Rounding outwards keeps both edges of a cell that holds nearly all of a component.
    edges = (edges - (levels < 0.5).long()[:, None]).clamp(0, len(below) - 1).contiguous()
    zeros = below.new_zeros(1, below.shape[1])
    return edges, below.gather(0, edges).diff(dim=0, prepend=zeros, append=zeros + 1).clamp_min(0)
