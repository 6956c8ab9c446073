"""Format 1 has a model for tables in which some columns rise together."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cube_duck.model.marginal import Marginal, Spans, coverage, span_rows
from cube_duck.model.mixture import contract
from cube_duck.model.region import Box
from cube_duck.model.table import CellWeights, RankBox, RowWeights
from cube_duck.storage.legacy.sampled import PythonTableModel
from cube_duck.storage.legacy.scaling import calibrate

_LEAST_TIED_SHARE = 1e-12  # keeps every component within reach of calibration


@dataclass(frozen=True, eq=False)
class Tie:
    """A tie is two columns that rise together in some rows, such as a start and an end.

    Products of independent factors smear so thin a band. In the tied rows both columns have the
    same rank, so they share one axis and their filters intersect on it. The columns' own axes
    then describe the remaining, free rows.
    """

    columns: tuple[int, int]
    axis: int
    tied: tuple[Marginal, Marginal]
    free: tuple[Marginal, Marginal]
    shares: np.ndarray  # how much of each component is tied


@dataclass(frozen=True, eq=False)
class TiedTableModel(PythonTableModel):
    """A table with ties has an axis for each, numbered after the columns."""

    ties: tuple[Tie, ...] = ()

    @cached_property
    def tie_of(self) -> dict[int, Tie]:
        return {column: tie for tie in self.ties for column in tie.columns}

    def locate(self, box: Box) -> tuple[dict[int, Spans], float]:
        located: dict[int, Spans] = {}
        ceiling: float = self.row_count
        for column in sorted(box):
            tie, tied = self.tie_of.get(column), []
            if tie:
                side = tie.columns.index(column)
                located[column] = tie.free[side].spans(box[column])
                tied = tie.tied[side].spans(box[column])
                located[tie.axis] = _overlap(located.get(tie.axis, tied), tied)
            else:
                located[column] = self.columns[column].marginal.spans(box[column])
            ceiling = min(span_rows(located[column]) + span_rows(tied), ceiling)
        return located, ceiling

    def shares_in(
        self, spans: RankBox, weights: CellWeights | None = None, kept: RowWeights | None = None
    ) -> np.ndarray:
        if not spans:
            return np.ones(len(self.mixture.weights))
        leaves = {
            n: coverage(self.axes[n].edges, ranks) @ self._masses[n] for n, ranks in spans.items()
        }
        tied = [self.tie_of[axis].axis if axis in self.tie_of else axis for axis in spans]
        if len(set(tied)) == len(tied):  # an anchor may have left a tie only its shared axis
            return contract(((self.axes[a].node, leaves[a]) for a in leaves), self.mixture.branches)
        return contract(self._node_leaves(leaves), self.mixture.branches)

    @cached_property
    def _masses(self) -> dict[int, np.ndarray]:
        """Return each axis's masses. The free axis of a tie that always holds has no cells."""
        return {
            number: axis.masses()
            if len(axis.edges) > 1
            else np.zeros((0, len(self.mixture.node_weights(axis.node))))
            for number, axis in self.axes.items()
        }

    def _node_leaves(self, leaves: Mapping[int, np.ndarray]) -> Iterator[tuple[int, np.ndarray]]:
        """Fold each tie's three leaves into one."""
        for axis, leaf in leaves.items():
            if axis >= len(self.columns):
                tied = self.ties[axis - len(self.columns)].shares
                free = 1 - tied
                for column in self.ties[axis - len(self.columns)].columns:
                    free = free * leaves[column] if column in leaves else free
                yield self.axes[axis].node, tied * leaf + free
            elif axis not in self.tie_of:
                yield self.axes[axis].node, leaf


def calibrated_tie(tie: Tie, weights: np.ndarray) -> Tie:
    """Scale the tied share of each component, so that the tied rows add up."""
    tied = tie.shares.astype(np.float64).clip(_LEAST_TIED_SHARE, 1)
    rows = np.array([tie.tied[0].total_rows, tie.free[0].total_rows], dtype=np.float64)
    return replace(tie, shares=calibrate(np.stack([tied, 1 - tied]), weights, rows)[0].clip(0, 1))


def axis_weights(weights: np.ndarray, ties: Sequence[Tie], axis: int) -> np.ndarray:
    """Return the rows of each component that an axis describes."""
    for tie in ties:
        if axis in (*tie.columns, tie.axis):
            return weights * (tie.shares if axis == tie.axis else 1 - tie.shares)
    return weights


def _overlap(first: Spans, second: Spans) -> Spans:
    """Return the ranks that two lists of spans share."""
    shared: Spans = []
    i = j = 0
    while i < len(first) and j < len(second):
        low, high = max(first[i], second[j]), min(first[i + 1], second[j + 1])
        if low < high:
            shared += low, high
        if first[i + 1] < second[j + 1]:
            i += 2
        else:
            j += 2
    return shared
