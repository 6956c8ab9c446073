"""The measure of an estimate's error."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike


def q_errors(estimates: ArrayLike, truths: ArrayLike) -> np.ndarray:
    """The factor by which each estimate is off, with both sides floored at one row.

    >>> q_errors([50, 200, 0], [100, 100, 1]).tolist()
    [2.0, 2.0, 1.0]
    """
    estimated = np.maximum(np.asarray(estimates, dtype=float), 1)
    true = np.maximum(np.asarray(truths, dtype=float), 1)
    return np.maximum(estimated / true, true / estimated)
