"""Bound the rows of a filter or a join, which is possible since every row has been counted.

If a component has n rows, and each of its groups passes some of them, then the filter passes at
most the fewest that any group passes, and at least n less all that the groups fail. A cell that
the filter cuts counts wholly for the upper bound, and not at all for the lower.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from cube_duck.model.axis import Networks
from cube_duck.model.interface import Bounds, Model
from cube_duck.model.joins.links import KeyedTables
from cube_duck.model.joins.schema import JoinQuery, SharedKey
from cube_duck.model.marginal import Spans, coverage, span_rows
from cube_duck.model.region import Box
from cube_duck.model.table import Selection, TableModel


class _PerClass(NamedTuple):
    """These arrays bound the rows that match each class of keys, and any one of its keys."""

    total: np.ndarray
    per_key: np.ndarray


def table_bounds(table: TableModel, selection: Selection) -> Bounds:
    if table.splits is None:  # it has not counted every row
        return Bounds(0, table.row_count)
    known: dict[str, np.ndarray] = {}
    low, high = (
        sum(_Side(table, box, is_upper, known).rows() for box in _boxes(selection, is_upper))
        for is_upper in (False, True)
    )
    return Bounds(low, min(high, table.row_count))


def join_bounds(model: KeyedTables, query: JoinQuery) -> Bounds:
    tables = [model.tables[table] for table in query.tables]
    if not query.shared_keys:
        return table_bounds(tables[0], query.filters[0])
    most = math.prod(float(table.row_count) for table in tables)
    if not model.most_rows or any(table.splits is None for table in tables):
        return Bounds(0, most)
    low, high = (
        float(_gather(model, query, query.shared_keys[0], None, is_upper).total.sum())
        for is_upper in (False, True)
    )
    return Bounds(low, min(high, most))


def widened(model: Model, query: JoinQuery, bounds: Bounds, growths: Sequence[int]) -> Bounds:
    """Allow for the rows that each relation has gained or lost, if nothing else has changed.

    Each of those rows takes part in at most as many of the join's rows as the heaviest keys allow.
    """

    def partners(relation: int, gains: Sequence[int], parent: SharedKey | None = None) -> float:
        return math.prod(
            (model.heaviest(key) + gains[other]) * partners(other, gains, shared)
            for shared in query.shared_keys
            if shared is not parent and relation in shared.keys
            for other, key in shared.keys.items()
            if other != relation
        )

    gains, none = [max(growth, 0) for growth in growths], [0] * len(growths)
    gained = sum(gain * partners(n, gains) for n, gain in enumerate(gains) if gain)
    lost = sum(-growth * partners(n, none) for n, growth in enumerate(growths) if growth < 0)
    return Bounds(max(bounds.low - lost, 0), bounds.high + gained)


def _gather(
    model: KeyedTables, query: JoinQuery, shared: SharedKey, receiver: int | None, is_upper: bool
) -> _PerClass:
    """Bound the join of the relations on a key. Each row of one meets a key's rows in the other."""
    first, *others = (
        _send(model, query, r, shared, is_upper) for r in shared.keys if r != receiver
    )
    for other in others:
        total = np.minimum(first.total * other.per_key, first.per_key * other.total)
        first = _PerClass(total, first.per_key * other.per_key)
    return first


def _send(
    model: KeyedTables, query: JoinQuery, relation: int, parent: SharedKey, is_upper: bool
) -> _PerClass:
    key, link = parent.keys[relation], model.links[parent.link]
    weights = {
        model.hidden_columns[shared.keys[relation]]: _gather(
            model, query, shared, relation, is_upper
        ).per_key
        for shared in query.shared_keys
        if shared is not parent and relation in shared.keys
    }
    total, heaviest = np.zeros((2, link.class_count + 1))
    for box in _boxes(query.filters[relation], is_upper):
        side = _Side(model.tables[query.tables[relation]], box, is_upper, {})
        classes, rows, each = side.weighted_entries(model.hidden_columns[key], weights)
        total += np.bincount(classes, rows * each, len(total))
        if not link.is_plain:
            np.maximum.at(heaviest, classes, each * (rows > 0))
    total[-1] = 0  # NULL matches nothing
    if link.is_plain:
        return _PerClass(total, total)
    if is_upper:
        return _PerClass(total, np.minimum(total, heaviest * np.append(model.most_rows[key], 0)))
    return _PerClass(total, total * (link.class_sizes == 1))


def _boxes(selection: Selection, is_upper: bool) -> Sequence[Box]:
    if selection.enclosing is None:
        return selection.boxes
    return selection.enclosing if is_upper else []


class _Side:
    """A side is the lower or the upper bound on a table's rows in a box."""

    def __init__(
        self, table: TableModel, box: Box, is_upper: bool, known: dict[str, np.ndarray]
    ) -> None:
        self._table = table
        self._known = known  # the rows in some cells, which are often the same for both sides
        self._is_upper = is_upper
        self._spans = {
            column: table.columns[column].marginal.certain_spans(region, is_upper)
            for column, region in box.items()
        }

    def rows(self) -> float:
        table = self._table
        by_marginals = [span_rows(spans) for spans in self._spans.values()]
        alone = self._combined(table.row_count, table.row_count, by_marginals)
        if len(self._spans) < 2 or (self._is_upper and not alone):
            return float(alone)
        together = self._combined(table.mixture.weights, table.mixture.weights, self._passing(()))
        return float((min if self._is_upper else max)(alone, together.sum()))

    def weighted_entries(
        self, hidden: int, weights: Mapping[int, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each entry's cell of a hidden column, its passing rows, and what each weighs."""
        table, sizes = self._table, self._table.mixture.weights
        home, keyed = table.group_of[hidden], {table.group_of[column] for column in weights}
        passing, factors = self._passing({home, *keyed}), np.ones(len(sizes))
        for group in keyed - {home}:
            # Which of a component's rows in one group is which in another is not known.
            components, rows, each = self._entries(group, weights)
            passing.append(np.bincount(components, rows, len(sizes)))
            extreme = np.full(len(sizes), 0 if self._is_upper else each.max())
            (np.maximum if self._is_upper else np.minimum).at(
                extreme, components[rows > 0], each[rows > 0]
            )
            factors *= extreme
        components, rows, each = self._entries(home, weights)
        rows = self._combined(rows, sizes[components], [passed[components] for passed in passing])
        return table.entries_of(home).entry_cells(hidden), rows, each * factors[components]

    def _combined(self, rows: Any, sizes: Any, passing: Sequence[Any]) -> Any:
        """Bound how many of some `rows` among `sizes` pass all factors, given what each passes."""
        if self._is_upper:
            return reduce(np.minimum, passing, rows)
        return np.maximum(rows - sum(sizes - passed for passed in passing), 0)

    def _passing(self, skipped: Collection[int]) -> list[np.ndarray]:
        """Return each component's passing rows, for each filtered factor but some groups."""
        table, sizes = self._table, self._table.mixture.weights
        passing, by_group = [], defaultdict[int, dict[int, Spans]](dict)
        for column in sorted(self._spans):
            if column in table.axes:
                form, cells = table.axes[column].form, self._cells(column)
                support = (
                    form.support() if isinstance(form, Networks) else np.ones((len(cells), 1), bool)
                )
                passing.append(
                    sizes * (support[cells].any(0) if self._is_upper else ~support[~cells].any(0))
                )
            elif table.group_of[column] not in skipped:
                by_group[table.group_of[column]][column] = self._whole_cells(column)
        return passing + [self._rows_in(spans) for spans in by_group.values()]

    def _rows_in(self, spans: dict[int, Spans]) -> np.ndarray:
        if (label := str(spans)) not in self._known:
            rows = self._table.shares_in(spans) * self._table.mixture.weights
            self._known[label] = np.rint(rows, out=rows)
        return self._known[label]

    def _whole_cells(self, column: int) -> Spans:
        """Move the ends of a column's spans to the edges of cells: outwards, or else inwards."""
        edges, spans, moved = self._table.edges_of(column), self._spans[column], list[float]()
        for low, high in zip(spans[::2], spans[1::2], strict=True):
            ends = int(low), int(high)
            (first, last), is_upper = edges.searchsorted(ends).tolist(), self._is_upper
            first -= is_upper and edges[first] > low
            last -= not is_upper and edges[last] > high
            if moved and edges[first] <= moved[-1]:
                moved[-1] = int(edges[last])
            elif first < last:
                moved += int(edges[first]), int(edges[last])
        return moved

    def _entries(
        self, group: int, weights: Mapping[int, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the component, the passing rows and the weight of each of a group's entries."""
        layout = self._table.entries_of(group)
        rows = layout.rows[layout.entries(group)].astype(np.float64)
        each = np.ones(len(rows))
        for column in self._table.groups[group].columns:
            if column in self._spans:
                rows *= self._cells(column)[layout.entry_cells(column)]
            if column in weights:
                each *= weights[column][layout.entry_cells(column)]
        return layout.entry_components(group), rows * (each > 0), each

    def _cells(self, column: int) -> np.ndarray:
        """Return which of a column's cells count as passing."""
        covered = coverage(self._table.edges_of(column), self._spans[column])
        return covered > 0 if self._is_upper else covered >= 1
