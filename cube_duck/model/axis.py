"""An *axis* is a column that each component describes by a CDF, in place of counts.

That is the paper's monotone network. Its arithmetic is written once for
numpy and torch, so that the function that estimates is the function that was trained.
"""

from __future__ import annotations

from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np

from cube_duck.model.mixture import ROOT, Array


class NetworkShape(NamedTuple):
    """A network has `depth` hidden layers of `width` units. The paper's are 2 and 3.

    Its parameters are rows of a matrix: each layer's weights, biases and gates, and then the
    output's weights and bias. Weights are stored as logarithms and gates before their tanh, so
    any real numbers make an increasing function.
    """

    depth: int = 2
    width: int = 3

    def layer(self, number: int) -> tuple[slice, slice, slice]:
        """Return the rows of a layer's weights, biases and gates."""
        width = self.width
        end = 3 * width + number * width * (width + 2)
        start = end - width * (width + 2) if number else 0
        return (
            slice(start, end - 2 * width),
            slice(end - 2 * width, end - width),
            slice(end - width, end),
        )

    @property
    def output(self) -> slice:
        """Return the rows of the output's weights. Its bias is the last row."""
        return slice(start := self.layer(self.depth - 1)[2].stop, start + self.width)

    @property
    def size(self) -> int:
        return int(self.output.stop) + 1

    def cdf_logits(self, xp: ModuleType, parameters: Array, inputs: Array) -> Array:
        """Return the logit of each component's CDF.

        Args:
            xp: `numpy` or `torch`.
            parameters: [size, components].
            inputs: [points, components], already centred and scaled.

        Returns:
            [points, components], increasing in `inputs`.
        """
        p, units, width = parameters[:, None, :], [inputs], self.width
        for weights, biases, gates in map(self.layer, range(self.depth)):
            factors, hidden = xp.exp(p[weights]), p[biases]
            for number, unit in enumerate(units):
                hidden = hidden + factors[number * width : (number + 1) * width] * unit
            units = hidden + xp.tanh(p[gates]) * xp.tanh(hidden)
        return (xp.exp(p[self.output]) * units).sum(0) + p[-1]


MASS_FLOOR = 1e-12  # keeps every cell within a component's reach
_BLOCK = 64  # components, whose intermediate values then fit the cache


@dataclass(frozen=True, eq=False)
class Networks:
    """Each component has a monotone network, which is read at the edges between cells."""

    parameters: np.ndarray  # [shape.size, components]
    positions: np.ndarray  # the network's input at each inner edge
    null_shares: np.ndarray  # [components], or empty when the column has no NULL cell
    # [2, components]: the first cell and the one after the last in which each has rows.
    # A network is cut to that range, which keeps holes empty and bounds true.
    ranges: np.ndarray | None = None
    shape: NetworkShape = NetworkShape()  # noqa: RUF009, as it is immutable

    def masses(self) -> np.ndarray:
        """Return each component's share in each cell, as [cells, components]."""
        blocks = np.split(self.parameters, range(_BLOCK, self.parameters.shape[1], _BLOCK), axis=1)
        logits = np.hstack(
            [
                self.shape.cdf_logits(np, block.astype(np.float64), self.positions[:, None])
                for block in blocks
            ]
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
