"""Many boxes at once, each a range of ranks in the same columns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cube_duck.model.network import Array
from cube_duck.model.table import TableModel
from cube_duck.model.tree import ROOT, contract


class Ranges(NamedTuple):
    columns: Sequence[int]  # sorted
    lows: np.ndarray  # [columns, boxes]
    highs: np.ndarray

    def take(self, boxes: np.ndarray | slice) -> Ranges:
        return Ranges(self.columns, self.lows[:, boxes], self.highs[:, boxes])

    @property
    def ceilings(self) -> np.ndarray:
        """The most rows that the marginals allow each box."""
        return (self.highs - self.lows).min(0).clip(0)


def rows_one_by_one(model: TableModel, ranges: Ranges) -> np.ndarray:
    """The same bits as `model.rows`. A CPU is fastest so: one box's products fit its cache."""
    rows = ranges.ceilings
    if len(ranges.columns) == 1 and model.exact_marginals:
        return rows
    boxes = np.flatnonzero(rows)
    boxes = boxes[
        np.argsort(ranges.lows[0, boxes] + ranges.highs[0, boxes])
    ]  # neighbours share tables
    spans = np.stack([ranges.lows.T[boxes], ranges.highs.T[boxes]], axis=2).tolist()
    shares_in, weights, columns = model.shares_in, model.tree.weights, ranges.columns
    found = [shares_in(dict(zip(columns, own, strict=True))).dot(weights) for own in spans]
    rows[boxes] = np.minimum(found, rows[boxes] if model.exact_marginals else model.row_count)
    return rows


def rows_together(model: TableModel, ranges: Ranges, place: Callable[[np.ndarray], Array]) -> Array:
    """The mixture's rows in each box, in a few large operations, before the marginals cap them.

    `place` makes an array of the library and device to compute on: numpy's own, or torch's.
    """
    lows, highs = place(ranges.lows), place(ranges.highs)

    def covered(column: int, edges: np.ndarray) -> Array:
        """[boxes, cells]."""
        number, limits = ranges.columns.index(column), place(edges.astype(np.float64))
        starts, ends = lows[number, :, None], highs[number, :, None]
        return (
            (ends.clip(None, limits[1:]) - starts.clip(limits[:-1], None))
            / (limits[1:] - limits[:-1])
        ).clip(0, 1)

    leaves = [
        (axis.node, covered(column, axis.edges) @ place(model.tabulated(column).masses))
        for column in ranges.columns
        if (axis := model.axes.get(column))
    ]
    for number in sorted({model.group_of[c] for c in ranges.columns if c in model.group_of}):
        own, group = model.groups[number], model.group(number)
        pairs = zip(own.columns, own.edges, strict=True)
        cells = {
            column: covered(column, edges) for column, edges in pairs if column in ranges.columns
        }
        leaves.append((ROOT, group.leaves(cells, place)))
    mixings = [(parent, place(mixing)) for parent, mixing in model.tree.mixings]
    return contract(leaves, mixings) @ place(model.tree.weights)
