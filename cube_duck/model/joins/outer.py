"""The `global` strategy (section 3.2 of the paper) has one model of the full outer join."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise, product

import numpy as np

from cube_duck.errors import UnsupportedSQL
from cube_duck.model import region as regions
from cube_duck.model.interface import Model
from cube_duck.model.joins.schema import JoinKey, JoinQuery, take_filter
from cube_duck.model.region import Box
from cube_duck.model.table import Column, TableModel


def subset_of(query: JoinQuery) -> int:
    """Return a query's tables as a bit mask."""
    if len(set(query.tables)) < len(query.tables):
        raise UnsupportedSQL(
            "The global strategy cannot estimate a self-join. Train with strategy 'keys'."
        )
    return sum(1 << table for table in query.tables)


@dataclass(frozen=True, eq=False)
class GlobalModel(Model):
    joined: TableModel  # the columns of all tables, side by side
    column_counts: tuple[int, ...]
    keys: tuple[JoinKey, ...]
    # Corollary 2's G. For each connected set of tables, as a bit mask: the rows of their inner
    # join that each component stands for, once indicators and fan-outs are allowed for.
    subset_rows: dict[int, np.ndarray]

    @cached_property
    def _offsets(self) -> list[int]:
        return [0, *accumulate(self.column_counts)]

    @property
    def table_columns(self) -> list[tuple[Column, ...]]:
        return [self.joined.columns[start:end] for start, end in pairwise(self._offsets)]

    @property
    def mixtures(self) -> Sequence[TableModel]:
        return [self.joined]

    def join_rows(self, query: JoinQuery) -> float:
        rows, filters = (
            self.subset_rows[subset_of(query)].astype(np.float64),
            self.filters_of(query),
        )
        if self.joined.mixture.branches:  # or else each table has factors of its own
            filters = [
                [{c: r for box in each for c, r in box.items()} for each in product(*filters)]
            ]
        for boxes in filters:
            rows *= self.joined.component_shares(boxes)
        return float(rows.sum())

    def filters_of(self, query: JoinQuery) -> list[Sequence[Box]]:
        """Return each relation's filter, in the columns of the outer join."""
        filters: list[Sequence[Box]] = [
            [
                {self._offsets[table] + column: region for column, region in box.items()}
                for box in selection.boxes
            ]
            for table, selection in zip(query.tables, query.filters, strict=True)
        ]
        for shared in query.shared_keys:
            self._carry_key_filters(filters, query, shared.keys)
        return filters

    def _carry_key_filters(
        self, filters: list[Sequence[Box]], query: JoinQuery, keys: dict[int, int]
    ) -> None:
        """Move all filters on equal columns to one of them, or they would count twice."""
        places = {
            relation: [self._offsets[query.tables[relation]] + c for c in self.keys[key].columns]
            for relation, key in keys.items()
        }
        first, *others = places
        for relation in others:
            for source, target in zip(places[relation], places[first], strict=True):
                if self.joined.columns[source].type == self.joined.columns[target].type:
                    filters[relation], region = take_filter(filters[relation], source)
                    if region != regions.EVERYTHING:
                        filters[first] = [
                            {**box, target: regions.intersection(box.get(target, region), region)}
                            for box in filters[first]
                        ]
