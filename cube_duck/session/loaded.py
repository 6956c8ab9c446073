"""A model in memory, with what it takes to answer by name."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import partial

from cube_duck.caching import BoundedCache
from cube_duck.database.names import quote_text
from cube_duck.errors import UnsupportedSQL
from cube_duck.model.description import Description
from cube_duck.model.joins.keys import KeysModel, Memo
from cube_duck.model.joins.outer import GlobalModel
from cube_duck.model.joins.schema import JoinQuery, Meeting, Place, find_meetings
from cube_duck.model.table import Selection, TableModel
from cube_duck.query.drawn import DrawnTable
from cube_duck.query.reading import ColumnIndex, PredicateReader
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
        self.drawn = _DrawnTables(description, model)
        self.readers = [
            PredicateReader(self.columns[table], index, partial(self.drawn.get, table))
            for table, index in enumerate(self.indexes)
        ]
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

    def meetings(
        self, tables: Sequence[int], equalities: Sequence[tuple[Place, Place]]
    ) -> list[Meeting]:
        if isinstance(self.model, TableModel):
            return []
        shape = tuple(tables), tuple(equalities)
        meetings = self._meetings.get(shape)
        if meetings is None:
            meetings = find_meetings(self.model.keys, tables, equalities)
            self._meetings.put(shape, meetings, len(tables))
        return meetings

    def rows(
        self,
        tables: Sequence[int],
        filters: Sequence[Selection],
        meetings: Sequence[Meeting],
        memo: Memo | None = None,
    ) -> float:
        """The rows of a connected join, given each relation's table and filter."""
        if isinstance(self.model, TableModel):
            return self.model.selected_rows(filters[0])
        return self.model.join_rows(JoinQuery(tables, filters, meetings), memo)


class _DrawnTables:
    """Each table's synthetic rows, made when they are first needed."""

    def __init__(self, description: Description, model: Model) -> None:
        self._description = description
        self._model = model
        self._tables: dict[int, DrawnTable] = {}

    def require_possible(self) -> None:
        """Semi joins need the same as synthetic rows: a model per table, with its keys in it."""
        name = self._description.name
        if isinstance(self._model, GlobalModel):
            remedy = "Train it with strategy 'keys'"
        elif self._description.report.groups is None and name:
            remedy = f"It is of an older format: update it with cube_refresh({quote_text(name)})"
        else:
            return
        raise UnsupportedSQL(
            f"Model {name!r} cannot estimate outer, semi and anti joins, groups, or expressions "
            f"that relate several columns. {remedy}."
        )

    def get(self, table: int) -> DrawnTable:
        self.require_possible()
        model = self._model
        if table not in self._tables and isinstance(model, KeysModel):
            keys = {
                key.columns[0]: (model.hidden_columns[number], model.links[key.link])
                for number, key in enumerate(model.keys)
                if key.table == table and number in model.links[key.link].filterable
            }
            self._tables[table] = DrawnTable(model.tables[table], keys)
        elif table not in self._tables and isinstance(model, TableModel):
            self._tables[table] = DrawnTable(model, {})
        return self._tables[table]
