"""Running a query in CUBE's join order, and explaining the choice."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from types import FrameType, FunctionType
from typing import Any, NamedTuple, TypedDict, cast

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.callers import PythonCaller
from cube_duck.database.connection import scalar
from cube_duck.database.optimizers import is_locked, joins_as_written, usual_planning
from cube_duck.errors import CubeError, QueryError, UnsupportedSQL
from cube_duck.estimating.analysis import read_select
from cube_duck.ordering.blocks import BlockOrder
from cube_duck.ordering.cost import join_seconds
from cube_duck.ordering.optimize import Premises, choose_order
from cube_duck.ordering.rewrite import counting_sql
from cube_duck.query.evaluation import explained_errors
from cube_duck.query.grammar import require_no_write
from cube_duck.query.join_trees import Plan, describe, joins, members
from cube_duck.query.parameters import Parameters
from cube_duck.session import options
from cube_duck.session.state import Call
from cube_duck.storage import store

_DECISION_WEIGHT = 2_000


Runner = Callable[[Connection, str, Parameters], Any]  # in place of `execute`


class ExplainRow(TypedDict):
    plan: str  # "duckdb" or "cube"
    join: str | None  # the right side builds
    cube_rows: float | None
    actual_rows: int | None
    chosen: bool
    reason: str | None  # why the query is left to DuckDB
    predicted_seconds: float | None  # for this join alone
    scope: str | None


class _Decision(NamedTuple):
    sql: str
    premises: Premises | None  # None if the query is left to DuckDB


def execute(
    call: Call, sql: str, parameters: Parameters, runner: Runner | None = None
) -> Connection:
    """Planning takes milliseconds, so its outcome is kept until a model or a table changes."""
    key = store.generation, options.text("query", sql), repr(parameters)
    decision = call.session.orders.get(key)
    if not isinstance(decision, _Decision):
        decision = _decide(call, sql, parameters)
        call.session.orders.put(key, decision, _DECISION_WEIGHT + 2 * len(sql) + len(key[2]))
    if not decision.premises or not _still_holds(call, decision.premises):
        return run(call, sql, parameters, as_written=False, runner=runner)
    try:
        return run(call, decision.sql, parameters, as_written=True, runner=runner)
    except QueryError as error:
        if isinstance(error, duckdb.InterruptException):
            raise
        failure = error
    try:  # the user's own text gives the message, and may not fail at all in DuckDB's order
        return run(call, sql, parameters, as_written=False, runner=runner)
    except QueryError as error:
        raise failure if "transaction is aborted" in str(error) else error from error.__cause__


def _decide(call: Call, sql: str, parameters: Parameters) -> _Decision:
    script = None
    try:
        choice = choose_order(call, script := read_select(sql), parameters)
        choice.require_gain()
    except CubeError:
        if script is None:
            require_no_write(sql)
        return _Decision(sql, None)
    return _Decision(choice.sql(), choice.premises)


def _still_holds(call: Call, premises: Premises) -> bool:
    try:
        premises.require_true(call.recent_catalog() or call.catalog())
    except CubeError:
        return False
    return True


def run(
    call: Call, sql: str, parameters: Parameters, as_written: bool, runner: Runner | None = None
) -> Connection:
    assert isinstance(call.caller, PythonCaller)
    with (
        call.caller.taken_over() as connection,
        joins_as_written(call.caller.cursor()) if as_written else usual_planning(),
    ):
        try:
            return (runner or _execute)(connection, sql, parameters)
        except duckdb.Error as error:
            raise QueryError.like(error) from error


def in_scope_of(frame: FrameType) -> Runner:
    """DuckDB finds data frames among the variables of the function that calls it."""
    return FunctionType(_execute.__code__, frame.f_globals | {**frame.f_locals})


def _execute(*cube_duck_arguments: Any) -> Any:
    return cube_duck_arguments[0].execute(*cube_duck_arguments[1:])


def explain(call: Call, sql: str, parameters: Parameters) -> list[ExplainRow]:
    script, reason = read_select(sql), None
    orders: Sequence[BlockOrder] = ()
    try:
        choice = choose_order(call, script, parameters, fresh=True)
        orders = [order for order in choice.orders if order.cheapest is not None]
        choice.premises.require_true(choice.analysis.catalog)
        with call.caller.cursor() as cursor:
            if is_locked(cursor):
                raise UnsupportedSQL("The configuration is locked, so joins cannot run as written.")
        choice.require_gain()
    except CubeError as error:
        reason = str(error)
    rows = _rows(call, "duckdb", [(order, order.duckdb_plan) for order in orders], reason)
    ours = [(order, order.plan) for order in orders]
    return rows + _rows(call, "cube", ours, reason) if orders else rows


def true_rows(call: Call, order: BlockOrder, plan: Plan) -> int:
    query = counting_sql(order.block, plan)
    with call.caller.reader(query) as connection, explained_errors(query):
        return int(scalar(connection, query))


def _rows(
    call: Call, name: str, plans: Sequence[tuple[BlockOrder, Plan | None]], reason: str | None
) -> list[ExplainRow]:
    blank = cast(ExplainRow, dict.fromkeys(ExplainRow.__annotations__))
    blank |= {"plan": name, "chosen": (name == "cube") == (reason is None), "reason": reason}
    known = [(o, plan) for o, plan in plans if plan is not None and math.isfinite(o.seconds(plan))]
    steps = [(order, join) for order, plan in known for join in joins(plan)]
    call.caller.plans([counting_sql(order.block, join) for order, join in steps])
    return [
        blank
        | {
            "join": describe(join, [relation.alias for relation in order.block.relations]),
            "cube_rows": order.subjoins.rows(members(join)),
            "actual_rows": true_rows(call, order, join),
            "predicted_seconds": join_seconds(
                members(join.probe), members(join.build), order.sizes
            ),
            "scope": order.block.scope,
        }
        for order, join in steps
    ] or [blank]


def verdict(rows: Sequence[ExplainRow]) -> str:
    """A sentence or two on the rows of `explain`."""
    theirs, ours = (
        1e3 * sum(row["predicted_seconds"] or 0 for row in rows if row["plan"] == plan)
        for plan in ("duckdb", "cube")
    )
    reason = f"Left to DuckDB: {rows[0]['reason']}" if rows[0]["reason"] else ""
    gain = f"Predicted gain: {theirs - ours:,.1f} ms, of {theirs:,.1f} ms for DuckDB's joins."
    gain = gain if theirs else f"Predicted for CUBE's joins: {ours:,.1f} ms; DuckDB's are unknown."
    return f"{gain if ours else ''} {reason}".strip()
