"""These small helpers run SQL on a connection or cursor."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any
from uuid import uuid4

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.support.lazy import pa

_scratch_lock = threading.RLock()


def scalar(connection: Connection, sql: str, parameters: Any = None) -> Any:
    # An unfinished result blocks the connection, so even one row is read with fetchall.
    return connection.execute(sql, parameters).fetchall()[0][0]


def thread_count(connection: Connection) -> int:
    return int(scalar(connection, "SELECT current_setting('threads')"))


def arrow_table(connection: Connection, query: str, parameters: Any = None) -> pa.Table:
    return _without_views(connection.sql(query, params=parameters).to_arrow_table())


def batches(connection: Connection, query: str, rows: int = 1_000_000) -> Iterator[Any]:
    """Yield the query's rows as Arrow record batches."""
    relation: Any = connection.sql(query)
    is_recent = "to_arrow_reader" in dir(relation)
    reader = (relation.to_arrow_reader if is_recent else relation.fetch_arrow_reader)(rows)
    yield from map(_without_views, reader)


def _without_views(rows: Any) -> Any:
    """Turn string views, which a setting asks for and few Arrow functions take, into strings."""

    def plain(kind: pa.DataType) -> pa.DataType:
        if pa.types.is_list(kind) or pa.types.is_large_list(kind):
            return pa.large_list(pa.large_string()) if kind.value_type == pa.string_view() else kind
        return pa.large_string() if kind == pa.string_view() else kind

    schema = pa.schema(field.with_type(plain(field.type)) for field in rows.schema)
    return rows if schema == rows.schema else rows.cast(schema)


@contextmanager
def transaction(cursor: Connection, mode: str = "") -> Iterator[None]:
    cursor.execute(f"BEGIN TRANSACTION {mode}")
    try:
        yield
        cursor.execute("COMMIT")
    except BaseException:
        with suppress(duckdb.Error):  # a failed COMMIT has already rolled back
            cursor.execute("ROLLBACK")
        raise


@contextmanager
def registered(connection: Connection, data: Any) -> Iterator[str]:
    """Make a frame or Arrow table readable for a while, under the name that is yielded."""
    name = f"cube_duck_{uuid4().hex}"
    connection.register(name, data)
    try:
        yield name
    finally:
        with suppress(duckdb.Error):  # an aborted transaction takes the view with it
            connection.unregister(name)


@contextmanager
def scratch() -> Iterator[Connection]:
    """Yield a connection that holds nothing of the user's, for questions about DuckDB itself."""
    with _scratch_lock:
        yield _scratch_connection()


@cache
def _scratch_connection() -> Connection:
    """Open it once, since a fresh cursor's first parse is several times slower."""
    return duckdb.connect(config={"threads": 1, "enable_external_access": False})
