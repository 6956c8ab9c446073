"""An *axis* is a column that each component describes by a CDF, in place of counts.

That is the paper's monotone network of depth 2 and width 3. Its arithmetic is written once for
numpy and torch, so that the function that estimates is the function that was trained.
"""

from __future__ import annotations

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from cube_duck.model.mixture import ROOT, Array

# Rows of the parameter matrix. Weights are stored as logarithms and gates before their tanh, so
# any real numbers make an increasing function.
INPUT_LOG_WEIGHTS = slice(0, 3)
INPUT_BIASES = slice(3, 6)
INPUT_GATES = slice(6, 9)
HIDDEN_LOG_WEIGHTS = slice(9, 18)
HIDDEN_BIASES = slice(18, 21)
HIDDEN_GATES = slice(21, 24)
OUTPUT_LOG_WEIGHTS = slice(24, 27)
OUTPUT_BIAS = 27
PARAMETER_COUNT = 28


def cdf_logits(xp: ModuleType, parameters: Array, inputs: Array) -> Array:
    """Return the logit of each component's CDF.

    Args:
        xp: `numpy` or `torch`.
        parameters: [PARAMETER_COUNT, components].
        inputs: [points, components], already centred and scaled.

    Returns:
        [points, components], increasing in `inputs`.
    """
    p = parameters[:, None, :]
    hidden = xp.exp(p[INPUT_LOG_WEIGHTS]) * inputs + p[INPUT_BIASES]
    hidden = hidden + xp.tanh(p[INPUT_GATES]) * xp.tanh(hidden)
    weights = xp.exp(p[HIDDEN_LOG_WEIGHTS])
    first, second, third = hidden
    hidden = p[HIDDEN_BIASES] + weights[:3] * first + weights[3:6] * second + weights[6:] * third
    hidden = hidden + xp.tanh(p[HIDDEN_GATES]) * xp.tanh(hidden)
    return (xp.exp(p[OUTPUT_LOG_WEIGHTS]) * hidden).sum(0) + p[OUTPUT_BIAS]


MASS_FLOOR = 1e-12  # keeps every cell within a component's reach
_BLOCK = 64  # components, whose intermediate values then fit the cache


@dataclass(frozen=True, eq=False)
class Networks:
    """Each component has a monotone network, which is read at the edges between cells."""

    parameters: np.ndarray  # [PARAMETER_COUNT, components]
    positions: np.ndarray  # the network's input at each inner edge
    null_shares: np.ndarray  # [components], or empty when the column has no NULL cell
    # [2, components]: the first cell and the one after the last in which each has rows.
    # A network is cut to that range, which keeps holes empty and bounds true.
    ranges: np.ndarray | None = None

    def masses(self) -> np.ndarray:
        """Return each component's share in each cell, as [cells, components]."""
        blocks = np.split(self.parameters, range(_BLOCK, self.parameters.shape[1], _BLOCK), axis=1)
        logits = np.hstack(
            [cdf_logits(np, block.astype(np.float64), self.positions[:, None]) for block in blocks]
        )
        cdf = 0.5 + 0.5 * np.tanh(0.5 * logits)
        masses = np.diff(cdf, axis=0, prepend=0.0, append=1.0).clip(0) + MASS_FLOOR
        masses /= masses.sum(0)
        if len(self.null_shares):
            nulls = self.null_shares.astype(np.float64).clip(MASS_FLOOR, 1 - MASS_FLOOR)
            masses = np.vstack([masses * (1 - nulls), nulls])
        if self.ranges is None:
            return masses
        inside, values = self.support(), slice(len(self.positions) + 1)
        whole = masses[values].sum(0)
        masses *= inside
        masses[values] *= whole / masses[values].sum(0).clip(MASS_FLOOR**3)
        return masses / masses.sum(0)

    def support(self) -> np.ndarray:
        """Return where each component may have rows, as [cells, components]."""
        cells = np.arange(len(self.positions) + 1)[:, None]
        if self.ranges is None:
            return np.ones((len(cells) + bool(len(self.null_shares)), 1), bool)
        inside = (self.ranges[0] <= cells) & (cells < self.ranges[1])
        return np.vstack([inside, self.null_shares > 0]) if len(self.null_shares) else inside


@dataclass(frozen=True, eq=False)
class Axis:
    edges: np.ndarray  # of the cells, as ranks from 0 to the row count
    form: Networks | np.ndarray  # an array holds free masses, as [cells, components]
    node: int = ROOT
    # A factor for each cell, learned so that the components add up to the column's marginal.
    scales: np.ndarray | None = None

    @property
    def cell_rows(self) -> np.ndarray:
        return np.diff(self.edges).astype(np.float64)

    def masses(self) -> np.ndarray:
        """Return each component's share in each cell, as [cells, components]."""
        masses = self.form.masses() if isinstance(self.form, Networks) else self.form.astype(float)
        if self.scales is not None:
            masses *= self.scales[:, None]
        return masses / masses.sum(0)
