"""The two stored forms of "how each component spreads over a column's cells"."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cube_duck.model.calibration import MASS_FLOOR
from cube_duck.model.network import cdf_logits

_BLOCK = 64  # components, whose intermediate values then fit the cache


@dataclass(frozen=True, eq=False)
class Networks:
    """A monotone network per component, read at the edges between a column's cells."""

    parameters: np.ndarray  # [PARAMETER_COUNT, components]
    positions: np.ndarray  # the network's input at each inner edge
    null_shares: np.ndarray  # [components], or empty when the column has no NULL cell

    def tabulate(self, cell_shares: np.ndarray) -> np.ndarray:
        """[cells, components]; each component sums to 1."""
        blocks = np.split(self.parameters, range(_BLOCK, self.parameters.shape[1], _BLOCK), axis=1)
        logits = np.hstack(
            [cdf_logits(np, own.astype(np.float64), self.positions[:, None]) for own in blocks]
        )
        cdf = 0.5 + 0.5 * np.tanh(0.5 * logits)
        masses = np.diff(cdf, axis=0, prepend=0.0, append=1.0).clip(0) + MASS_FLOOR
        masses /= masses.sum(0)
        if not len(self.null_shares):
            return masses
        nulls = self.null_shares.astype(np.float64).clip(MASS_FLOOR, 1 - MASS_FLOOR)
        return np.vstack([masses * (1 - nulls), nulls])


@dataclass(frozen=True, eq=False)
class Counts:
    """Free masses: a sparse table of each component's expected rows in each cell."""

    shape: tuple[int, int]  # cells, components
    positions: np.ndarray  # into the flattened table
    rows: np.ndarray
    smoothing: float  # rows that every component spreads like the column as a whole

    @classmethod
    def of(cls, table: np.ndarray, smoothing: float) -> Counts:
        positions = np.flatnonzero(table > 0)
        rows = table.ravel()[positions].astype(np.float32)
        return cls((table.shape[0], table.shape[1]), positions.astype(np.int32), rows, smoothing)

    def dense(self) -> np.ndarray:
        table = np.zeros(self.shape)
        table.ravel()[self.positions] = self.rows
        return table

    def tabulate(self, cell_shares: np.ndarray) -> np.ndarray:
        """[cells, components]; each component sums to 1."""
        table = self.dense() + self.smoothing * cell_shares[:, None]
        table[:, table.sum(0) == 0] = cell_shares[:, None]
        return table / table.sum(0)


Masses = Networks | Counts
