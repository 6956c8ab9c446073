"""The joint distribution of one table, and the rows it expects in a box."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from cube_duck.model.axis import Axis, TabulatedAxis
from cube_duck.model.calibration import calibrate
from cube_duck.model.group import CellWeights, EntryWeights, Group, TabulatedGroup
from cube_duck.model.marginal import Marginal, Spans, span_rows
from cube_duck.model.masses import Networks
from cube_duck.model.region import Box
from cube_duck.model.tree import ROOT, Tree, contract

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    type: str
    collation: str
    marginal: Marginal


class RowWeights(NamedTuple):
    """The share of each part of a model that passes an expression of several columns."""

    by_component: np.ndarray
    by_group: Mapping[int, EntryWeights]
    passing: np.ndarray  # which synthetic rows do


class Selection(NamedTuple):
    """The rows of a table that pass its filters."""

    boxes: Sequence[Box]  # which are disjoint
    weights: RowWeights | None = None


@dataclass(frozen=True, eq=False)
class TableModel:
    """A mixture of products. Each column has an axis of its own, or belongs to one group.

    Groups can also hold *hidden* columns, numbered after the table's own: a join key's class.
    """

    columns: tuple[Column, ...]
    axes: Mapping[int, Axis]  # by column
    tree: Tree
    groups: tuple[Group, ...] = ()
    exact_marginals: bool = True
    # Built on first use, so a wide model costs only the columns that are asked about.
    _axis_tables: dict[int, TabulatedAxis] = field(default_factory=dict, init=False, repr=False)
    _group_tables: dict[int, TabulatedGroup] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def row_count(self) -> int:
        return self.columns[0].marginal.total_rows

    @cached_property
    def group_of(self) -> dict[int, int]:
        return {column: n for n, group in enumerate(self.groups) for column in group.columns}

    @property
    def network_columns(self) -> list[int]:
        networks = (n for n, axis in self.axes.items() if isinstance(axis.masses, Networks))
        return [column for column in networks if column < len(self.columns)]

    def rows(self, boxes: Sequence[Box]) -> float:
        """The expected rows in a union of disjoint boxes."""
        total = 0.0
        for box in boxes:
            spans, ceiling = self.locate(box)
            if ceiling and box and (len(box) > 1 or not self.exact_marginals):
                rows = float(self.shares_in(spans).dot(self.tree.weights))
                # With exact marginals the ceiling only cuts off rounding.
                ceiling = min(rows, ceiling) if self.exact_marginals else rows
            total += ceiling
        return min(total, float(self.row_count))

    def component_shares(self, boxes: Sequence[Box]) -> np.ndarray:
        """The share of each root component that lies in a union of disjoint boxes."""
        shares = np.zeros(len(self.tree.weights))
        for box in boxes:
            spans, ceiling = self.locate(box)
            if ceiling:
                shares += self.shares_in(spans)
        return shares

    def selected_rows(self, selection: Selection) -> float:
        if selection.weights is None:
            return self.rows(selection.boxes)
        total = 0.0
        for box in selection.boxes:
            spans, ceiling = self.locate(box)
            if ceiling:
                shares = self._weighted_shares(spans, {}, selection.weights)
                total += min(float(shares.dot(self.tree.weights)), ceiling)
        return total

    def rows_by_cell(
        self, hidden: int, box: Box, weights: CellWeights, kept: RowWeights | None, power: int = 1
    ) -> np.ndarray | float:
        """A box's rows in each cell of a hidden column, weighted by their other hidden cells.

        Each row counts for this power of its chance to pass.
        """
        spans, ceiling = self.locate(box)
        if not ceiling:
            return 0.0
        home = self.group_of[hidden]
        is_local = not kept and all(self.group_of.get(c) == home for c in (*spans, *weights))
        return self.group(home).spread(
            None if is_local else self._weighted_shares(spans, weights, kept, home),
            hidden,
            self._by_group(spans).get(home, {}),
            self._by_group(weights).get(home, {}),
            kept.by_group.get(home) if kept else None,
            power,
        )

    def _weighted_shares(
        self,
        spans: Mapping[int, Spans],
        weights: CellWeights,
        kept: RowWeights | None,
        without: int = -1,
    ) -> np.ndarray:
        """Like `shares_in`, with weights, and with one group left out."""
        weighted, grouped = self._by_group(weights), self._by_group(spans)
        entries = kept.by_group if kept else {}
        apart = {*weighted, *entries} - {without}
        gone = {column for number in (*apart, without) for column in grouped.get(number, ())}
        shares = self.shares_in({c: own for c, own in spans.items() if c not in gone})
        for number in sorted(apart):
            shares = shares * self.group(number).weighted_leaf(
                grouped.get(number, {}), weighted.get(number, {}), entries.get(number)
            )
        return shares * kept.by_component if kept else shares

    def locate(self, box: Box) -> tuple[dict[int, Spans], float]:
        """A box as ranks of each filtered column, and the most rows that the marginals allow it."""
        located: dict[int, Spans] = {}
        ceiling: float = self.row_count
        for column in sorted(box):  # a fixed order of products repeats bit for bit
            located[column] = spans = self.columns[column].marginal.spans(box[column])
            rows = spans[1] - spans[0] if len(spans) == 2 else span_rows(spans)
            if rows < ceiling:
                ceiling = rows
        return located, ceiling

    def shares_in(self, spans: Mapping[int, Spans]) -> np.ndarray:
        """The share of each root component in a box that `locate` has turned into ranks."""
        leaves, axes = [], self.axes
        for column, ranks in spans.items():
            if column in axes:
                leaves.append((axes[column].node, self.tabulated(column).leaf(ranks)))
        if len(leaves) < len(spans):
            for number, own in self._by_group(spans).items():
                leaves.append((ROOT, self.group(number).leaf(own)))
        return contract(leaves, self.tree.mixings) if leaves else np.ones(len(self.tree.weights))

    def tabulated(self, column: int) -> TabulatedAxis:
        if column not in self._axis_tables:
            axis = self.axes[column]
            masses = axis.masses.tabulate(axis.cell_rows / axis.cell_rows.sum())
            if self.exact_marginals:
                masses = calibrate(masses, self._axis_weights(column), axis.cell_rows)
            self._axis_tables[column] = TabulatedAxis(axis.edges, masses)
        return self._axis_tables[column]

    def _axis_weights(self, column: int) -> np.ndarray:
        return self.tree.node_weights(self.axes[column].node)

    def group(self, number: int) -> TabulatedGroup:
        if number not in self._group_tables:
            self._group_tables[number] = TabulatedGroup(
                self.groups[number], self.tree.weights, self.exact_marginals
            )
        return self._group_tables[number]

    def forget_tabulations(self) -> None:
        """They can take many times the room of the model."""
        self._axis_tables.clear()
        self._group_tables.clear()

    def _by_group(self, by_column: Mapping[int, T]) -> dict[int, dict[int, T]]:
        grouped: dict[int, dict[int, T]] = {}
        for column, item in by_column.items():
            if column in self.group_of:
                grouped.setdefault(self.group_of[column], {})[column] = item
        return grouped
