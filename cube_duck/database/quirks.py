"""Find out which known faults the installed DuckDB has, by trying each of them once."""

from __future__ import annotations

from contextlib import suppress
from functools import cache

import duckdb

from cube_duck.database.connection import scalar, scratch


@cache
def try_is_reliable() -> bool:
    """Tell whether a repeated expression stays inside TRY. DuckDB 1.4 moves it out."""
    with suppress(duckdb.Error), scratch() as connection:
        return bool(
            scalar(connection, "SELECT [TRY(s::INT), TRY(-s::INT)] FROM (VALUES ('x')) v(s)")
        )
    return False


@cache
def semi_joins_are_reliable() -> bool:
    """Tell whether a semi or anti join heeds an inequality. DuckDB 1.4.0 may not, once flipped."""
    joined = "range(4) a(v) SEMI JOIN range(2, 50) b(v) ON a.v // 9 = b.v // 9 AND a.v > b.v"
    with scratch() as connection:
        return bool(scalar(connection, f"SELECT count(*) = 1 FROM {joined}"))


@cache
def subqueries_ignore_time_zones() -> bool:
    """Tell whether IN takes a subquery's timestamps for UTC, where = takes them for local times."""
    test = "TIMESTAMPTZ '2000-01-01 00:00:00+00' IN (SELECT TIMESTAMP '2000-01-01')"
    with scratch() as connection, connection.cursor() as cursor:
        cursor.execute("SET SESSION TimeZone = 'Asia/Tokyo'")
        return bool(scalar(cursor, f"SELECT {test}"))
