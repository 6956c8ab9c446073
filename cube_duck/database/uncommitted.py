"""Notice that a caller's open transaction has changed a table, which a cursor would not see."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.bind_only import plan_sql
from cube_duck.database.connection import scalar
from cube_duck.database.names import TableName, fold, quote_text
from cube_duck.errors import TrainingError

_FIRST_UNCOMMITTED_ROWID = 36_028_797_018_960_000
_STACK_TRACE = '"stack_trace_pointers":"[^"]*"'


class Digest(NamedTuple):
    """A digest sums up a table as the caller's transaction sees it."""

    has_inserts: bool
    limit: int | None  # later rowids are left out: others may be appending meanwhile
    rows: str | None  # a hash of them; None if no transaction can have changed any


def may_exist(cursor: Connection) -> bool:
    """Tell whether any transaction has deleted, updated or defined something.

    Inserts leave no trace.
    """
    query = "SELECT sum(memory_usage_bytes) FROM duckdb_memory() WHERE tag = 'TRANSACTION'"
    return bool(scalar(cursor, query))


def sign_of_inserts(table: TableName) -> str:
    """Write an expression that changes with uncommitted rows, since the optimiser counts those."""
    aggregates = "count(*)", "min(COLUMNS(*)), count(COLUMNS(*))"  # for DuckDB 2.0, and for 1.x
    plans = (plan_sql(f"SELECT {listed} FROM {table.sql}", optimize=True) for listed in aggregates)
    # DuckDB 1.4 cannot write out some of these plans. Its error will do, but for the call stack.
    return f"md5(regexp_replace(concat({', '.join(plans)}), '{_STACK_TRACE}', '', 'g'))"


def stored_tables(cursor: Connection) -> dict[str, bool]:
    """Return each table's quoted name, and whether it has rowids: a column may have that name."""
    rows = cursor.execute(
        """SELECT database_name, schema_name, table_name, sql NOT ILIKE '%rowid%'
           FROM duckdb_tables() JOIN duckdb_databases() USING (database_name)
           WHERE type = 'duckdb' AND schema_name <> 'cube_duck'"""
    ).fetchall()
    return {TableName(*name).sql: has_rowids for *name, has_rowids in rows}


def digests_query(cursor: Connection, tables: Collection[str]) -> str:
    """Write the query with which the caller's statement hashes the tables that it may train on."""
    needs_hash = may_exist(cursor)
    parts = ["SELECT '' AS name, false AS has_inserts, 0::BIGINT AS rowids, '' AS digest"]
    for table, has_rowids in stored_tables(cursor).items():
        if table in tables:
            # The count of rows will not do, since a checkpoint can leave gaps among the rowids.
            end = f"SELECT coalesce(max(rowid) + 1, 0) FROM {table}"
            limit = scalar(cursor, end) if has_rowids else None
            inserts = f"max(rowid) >= {_FIRST_UNCOMMITTED_ROWID}" if has_rowids else "false"
            rows = _hash_sql(limit) if needs_hash or not has_rowids else "NULL"
            parts.append(
                f"SELECT {quote_text(table)}, {inserts}, {limit if has_rowids else 'NULL'}, {rows} "
                f"FROM {table} AS cube_duck_row"
            )
    return _union(parts)


def read_digests(rows: str | None) -> dict[str, Digest]:
    """Read the JSON of the rows of a `digests_query`."""
    listed = (list(row.values()) for row in json.loads(rows or "[]"))
    return {name: Digest(*digest) for name, *digest in listed}


def tables_near(
    cursor: Connection, text: str, models: Mapping[str, Sequence[str]], follows_keys: bool
) -> list[str]:
    """Return the tables that a text names, also by way of views and models. Too many do no harm."""
    views = cursor.execute(
        "SELECT view_name, sql FROM duckdb_views() WHERE NOT internal"
    ).fetchall()
    leads = [*views, *((name, " ".join(tables)) for name, tables in models.items())]
    text = _plain(text)
    while found := [lead for lead in leads if _plain(lead[0]) in text]:
        text += _plain(" ".join(definition for _, definition in found))
        leads = [lead for lead in leads if lead not in found]
    keyed = """SELECT concat(string_agg(table_name || ' ' || referenced_table))
               FROM duckdb_constraints() WHERE constraint_type = 'FOREIGN KEY'"""
    text += _plain(scalar(cursor, keyed)) if follows_keys else ""
    return [table for table in stored_tables(cursor) if _plain(table.rpartition('"."')[2]) in text]


def require_none(
    cursor: Connection, tables: Iterable[TableName], digests: Mapping[str, Digest]
) -> None:
    for table in tables:
        if table.sql in digests and _differs(cursor, table, digests[table.sql]):
            raise TrainingError(
                f"{table.name!r} has changes that are not committed, and SQL functions see "
                "committed tables only. Commit first (in dbt, give the hook transaction: false), "
                "or use the Python handle that register() returns."
            )


def _differs(cursor: Connection, table: TableName, digest: Digest) -> bool:
    if digest.has_inserts or digest.rows is None:
        return bool(digest.has_inserts)
    query = f"SELECT {_hash_sql(digest.limit)} FROM {table.sql} AS cube_duck_row"
    return bool(scalar(cursor, query) != digest.rows)


def _hash_sql(limit: int | None) -> str:
    within = "true" if limit is None else f"rowid < {limit:d}"
    return f"concat(sum(hash(cube_duck_row)) FILTER ({within}))"


def _plain(text: str) -> str:
    return fold(text).replace('"', "").replace("\\", "")


def _union(parts: Sequence[str]) -> str:
    """Write a UNION ALL as a balanced tree, since DuckDB limits how deep a query nests."""
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    return f"({_union(parts[:half])}) UNION ALL ({_union(parts[half:])})"
