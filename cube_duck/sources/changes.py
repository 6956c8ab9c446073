"""Record what a table held at training time, and notice when that is no longer so."""

from __future__ import annotations

from collections.abc import Mapping

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.catalog import view_definitions
from cube_duck.database.connection import scalar
from cube_duck.database.context import ROWS, Context, context_of, write_contexts
from cube_duck.database.names import TableName, fold, quote
from cube_duck.errors import CubeError, first_line
from cube_duck.filters.functions import changeable
from cube_duck.model.description import Source
from cube_duck.sources import computed
from cube_duck.sources.fingerprints import Fingerprint, fingerprint
from cube_duck.sources.lakes import Lake, find_lake
from cube_duck.sources.tables import TableScan
from cube_duck.sql.expressions import Name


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


def find_change(connection: Connection, source: Source, table: TableName) -> str | None:
    """Return how the table differs from its record, if it does.

    This scans it, unless footers tell.
    """
    try:
        added = computed.expressions(connection, {*source.modelled} - {*source.column_names})
        rows_sql, declared = computed.with_computed(connection, table.sql, added)
        return column_change(source, declared) or _content_change(
            connection, source, table, rows_sql
        )
    except duckdb.InterruptException:
        raise
    except (duckdb.Error, CubeError) as error:  # a view whose table or files are gone
        return f"{source.name} cannot be read: {first_line(error)}"


def _content_change(
    connection: Connection, source: Source, table: TableName, rows_sql: str
) -> str | None:
    earlier = Lake.from_json(source.lake)
    if earlier and (lake := find_lake(connection, table)) and lake.patterns == earlier.patterns:
        change = earlier.change_to(lake)
        if change or lake.files == earlier.files:  # else one was written again, perhaps the same
            return change
    if change := row_count_change(source, scalar(connection, f"SELECT count(*) FROM {table.sql}")):
        return change
    then = Fingerprint.read(source.fingerprint)
    types = dict(zip(source.modelled, source.types, strict=False))
    now = fingerprint(connection, rows_sql, types)
    if now != then and "VARCHAR" in source.types:  # format 1 hashed text as it was
        now = fingerprint(connection, table.sql, dict.fromkeys(types, ""))
    return (
        f"values in {source.name} have changed"
        if then.version == now.version and then != now
        else None
    )


def column_change(source: Source, declared: Mapping[str, str]) -> str | None:
    types = {fold(name): kind for name, kind in declared.items()}
    for name, kind in zip(source.modelled, source.types, strict=False):
        if fold(name) not in types:
            return f"column {source.name}.{name} was dropped or renamed"
        if types[fold(name)] != kind:
            return f"column {source.name}.{name} was {kind} and is now {types[fold(name)]}"
    return None


def row_count_change(source: Source, row_count: int) -> str | None:
    if row_count == source.row_count:
        return None
    return f"{source.name} had {source.row_count:,} rows and now has {row_count:,}"
