"""What training learns from: exact marginals, and some rows encoded by rank."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cube_duck.model.joins.anchors import Anchor
from cube_duck.model.joins.schema import Key
from cube_duck.model.marginal import Marginal
from cube_duck.model.table import Column, Tie, axis_marginals

ABSENT = -1  # in place of a rank or cell: this row has no place on this axis


@dataclass(frozen=True, eq=False)
class TableSample:
    columns: tuple[Column, ...]
    ranks: tuple[np.ndarray, ...]  # for each axis, a rank per sampled row
    ties: tuple[Tie, ...] = ()  # their shares are yet to be learned

    @property
    def marginals(self) -> list[Marginal]:
        """The marginal that each axis's ranks refer to."""
        return axis_marginals(self.columns, self.ties)

    @property
    def size(self) -> int:
        return len(self.ranks[0])

    @property
    def row_count(self) -> int:
        return self.columns[0].marginal.total_rows


@dataclass(frozen=True, eq=False)
class JoinSample:
    """A sample of each table, with every join key numbered within its link, in sorted order."""

    tables: tuple[TableSample, ...]
    keys: tuple[Key, ...]
    key_ids: tuple[np.ndarray, ...]  # for each key, in each sampled row; ABSENT for NULL
    key_rows: tuple[np.ndarray, ...]  # for each key, the whole table's rows with each id
    link_values: tuple[Column | None, ...]  # for each link, its distinct keys; None if composite
    filterable: tuple[int, ...]  # the keys whose columns order their values as their link does
    anchors: tuple[AnchorSample, ...] = ()


@dataclass(frozen=True, eq=False)
class AnchorSample:
    link: int
    anchor: Anchor
    # By (key, column): whether each sampled row of that column equals the anchor of its key.
    matches: dict[tuple[int, int], np.ndarray]
