"""The `keys` strategy has a model for each table. One table alone is the case without keys."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from cube_duck.model.bounds import join_bounds
from cube_duck.model.interface import Bounds, Model
from cube_duck.model.joins.links import KeyedTables
from cube_duck.model.joins.passing import MessagePassing
from cube_duck.model.joins.schema import JoinQuery
from cube_duck.model.table import Column, TableModel


@dataclass(frozen=True, eq=False)
class KeysModel(KeyedTables, Model):
    @classmethod
    def of(cls, table: TableModel) -> KeysModel:
        return cls((table,), (), ())

    @property
    def table_columns(self) -> list[tuple[Column, ...]]:
        return [table.columns for table in self.tables]

    @property
    def mixtures(self) -> Sequence[TableModel]:
        return self.tables

    @property
    def by_table(self) -> KeyedTables:
        return self

    def join_rows(self, query: JoinQuery) -> float:
        if not query.shared_keys:
            return self.tables[query.tables[0]].selected_rows(query.filters[0])
        return MessagePassing(self, query).rows()

    def subjoins(self, query: JoinQuery) -> Callable[[frozenset[int]], float]:
        return cache(MessagePassing(self, query).rows)

    def bounds(self, query: JoinQuery) -> Bounds:
        return join_bounds(self, query)

    def heaviest(self, key: int) -> float:
        if not self.most_rows:
            return super().heaviest(key)
        if len(self.most_rows[key]):
            return float(self.most_rows[key].max())
        edges = self.tables[self.keys[key].table].edges_of(self.hidden_columns[key])
        return float(np.diff(edges)[:-1].max(initial=0))
