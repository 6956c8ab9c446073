"""Learn what a connection sees without running a query on it.

Running one would end the result that its owner is fetching, and inside a UDF it cannot be done at
all. Binding one is harmless, and two of DuckDB's functions turn that into answers. `query(text)`
evaluates its argument while it is bound, and `json_serialize_plan(text)` binds a query as its
caller would, and returns any error instead of raising it.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.names import TableName, quote_text

Columns = list[tuple[str, str]]  # the name and the type of each

_ENCODED_VALUE = re.compile('"alias":"x([0-9A-F]*)"')


def evaluate_by_binding(connection: Connection, expressions: Sequence[str]) -> list[str]:
    """Return the text of each scalar expression, with NULL as empty. None of them may fail."""
    [name] = connection.sql(value_query(f"to_json({as_texts(expressions)})")).columns
    return list(json.loads(bytes.fromhex(name[1:])))


def as_texts(expressions: Sequence[str]) -> str:
    return "[" + ", ".join(f"coalesce(({sql})::VARCHAR, '')" for sql in expressions) + "]"


def value_query(expression: str) -> str:
    """Return a query whose one column is named after the expression's text, which is not NULL."""
    return f"FROM query('SELECT 1 AS x' || hex(({expression})::VARCHAR))"


def value_in(plan: str) -> str:
    """Return the text in the plan of a `value_query`."""
    return bytes.fromhex(_ENCODED_VALUE.findall(plan)[0]).decode()


def plan_sql(query: str, optimize: bool = False) -> str:
    """Return an expression for the query's plan, with views, macros and variables filled in."""
    return f"json_serialize_plan({quote_text(query)}, optimize := {optimize})"


def error_in(plan: str) -> str | None:
    return json.loads(plan)["error_message"] if plan.startswith('{"error":true') else None


def are_alike(plan: str, other: str) -> bool:
    """Compare two plans.

    Two errors of one type count as alike: running the query will give the better message.
    """
    if None in (error_in(plan), error_in(other)):
        return plan == other
    return bool(json.loads(plan)["error_type"] == json.loads(other)["error_type"])


def tables_in(plan: str) -> set[TableName]:
    scans = (node for node in _nodes(json.loads(plan)) if "is_index_scan" in node)
    return {TableName(scan["catalog"], scan["schema"], scan["table"]) for scan in scans}


def columns_of(connection: Connection, query: str) -> Columns | None:
    """Return a query's columns, or None if it cannot be bound."""
    with suppress(duckdb.Error):
        relation = connection.sql(query)
        return list(zip(relation.columns, map(str, relation.types), strict=True))
    return None


def columns_in(plan: str) -> Columns | None:
    """Return the columns in the plan of a DESCRIBE, or None for an error."""
    for node in () if error_in(plan) else _nodes(json.loads(plan)):
        if "collection" in node:
            names, types = ([cell["value"] for cell in v] for v in node["collection"]["values"][:2])
            return list(zip(names, types, strict=True))
    return None


def functions_in(plan: str) -> set[str]:
    calls = (n for n in _nodes(json.loads(plan)) if n.get("expression_class") == "BOUND_FUNCTION")
    return {call.get("name") or call["qname"]["path"][-1] for call in calls}  # 1.x, else 2.x


def _nodes(value: Any) -> Iterator[dict[str, Any]]:
    if isinstance(value, dict):
        yield value
        value = list(value.values())
    for item in value if isinstance(value, list) else ():
        yield from _nodes(item)
