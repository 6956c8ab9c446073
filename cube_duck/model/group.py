"""Columns that depend on each other too closely for a product, counted together.

A *tuple* is a cell of each of the group's columns. An *entry* is a tuple that occurs in a
component, with its rows. To the mixture, a group is one factor, like a single column's CDF.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import mul
from typing import NamedTuple

import numpy as np

from cube_duck.model.axis import coverage, touched_cells
from cube_duck.model.calibration import MASS_FLOOR, rake, trim
from cube_duck.model.indexes import ComponentIndex, RankIndex, exactly_summable
from cube_duck.model.marginal import Spans, span_rows
from cube_duck.model.masses import Counts
from cube_duck.model.network import Array

CellWeights = Mapping[int, np.ndarray]  # for some columns, what a row of each cell counts for

_RAKING_ROUNDS = 24


@dataclass(frozen=True, eq=False)
class Group:
    columns: tuple[int, ...]
    edges: tuple[np.ndarray, ...]  # of each column's cells, as ranks
    tuples: np.ndarray  # [columns, tuples]: cells
    counts: Counts  # [tuples, components]


class EntryWeights(NamedTuple):
    by_entry: np.ndarray
    by_component: np.ndarray  # their mean, for the rows that a sample does not account for


class Unseen:
    """The rows that a sample does not account for. Among them, the columns are independent."""

    def __init__(
        self, shares: np.ndarray, edges: Mapping[int, np.ndarray], rows: Mapping[int, np.ndarray]
    ) -> None:
        """`shares` is their share of each component, and `rows` has them by each column's cell."""
        self.shares = shares
        self.spreads = {column: own / own.sum() for column, own in rows.items()}
        self._cdfs = {
            column: (edges[column].astype(np.float64), np.append(0, own.cumsum()))
            for column, own in self.spreads.items()
        }

    def passing(self, spans: Mapping[int, Spans], weights: CellWeights) -> float:
        share = 1.0
        for column, ranks in spans.items():
            share *= span_rows(np.interp(ranks, *self._cdfs[column]).tolist())
        for column, by_cell in sorted(weights.items()):
            share *= np.einsum("i,i", self.spreads[column], by_cell)
        return share

    def mix(self, seen: np.ndarray, spans: Mapping[int, Spans]) -> np.ndarray:
        """Each component's passing share, given that of its rows that the sample accounts for."""
        return seen + self.shares * (self.passing(spans, {}) - seen)


class TabulatedGroup:
    """A group's entries as shares of their components, with the indexes that filters need."""

    def __init__(self, group: Group, weights: np.ndarray, exact_marginals: bool) -> None:
        self._edges = dict(zip(group.columns, group.edges, strict=True))
        self._cells = dict(zip(group.columns, group.tuples, strict=True))
        self._size = len(weights)
        tuples, self.components = np.divmod(group.counts.positions, len(weights))
        self._tuples = tuples.astype(np.int32)
        rows, smoothing = group.counts.rows.astype(np.float64), group.counts.smoothing
        self.unseen: Unseen | None = None
        if exact_marginals:
            rows = self._calibrated(rows, weights, smoothing)
        else:
            self._smooth(rows, smoothing)
        self._rows = rows
        self.shares = exactly_summable(rows, self.components)
        self._weights = weights
        self._totals: dict[int, np.ndarray] = {}
        self._narrow: dict[int, np.ndarray] = {}
        self._by_entry: dict[int, np.ndarray] = {}
        self._by_rank: dict[int, RankIndex] = {}

    def leaf(self, spans: Mapping[int, Spans]) -> np.ndarray:
        """Each component's share of rows that lie in the spans of all these columns."""
        shares, *others = [self._index(column).leaf(ranks) for column, ranks in spans.items()]
        if others:
            # A product is right for a component unless two filters cut through it.
            cuts = (shares < 1).view(np.uint8)
            for other in others:
                shares, cuts = shares * other, cuts + (other < 1)
            [unsure] = ((cuts > 1) & (shares > 0)).nonzero()
            if len(unsure):
                shares[unsure] = self._by_component.scan(unsure, spans)
        return self.unseen.mix(shares, spans) if self.unseen else shares

    def leaves(self, covered: Mapping[int, Array], place: Callable[[np.ndarray], Array]) -> Array:
        """`leaf` as [boxes, components], from each column's coverage as [boxes, cells]."""
        order = np.argsort(self.components, kind="stable")
        amounts, passing = place(np.append(0, self.shares[order])), place(np.ones(1))
        for column, own in covered.items():
            amounts = amounts * own[:, place(np.append(0, self._entry_cells(column)[order]))]
            passing = passing * (own @ place(self.unseen.spreads[column]) if self.unseen else 1)
        ends = np.append(0, np.bincount(self.components, minlength=self._size).cumsum())
        sums = amounts.cumsum(1)[:, place(ends)]
        seen = sums[:, 1:] - sums[:, :-1]
        return seen + place(self.unseen.shares) * (passing[:, None] - seen) if self.unseen else seen

    def weighted_leaf(
        self, spans: Mapping[int, Spans], weights: CellWeights, kept: EntryWeights | None = None
    ) -> np.ndarray:
        """Like `leaf`, with each row counting for the product of its weights."""
        amounts = self._chances(spans, weights, kept) * self.shares
        shares = np.bincount(self.components, amounts, self._size)
        if not self.unseen:
            return shares
        passing = self.unseen.passing(spans, weights) * (kept.by_component if kept else 1)
        return shares + self.unseen.shares * (passing - shares)

    def spread(
        self,
        shares: np.ndarray | None,
        column: int,
        spans: Mapping[int, Spans],
        weights: CellWeights,
        kept: EntryWeights | None,
        power: int,
    ) -> np.ndarray:
        """The sum over rows of a power of their chance to pass, by the cell of one column.

        `shares` is each component's chance to pass the filters on other groups, if there are any.
        """
        is_unfiltered = shares is None and not (spans or weights or kept)
        if is_unfiltered and column in self._totals:
            return self._totals[column]
        rows = self._weights if shares is None else shares**power * self._weights
        amounts = self._table_rows if shares is None else self._seen_rows(rows)
        if spans or weights or kept:
            chances = self._chances(spans, weights, kept)
            amounts = amounts * (chances if power == 1 else chances**power)
        by_cell = np.bincount(self._entry_cells(column), amounts, len(self._edges[column]) - 1)
        if self.unseen:
            rows = rows * kept.by_component**power if kept else rows
            unseen = (rows * self.unseen.shares).sum() * self.unseen.passing(
                spans, weights
            ) ** power
            by_cell = by_cell + unseen * self.unseen.spreads[column]
        if is_unfiltered:
            self._totals[column] = by_cell
        return by_cell

    @cached_property
    def _table_rows(self) -> np.ndarray:
        return self._seen_rows(self._weights)

    def _seen_rows(self, rows: np.ndarray) -> np.ndarray:
        """Of so many rows in each component, each entry's."""
        seen = rows * (1 - self.unseen.shares) if self.unseen else rows
        return seen.take(self.components) * self.shares

    def cells_of(self, column: int, entries: np.ndarray) -> np.ndarray:
        return self._entry_cells(column).take(entries)

    def _entry_cells(self, column: int) -> np.ndarray:
        if column not in self._by_entry:
            self._by_entry[column] = self._gathered(column)
        return self._by_entry[column]

    def _gathered(self, column: int) -> np.ndarray:
        return self._cells[column].astype(np.intp).take(self._tuples)

    def _index(self, column: int) -> RankIndex:
        if column not in self._by_rank:
            self._by_rank[column] = RankIndex(
                self._edges[column],
                self._gathered(column),
                self.components,
                self.shares,
                self._size,
            )
        return self._by_rank[column]

    @cached_property
    def _by_component(self) -> ComponentIndex:
        return ComponentIndex(
            self._edges, self._cells, self._tuples, self.components, self._rows, self._size
        )

    def _chances(
        self, spans: Mapping[int, Spans], weights: CellWeights, kept: EntryWeights | None
    ) -> np.ndarray:
        """For each entry, the product of its cells' weights and coverage."""
        inside, factors = None, [kept.by_entry] if kept else []
        for column, ranks in spans.items():
            edges = self._edges[column]
            first, last, partly = (
                touched_cells(edges, *ranks) if len(ranks) == 2 else (0, 0, [(0, 0.0)])
            )
            if partly:
                factors.append(coverage(edges, ranks).take(self._entry_cells(column), mode="clip"))
                continue
            # Comparing narrow integers is many times faster than looking up a weight.
            cells = self._narrow_cells(column)
            passes = cells - cells.dtype.type(first) <= last - first
            inside = passes if inside is None else inside & passes
        for column, own in sorted(weights.items()):
            factors.append(own.take(self._entry_cells(column), mode="clip"))
        factors += [] if inside is None else [inside]
        return reduce(mul, factors) if factors else np.ones(len(self.shares))

    def _narrow_cells(self, column: int) -> np.ndarray:
        if column not in self._narrow:
            narrowest = np.min_scalar_type(len(self._edges[column]))
            self._narrow[column] = self._cells[column].astype(narrowest).take(self._tuples)
        return self._narrow[column]

    def _calibrated(self, rows: np.ndarray, weights: np.ndarray, smoothing: float) -> np.ndarray:
        """Scale a sample's counts to the table's. What that leaves over is the unseen rows."""
        margins = [(self.components, weights)] + [
            (self._gathered(column), np.diff(edges)) for column, edges in self._edges.items()
        ]
        if all((np.bincount(cells, rows, len(sums)) == sums).all() for cells, sums in margins):
            return rows
        seen = rows.sum() / (rows.sum() + smoothing * len(weights))
        rows = seen * trim(rake(rows, margins, _RAKING_ROUNDS), margins)
        by_component, *by_cell = (
            (sums - np.bincount(cells, rows, len(sums))).clip(0) + MASS_FLOOR * sums
            for cells, sums in margins
        )
        shares = (by_component / weights.clip(MASS_FLOOR)).clip(max=1)
        self.unseen = Unseen(shares, self._edges, dict(zip(self._cells, by_cell, strict=True)))
        return rows

    def _smooth(self, rows: np.ndarray, smoothing: float) -> None:
        seen = np.bincount(self.components, rows, self._size)
        if smoothing or not seen.all():
            shares = np.where(seen > 0, smoothing / (seen + smoothing).clip(MASS_FLOOR), 1)
            by_cell = {column: np.diff(edges) for column, edges in self._edges.items()}
            self.unseen = Unseen(shares, self._edges, by_cell)
