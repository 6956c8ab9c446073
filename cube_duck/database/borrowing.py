"""Use the caller's own connection, without taking away the result that it holds."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, cast

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.connection import scalar, scratch
from cube_duck.database.names import quote
from cube_duck.errors import CubeError, first_line

MOST_HELD_ROWS = 1_000_000
# DuckDB 2.0 raises this instead of ending an unfinished result. Earlier releases just end it.
_IN_USE = getattr(duckdb, "ResourceInUseException", None)
_REMEDY = "Fetch all its rows first, or fetch them on a cursor of their own."


class _Borrowed:
    """This wrapper runs SQL as relations, which leave the owner's last result in place."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def execute(self, sql: str, parameters: Any = None) -> Any:
        return self._connection.sql(sql, params=parameters)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._connection, name)


def is_in_transaction(connection: Connection) -> bool:
    """Tell whether a transaction is open.

    An unfinished result counts too, since it keeps its transaction open.
    """
    # This is bound, and not run. It is a `value_query` without the encoding, which adds a third.
    named_after_it = "FROM query('SELECT 1 AS x' || txid_current())"
    return connection.sql(named_after_it).columns == connection.sql(named_after_it).columns


def would_commit_alone(connection: Connection) -> bool:
    """Tell whether no transaction is open, at the cost of ending any unfinished result.

    It takes one statement, whose `now()` is its own start only if no transaction began before.
    """
    statement, before = _start_of_transaction(), time.time_ns() // 1000
    with suppress(duckdb.Error):  # in a transaction that has failed
        return bool(before < scalar(connection, statement) <= time.time_ns() // 1000)
    return False


@cache
def _start_of_transaction() -> Any:
    with scratch() as parser:
        return parser.extract_statements("SELECT epoch_us(now())")[0]


@contextmanager
def borrowed(connection: Connection, in_transaction: bool) -> Iterator[Connection]:
    """Use the caller's own connection.

    An unfinished result is read to its end, and put back afterwards.
    """
    description: Any = connection.description
    rows = None
    if in_transaction and description and (not _IN_USE or _is_blocked(connection)):
        with suppress(duckdb.InvalidInputException):  # it has been closed
            rows = connection.fetchmany(MOST_HELD_ROWS + 1)
    try:
        if rows and len(rows) > MOST_HELD_ROWS:
            raise CubeError(
                f"This call needs your connection, whose unfinished result has over "
                f"{MOST_HELD_ROWS:,} rows left, and is now cut short. {_REMEDY}"
            )
        if in_transaction and _IN_USE and _is_blocked(connection):
            raise CubeError(f"This call needs your connection, which has an open result. {_REMEDY}")
        yield cast(Connection, _Borrowed(connection))
    finally:
        if rows is not None:
            _put_back(connection, description, rows)


def _is_blocked(connection: Connection) -> bool:
    try:
        connection.sql("SELECT 1").fetchall()
    except duckdb.Error as error:
        return type(error) is _IN_USE
    return False


def _put_back(connection: Connection, description: Sequence[Any], rows: Sequence[Any]) -> None:
    is_cut_short = len(rows) > MOST_HELD_ROWS
    columns = ", ".join(
        f"CAST({f'unnest(${number})' if rows else 'NULL'} AS {kind}) AS {quote(name)}"
        for number, (name, kind, *_) in enumerate(description, start=1)
    )
    try:
        if rows and not is_cut_short:
            connection.execute(f"SELECT {columns}", list(map(list, zip(*rows, strict=True))))
        elif is_cut_short:  # so that fetching on fails, where it would seem to end
            result: Any = connection.execute("SELECT 1")
            (getattr(result, "to_arrow_reader", None) or result.fetch_record_batch)().read_all()
        else:
            connection.execute(f"SELECT {columns} LIMIT 0").fetchall()
    except duckdb.Error as error:
        if rows:
            raise CubeError(
                f"This call needed your connection, and could not put back its unfinished result "
                f"({first_line(error)}). Run that query again."
            ) from error
