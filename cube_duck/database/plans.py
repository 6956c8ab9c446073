"""What DuckDB's planner expects a query to return, and what it does return."""

from __future__ import annotations

import json
from typing import Any

from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.names import split_name

_WRAPPERS = (None, "RESULT_COLLECTOR", "EXPLAIN_ANALYZE")


def planned_rows(connection: Connection, query: str) -> int | None:
    """The estimate at the top of the plan, or at the first operator below it that has one."""
    [node, *_] = explain(connection, query, analyze=False)
    while "Estimated Cardinality" not in node["extra_info"]:
        if node["name"].strip() == "EMPTY_RESULT":
            return 0
        if len(node["children"]) != 1:
            return None
        [node] = node["children"]
    return int(node["extra_info"]["Estimated Cardinality"])


def actual_rows(connection: Connection, query: str) -> int:
    """The rows that leave the plan's top operator. The query is run, but its rows are not kept.

    A scan's own count would not do: joins, LIMIT and statistics all make scans skip rows, and
    some filters are applied only above the scan.
    """
    node = explain(connection, query, analyze=True)
    while node.get("type", node.get("operator_type")) in _WRAPPERS:
        node = node.get("operator", node.get("children"))[0]
    return int(node.get("intermediate_rows", node.get("operator_cardinality")))  # 2.x, else 1.x


def explain(connection: Connection, query: str, analyze: bool) -> Any:
    options = "ANALYZE, FORMAT JSON" if analyze else "FORMAT JSON"
    return json.loads(connection.execute(f"EXPLAIN ({options}) {query}").fetchall()[-1][1])


def join_tree(connection: Connection, query: str) -> Any:
    """The plan's tables, by bare name, in nested pairs of probe side and build side."""

    def tables(node: Any) -> Any:
        if name := (node["extra_info"] or {}).get("Table"):
            return split_name(name)[-1]
        sides = tuple(filter(None, map(tables, node["children"])))
        return sides[0] if len(sides) == 1 else sides

    return tables(explain(connection, query, analyze=False)[0])
