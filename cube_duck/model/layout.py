"""Lay a table's model out as a few flat arrays, in the orders in which an estimate reads it.

A *factor* is a group or an axis.

- By column: a column's entries in the order of its cells, with each component's running total at
  some *marks*. A range is then two rows of totals, and the entries between its ends and the marks.
  An axis has a mark at every edge, and no entries.
- By component: a group's entries with the cells of all its columns, for filters on several of them.
- By tuple: the same where a tuple has many entries, so that it is tested only once.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cube_duck.model.axis import Axis
from cube_duck.model.counts import Counts, Group, tally
from cube_duck.model.mixture import ROOT, Mixture

_LEAST_REPEATS = 3  # entries for each tuple, for a group to be kept by tuple too
_LEAST_STEP = 64
_FAR = 2**40  # entries; it stands between the edges of an axis, so that its marks are always used


class Layout(NamedTuple):
    weights: np.ndarray  # [components], padded to the widest node
    # [columns, 5]: its factor, its first edge, its number of cells, and where `cells` has those
    # of its entries and of its tuples.
    columns: np.ndarray
    nodes: np.ndarray  # of each factor
    sizes: np.ndarray  # [factors, components]: what the factor's amounts add up to, or else 1
    # By column.
    edges: np.ndarray
    starts: np.ndarray  # for each edge, the first entry after it
    nearest: np.ndarray  # for each edge, a mark
    mark_starts: np.ndarray
    totals: np.ndarray  # [marks, components]
    components: np.ndarray
    amounts: np.ndarray
    # By component.
    firsts: np.ndarray  # [groups, components + 1]: places in `rows`
    rows: np.ndarray
    owners: np.ndarray  # the component of each
    cells: np.ndarray
    # By tuple.
    tuple_runs: np.ndarray  # [groups, 2]: where `tuple_starts` has its tuples, and how many
    tuple_starts: np.ndarray  # places in `components` and `amounts`
    # The branches of the mixture.
    parents: np.ndarray
    mixings: np.ndarray  # [branches, components, components]

    def entries(self, group: int) -> slice:
        """Return where a group's entries lie in `rows`."""
        return slice(self.firsts[group, 0], self.firsts[group, -1])

    def entry_components(self, group: int) -> np.ndarray:
        return self.owners[self.entries(group)].astype(np.intp)

    def entry_cells(self, column: int) -> np.ndarray:
        group, _, _, offset, _ = self.columns[column]
        return self.cells[offset + self.firsts[group, 0] : offset + self.firsts[group, -1]]


def lay_out(
    mixture: Mixture, groups: Sequence[Group], axes: Mapping[int, Axis], filterable: int
) -> Layout:
    """Arrange a model whose first `filterable` columns can be filtered; the others are hidden."""
    width = max([len(mixture.weights), *(len(branch.mixing) for branch in mixture.branches)])
    # Narrow totals are twice as quick to read.
    is_narrow = not axes and all(
        group.counts.rows.dtype.kind == "i" and group.counts.rows.sum() < 2**31 for group in groups
    )
    builder = _Builder(width, np.int32 if is_narrow else np.float64)
    for group in groups:
        builder.add_group(group, filterable)
    for column, axis in axes.items():
        builder.add_axis(column, axis)
    mixings = np.zeros((len(mixture.branches), width, width))
    for padded, (_, mixing) in zip(mixings, mixture.branches, strict=True):
        padded[: len(mixing), : mixing.shape[1]] = mixing
    return builder.layout(
        np.pad(mixture.weights.astype(np.float64), (0, width - len(mixture.weights))),
        np.array([branch.parent for branch in mixture.branches], np.int64),
        mixings,
    )


class _Builder:
    def __init__(self, width: int, precision: type) -> None:
        self._width = width
        self._precision = precision
        self._parts: dict[str, list[np.ndarray]] = defaultdict(list)
        self._lengths: dict[str, int] = defaultdict(int)
        self._columns: dict[int, tuple[int, ...]] = {}

    def add_group(self, group: Group, filterable: int) -> None:
        counts, factor = group.counts, self._lengths["nodes"]
        tuples, components = counts.entries()
        order = np.argsort(components.astype(np.uint16), kind="stable")
        first = self._add("rows", counts.rows[order], self._precision)
        self._add("owners", components[order], np.uint16)
        ends = np.bincount(components, minlength=self._width).cumsum()
        self._add("firsts", first + np.append(0, ends)[None])
        self._add_factor(ROOT, np.bincount(components, counts.rows, self._width))
        by_component, listed = tuples[order], self._add_tuples(counts, tuples, components)
        for column, edges, cells in zip(group.columns, group.edges, counts.tuples, strict=True):
            offset = self._add("cells", cells[by_component], np.int32) - first
            places = offset, self._add("cells", cells[:listed], np.int32)
            self._columns[column] = factor, self._lengths["edges"], len(edges) - 1, *places
            if column < filterable:
                codes = cells[tuples].astype(np.int64) * self._width + components
                self._add_index(edges, Counts(cells, *tally(codes, counts.rows), self._width))

    def add_axis(self, column: int, axis: Axis) -> None:
        masses, cells = axis.masses(), len(axis.edges) - 1
        totals = np.zeros((cells + 1, self._width))
        totals[1:, : masses.shape[1]] = masses.cumsum(0)
        self._columns[column] = self._lengths["nodes"], self._lengths["edges"], cells, 0, 0
        self._add_factor(axis.node, totals[-1])
        places = np.arange(cells + 1)
        self._add_marks(axis.edges, _FAR * places, places, places, totals)

    def layout(self, weights: np.ndarray, parents: np.ndarray, mixings: np.ndarray) -> Layout:
        self._add("firsts", np.zeros((0, self._width + 1)))
        self._add("tuple_runs", np.zeros((0, 2)))
        self._add("tuple_starts", np.zeros(0))
        for name, kind in ("amounts", self._precision), ("rows", self._precision):
            self._add(name, np.zeros(0), kind)
        for name in "components", "owners":
            self._add(name, np.zeros(0), np.uint16)
        self._add("cells", np.zeros(0), np.int32)
        joined = {name: np.concatenate(self._parts.pop(name)) for name in list(self._parts)}
        columns = np.array([self._columns[column] for column in sorted(self._columns)], np.int64)
        return Layout(weights, columns, parents=parents, mixings=mixings, **joined)

    def _add_tuples(self, counts: Counts, tuples: np.ndarray, components: np.ndarray) -> int:
        """Add a group's entries by tuple, if that can pay. Returns how many tuples it has added."""
        columns, distinct = counts.tuples.shape
        listed = distinct if columns > 1 and len(tuples) >= _LEAST_REPEATS * distinct else 0
        entries = slice(len(tuples) if listed else 0)
        first = self._add("components", components[entries], np.uint16)
        self._add("amounts", counts.rows[entries], self._precision)
        starts = first + np.append(0, np.bincount(tuples[entries]).cumsum())
        self._add("tuple_runs", np.array([[self._add("tuple_starts", starts), listed]]))
        return listed

    def _add_factor(self, node: int, sizes: np.ndarray) -> None:
        self._add("nodes", np.array([node]))
        self._add("sizes", np.where(sizes > 0, sizes, 1)[None], np.float64)

    def _add_index(self, edges: np.ndarray, counts: Counts) -> None:
        """Add a column's entries, with marks that take about as much memory as they do."""
        cells, components = counts.entries()
        starts = np.append(0, np.bincount(cells, minlength=len(edges) - 1).cumsum())
        step = self._width + _LEAST_STEP
        crossed = np.flatnonzero(np.diff(starts // step)) + 1
        is_heavy = np.diff(starts)[crossed - 1] >= step // 2
        marked = np.unique(np.concatenate([[0, len(edges) - 1], crossed, crossed[is_heavy] - 1]))
        stretches = marked.searchsorted(np.arange(len(edges)), "right")[cells]
        totals = np.bincount(
            stretches * self._width + components, counts.rows, len(marked) * self._width
        )
        nearest = ((starts[marked][1:] + starts[marked][:-1]) / 2).searchsorted(starts)
        first = self._add("components", components, np.uint16)
        self._add("amounts", counts.rows, self._precision)
        running = totals.reshape(-1, self._width).cumsum(0)
        self._add_marks(edges, first + starts, nearest, marked, running)

    def _add_marks(
        self,
        edges: np.ndarray,
        starts: np.ndarray,
        nearest: np.ndarray,
        marked: np.ndarray,
        totals: np.ndarray,
    ) -> None:
        self._add("edges", edges, np.float64)
        self._add("starts", starts)
        self._add("nearest", self._add("mark_starts", starts[marked]) + nearest)
        self._add("totals", totals, self._precision)

    def _add(self, name: str, values: np.ndarray, kind: type = np.int64) -> int:
        """Append to one of the arrays, and return where the new values start."""
        self._parts[name].append(values.astype(kind, copy=False))
        self._lengths[name] += len(values)
        return self._lengths[name] - len(values)
