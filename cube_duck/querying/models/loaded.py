"""Hold a model in memory, with what it takes to answer questions that name its columns."""

from __future__ import annotations

from functools import partial

from cube_duck.database.callers import Caller
from cube_duck.database.context import ROWS, read_contexts
from cube_duck.database.names import quote_text
from cube_duck.errors import UnsupportedSQL
from cube_duck.model.description import Description
from cube_duck.model.interface import Model
from cube_duck.model.joins.schema import JoinQuery
from cube_duck.model.table import TableModel
from cube_duck.querying.filters.columns import ColumnIndex
from cube_duck.querying.filters.reading import FilterReader
from cube_duck.querying.filters.synthetic import SyntheticTable
from cube_duck.querying.models.drift import Drift
from cube_duck.storage.store import source_table
from cube_duck.support.caching import BoundedCache


class LoadedModel:
    """A loaded model is of the database `home`. Its lists have an item for each of its tables."""

    def __init__(self, description: Description, model: Model, home: str = "") -> None:
        self.description = description
        self.model = model
        self.columns = model.table_columns
        self.synthetic = _SyntheticTables(description, model)
        self.readers: list[FilterReader] = []
        self.drifts: list[Drift] = []
        # Of some values of a table, as DuckDB has counted them for the optimizer.
        self.distinct_counts: BoundedCache[tuple[int, str], float] = BoundedCache(1_024)
        for table, (source, columns) in enumerate(
            zip(description.sources, self.columns, strict=True)
        ):
            index = ColumnIndex(source.name, columns, source.column_names)
            contexts = read_contexts(source.context)
            self.readers.append(FilterReader(index, partial(self.synthetic.get, table), contexts))
            self.drifts.append(
                Drift(source, source_table(source, home), columns, contexts.get(ROWS))
            )

    @property
    def table(self) -> TableModel:
        """Return the one table's model, for a caller that has a predicate but no FROM clause."""
        if self.model.keys:
            raise UnsupportedSQL(
                f"{self.description.name!r} is a join model, so a predicate alone does not say "
                "which rows to count. Pass a whole query to cube_estimate."
            )
        return self.model.mixtures[0]

    def warn_of_drift(self, caller: Caller, query: JoinQuery) -> None:
        for table, selection in zip(query.tables, query.filters, strict=True):
            self.drifts[table].warn_once(caller, self.description.name, selection)


class _SyntheticTables:
    """Each table's synthetic rows are made when they are first needed."""

    def __init__(self, description: Description, model: Model) -> None:
        self._description = description
        self._model = model
        self._tables: dict[int, SyntheticTable] = {}

    def require_possible(self) -> None:
        """Refuse a model that lacks what semi joins need too: a model per table, with its keys."""
        name = self._description.name
        if not self._model.by_table:
            remedy = "Train it with strategy 'keys'"
        elif self._description.report.groups is None and name:
            remedy = f"It is of an older format: update it with cube_refresh({quote_text(name)})"
        else:
            return
        raise UnsupportedSQL(
            f"Model {name!r} cannot estimate outer, semi, anti and cyclic joins, groups, or "
            f"expressions that relate several columns. {remedy}."
        )

    def get(self, table: int) -> SyntheticTable:
        self.require_possible()
        model = self._model.by_table
        if table not in self._tables and model:
            keys = {
                key.columns[0]: (model.hidden_columns[number], model.links[key.link])
                for number, key in enumerate(model.keys)
                if key.table == table and number in model.links[key.link].filterable
            }
            self._tables[table] = SyntheticTable(model.tables[table], keys)
        return self._tables[table]
