"""Recording what a table held at training time, and noticing when that is no longer so."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.catalog import describe
from cube_duck.database.connection import scalar
from cube_duck.database.names import TableName, fold, quote
from cube_duck.errors import first_line
from cube_duck.model.description import Source
from cube_duck.sampling.reader import TableScan

# DuckDB's hash function may change between releases. Fingerprints carry its value for a fixed
# input, and two of them are compared only if they agree on that.
_HASH_VERSION = "hash(1, 0.5::DOUBLE, 'a text of over twelve bytes', DATE '2000-01-01')"


def record_source(connection: Connection, scan: TableScan, table: TableName, home: str) -> Source:
    """`home` is the database that will hold the model."""
    modelled, types = tuple(scan.types), tuple(kind.sql for kind in scan.types.values())
    return Source(
        "" if table.database == home else table.database,
        table.schema,
        table.name,
        scan.column_names,
        modelled,
        types,
        scan.row_count,
        _fingerprint(connection, scan.sql, _hashed(modelled, types)),
    )


def source_table(source: Source, home: str) -> TableName:
    return TableName(source.database or home, source.schema, source.name)


def find_change(connection: Connection, source: Source, table: TableName) -> str | None:
    """How the table differs from its record, if it does. This scans the modelled columns."""
    try:
        change = column_change(source, describe(connection, table.sql)) or row_count_change(
            source, scalar(connection, f"SELECT count(*) FROM {table.sql}")
        )
        if change:
            return change
        then, plain = source.fingerprint, list(map(quote, source.modelled))
        hashed = _hashed(source.modelled, source.types)
        now = _fingerprint(connection, table.sql, hashed)
        if now != then and hashed != plain:  # format 1 hashed text as it was
            now = _fingerprint(connection, table.sql, plain)
    except duckdb.InterruptException:
        raise
    except duckdb.Error as error:  # a view whose table or files are gone
        return f"{source.name} cannot be read: {first_line(error)}"
    comparable = then.partition(":")[0] == now.partition(":")[0]
    return f"values in {source.name} have changed" if comparable and then != now else None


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


def _hashed(columns: Sequence[str], types: Sequence[str]) -> list[str]:
    """Text as bytes: whether its hash follows a collation depends on the release and a setting."""
    pairs = zip(map(quote, columns), types, strict=False)
    return [f"encode({name})" if kind == "VARCHAR" else name for name, kind in pairs]


def _fingerprint(connection: Connection, table_sql: str, values: Sequence[str]) -> str:
    row_hash = f"hash(hash({', '.join(values)}))"
    query = f"SELECT concat({_HASH_VERSION}, ':', sum({row_hash})) FROM {table_sql}"
    return str(scalar(connection, query))
