"""Training learns from a sample, which is some rows of a table, encoded by rank."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cube_duck.model.joins.schema import JoinKey
from cube_duck.model.marginal import Marginal
from cube_duck.model.table import Column

ABSENT = -1  # in place of a rank, row or key: the row of an outer join has none


@dataclass(frozen=True, eq=False)
class TableSample:
    """A sample has some rows as ranks. Until all rows are counted, its marginals are its own."""

    columns: tuple[Column, ...]
    ranks: tuple[np.ndarray, ...]  # for each column, a rank per sampled row
    row_count: int  # of the table

    @property
    def size(self) -> int:
        return len(self.ranks[0])

    @property
    def is_whole(self) -> bool:
        return self.size >= self.row_count


@dataclass(frozen=True, eq=False)
class JoinSample:
    """This is a sample of each table, with the keys of each link numbered in sorted order."""

    tables: tuple[TableSample, ...]
    keys: tuple[JoinKey, ...]
    key_ids: tuple[np.ndarray, ...]  # for each key, in each sampled row; ABSENT for NULL
    key_rows: tuple[np.ndarray, ...]  # for each key, the whole table's rows with each id


def pieces_at(marginal: Marginal, ranks: np.ndarray) -> np.ndarray:
    """Return the piece that holds each rank; ABSENT stays as it is."""
    rows = np.diff(marginal.boundaries)
    if marginal.total_rows > 8 * len(ranks):
        return marginal.boundaries.searchsorted(ranks, "right").astype(np.int32) - 1
    return np.append(np.arange(len(rows), dtype=np.int32).repeat(rows), np.int32(ABSENT))[ranks]
