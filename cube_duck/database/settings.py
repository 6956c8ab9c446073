"""Copy the settings that change what SQL means, since a cursor does not inherit them.

They were picked from `duckdb_settings()` of DuckDB 1.4 and 2.0. The others are shared by all
connections, or change only speed and display.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import cache

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.bind_only import error_in, evaluate_by_binding, plan_sql
from cube_duck.database.connection import scratch
from cube_duck.database.names import quote_text

_CALL = r"\w(?<!cast)\("
_ZONED = "tz|zone|to_timestamp|strptime|current_|localtime|today|now"
# Each with a pattern that SQL matches if the setting can change its value.
_SETTINGS = {
    "TimeZone": _ZONED,
    "Calendar": _ZONED,
    "disable_timestamptz_casts": _ZONED,
    "integer_division": "/",
    "ieee_floating_point_ops": r"[/%]",
    "error_on_division_by_zero": r"[/%]",
    "default_collation": "varchar|enum|'",
    "default_order": "sort|order|grade",
    "default_null_order": "sort|order|grade",
    "dialect_compatibility_mode": _CALL,
    "lambda_syntax": "->",
    "old_implicit_casting": _CALL,
    "scalar_subquery_error_on_multiple_rows": r"\(select (?!cast\(null)",
    "binary_as_string": "parquet",
    "file_search_path": "read_|_scan",
    "home_directory": "~/",
}
_PATTERNS = {name: re.compile(pattern, re.IGNORECASE) for name, pattern in _SETTINGS.items()}
_COMPUTES_WITH_ZONES = re.compile(r'\A(?=.*WITH TIME ZONE).*"BOUND_(FUNCTION|CAST)"', re.DOTALL)
# The others show in a bound plan, where a difference is noticed anyway.
_UNSEEN_IN_PLANS = {
    "TimeZone": _COMPUTES_WITH_ZONES,
    "Calendar": _COMPUTES_WITH_ZONES,
    "integer_division": re.compile(r'"//?"'),
    "ieee_floating_point_ops": re.compile(r'"(/|//|%)"'),
    "error_on_division_by_zero": re.compile(r'"(/|//|%)"'),
}


@cache
def setting_names() -> tuple[str, ...]:
    """Return the settings that this release of DuckDB has, whether it lists them or not."""
    with scratch() as connection:
        plans = evaluate_by_binding(
            connection, [plan_sql(f"SELECT {setting_sql(name)}") for name in _SETTINGS]
        )
    return tuple(name for name, plan in zip(_SETTINGS, plans, strict=True) if not error_in(plan))


def settings_that_affect(sql: str) -> list[str]:
    return [name for name in setting_names() if _PATTERNS[name].search(sql)]


def that_change_values(sql: str, plan: str | None) -> list[str]:
    """Return the settings on which a query's values may depend, but for the default collation."""
    in_text = settings_that_affect(sql if plan else sql + " zone")
    return [
        name
        for name in setting_names()
        if name in (*_UNSEEN_IN_PLANS, "default_order", "default_null_order")
        and (
            can_change_unseen(name, plan) if plan and name in _UNSEEN_IN_PLANS else name in in_text
        )
    ]


def current_settings(connection: Connection) -> dict[str, str]:
    listed = ", ".join(f"{setting_sql(name)}::VARCHAR" for name in setting_names())
    [values] = connection.execute(f"SELECT {listed}").fetchall()
    return {name: value or "" for name, value in zip(setting_names(), values, strict=True)}


@cache
def scratch_settings() -> dict[str, str]:
    setting_names()  # which needs that connection too
    with scratch() as connection:
        return current_settings(connection)


def copy_remote_access(connection: Connection, cursor: Connection) -> None:
    """Give a cursor the endpoints and credentials that its connection has been given with SET."""
    query = """SELECT name, value FROM duckdb_settings()
               WHERE regexp_matches(name, '^(s3|http|azure)_') AND value <> ''"""
    wanted, present = (set(each.execute(query).fetchall()) for each in (connection, cursor))
    for name, value in sorted(wanted - present):
        cursor.execute(f"SET SESSION {name} = {quote_text(value)}")


def setting_sql(name: str) -> str:
    return f"current_setting('{name}')"


def copy_settings(cursor: Connection, settings: Mapping[str, str]) -> list[str]:
    """Apply settings, and return the names of those that a locked configuration refuses."""
    current, locked = current_settings(cursor), []
    for name, value in settings.items():
        if value != current.get(name, value):
            try:
                cursor.execute(f"SET SESSION {name} = {quote_text(value)}")
            except duckdb.InvalidInputException:
                locked.append(name)
    return locked


def can_change_unseen(name: str, plan: str) -> bool:
    """Tell whether a setting can change a query's result without changing its bound plan."""
    return name in _UNSEEN_IN_PLANS and bool(_UNSEEN_IN_PLANS[name].search(plan))
