"""Lay a table's model out as a few flat arrays, in the orders in which an estimate reads it.

A *factor* is a group or an axis.

- By column: a column's entries in the order of its cells, with each component's running total at
  some *marks*. A range is then two rows of totals, and the entries between its ends and the marks.
  An axis has a mark at every edge, and no entries.
- By component: a group's entries with the cells of all its columns, for filters on several of them.
- By tuple: the same where a tuple has many entries, so that it is tested only once.

Room is set aside for all of that, but each part is written when an estimate first needs it. Until
then it takes no memory.
"""

from __future__ import annotations

import mmap
import threading
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cube_duck.model.axis import Axis
from cube_duck.model.counts import Counts, Group, pair_codes, tally
from cube_duck.model.mixture import ROOT, Mixture
from cube_duck.support.memory import release_freed_memory

_LEAST_REPEATS = 3  # entries for each tuple, for a group to be kept by tuple too
_LEAST_STEP = 64
_MANY_ENTRIES = 100_000  # whose temporary arrays take megabytes
_ENTRIES_PER_TOTAL = 2  # between two marks, for each component
_MOST_AMOUNT = 2**16 - 1  # a larger entry is listed several times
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


class LazyLayout:
    """This writes a model's `arrays`, part by part."""

    def __init__(self, mixture: Mixture, groups: Sequence[Group], axes: Mapping[int, Axis]) -> None:
        self._groups, self._axes, self._lock = groups, axes, threading.Lock()
        self._width = max([len(mixture.weights), *(len(b.mixing) for b in mixture.branches)])
        self._step = _ENTRIES_PER_TOTAL * self._width + _LEAST_STEP
        self._indexed: set[int] = set()  # the columns that are written
        self._listed: set[int] = set()  # the groups that are
        self._ends: Counter[str] = Counter()  # of what is written, in the arrays that parts share
        self._is_counted = not axes and all(
            group.counts.rows.dtype.kind == "i" and group.counts.rows.sum() < 2**31
            for group in groups
        )
        self.arrays = self._set_aside(mixture)

    def index(self, columns: Iterable[int]) -> None:
        """Write what a filter on each of some columns reads."""
        with self._lock:
            for column in set(columns) - self._indexed:
                (self._write_axis if column in self._axes else self._write_index)(column)
                self._indexed.add(column)
                self._tidy()

    def list_entries(self, groups: Iterable[int]) -> Layout:
        """Write the entries of some groups by component and by tuple, and return the arrays."""
        for group in groups:
            if group not in self._listed:
                with self._lock:
                    if group not in self._listed:
                        self._write_entries(group)
                        self._listed.add(group)
                        self._tidy()
        return self.arrays

    def whole(self) -> Layout:
        self.index(range(len(self.arrays.columns)))
        return self.list_entries(range(len(self._groups)))

    def _tidy(self) -> None:
        if len(self.arrays.rows) > _MANY_ENTRIES:
            release_freed_memory()

    def _set_aside(self, mixture: Mixture) -> Layout:
        groups, width = self._groups, self._width
        lines: dict[int, list[int]] = {}
        edges = cells = marks = amounts = 0
        for factor, group in enumerate(groups):
            first, count = sum(len(g.counts.rows) for g in groups[:factor]), len(group.counts.rows)
            room = count + int(group.counts.rows.sum() // _MOST_AMOUNT)
            for column, ranks in zip(group.columns, group.edges, strict=True):
                lines[column] = [factor, edges, len(ranks) - 1, cells - first, cells + count]
                edges, cells = edges + len(ranks), cells + count + _listed_tuples(group.counts)
                marks += 2 * (room // self._step) + 2
            amounts += room * (len(group.columns) + 1)
        for factor, (column, axis) in enumerate(self._axes.items(), start=len(groups)):
            lines[column] = [factor, edges, len(axis.edges) - 1, 0, 0]
            edges, marks = edges + len(axis.edges), marks + len(axis.edges)
        mixings = np.zeros((len(mixture.branches), width, width))
        for padded, (_, mixing) in zip(mixings, mixture.branches, strict=True):
            padded[: len(mixing), : mixing.shape[1]] = mixing
        # Narrow numbers are quicker to read too.
        total, amount = (np.int32, np.uint16) if self._is_counted else (np.float64, np.float64)
        is_narrow = self._is_counted and max(line[2] for line in lines.values()) <= 2**16
        ends = np.cumsum([0, *(len(group.counts.rows) for group in groups)])
        firsts = np.zeros((len(groups), width + 1), np.int64)
        firsts[:, 0], firsts[:, -1] = ends[:-1], ends[1:]
        runs = np.array([_listed_tuples(group.counts) for group in groups], np.int64)
        return Layout(
            weights=np.pad(mixture.weights.astype(np.float64), (0, width - len(mixture.weights))),
            columns=np.array([lines[column] for column in sorted(lines)], np.int64),
            nodes=np.array([*[ROOT] * len(groups), *(a.node for a in self._axes.values())]),
            sizes=np.zeros((len(groups) + len(self._axes), width)),
            edges=_untouched(edges, np.float64),
            starts=_untouched(edges, np.int64),
            nearest=_untouched(edges, np.int32),
            mark_starts=np.zeros(marks, np.int64),
            totals=_untouched(marks * width, total).reshape(marks, width),
            components=_untouched(amounts, np.uint16),
            amounts=_untouched(amounts, amount),
            firsts=firsts,
            rows=_untouched(ends[-1], total),
            owners=_untouched(ends[-1], np.uint16),
            cells=_untouched(cells, np.uint16 if is_narrow else np.int32),
            tuple_runs=np.column_stack([(runs + 1).cumsum() - runs - 1, runs]),
            tuple_starts=_untouched((runs + 1).sum(), np.int64),
            parents=np.array([branch.parent for branch in mixture.branches], np.int64),
            mixings=mixings,
        )

    def _write_entries(self, number: int) -> None:
        layout, counts = self.arrays, self._groups[number].counts
        tuples, components = self._entries(number)
        order, entries = np.argsort(components, kind="stable"), layout.entries(number)
        layout.rows[entries], layout.owners[entries] = counts.rows[order], components[order]
        sizes = np.bincount(components, minlength=self._width)
        layout.firsts[number, 1:] = entries.start + sizes.cumsum()
        (run, listed), by_component = layout.tuple_runs[number], tuples[order]
        for column, cells in zip(self._groups[number].columns, counts.tuples, strict=True):
            layout.entry_cells(column)[:] = cells[by_component]
            layout.cells[layout.columns[column, 4] :][:listed] = cells[:listed]
        if listed:
            starts = self._write_amounts(tuples, listed, components, counts.rows)
            layout.tuple_starts[run : run + listed + 1] = starts

    def _write_index(self, column: int) -> None:
        """Write a column's entries, with marks that take about half as much memory as they do."""
        number, width = self.arrays.columns[column, 0], self._width
        group, (tuples, components) = self._groups[number], self._entries(number)
        edges, rows = group.edges_of(column), group.counts.rows
        cells = group.counts.tuples[group.columns.index(column)][tuples]
        if len(group.columns) > 1:
            places, rows = tally(
                pair_codes(cells, components, width), rows.astype(self.arrays.rows.dtype)
            )
            components = (places - (cells := places // width) * width).astype(np.uint16)
        starts = self._write_amounts(cells, len(edges) - 1, components, rows)
        crossed = np.flatnonzero(np.diff((starts - starts[0]) // self._step)) + 1
        is_heavy = np.diff(starts)[crossed - 1] >= self._step // 2
        marked = np.unique(np.concatenate([[0, len(edges) - 1], crossed, crossed[is_heavy] - 1]))
        nearest = ((starts[marked][1:] + starts[marked][:-1]) / 2).searchsorted(starts)
        totals = self._write_marks(column, edges, starts, nearest, marked)
        for number, (start, end) in enumerate(pairwise(starts[marked].tolist())):
            added = np.bincount(
                self.arrays.components[start:end], self.arrays.amounts[start:end], width
            )
            totals[number + 1] = totals[number] + added

    def _write_axis(self, column: int) -> None:
        axis, places = self._axes[column], np.arange(len(self._axes[column].edges))
        masses = axis.masses()
        totals = self._write_marks(column, axis.edges, _FAR * places, places, places)
        totals[1:, : masses.shape[1]] = masses.cumsum(0)
        self.arrays.sizes[self.arrays.columns[column, 0]] = np.where(totals[-1] > 0, totals[-1], 1)

    def _entries(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each entry's tuple and component, and see that the group's sizes are written."""
        counts, sizes = self._groups[number].counts, self.arrays.sizes[number]
        tuples = counts.places // counts.components
        components = (counts.places - tuples * counts.components).astype(np.uint16)
        if not sizes[0]:
            found = np.bincount(components, counts.rows, self._width)
            sizes[:] = np.where(found > 0, found, 1)
        return tuples, components

    def _write_amounts(
        self, owners: np.ndarray, count: int, components: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """Append entries in the order of their `owners`, and return where each owner's start."""
        if self._is_counted and rows.max(initial=0) > _MOST_AMOUNT:
            times = (rows - 1) // _MOST_AMOUNT + 1
            last, rows = rows - (times - 1) * _MOST_AMOUNT, np.full(times.sum(), _MOST_AMOUNT)
            rows[times.cumsum() - 1] = last
            owners, components = owners.repeat(times), components.repeat(times)
        place = self._claim("amounts", len(rows))
        self.arrays.components[place], self.arrays.amounts[place] = components, rows
        return np.asarray(place.start + np.append(0, np.bincount(owners, minlength=count).cumsum()))

    def _write_marks(
        self,
        column: int,
        edges: np.ndarray,
        starts: np.ndarray,
        nearest: np.ndarray,
        marked: np.ndarray,
    ) -> np.ndarray:
        """Return the marks' totals, which are yet to be written."""
        layout, marks = self.arrays, self._claim("marks", len(marked))
        own = slice(first := layout.columns[column, 1], first + len(edges))
        layout.edges[own], layout.starts[own] = edges, starts
        layout.nearest[own], layout.mark_starts[marks] = marks.start + nearest, starts[marked]
        return layout.totals[marks]

    def _claim(self, name: str, count: int) -> slice:
        self._ends[name] += count
        return slice(self._ends[name] - count, self._ends[name])


def _listed_tuples(counts: Counts) -> int:
    """Return how many of a group's tuples are kept by tuple: all, if that can pay."""
    columns, distinct = counts.tuples.shape
    return int(distinct) if columns > 1 and len(counts.rows) >= _LEAST_REPEATS * distinct else 0


def _untouched(count: int, kind: type) -> np.ndarray:
    """Return zeros in pages of their own, which the system provides as they are written."""
    pages = mmap.mmap(-1, max(int(count) * np.dtype(kind).itemsize, 1), access=mmap.ACCESS_COPY)
    return np.frombuffer(pages, kind, count)
