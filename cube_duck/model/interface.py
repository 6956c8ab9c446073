"""Every kind of model answers through this interface, for one table or for a join."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

from cube_duck.model.joins.links import KeyedTables
from cube_duck.model.joins.schema import JoinKey, JoinQuery
from cube_duck.model.table import Column, TableModel


class Bounds(NamedTuple):
    low: float
    high: float


class Model(ABC):
    """A model is of some tables, and of the `keys` on which they can be joined."""

    keys: tuple[JoinKey, ...]

    @property
    @abstractmethod
    def table_columns(self) -> list[tuple[Column, ...]]: ...

    @property
    @abstractmethod
    def mixtures(self) -> Sequence[TableModel]:
        """Return its distributions. Their columns, in turn, are those of `table_columns`."""

    @property
    def by_table(self) -> KeyedTables | None:
        """Return a model of each table, if it has them. Semi joins and groups need those."""
        return None

    @abstractmethod
    def join_rows(self, query: JoinQuery) -> float: ...

    def subjoins(self, query: JoinQuery) -> Callable[[frozenset[int]], float]:
        """Return what gives the rows of any connected relations of a join."""
        return cache(lambda members: self.join_rows(query.of(members)))

    def bounds(self, query: JoinQuery) -> Bounds | None:
        """Return the least and the most rows of a join, if every row has been counted."""
        return None

    def heaviest(self, key: int) -> float:
        """Return the most rows that one value of a key can have in its table."""
        return self.table_columns[self.keys[key].table][0].marginal.total_rows
