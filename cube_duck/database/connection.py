"""Safe ways to run SQL on behalf of whoever called us.

A UDF must not use the connection that is running it, and cursors must not be shared between
threads, so each piece of work takes a fresh cursor. A cursor knows nothing of its parent's USE,
time zone or TEMP tables: a `Context` carries those across.
"""

from __future__ import annotations

import json
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, Protocol
from uuid import uuid4

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.names import quote_text
from cube_duck.errors import CubeError

CONTEXT_SQL = """to_json({
    'database': current_database(),
    'schema': current_schema(),
    'search_path': current_setting('search_path'),
    'time_zone': current_setting('TimeZone'),
    'temporary': (SELECT coalesce(list(temp_name), []) FROM (
        SELECT table_name AS temp_name FROM duckdb_tables() WHERE temporary
        UNION ALL
        SELECT view_name FROM duckdb_views() WHERE temporary AND NOT internal))
})"""

_udf_readers: set[Connection] = set()


class Context(NamedTuple):
    """What a connection's names and zoneless times mean."""

    database: str
    time_zone: str
    schema: str = "main"
    search_path: str = ""
    temporary: Sequence[str] = ()

    @classmethod
    def from_json(cls, text: str) -> Context:
        return cls(**json.loads(text))


class Caller(Protocol):
    is_udf: bool  # if so, `reader` cannot read the caller's TEMP tables or uncommitted rows

    def context(self) -> Context: ...

    def cursor(self) -> Connection:
        """A fresh cursor with default settings, which commits on its own."""

    def reader(self) -> Any:
        """A context manager for a connection that resolves names as the caller does."""


class PythonCaller:
    """The holder of a `Cube` handle, whose own connection is free for us to use."""

    is_udf = False

    def __init__(self, connection: Connection, lock: threading.RLock) -> None:
        self._connection = connection
        self._lock = lock

    def context(self) -> Context:
        with self.reader() as connection:
            return Context.from_json(scalar(connection, f"SELECT {CONTEXT_SQL}"))

    def cursor(self) -> Connection:
        return _fresh_cursor(self._connection)

    @contextmanager
    def reader(self) -> Iterator[Connection]:
        with self._lock:
            yield self._connection


class SqlCaller:
    """A statement that is running one of our UDFs."""

    is_udf = True

    def __init__(self, connection: Connection, context: Context) -> None:
        self._connection = connection
        self._context = context

    def context(self) -> Context:
        return self._context

    def cursor(self) -> Connection:
        return _fresh_cursor(self._connection)

    @contextmanager
    def reader(self) -> Iterator[Connection]:
        with self.cursor() as cursor:
            if self._context.search_path:
                cursor.execute(f"SET search_path = {quote_text(self._context.search_path)}")
            set_time_zone(cursor, self._context.time_zone)
            try:
                _udf_readers.add(cursor)
                with transaction(cursor):  # all scans see one state of the data
                    yield cursor
            finally:
                _udf_readers.discard(cursor)


def interrupt_udfs() -> None:
    """Stop the queries that UDFs are running, which their caller's interrupt does not reach."""
    for cursor in _udf_readers.copy():
        with suppress(duckdb.Error):  # it has just been closed
            cursor.interrupt()


def set_time_zone(cursor: Connection, time_zone: str) -> None:
    cursor.execute(f"SET SESSION TimeZone = {quote_text(time_zone)}")


def scalar(connection: Connection, sql: str, parameters: Any = None) -> Any:
    # An unfinished result blocks the connection, so even one row is read with fetchall.
    return connection.execute(sql, parameters).fetchall()[0][0]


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


def _fresh_cursor(connection: Connection) -> Connection:
    try:
        return connection.cursor()
    except duckdb.ConnectionException as error:
        raise CubeError("The connection is closed. Connect and register again.") from error
