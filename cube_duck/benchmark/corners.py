"""Find a box's mass by inclusion-exclusion over the CDF at its 2^d corners (Theorem 1).

No estimate is made this way. It is the oracle for the merged calculation, and its baseline.
"""

from __future__ import annotations

from itertools import product
from math import prod

from cube_duck.model import region as regions
from cube_duck.model.region import Box
from cube_duck.model.table import TableModel


def rows_by_corners(model: TableModel, box: Box) -> float:
    """Return the rows that the mixture expects in a box, before the marginals cap them."""
    # An interval's upper end counts +1, and its lower end -1.
    ends = [
        [(cut, 1 if place % 2 else -1) for place, cut in enumerate(region) if cut != regions.BOTTOM]
        for region in box.values()
    ]
    total = 0.0
    for corner in product(*ends):
        below = {
            column: (regions.BOTTOM, cut) for column, (cut, _) in zip(box, corner, strict=True)
        }
        cdf = model.component_shares([below]) @ model.mixture.weights
        total += prod(sign for _, sign in corner) * float(cdf)
    return total
