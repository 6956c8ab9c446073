"""Running a query in CUBE's join order, and explaining the choice."""

from __future__ import annotations

import math
from types import FunctionType
from typing import Any, NamedTuple, TypedDict

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.callers import PythonCaller
from cube_duck.database.connection import scalar
from cube_duck.database.optimizers import is_locked, joins_as_written, usual_planning
from cube_duck.errors import CubeError, QueryError, UnsupportedSQL
from cube_duck.estimating.analysis import read_select
from cube_duck.ordering.optimize import Choice, Premises, choose_order
from cube_duck.ordering.rewrite import counting_sql
from cube_duck.query.evaluation import explained_errors
from cube_duck.query.grammar import require_no_write
from cube_duck.query.join_trees import Plan, describe, joins, members
from cube_duck.query.parameters import Parameters
from cube_duck.session import options
from cube_duck.session.state import Call
from cube_duck.storage import store

_DECISION_WEIGHT = 2_000


Scope = dict[str, Any]  # the variables of a Python function


class ExplainRow(TypedDict):
    plan: str  # "duckdb" or "cube"
    join: str | None  # the right side builds
    cube_rows: float | None
    actual_rows: int | None
    chosen: bool
    reason: str | None  # why the query is left to DuckDB


class _Decision(NamedTuple):
    sql: str
    premises: Premises | None  # None if the query is left to DuckDB


def execute(call: Call, sql: str, parameters: Parameters, scope: Scope | None = None) -> Connection:
    """Planning takes milliseconds, so its outcome is kept until a model or a table changes."""
    key = store.generation, options.text("query", sql), repr(parameters)
    decision = call.session.orders.get(key)
    if not isinstance(decision, _Decision):
        decision = _decide(call, sql, parameters)
        call.session.orders.put(key, decision, _DECISION_WEIGHT + 2 * len(sql) + len(key[2]))
    if not decision.premises or not _still_holds(call, decision.premises):
        return run(call, sql, parameters, as_written=False, scope=scope)
    try:
        return run(call, decision.sql, parameters, as_written=True)
    except QueryError as error:
        if isinstance(error, duckdb.InterruptException):
            raise
        failure = error
    try:  # the user's own text gives the message, and may not fail at all in DuckDB's order
        return run(call, sql, parameters, as_written=False, scope=scope)
    except QueryError as error:
        raise failure if "transaction is aborted" in str(error) else error from error.__cause__


def _decide(call: Call, sql: str, parameters: Parameters) -> _Decision:
    require_no_write(sql)
    try:
        choice = choose_order(call, read_select(sql), parameters)
        choice.require_gain()
        choice.require_valid()
    except CubeError:
        return _Decision(sql, None)
    return _Decision(choice.sql(), choice.premises)


def _still_holds(call: Call, premises: Premises) -> bool:
    try:
        premises.require_true(call.recent_catalog() or call.catalog())
    except CubeError:
        return False
    return True


def run(
    call: Call, sql: str, parameters: Parameters, as_written: bool, scope: Scope | None = None
) -> Connection:
    assert isinstance(call.caller, PythonCaller)
    # DuckDB finds frames among the variables of the function that calls it.
    execute_in_scope = FunctionType(_execute.__code__, scope or {})
    with (
        call.caller.taken_over() as connection,
        joins_as_written(call.caller.cursor()) if as_written else usual_planning(),
    ):
        try:
            return execute_in_scope(connection, sql, parameters)
        except duckdb.Error as error:
            raise QueryError.like(error) from error


def _execute(*cube_duck_arguments: Any) -> Any:
    return cube_duck_arguments[0].execute(*cube_duck_arguments[1:])


def explain(call: Call, sql: str, parameters: Parameters) -> list[ExplainRow]:
    script, choice, theirs, reason = read_select(sql), None, None, None
    try:
        choice = choose_order(call, script, parameters, fresh=True)
        theirs = choice.duckdb_plan
        choice.premises.require_true(choice.analysis.catalog)
        with call.caller.cursor() as cursor:
            if is_locked(cursor):
                raise UnsupportedSQL("The configuration is locked, so joins cannot run as written.")
        choice.require_gain()
    except CubeError as error:
        reason = str(error)
    rows = _rows("duckdb", choice, theirs, reason)
    return rows + _rows("cube", choice, choice.plan, reason) if choice else rows


def true_rows(choice: Choice, plan: Plan) -> int:
    query = counting_sql(choice.analysis.top, plan)
    with choice.analysis.call.caller.reader(query) as connection, explained_errors(query):
        return int(scalar(connection, query))


def _rows(
    name: str, choice: Choice | None, plan: Plan | None, reason: str | None
) -> list[ExplainRow]:
    is_chosen = (name == "cube") == (reason is None)
    blank = ExplainRow(
        plan=name, join=None, cube_rows=None, actual_rows=None, chosen=is_chosen, reason=reason
    )
    if choice is None or plan is None or math.isinf(choice.seconds(plan)):
        return [blank]
    aliases = list(map(choice.analysis.top.alias, choice.subjoins.relations))
    return [
        blank
        | {
            "join": describe(join, aliases),
            "cube_rows": choice.subjoins.rows(members(join)),
            "actual_rows": true_rows(choice, join),
        }
        for join in joins(plan)
    ]
