"""Formats 1 and 2 have the counts of a sample, and rows that those do not account for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cube_duck.model.axis import MASS_FLOOR
from cube_duck.model.counts import Group
from cube_duck.model.marginal import span_rows
from cube_duck.model.region import Box
from cube_duck.model.synthetic import SyntheticRows, seeded, synthetic_rows
from cube_duck.model.table import CellWeights, EntryWeights, RankBox, RowWeights, TableModel
from cube_duck.storage.legacy.scaling import rake, trim

_RAKING_ROUNDS = 24


class Unseen:
    """A group's sample does not account for these rows. Among them, columns are independent."""

    def __init__(self, shares: np.ndarray, group: Group, rows: Sequence[np.ndarray]) -> None:
        """Take the rows' share of each component, and their number in each column's cells."""
        self.shares = shares
        self.spreads = {
            c: by_cell / by_cell.sum() for c, by_cell in zip(group.columns, rows, strict=True)
        }
        self._cdfs = {
            column: (group.edges_of(column).astype(np.float64), np.append(0, spread.cumsum()))
            for column, spread in self.spreads.items()
        }

    def passing(self, spans: RankBox, weights: CellWeights) -> float:
        share = 1.0
        for column, ranks in spans.items():
            share *= span_rows(np.interp(ranks, *self._cdfs[column]).tolist())
        for column, by_cell in sorted(weights.items()):
            share *= np.einsum("i,i", self.spreads[column], by_cell)
        return share


class PythonTableModel(TableModel):
    """This model's shares need more than the kernel, so each box is estimated in Python."""

    def program(self, boxes: Sequence[Box]) -> list[float]:
        total = 0.0
        for box in boxes:
            spans, ceiling = self.locate(box)
            if ceiling and len(box) > (1 if self.exact_marginals else 0):
                rows = float(self.shares_in(spans).dot(self.mixture.weights))
                ceiling = min(rows, ceiling) if self.exact_marginals else rows
            total += ceiling
        return [1, total, 0]

    def run(self, program: Sequence[float], queries: int) -> np.ndarray:
        return np.minimum(np.array(program[1::3], np.float64), self.row_count)


@dataclass(frozen=True, eq=False)
class SampledTableModel(PythonTableModel):
    unseen: Mapping[int, Unseen] = field(default_factory=dict)  # by group

    def shares_in(
        self, spans: RankBox, weights: CellWeights | None = None, kept: RowWeights | None = None
    ) -> np.ndarray:
        return self._shares(spans, weights or {}, kept, -1)

    def add_rows_by_cell(
        self,
        by_cell: np.ndarray,
        hidden: int,
        spans: RankBox,
        weights: CellWeights,
        kept: RowWeights | None,
        power: int = 1,
    ) -> None:
        home = self.group_of[hidden]
        shares = self._shares(spans, weights, kept, home)
        spans, weights, entries = self._within(home, spans, weights, kept)
        if unseen := self.unseen.get(home):
            means = entries[home].by_component if entries else 1
            rows = ((shares * means) ** power * self.mixture.weights * unseen.shares).sum()
            by_cell += rows * unseen.passing(spans, weights) ** power * unseen.spreads[hidden]
            shares = shares * (1 - unseen.shares) ** (1 / power)
        weighted = RowWeights(shares, entries, np.zeros(0))
        super().add_rows_by_cell(by_cell, hidden, spans, weights, weighted, power)

    def _shares(
        self, spans: RankBox, weights: CellWeights, kept: RowWeights | None, without: int
    ) -> np.ndarray:
        shares = super().shares_in({c: ranks for c, ranks in spans.items() if c in self.axes})
        for number in range(len(self.groups)):
            group_spans, group_weights, entries = self._within(number, spans, weights, kept)
            if number == without or not (group_spans or group_weights or entries):
                continue
            weighted = RowWeights(np.ones(len(shares)), entries, np.zeros(0))
            seen = super().shares_in(group_spans, group_weights, weighted)
            if unseen := self.unseen.get(number):
                means = entries[number].by_component if entries else 1
                seen += unseen.shares * (unseen.passing(group_spans, group_weights) * means - seen)
            shares *= seen
        return shares * kept.by_component if kept else shares

    def _within(
        self, group: int, spans: RankBox, weights: CellWeights, kept: RowWeights | None
    ) -> tuple[RankBox, CellWeights, dict[int, EntryWeights]]:
        columns = self.groups[group].columns
        return (
            {column: ranks for column, ranks in spans.items() if column in columns},
            {column: by_cell for column, by_cell in weights.items() if column in columns},
            {group: kept.by_group[group]} if kept and group in kept.by_group else {},
        )


class _RowsWithUnseen(SyntheticRows):
    def __init__(self, model: SampledTableModel) -> None:
        super().__init__(model)
        self._unseen = model.unseen

    def _cells(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        cells, edges = super()._cells(column)
        if unseen := self._unseen.get(number := self._model.group_of.get(column, -1)):
            is_unseen = seeded(2, number).random(self.size) < unseen.shares[self.components]
            spread = unseen.spreads[column]
            cells[is_unseen] = seeded(3, column).choice(len(spread), is_unseen.sum(), p=spread)
        return cells, edges


def scaled(
    group: Group, weights: np.ndarray, smoothing: float, exact_marginals: bool
) -> tuple[Group, Unseen | None]:
    """Scale a sample's counts to the table's. What that leaves over is the unseen rows.

    `smoothing` is the unseen rows that each component is given to begin with.
    """
    (tuples, components), rows = group.counts.entries(), group.counts.rows.astype(np.float64)
    cell_rows = list(map(np.diff, group.edges))
    if not exact_marginals:
        seen = group.counts.rows_by_component()
        shares = np.where(seen > 0, smoothing / (seen + smoothing).clip(MASS_FLOOR), 1)
        return group, Unseen(shares, group, cell_rows) if shares.any() else None
    margins = [(components, weights), *zip(group.counts.tuples[:, tuples], cell_rows, strict=True)]
    if all((np.bincount(cells, rows, len(sums)) == sums).all() for cells, sums in margins):
        return group, None
    seen_share = rows.sum() / (rows.sum() + smoothing * len(weights))
    rows = seen_share * trim(rake(rows, margins, _RAKING_ROUNDS), margins)
    by_component, *by_cell = (
        (sums - np.bincount(cells, rows, len(sums))).clip(0) + MASS_FLOOR * sums
        for cells, sums in margins
    )
    # As multiples of 2^-51 of their component, entries add up without rounding, like whole rows.
    shares = rows / np.bincount(components, rows).clip(MASS_FLOOR).take(components)
    counts = group.counts._replace(rows=(shares + 2) - 2)
    unseen_shares = (by_component / weights.clip(MASS_FLOOR)).clip(max=1)
    return replace(group, counts=counts), Unseen(unseen_shares, group, by_cell)


synthetic_rows.register(SampledTableModel, _RowsWithUnseen)
