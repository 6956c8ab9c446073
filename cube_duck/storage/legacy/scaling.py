"""Scale what was learned from a sample until it has the whole table's marginals.

Iterative proportional fitting converges only in the limit. Trimming the cells that are too full
and handing the trimmings to the others makes it exact (Altschuler, Weed and Rigollet, 2017).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cube_duck.model.axis import MASS_FLOOR

Margin = tuple[np.ndarray, np.ndarray]  # the cell of each item, and the rows that each cell needs

_DENSE_ROUNDS = 60


def calibrate(masses: np.ndarray, weights: np.ndarray, cell_rows: np.ndarray) -> np.ndarray:
    """Rescale masses until `masses @ weights == cell_rows`, with each component summing to 1."""
    if np.allclose(_mix(masses, weights), cell_rows, rtol=1e-13, atol=0):
        return masses
    scale = np.ones(len(cell_rows))
    for _ in range(_DENSE_ROUNDS):
        scale = cell_rows / _mix(masses, weights / _mix(masses.T, scale)).clip(MASS_FLOOR)
    masses = masses * scale[:, None]
    masses /= masses.sum(0)
    masses *= np.minimum(cell_rows / _mix(masses, weights).clip(MASS_FLOOR), 1)[:, None]
    missing = (cell_rows - _mix(masses, weights)).clip(0)
    if missing.any():
        masses += np.outer(missing / missing.sum(), (1 - masses.sum(0)).clip(0))
    return masses


def rake(rows: np.ndarray, margins: Sequence[Margin], rounds: int) -> np.ndarray:
    """Scale each item's rows towards all the margins."""
    for _ in range(rounds):
        for cells, wanted in margins:
            rows = rows * _shortfall(rows, cells, wanted).take(cells)
    return rows


def trim(rows: np.ndarray, margins: Sequence[Margin]) -> np.ndarray:
    """Scale items down until no cell has more rows than it needs."""
    for cells, wanted in margins:
        rows = rows * _shortfall(rows, cells, wanted).clip(max=1).take(cells)
    return rows


def _shortfall(rows: np.ndarray, cells: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return wanted / np.bincount(cells, rows, len(wanted)).clip(MASS_FLOOR)


def _mix(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.einsum("ij,j->i", matrix, vector)  # BLAS would round differently per thread count
