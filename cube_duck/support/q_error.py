"""Measure an estimate's error."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike


def q_errors(estimates: ArrayLike, truths: ArrayLike) -> np.ndarray:
    """Return the factor by which each estimate is off, with both sides floored at one row.

    >>> q_errors([50, 200, 0], [100, 100, 1]).tolist()
    [2.0, 2.0, 1.0]
    """
    estimated = np.maximum(np.asarray(estimates, dtype=float), 1)
    true = np.maximum(np.asarray(truths, dtype=float), 1)
    return np.maximum(estimated / true, true / estimated)


def percentiles(estimates: ArrayLike, truths: ArrayLike) -> dict[str, float | None]:
    errors = q_errors(estimates, truths)
    levels = {"q_error_p50": 50, "q_error_p95": 95, "q_error_p99": 99, "q_error_max": 100}
    return {
        name: round(float(np.percentile(errors, level)), 3) if len(errors) else None
        for name, level in levels.items()
    }
