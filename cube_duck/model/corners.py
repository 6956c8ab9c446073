"""Theorem 1: a box's mass by inclusion-exclusion over the CDF at its 2^d corners.

No estimate is made this way. It is the oracle for the merged calculation, and its baseline.
"""

from __future__ import annotations

from itertools import product
from math import prod

from cube_duck.model.region import Box
from cube_duck.model.table import TableModel
from cube_duck.model.tree import contract


def rows_by_corners(model: TableModel, box: Box) -> float:
    """The rows that the mixture expects in a box, before the marginals cap them."""
    located, _ = model.locate(box)
    if not located:
        return float(model.row_count)
    # An upper end counts +1 and a lower end -1. The CDF is 0 at a lower end of rank 0.
    ends = [
        [(rank, 1 if place % 2 else -1) for place, rank in enumerate(spans) if rank]
        for spans in located.values()
    ]
    if model.ties:
        raise ValueError("A tie puts two columns on one axis, so its boxes have no plain corners.")
    total = 0.0
    for corner in product(*ends):
        leaves = [
            (model.axes[axis].node, model.tabulated(axis).leaf([0, rank]))
            for axis, (rank, _) in zip(located, corner, strict=True)
        ]
        cdf = contract(leaves, model.tree.mixings) @ model.tree.weights
        total += prod(sign for _, sign in corner) * float(cdf)
    return total
