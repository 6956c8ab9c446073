"""Compute the paper's inputs: z-scores of dequantised values, with its continuity correction."""

from __future__ import annotations

import math

import numpy as np

from cube_duck.database.types import TEXTS, Family, column_type, key_as_float
from cube_duck.model.table import Column

_LARGEST_NUMBER = 1e100


def edge_positions(column: Column, edges: np.ndarray) -> np.ndarray:
    """Return the z-score of each edge between a column's cells.

    A value spreads over one precision above it. NULL is one more value, above the others.
    """
    values = _numbers(column)
    steps = np.diff(np.unique(values))
    precision = steps.min() if len(steps) else 1.0
    values = np.append(values, values[-1] + precision if len(values) else 0.0)
    starts = np.column_stack([values, values + precision]).ravel()
    starts = np.maximum.accumulate(np.concatenate([values[:1], starts[:-3], values[-1:]]))
    starts = starts[-(len(column.marginal.boundaries) - 1) :]
    ends = np.append(starts[1:], starts[-1] + precision)
    rows = np.diff(column.marginal.boundaries)
    mean = np.average((starts + ends) / 2, weights=rows)
    variances = ((starts + ends) / 2 - mean) ** 2 + (ends - starts) ** 2 / 12
    deviation = math.sqrt(np.average(variances, weights=rows)) or 1.0
    return (ends[column.marginal.boundaries.searchsorted(edges[1:-1]) - 1] - mean) / deviation


def _numbers(column: Column) -> np.ndarray:
    """Return a column's kept values as numbers.

    Text counts by its place in order, and so does a column with NaN or infinities.
    """
    family, keys = column_type(column.type).family, column.marginal.keys
    if family not in TEXTS:
        numbers = np.array(list(map(key_as_float if family is Family.FLOAT else float, keys)))
        if (np.abs(numbers) < _LARGEST_NUMBER).all():
            return numbers
    return (column.marginal.gap_values + 1.0).cumsum()
