"""Say what a training starts from, and record what its tables held."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.catalog import Catalog, describe, view_definitions
from cube_duck.database.context import ROWS, Context, context_of, write_contexts
from cube_duck.database.names import TableName, quote
from cube_duck.errors import TrainingError
from cube_duck.learning.scanning.reader import Census
from cube_duck.learning.scanning.tables import TableScan, plan_source
from cube_duck.model.description import Recipe, Source
from cube_duck.model.interface import Model
from cube_duck.querying.filters.functions import changeable
from cube_duck.querying.models.session import Call
from cube_duck.querying.sources.changes import Change, Delta, Fingerprint, find_change
from cube_duck.querying.sources.lakes import Lake
from cube_duck.querying.sql.expressions import Name
from cube_duck.storage.store import Entry


class Earlier(NamedTuple):
    """An earlier model may save its successor some work, or all of it."""

    entry: Entry
    model: Model
    suffices: bool  # if its tables are unchanged

    def changes(self, connection: Connection, tables: Sequence[TableName]) -> dict[int, Change]:
        """Return the changes of those tables that it has too, by their places in the list."""
        return {
            number: find_change(connection, self.source(table), table)
            for number, table in enumerate(tables)
            if table in self.entry.source_tables
        }

    def source(self, table: TableName) -> Source:
        return self.entry.described().sources[self.entry.source_tables.index(table)]

    def is_current(
        self, connection: Connection, tables: Sequence[TableName], changes: Mapping[int, Change]
    ) -> bool:
        """Tell whether a training would give it nothing new."""
        has_all_columns = self.entry.described().recipe.columns or all(
            tuple(describe(connection, table.sql)) == self.source(table).column_names
            for table in self.entry.source_tables
        )
        is_unchanged = all(change == Change() for change in changes.values())
        return self.suffices and is_unchanged and bool(has_all_columns)


_MOST_APPENDED = 0.25  # of the old rows


@dataclass(frozen=True)
class Training:
    """A training is to fit a model by a recipe, and to store it under a name in a database."""

    call: Call
    catalog: Catalog
    home: str
    name: str
    recipe: Recipe
    earlier: Earlier | None = None
    # If given, the ids of the only models that it may replace; "" stands for there being none.
    may_replace: Collection[str] | None = None


def plan_delta(
    connection: Connection, source: Source, table: TableName, delta: Delta, lake: Lake | None
) -> TableScan | None:
    """Return a scan of the appended rows, unless the columns have changed or some no longer fit.

    So many new rows that they could call for other groups are better counted with the old ones,
    which tests the tree. That holds only for a stored table, whose old rows are cheap to read.
    """
    lake = replace(lake, files=delta.files) if lake and delta.files else None
    try:
        scan = plan_source(connection, table, delta.sql, source.modelled, lake)
    except TrainingError:  # a new text is too long
        return None
    if not delta.files and scan.row_count > _MOST_APPENDED * source.row_count:
        return None
    types = tuple(kind.sql for kind in scan.types.values())
    return scan if (types, scan.column_names) == (source.types, source.column_names) else None


def with_delta(source: Source, scan: TableScan, census: Census, lake: Lake | None) -> Source:
    """Add appended rows to a table's record."""
    before, added = Fingerprint.read(source.fingerprint), census.fingerprint
    return replace(
        source,
        row_count=source.row_count + scan.row_count,
        fingerprint=str(
            before.merged(added) if before.version == added.version else Fingerprint("", 0)
        ),
        lake=lake.to_json() if lake else None,
    )


def record_source(
    connection: Connection,
    scan: TableScan,
    table: TableName,
    home: str,
    rows: Fingerprint,
    lake: Lake | None,
) -> Source:
    """Record what a table held. `home` is the database that will hold the model."""
    return Source(
        "" if table.database == home else table.database,
        table.schema,
        table.name,
        scan.column_names,
        tuple(scan.types),
        tuple(kind.sql for kind in scan.types.values()),
        scan.row_count,
        str(rows),
        lake.to_json() if lake else None,
        write_contexts(_contexts(connection, scan, table)),
    )


def _contexts(connection: Connection, scan: TableScan, table: TableName) -> dict[str, Context]:
    contexts = {}
    for name, expression in scan.computed.items():
        columns = {column.parts[0] for column in expression.find(Name)}
        row = ", ".join(f"CAST(NULL AS {scan.declared[n]}) AS {quote(n)}" for n in sorted(columns))
        if expression.operator != ".":
            query = f"SELECT {expression.sql()} FROM (SELECT {row})"
            contexts[name] = context_of(connection, query, expression.sql(), [])
    if definitions := view_definitions(connection, table):
        functions = changeable(connection, definitions)
        contexts[ROWS] = context_of(connection, f"FROM {table.sql}", definitions, functions)
    return contexts
