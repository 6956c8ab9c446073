"""The monotone networks of one column, as trainable tensors."""

from __future__ import annotations

import numpy as np
import torch
from torch.nn.functional import logsigmoid

from cube_duck.model import network
from cube_duck.tensors.device import floats, to_numpy
from cube_duck.training.run import Run

_LOGIT_LIMIT = 30.0  # beyond it, masses turn denormal and slow the CPU down
_MASS_FLOOR = 1e-12


def initial_parameters(components: int, run: Run) -> torch.Tensor:
    """Networks that are close to a standard normal CDF, each a little different."""
    parameters = run.random.normal(0, 0.1, (network.PARAMETER_COUNT, components))
    parameters[network.INPUT_BIASES] += np.array([[-1.0], [0.0], [1.0]])
    parameters[network.HIDDEN_LOG_WEIGHTS] += np.log(1 / 3)
    parameters[network.OUTPUT_LOG_WEIGHTS] += np.log(1.7 / 3)  # sigmoid(1.7 x) is nearly normal
    return floats(parameters, run.device)


def cell_masses(parameters: torch.Tensor, inputs: torch.Tensor) -> torch.Tensor:
    """[cells, components], from the networks' inputs at the inner edges."""
    logits = network.cdf_logits(torch, parameters, inputs).clamp(-_LOGIT_LIMIT, _LOGIT_LIMIT)
    below, above = torch.sigmoid(logits), torch.sigmoid(-logits)
    # sigmoid(b) - sigmoid(a) as a product, which keeps its precision in both tails.
    inner = below[1:] * above[:-1] * -torch.expm1(logits[:-1] - logits[1:])
    return torch.cat([below[:1], inner, above[-1:]]).clamp_min(0) + _MASS_FLOOR


def log_densities(parameters: torch.Tensor, inputs: torch.Tensor) -> torch.Tensor:
    """The logarithm of each CDF's slope at its [points, components] inputs."""
    with torch.enable_grad():
        inputs = inputs.detach().requires_grad_()
        logits = network.cdf_logits(torch, parameters, inputs)
        [slopes] = torch.autograd.grad(logits.sum(), inputs, create_graph=True)
    return logsigmoid(logits) + logsigmoid(-logits) + slopes.clamp_min(_MASS_FLOOR).log()


def placed_parameters(centres: np.ndarray, spread: float, run: Run) -> np.ndarray:
    """Networks that are close to normal CDFs with these centres."""
    places = floats(centres, run.device)
    parameters = initial_parameters(len(centres), run)
    return to_numpy(absorb_scaling(parameters, places, torch.full_like(places, spread)))


def absorb_scaling(
    parameters: torch.Tensor, centres: torch.Tensor, spreads: torch.Tensor
) -> torch.Tensor:
    """Parameters that take x where the given ones take (x - centre) / spread."""
    absorbed = parameters.detach().clone()
    absorbed[network.INPUT_LOG_WEIGHTS] -= spreads.log()
    absorbed[network.INPUT_BIASES] -= absorbed[network.INPUT_LOG_WEIGHTS].exp() * centres
    return absorbed


def extract_scaling(
    parameters: torch.Tensor, centres: torch.Tensor, spreads: torch.Tensor
) -> torch.Tensor:
    """The inverse of `absorb_scaling`."""
    return absorb_scaling(parameters, -centres / spreads, 1 / spreads)


def centres_and_spreads(
    masses: torch.Tensor, positions: np.ndarray
) -> tuple[torch.Tensor, torch.Tensor]:
    """Where each component lies. Inputs scaled by these let all networks learn at one rate."""
    edges = np.concatenate([positions[:1] - 0.3, positions, positions[-1:] + 0.3])
    middles = floats((edges[1:] + edges[:-1])[:, None] / 2, masses.device)
    widths = floats(np.diff(edges)[:, None], masses.device)
    centres = (masses * middles).sum(0)
    variances = (masses * ((middles - centres) ** 2 + widths**2 / 12)).sum(0)
    return centres, variances.sqrt() + 0.01
