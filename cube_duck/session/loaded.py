"""A model in memory, with what it takes to answer by name."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

from cube_duck.caching import BoundedCache
from cube_duck.errors import UnsupportedSQL
from cube_duck.model.description import Description
from cube_duck.model.joins.keys import Memo
from cube_duck.model.joins.schema import JoinQuery, Meeting, Place, find_meetings
from cube_duck.model.region import Box
from cube_duck.model.table import TableModel
from cube_duck.query.shapes import ColumnIndex, PredicateReader
from cube_duck.storage.format import Model

_CACHED_JOIN_SHAPES = 4_096


class Loaded:
    """The lists have an item for each of the model's tables."""

    def __init__(self, description: Description, model: Model) -> None:
        self.description = description
        self.model = model
        self.columns = [model.columns] if isinstance(model, TableModel) else model.table_columns
        self.indexes = [
            ColumnIndex(source.name, columns, source.column_names)
            for source, columns in zip(description.sources, self.columns, strict=True)
        ]
        self.readers = list(map(PredicateReader, self.columns, self.indexes))
        self._meetings: BoundedCache[Hashable, list[Meeting]] = BoundedCache(_CACHED_JOIN_SHAPES)

    @property
    def table(self) -> TableModel:
        """The model, for a caller that has a predicate but no FROM clause."""
        if not isinstance(self.model, TableModel):
            raise UnsupportedSQL(
                f"{self.description.name!r} is a join model, so a predicate alone does not say "
                "which rows to count. Pass a whole query to cube_estimate."
            )
        return self.model

    def rows(
        self,
        tables: Sequence[int],
        filters: Sequence[Sequence[Box]],
        equalities: Sequence[tuple[Place, Place]],
        memo: Memo | None = None,
    ) -> float:
        """The rows of a connected join, given each relation's table and filter."""
        if isinstance(self.model, TableModel):
            return self.model.rows(filters[0])
        shape = tuple(tables), tuple(equalities)
        meetings = self._meetings.get(shape)
        if meetings is None:
            meetings = find_meetings(self.model.keys, tables, equalities)
            self._meetings.put(shape, meetings, len(tables))
        return self.model.join_rows(JoinQuery(tables, filters, meetings), memo)
