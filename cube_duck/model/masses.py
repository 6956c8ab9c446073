"""The two stored forms of "how each component spreads over a column's cells"."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cube_duck.model.network import cdf_logits

_CALIBRATION_ROUNDS = 60
_MASS_FLOOR = 1e-12  # keeps every cell within reach of calibration


@dataclass(frozen=True, eq=False)
class Networks:
    """A monotone network per component, read at the edges between a column's cells."""

    parameters: np.ndarray  # [PARAMETER_COUNT, components]
    positions: np.ndarray  # the network's input at each inner edge
    null_shares: np.ndarray  # [components], or empty when the column has no NULL cell

    def tabulate(self, cell_shares: np.ndarray) -> np.ndarray:
        """[cells, components]; each component sums to 1."""
        logits = cdf_logits(np, self.parameters.astype(np.float64), self.positions[:, None])
        cdf = 0.5 + 0.5 * np.tanh(0.5 * logits)
        masses = np.diff(cdf, axis=0, prepend=0.0, append=1.0).clip(0) + _MASS_FLOOR
        masses /= masses.sum(0)
        if not len(self.null_shares):
            return masses
        nulls = self.null_shares.astype(np.float64).clip(_MASS_FLOOR, 1 - _MASS_FLOOR)
        return np.vstack([masses * (1 - nulls), nulls])


@dataclass(frozen=True, eq=False)
class Counts:
    """Free masses: a sparse table of each component's expected rows in each cell."""

    shape: tuple[int, int]  # cells, components
    positions: np.ndarray  # into the flattened table
    rows: np.ndarray
    smoothing: float  # rows that every component spreads like the column as a whole

    @classmethod
    def of(cls, table: np.ndarray, smoothing: float, negligible: float = 0.0) -> Counts:
        positions = np.flatnonzero(table > negligible)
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


def calibrate(masses: np.ndarray, weights: np.ndarray, cell_rows: np.ndarray) -> np.ndarray:
    """Rescale masses until `masses @ weights == cell_rows`, with each component summing to 1."""
    if np.allclose(_mix(masses, weights), cell_rows, rtol=1e-13, atol=0):
        return masses
    scale = np.ones(len(cell_rows))
    for _ in range(_CALIBRATION_ROUNDS):
        scale = cell_rows / _mix(masses, weights / _mix(masses.T, scale)).clip(_MASS_FLOOR)
    masses = masses * scale[:, None]
    masses /= masses.sum(0)
    # Scaling converges only in the limit. Trimming the cells that are too full and handing the
    # trimmings to the others makes it exact (Altschuler, Weed and Rigollet, 2017).
    masses *= np.minimum(cell_rows / _mix(masses, weights).clip(_MASS_FLOOR), 1)[:, None]
    missing = (cell_rows - _mix(masses, weights)).clip(0)
    if missing.any():
        masses += np.outer(missing / missing.sum(), (1 - masses.sum(0)).clip(0))
    return masses


def _mix(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.einsum("ij,j->i", matrix, vector)  # BLAS would round differently per thread count
