"""Do the kernel's calculation for many boxes at once on a device, from the same arrays.

Ranks stay on the host, in doubles, which not every GPU has. The device sees only cells.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from cube_duck.model.layout import Layout
from cube_duck.model.mixture import ROOT, Branch, contract
from cube_duck.support.compiling import compiled
from cube_duck.support.devices import (
    add_rows,
    indexes,
    on_device,
    precision_on,
    to_numpy,
    with_smaller_chunks,
)

_CHUNK_NUMBERS = 2**26  # each box of a chunk takes one for every entry of a group


class _Intervals(NamedTuple):
    """These are the intervals of ranks that some boxes have, in the order of the boxes."""

    boxes: np.ndarray
    columns: np.ndarray
    lows: np.ndarray
    highs: np.ndarray

    def take(self, places: np.ndarray | slice) -> _Intervals:
        return _Intervals(*(field[places] for field in self))


def estimate_on_device(
    layout: Layout, program: Sequence[float] | np.ndarray, queries: int, device: torch.device
) -> np.ndarray:
    """Return what `kernel.estimate` finds, up to rounding."""
    numbers = np.asarray(program, np.float64)
    by_box, by_interval = np.empty((2, len(numbers) // 2)), np.empty((4, len(numbers) // 2))
    boxes, count = unpack_program(numbers, queries, by_box, by_interval)
    (owners, rows), (numbered, columns, lows, highs) = by_box[:, :boxes], by_interval[:, :count]
    filtered, places = np.unique(numbered.astype(int), return_inverse=True)
    intervals = _Intervals(places, columns.astype(int), lows, highs)
    with on_device(device):
        placed = _PlacedLayout(layout, device)

        def estimate(chunk: int) -> np.ndarray:
            found = [np.zeros(0)]
            for start in range(0, len(filtered), chunk):
                part = intervals.take(slice(*places.searchsorted([start, start + chunk])))
                size = min(chunk, len(filtered) - start)
                found.append(placed.rows(part._replace(boxes=part.boxes - start), size))
            return np.concatenate(found)

        widest = max(np.ptp(layout.firsts, axis=1).max(initial=0), len(layout.weights))
        found = with_smaller_chunks(estimate, max(_CHUNK_NUMBERS // int(widest), 1))
    rows[filtered] = found.clip(0, rows[filtered])
    return np.bincount(owners.astype(int), rows, queries)


@compiled
def unpack_program(
    program: np.ndarray, queries: int, by_box: np.ndarray, by_interval: np.ndarray
) -> tuple[int, int]:
    """Write each box's query and ceiling, and the fields of `_Intervals`. Returns their numbers."""
    at = box = count = 0
    for query in range(queries):
        at += 1
        for _ in range(int(program[at - 1])):
            by_box[0, box], by_box[1, box], at = query, program[at], at + 2
            for _ in range(int(program[at - 1])):
                for place in range(at + 2, at + 2 + int(program[at + 1]), 2):
                    by_interval[0, count], by_interval[1, count] = box, program[at]
                    by_interval[2, count], by_interval[3, count] = (
                        program[place],
                        program[place + 1],
                    )
                    count += 1
                at += 2 + int(program[at + 1])
            box += 1
    return box, count


class _PlacedLayout:
    """The parts of a layout go to the device when a box first needs them."""

    def __init__(self, layout: Layout, device: torch.device) -> None:
        self._layout = layout
        self._device = device
        self._precision = precision_on(device)
        self._placed: dict[tuple[str, int], torch.Tensor] = {}
        self._weights, self._sizes = self._place(layout.weights), self._place(layout.sizes)
        self._branches = list(map(Branch, layout.parents.tolist(), self._place(layout.mixings)))

    def rows(self, intervals: _Intervals, boxes: int) -> np.ndarray:
        factors = self._layout.columns[intervals.columns, 0]
        leaves = [(ROOT, self._weights.expand(boxes, -1))]
        for factor in np.unique(factors).tolist():
            own = intervals.take(factors == factor)
            filtered, places = np.unique(own.boxes, return_inverse=True)
            passing = self._passing(factor, own._replace(boxes=places), len(filtered))
            shares = self._weights.new_ones(boxes, len(self._weights))
            shares[indexes(filtered, self._device)] = passing.T / self._sizes[factor]
            leaves.append((int(self._layout.nodes[factor]), shares))
        return to_numpy(contract(leaves, self._branches).sum(1))

    def _passing(self, factor: int, intervals: _Intervals, boxes: int) -> torch.Tensor:
        """Return each component's amount in the boxes, as [components, boxes]."""
        layout, columns = self._layout, np.unique(intervals.columns).tolist()
        if factor >= len(layout.firsts):  # an axis, whose totals at every edge are its CDFs
            [column] = columns
            totals = layout.totals[layout.nearest[self._edges(column)]]
            masses = self._kept("masses", column, np.diff(totals, axis=0))
            return masses.T @ self._coverage(column, intervals, boxes)
        amounts = self._kept("rows", factor, layout.rows[layout.entries(factor)])[:, None]
        for column in columns:
            cells = self._kept("cells", column, layout.entry_cells(column), torch.int64)
            covered = self._coverage(column, intervals.take(intervals.columns == column), boxes)
            amounts = amounts * covered[cells]
        components = self._kept("components", factor, layout.entry_components(factor), torch.int64)
        return add_rows(amounts.new_zeros(len(self._weights), boxes), components, amounts)

    def _coverage(self, column: int, intervals: _Intervals, boxes: int) -> torch.Tensor:
        """Return the part of each cell that lies in each box, as [cells, boxes]."""
        edges = self._layout.edges[self._edges(column)]
        free = np.setdiff1d(np.arange(boxes), intervals.boxes)
        owners = np.append(intervals.boxes, free)
        lows, highs = (
            np.append(intervals.lows, 0 * free),
            np.append(intervals.highs, 0 * free + edges[-1]),
        )
        first, last = edges.searchsorted(lows, "right") - 1, edges.searchsorted(highs) - 1
        first_part = (np.minimum(highs, edges[first + 1]) - lows) / np.diff(edges)[first]
        last_part = (highs - edges[last]) / np.diff(edges)[last] * (last > first)

        def spread(
            cells: list[np.ndarray], parts: list[np.ndarray], kind: torch.dtype
        ) -> torch.Tensor:
            places = indexes(np.concatenate(cells) * boxes + np.tile(owners, 2), self._device)
            total = torch.zeros(len(edges) * boxes, dtype=kind, device=self._device)
            amounts = self._place(np.concatenate(parts), kind)
            return add_rows(total, places, amounts).view(-1, boxes)[:-1]

        has_middle = (last > first).astype(int)
        steps = spread([first + 1, last], [has_middle, -has_middle], torch.int32)
        ends = spread([first, last], [first_part, last_part], self._precision)
        return steps.cumsum(0, dtype=torch.int32) + ends

    def _edges(self, column: int) -> slice:
        _, first, cells, *_ = self._layout.columns[column]
        return slice(first, first + cells + 1)

    def _kept(
        self, name: str, number: int, array: np.ndarray, kind: torch.dtype | None = None
    ) -> torch.Tensor:
        if (name, number) not in self._placed:
            self._placed[name, number] = self._place(array, kind)
        return self._placed[name, number]

    def _place(self, array: np.ndarray, kind: torch.dtype | None = None) -> torch.Tensor:
        return torch.tensor(array, dtype=kind or self._precision, device=self._device)
