"""Learn a factor for each cell of an axis, so that its components add up to the marginal.

A filter on that column alone is then exact, and the parts of a split range add up to it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cube_duck.model.axis import Axis
from cube_duck.training.neural.device import on_one_thread

_MOST_STEPS = 200
_TOLERANCE = 1e-13


@on_one_thread()
def with_scales(axis: Axis, weights: np.ndarray) -> Axis:
    """Solve for the logarithms of the factors by Newton's method, in steps of at most 1."""
    masses, wanted = replace(axis, scales=None).masses(), axis.cell_rows
    logs = np.zeros(len(wanted))
    for _ in range(_MOST_STEPS):
        scaled = masses * np.exp(logs)[:, None]
        scaled /= scaled.sum(0)
        rows = scaled @ weights
        if np.allclose(rows, wanted, rtol=_TOLERANCE, atol=0):
            break
        # Factors that differ by a constant give the same masses, so the slopes need a ridge.
        slopes = np.diag(rows + 1e-12 * wanted) - (scaled * weights) @ scaled.T
        step = np.linalg.solve(slopes, wanted - rows)
        step -= np.median(step)
        is_near = np.abs(step).max() <= 1
        logs += step if is_near else (np.log(wanted / rows) + step / np.abs(step).max()).clip(-1, 1)
    return replace(axis, scales=np.exp(logs))
