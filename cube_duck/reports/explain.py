"""Set DuckDB's join order beside ours, with true counts, and say which one `execute` takes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypedDict, cast

from cube_duck.database.connection import scalar
from cube_duck.database.optimizers import is_locked
from cube_duck.errors import CubeError, UnsupportedSQL
from cube_duck.filters.evaluation import explained_errors
from cube_duck.ordering.cost import join_seconds
from cube_duck.ordering.orders import RegionOrder
from cube_duck.ordering.planner import choose_order
from cube_duck.ordering.screening import require_promise
from cube_duck.ordering.trees import Plan, Subset, describe, joins, members
from cube_duck.session import options
from cube_duck.session.state import Call
from cube_duck.sql.parameters import Parameters
from cube_duck.sql.statements import read_select


class ExplainRow(TypedDict):
    plan: str  # "duckdb" or "cube"
    join: str | None  # the right side builds
    cube_rows: float | None
    actual_rows: int | None
    chosen: bool
    reason: str | None  # why the query is left to DuckDB
    predicted_seconds: float | None  # for this join alone
    scope: str | None


def explain(call: Call, sql: str, parameters: Parameters) -> list[ExplainRow]:
    read_select(options.text("query", sql))
    orders, reason = list[RegionOrder](), None
    try:
        choice = choose_order(call, sql, parameters)
        orders = [order for order in choice.orders.values() if len(order.region.units) > 1]
        choice.require_current()
        with call.caller.cursor() as cursor:
            if is_locked(cursor):
                raise UnsupportedSQL("The configuration is locked, so joins cannot run as written.")
        choice.require_gain()
        require_promise(call, sql)
        choice.sql()
    except CubeError as error:
        reason = str(error)
    rows = _rows(call, "duckdb", [(order, order.duckdb_plan) for order in orders], reason)
    ours = [(order, order.plan) for order in orders]
    return rows + _rows(call, "cube", ours, reason) if orders or not reason else rows


def true_rows(call: Call, order: RegionOrder, subset: Subset) -> int:
    query = f"SELECT count(*) FROM ({order.probe_sql(subset)})"
    with call.caller.reader(query) as connection, explained_errors(query):
        return int(scalar(connection, query))


def _rows(
    call: Call, name: str, plans: Sequence[tuple[RegionOrder, Plan | None]], reason: str | None
) -> list[ExplainRow]:
    empty = cast(ExplainRow, dict.fromkeys(ExplainRow.__annotations__))
    empty |= {"plan": name, "chosen": (name == "cube") == (reason is None), "reason": reason}
    steps = [(order, join) for order, plan in plans if plan is not None for join in joins(plan)]
    call.caller.plans(
        [f"SELECT count(*) FROM ({order.probe_sql(members(join))})" for order, join in steps]
    )
    return [
        empty
        | {
            "join": describe(join, order.region.aliases),
            "cube_rows": order.sizes.rows(members(join)),
            "actual_rows": true_rows(call, order, members(join)),
            "predicted_seconds": join_seconds(
                members(join.probe), members(join.build), order.sizes
            ),
            "scope": order.region.block.scope,
        }
        for order, join in steps
    ] or [empty]


def verdict(rows: Sequence[ExplainRow]) -> str:
    """Return a sentence or two on the rows of `explain`."""
    theirs, ours = (
        1e3 * sum(row["predicted_seconds"] or 0 for row in rows if row["plan"] == plan)
        for plan in ("duckdb", "cube")
    )
    reason = f"Left to DuckDB: {rows[0]['reason']}" if rows[0]["reason"] else ""
    gain = f"Predicted gain: {theirs - ours:,.1f} ms, of {theirs:,.1f} ms for DuckDB's joins."
    gain = gain if theirs else f"Predicted for CUBE's joins: {ours:,.1f} ms; DuckDB's are unknown."
    return f"{gain if ours else ''} {reason}".strip()
