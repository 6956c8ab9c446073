"""Read from DuckDB's plans how many rows it expects of a query, and how many it gets."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any

from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.bind_only import error_in
from cube_duck.database.connection import scalar

_UNCOUNTED = ("CTE", "UNION", "LEFT_DELIM_JOIN", "RIGHT_DELIM_JOIN")  # they report no rows
_WRAPPERS = (None, "RESULT_COLLECTOR", "EXPLAIN_ANALYZE")


@dataclass(frozen=True, order=True)
class ScanOf:
    number: int
    table: str  # empty for a file


def planned_rows(connection: Connection, query: str) -> int | None:
    """Return the estimate of the plan's highest operator that has one."""
    return _planned(explain(connection, query, analyze=False)[0])


def _planned(node: Any) -> int | None:
    name, details, children = node["name"].strip(), node["extra_info"], node["children"]
    if name == "CTE":
        return _planned(children[-1])
    if name == "UNION":
        return sum(_planned(child) or 0 for child in children)
    if "Estimated Cardinality" in details:
        return int(details["Estimated Cardinality"])
    if name in ("EMPTY_RESULT", "UNGROUPED_AGGREGATE"):
        return int(name != "EMPTY_RESULT")
    rows = _planned(children[0]) if len(children) == 1 else None
    return rows and min(rows, int(details.get("Top", rows)))


def actual_rows(connection: Connection, query: str) -> int:
    """Return the rows that leave the plan's top operator.

    The query is run, but its rows are not kept.

    A scan's own count would not do: joins, LIMIT and statistics all make scans skip rows, and
    some filters are applied only above the scan.
    """
    node = explain(connection, query, analyze=True)
    # DuckDB 2 and 1 name these differently, and profiling settings can leave either out.
    while (kind := node.get("type", node.get("operator_type"))) in _WRAPPERS:
        if not (children := node.get("operator", node.get("children"))):
            break
        node = children[0]
    rows = node.get("intermediate_rows", node.get("operator_cardinality"))
    if rows is None or kind in (None, *_UNCOUNTED):
        return int(scalar(connection, f"SELECT count(*) FROM ({query})"))
    return int(rows)


def explain(connection: Connection, query: str, analyze: bool) -> Any:
    options = "ANALYZE, FORMAT JSON" if analyze else "FORMAT JSON"
    return json.loads(connection.execute(f"EXPLAIN ({options}) {query}").fetchall()[-1][1])


def scanning_functions(connection: Connection, query: str) -> set[str]:
    """Return the table functions that a query would read, through all its views."""
    nodes, found = explain(connection, query, analyze=False), set()
    for node in nodes:
        nodes += node["children"]
        found.add(node["extra_info"].get("Function", "").lower())
    return found - {"", "seq_scan"}


def join_tree(plan: str) -> Any:
    """Return a serialised plan's scans, in nested pairs of probe side and build side; or None."""

    def scans(node: Any) -> Any:
        if node["type"] == "LOGICAL_GET":
            table = (node.get("function_data") or {}).get("table", "")
            return ScanOf(node["table_index"], table)
        sides = tuple(filter(None, map(scans, node.get("children", ()))))
        return sides[0] if len(sides) == 1 else sides

    return None if error_in(plan) else scans(json.loads(plan)["plans"][0])


def scans_in(tree: Any) -> list[ScanOf]:
    return (
        [tree] if isinstance(tree, ScanOf) else [s for side in tree or () for s in scans_in(side)]
    )
