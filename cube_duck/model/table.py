"""A table's model is its joint distribution, and gives the rows that it expects in a box."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cube_duck.model.axis import Axis, Networks
from cube_duck.model.counts import Group
from cube_duck.model.layout import Layout, LazyLayout
from cube_duck.model.marginal import Marginal, Spans, span_rows
from cube_duck.model.mixture import Mixture
from cube_duck.model.region import Box
from cube_duck.model.splits import Splits
from cube_duck.support.lazy import LazyModule

if TYPE_CHECKING:
    from cube_duck.model import kernel
else:
    kernel = LazyModule("cube_duck.model.kernel")  # importing numba takes a quarter of a second

CellWeights = Mapping[int, np.ndarray]  # for some hidden columns, what a row of each cell weighs
RankBox = Mapping[int, Spans]  # a box, as ranks of each filtered column

_NOTHING = np.empty(0)
_MOST_REMEMBERED = 10_000


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    type: str
    collation: str
    marginal: Marginal


class EntryWeights(NamedTuple):
    by_entry: np.ndarray  # in the layout's order
    by_component: np.ndarray  # their mean


class RowWeights(NamedTuple):
    """Row weights say what share of each part of a model passes a filter on several columns."""

    by_component: np.ndarray
    by_group: Mapping[int, EntryWeights]
    passing: np.ndarray  # which synthetic rows do


class Selection(NamedTuple):
    """A selection describes the rows of a table that pass its filters."""

    boxes: Sequence[Box]  # which are disjoint
    weights: RowWeights | None = None
    # Boxes that are sure to hold them all, if `boxes` and `weights` rest on a sample of the values.
    enclosing: Sequence[Box] | None = None


@dataclass(frozen=True, eq=False)
class TableModel:
    """The model is a mixture of products. Each column is in one group, or is an axis.

    Groups can also hold *hidden* columns, numbered after the table's own: a join key's class.
    """

    columns: tuple[Column, ...]
    mixture: Mixture
    groups: tuple[Group, ...] = ()
    axes: Mapping[int, Axis] = field(default_factory=dict)  # by column
    exact_marginals: bool = True
    splits: Splits | None = None  # present if every row of the table was counted

    @cached_property
    def row_count(self) -> int:
        return self.columns[0].marginal.total_rows

    @cached_property
    def group_of(self) -> dict[int, int]:
        return {column: n for n, group in enumerate(self.groups) for column in group.columns}

    @property
    def layout(self) -> Layout:
        """Return all the arrays that estimates read. Most need only a part of them."""
        return self._lazy.whole()

    @cached_property
    def _prepared(self) -> tuple[LazyLayout, kernel.EntryPoints]:
        lazy = LazyLayout(self.mixture, self.groups, self.axes)
        return lazy, kernel.EntryPoints(lazy.arrays)

    @property
    def _lazy(self) -> LazyLayout:
        return self._prepared[0]

    def entries_of(self, *groups: int) -> Layout:
        """Return the layout, with at least these groups' entries."""
        return self._lazy.list_entries(groups)

    @property
    def network_columns(self) -> list[int]:
        networks = (n for n, axis in self.axes.items() if isinstance(axis.form, Networks))
        return [column for column in networks if column < len(self.columns)]

    def edges_of(self, column: int) -> np.ndarray:
        """Return the edges of a column's cells, as ranks."""
        if column in self.axes:
            return self.axes[column].edges
        return self.groups[self.group_of[column]].edges_of(column)

    def forget_layout(self) -> None:
        """Free the arrays that estimates read, which take many times the room of the model."""
        vars(self).pop("_prepared", None)
        vars(self).pop("_ready", None)

    @cached_property
    def _ready(self) -> set[tuple[int, ...]]:
        """Return the sets of filtered columns for which the layout is known to be written."""
        return set()

    def _prepare(self, columns: tuple[int, ...]) -> None:
        groups = [self.group_of[column] for column in columns if column in self.group_of]
        self._lazy.index(columns)
        self._lazy.list_entries(group for group in groups if groups.count(group) > 1)
        if len(self._ready) < _MOST_REMEMBERED:
            self._ready.add(columns)

    def rows(self, boxes: Sequence[Box]) -> float:
        """Return the expected rows in a union of disjoint boxes."""
        self._prepared[1].estimate(np.array(self.program(boxes), np.float64), found := np.empty(1))
        return min(found.item(), float(self.row_count))

    def program(self, boxes: Sequence[Box]) -> list[float]:
        """Write a union of disjoint boxes as one query of the kernel."""
        program: list[float] = [len(boxes)]
        for box in boxes:
            spans, ceiling = self.locate(box)
            if not ceiling or not spans or (len(spans) == 1 and self.exact_marginals):
                program += ceiling, 0
                continue
            if (columns := tuple(spans)) not in self._ready:
                self._prepare(columns)
            # With exact marginals, the ceiling cuts off nothing but rounding.
            program += ceiling if self.exact_marginals else self.row_count, len(spans)
            for column, ranks in spans.items():
                program += column, len(ranks), *ranks
        return program

    def run(self, program: Sequence[float], queries: int) -> np.ndarray:
        """Return the rows of each of so many queries, whose `program`s follow one another."""
        found = np.empty(queries)
        self._prepared[1].estimate(np.array(program, np.float64), found)
        return np.minimum(found, self.row_count, out=found)

    def selected_rows(self, selection: Selection) -> float:
        if selection.weights is None:
            return self.rows(selection.boxes)
        total = 0.0
        for box in selection.boxes:
            spans, ceiling = self.locate(box)
            if ceiling:
                shares = self.shares_in(spans, {}, selection.weights)
                total += min(float(shares.dot(self.mixture.weights)), ceiling)
        return total

    def component_shares(self, boxes: Sequence[Box]) -> np.ndarray:
        """Return the share of each root component that lies in a union of disjoint boxes."""
        shares = np.zeros(len(self.mixture.weights))
        for box in boxes:
            spans, ceiling = self.locate(box)
            if ceiling:
                shares += self.shares_in(spans)
        return shares

    def locate(self, box: Box) -> tuple[dict[int, Spans], float]:
        """Return a box as ranks of each column, and the most rows that the marginals allow it."""
        located: dict[int, Spans] = {}
        ceiling: float = self.row_count
        for column in sorted(box):  # a fixed order of products repeats bit for bit
            marginal = self.columns[column].marginal
            spans = marginal.spans(box[column])
            rows = spans[1] - spans[0] if len(spans) == 2 else span_rows(spans)
            if rows < marginal.total_rows:
                located[column] = spans
            if rows < ceiling:
                ceiling = rows
        return located, ceiling

    def shares_in(
        self, spans: RankBox, weights: CellWeights | None = None, kept: RowWeights | None = None
    ) -> np.ndarray:
        """Return each root component's share in a box, with its rows weighted."""
        return self._apply(spans, weights or {}, kept, -1, 1, _NOTHING)

    def add_rows_by_cell(
        self,
        by_cell: np.ndarray,
        hidden: int,
        spans: RankBox,
        weights: CellWeights,
        kept: RowWeights | None,
        power: int = 1,
    ) -> None:
        """Add a box's weighted rows to `by_cell`, by their cell of a hidden column.

        Each row counts for this power, 1 or 2, of its chance to pass.
        """
        self._apply(spans, weights, kept, hidden, power, by_cell)

    def _apply(
        self,
        spans: RankBox,
        weights: CellWeights,
        kept: RowWeights | None,
        hidden: int,
        power: int,
        by_cell: np.ndarray,
    ) -> np.ndarray:
        if (columns := tuple(spans)) not in self._ready:
            self._prepare(columns)
        keyed = [self.group_of[column] for column in (*weights, hidden) if column >= 0]
        layout = self.entries_of(*keyed, *(kept.by_group if kept else ()))
        components = len(self.mixture.weights)
        tables = [(column, -1, table) for column, table in sorted(weights.items())]
        for group, weighted in kept.by_group.items() if kept else ():
            tables.append((self.groups[group].columns[0], -2, weighted.by_entry))
        program: list[float] = [0, len(spans) + len(tables)]
        for column, ranks in spans.items():
            program += column, len(ranks), *ranks
        start = 0
        for column, kind, table in tables:
            program += column, kind, start
            start += len(table)
        arrays = [table for *_, table in tables] or [_NOTHING]
        joined = np.ascontiguousarray(
            arrays[0] if len(arrays) == 1 else np.concatenate(arrays), np.float64
        )
        shares = np.ones((len(layout.parents) + 1, len(layout.weights)))
        if kept:
            shares[0, :components] = kept.by_component
        self._prepared[1].apply_box(
            np.array(program, np.float64), joined, shares, hidden, power, by_cell
        )
        return shares[0, :components]
