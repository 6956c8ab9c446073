"""Do the kernel's calculation for many boxes at once on a device, from the same arrays."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from cube_duck.model.layout import Layout
from cube_duck.model.marginal import Spans
from cube_duck.model.mixture import ROOT, Branch, contract
from cube_duck.support.devices import on_device, to_numpy, with_smaller_chunks

_CHUNK_NUMBERS = 2**26  # each box of a chunk takes one for every entry of a group


class _ParsedBox(NamedTuple):
    query: int
    ceiling: float
    spans: dict[int, Spans]


def estimate_on_device(
    layout: Layout, program: Sequence[float], queries: int, device: torch.device
) -> np.ndarray:
    """Return what `kernel.estimate` finds, up to rounding."""
    boxes = list(_boxes(program, queries))
    rows = np.array([box.ceiling for box in boxes], np.float64)
    filtered = [place for place, box in enumerate(boxes) if box.spans]
    with on_device(device):
        placed = _PlacedLayout(layout, device)

        def estimate(chunk: int) -> np.ndarray:
            chunks = (filtered[start : start + chunk] for start in range(0, len(filtered), chunk))
            return np.concatenate(
                [[], *(placed.rows([boxes[n] for n in chunk]) for chunk in chunks)]
            )

        widest = max(np.ptp(layout.firsts, axis=1).max(initial=0), len(layout.weights))
        found = with_smaller_chunks(estimate, max(_CHUNK_NUMBERS // int(widest), 1))
    rows[filtered] = found.clip(0, rows[filtered])
    return np.bincount(np.array([box.query for box in boxes], int), rows, queries)


def _boxes(program: Sequence[float], queries: int) -> Iterator[_ParsedBox]:
    numbers = iter(program)
    for query in range(queries):
        for _ in range(int(next(numbers))):
            box = _ParsedBox(query, next(numbers), {})
            for _ in range(int(next(numbers))):
                column = int(next(numbers))
                box.spans[column] = [next(numbers) for _ in range(int(next(numbers)))]
            yield box


class _PlacedLayout:
    """The parts of a layout go to the device when a box first needs them."""

    def __init__(self, layout: Layout, device: torch.device) -> None:
        self._layout = layout
        self._device = device
        # MPS has no doubles.
        self._precision = torch.float32 if device.type == "mps" else torch.float64
        self._placed: dict[tuple[str, int], torch.Tensor] = {}
        self._weights, self._sizes = self._place(layout.weights), self._place(layout.sizes)
        self._branches = list(map(Branch, layout.parents.tolist(), self._place(layout.mixings)))

    def rows(self, boxes: Sequence[_ParsedBox]) -> np.ndarray:
        factors, by_factor = self._layout.columns[:, 0].tolist(), dict[int, list[int]]()
        for column in sorted({column for box in boxes for column in box.spans}):
            by_factor.setdefault(factors[column], []).append(column)
        leaves = [(ROOT, self._weights.expand(len(boxes), -1))]
        for factor, columns in by_factor.items():
            filtered = [
                n for n, box in enumerate(boxes) if not box.spans.keys().isdisjoint(columns)
            ]
            passing = self._passing(factor, columns, [boxes[n] for n in filtered])
            shares = self._weights.new_ones(len(boxes), len(self._weights))
            shares[self._place(np.array(filtered), torch.int64)] = passing / self._sizes[factor]
            leaves.append((int(self._layout.nodes[factor]), shares))
        return to_numpy(contract(leaves, self._branches).sum(1))

    def _passing(
        self, factor: int, columns: Sequence[int], boxes: Sequence[_ParsedBox]
    ) -> torch.Tensor:
        """Return each component's amount in the boxes, as [boxes, components]."""
        layout = self._layout
        if factor >= len(layout.firsts):  # an axis, whose totals at every edge are its CDFs
            [column] = columns
            totals = self._kept(
                "totals", column, layout.totals[layout.nearest[self._edges(column)]]
            )
            return self._coverage(column, boxes) @ totals.diff(dim=0)
        amounts = self._kept("rows", factor, layout.rows[layout.entries(factor)])
        for column in columns:
            cells = self._kept("cells", column, layout.entry_cells(column), torch.int64)
            amounts = amounts * self._coverage(column, boxes)[:, cells]
        components = self._kept("components", factor, layout.entry_components(factor), torch.int64)
        return amounts.new_zeros(len(boxes), len(self._weights)).index_add(1, components, amounts)

    def _coverage(self, column: int, boxes: Sequence[_ParsedBox]) -> torch.Tensor:
        """Return the part of each cell that lies in each box, as [boxes, cells]."""
        ranks = self._layout.edges[self._edges(column)]
        listed = [box.spans.get(column, [0, ranks[-1]]) for box in boxes]
        longest = max(map(len, listed))
        spans = self._place(np.array([ranks + [0] * (longest - len(ranks)) for ranks in listed]))
        edges = self._kept("edges", column, ranks)
        covered = edges.new_zeros(len(boxes), len(ranks))
        for place in range(0, longest, 2):
            low, high = spans[:, place, None], spans[:, place + 1, None]
            covered = covered + torch.minimum(torch.maximum(edges, low), high)
        return covered.diff(dim=1) / edges.diff()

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
