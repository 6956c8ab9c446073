"""The joint distribution of one table, and the rows it expects in a box."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cube_duck.model.axis import Axis, TabulatedAxis
from cube_duck.model.marginal import Marginal, Spans, overlap, span_rows
from cube_duck.model.masses import calibrate
from cube_duck.model.network import Array
from cube_duck.model.region import Box
from cube_duck.model.tree import ROOT, Tree, contract

_LEAST_TIED_SHARE = 1e-12  # keeps every component within reach of calibration


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    type: str
    collation: str
    marginal: Marginal


@dataclass(frozen=True, eq=False)
class Tie:
    """Two columns that rise together in some rows, such as a start and the end a year later.

    Products of independent factors smear so thin a band. In the tied rows both columns have the
    same rank, so they share one axis and their filters intersect on it. The columns' own axes
    then describe the remaining, free rows.
    """

    columns: tuple[int, int]
    axis: int
    tied: tuple[Marginal, Marginal]
    free: tuple[Marginal, Marginal]
    shares: np.ndarray  # how much of each component is tied


def axis_marginals(columns: Sequence[Column], ties: Sequence[Tie]) -> list[Marginal]:
    """The marginal whose ranks each axis measures."""
    marginals = [column.marginal for column in columns] + [tie.tied[0] for tie in ties]
    for tie in ties:
        marginals[tie.columns[0]], marginals[tie.columns[1]] = tie.free
    return marginals


@dataclass(frozen=True, eq=False)
class TableModel:
    """Axis j belongs to column j; the axes of ties follow."""

    columns: tuple[Column, ...]
    axes: tuple[Axis, ...]
    tree: Tree
    ties: tuple[Tie, ...] = ()
    exact_marginals: bool = True
    _tabulated: dict[int, TabulatedAxis] = field(default_factory=dict, init=False, repr=False)
    _at_root: dict[int, TabulatedAxis] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def row_count(self) -> int:
        return self.columns[0].marginal.total_rows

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

    def locate(self, box: Box) -> tuple[dict[int, Spans], float]:
        """A box as ranks on each filtered axis, and the most rows that the marginals allow it."""
        located: dict[int, Spans] = {}
        ceiling: float = self.row_count
        ties = self._tie_of
        for column in sorted(box):  # a fixed order of products repeats bit for bit
            if column not in ties:
                located[column] = spans = self.columns[column].marginal.spans(box[column])
                rows = spans[1] - spans[0] if len(spans) == 2 else span_rows(spans)
            else:
                tie = ties[column]
                side = tie.columns.index(column)
                located[column] = tie.free[side].spans(box[column])
                tied = tie.tied[side].spans(box[column])
                rows = span_rows(located[column]) + span_rows(tied)
                located[tie.axis] = overlap(located.get(tie.axis, tied), tied)
            if rows < ceiling:
                ceiling = rows
        return located, ceiling

    def node_leaves(
        self, leaves: Mapping[int, Array], tie_shares: Sequence[tuple[Array, Array]]
    ) -> Iterator[tuple[int, Array]]:
        """Turn leaves by axis into leaves by tree node, folding each tie's three into one."""
        for axis, leaf in leaves.items():
            if axis >= len(self.columns):
                number = axis - len(self.columns)
                tied, free = tie_shares[number]
                for column in self.ties[number].columns:
                    free = free * leaves[column] if column in leaves else free
                yield self.axes[axis].node, tied * leaf + free
            elif axis not in self._tie_of:
                yield self.axes[axis].node, leaf

    def tabulated(self, axis: int) -> TabulatedAxis:
        """Built on first use, so a wide model costs only the columns that are asked about."""
        if axis not in self._tabulated:
            self._tabulated[axis] = TabulatedAxis(self.axes[axis].edges, self._masses(axis))
        return self._tabulated[axis]

    @cached_property
    def tie_shares(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each tie, how much of each component is tied and how much is free."""
        shares = []
        for tie in self.ties:
            tied = tie.shares.astype(np.float64).clip(_LEAST_TIED_SHARE, 1)
            rows = np.array([tie.tied[0].total_rows, tie.free[0].total_rows], dtype=np.float64)
            weights = self.tree.node_weights(self.axes[tie.axis].node)
            tied = calibrate(np.stack([tied, 1 - tied]), weights, rows)[0].clip(0, 1)
            shares.append((tied, 1 - tied))
        return shares

    def axis_shares(self, axis: int) -> np.ndarray:
        """How much of each component has a place on an axis."""
        for tie, (tied, free) in zip(self.ties, self.tie_shares, strict=True):
            if axis == tie.axis or axis in tie.columns:
                return tied if axis == tie.axis else free
        return np.ones(1)

    @cached_property
    def _tie_of(self) -> dict[int, Tie]:
        return {column: tie for tie in self.ties for column in tie.columns}

    @cached_property
    def _strands(self) -> list[int]:
        """For each axis, a number that it shares with those it meets before the root."""
        strands = []
        for number, axis in enumerate(self.axes):
            tie, branch = self._tie_of.get(number), self.tree.path(axis.node)[-1:]
            strands.append(branch[0] if branch else -1 - (tie.axis if tie else number))
        return strands

    def shares_in(self, spans: Mapping[int, Spans]) -> np.ndarray:
        """The share of each root component in a box that `locate` has turned into ranks."""
        strands = self._strands
        if len({strands[axis] for axis in spans}) < len(spans):
            leaves = {axis: self.tabulated(axis).leaf(ranks) for axis, ranks in spans.items()}
            return contract(self.node_leaves(leaves, self.tie_shares), self.tree.mixings)
        # Filters that meet only at the root need no mixing now: their tables have been through it.
        product = None
        for axis, ranks in spans.items():
            leaf = (self._at_root.get(axis) or self._lift(axis)).leaf(ranks)
            product = leaf if product is None else product * leaf
        return np.ones(len(self.tree.weights)) if product is None else product

    def _lift(self, axis: int) -> TabulatedAxis:
        table, node = self.tabulated(axis), self.axes[axis].node
        if node != ROOT:
            table = TabulatedAxis(self.axes[axis].edges, self.tree.lift(table.masses, node))
        self._at_root[axis] = table
        return table

    def _masses(self, axis: int) -> np.ndarray:
        cell_rows = self.axes[axis].cell_rows
        weights = self.tree.node_weights(self.axes[axis].node) * self.axis_shares(axis)
        if not cell_rows.any():  # the free axis of a tie that holds in every row
            return np.ones((1, len(weights)))
        masses = self.axes[axis].masses.tabulate(cell_rows / cell_rows.sum())
        return calibrate(masses, weights, cell_rows) if self.exact_marginals else masses
