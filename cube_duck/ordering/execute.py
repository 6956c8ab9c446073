"""Run a query in CUBE's join order."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from types import FrameType, FunctionType
from typing import Any

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.callers import PythonCaller
from cube_duck.database.optimizers import joins_as_written, usual_planning
from cube_duck.errors import CubeError, QueryError
from cube_duck.ordering.planner import choose_order
from cube_duck.ordering.screening import require_promise
from cube_duck.session import options
from cube_duck.session.state import Call
from cube_duck.sql.parameters import Parameters
from cube_duck.sql.statements import require_no_write

# An old reading of the catalog can cost time but never change a result, so it is renewed only once
# queries have taken a hundred times as long as reading it does.
_SECONDS_PER_READING = 1.0

Runner = Callable[[Connection, str, Parameters], Any]  # in place of `execute`


def execute(
    call: Call, sql: str, parameters: Parameters, runner: Runner | None = None
) -> Connection:
    session, started = call.session, time.monotonic()
    is_due = session.query_seconds > _SECONDS_PER_READING
    if is_due:
        session.query_seconds = 0.0
    ordered = _ordered(
        call.lagging(0 if is_due else math.inf), options.text("query", sql), parameters
    )
    try:
        if ordered is None:
            return run(call, sql, parameters, as_written=False, runner=runner)
        return _run_ordered(call, sql, ordered, parameters, runner)
    finally:
        session.query_seconds += time.monotonic() - started


def _ordered(call: Call, sql: str, parameters: Parameters) -> str | None:
    try:
        require_promise(call, sql)
        choice = choose_order(call, sql, parameters, remembers=True)
        choice.require_gain()
        return choice.sql()
    except CubeError:
        require_no_write(sql)
        return None


def _run_ordered(
    call: Call, sql: str, ordered: str, parameters: Parameters, runner: Runner | None
) -> Connection:
    try:
        return run(call, ordered, parameters, as_written=True, runner=runner)
    except QueryError as error:
        if isinstance(error, duckdb.InterruptException):
            raise
        failure = error
    try:  # the user's own text gives the message, and may not fail at all in DuckDB's order
        return run(call, sql, parameters, as_written=False, runner=runner)
    except QueryError as error:
        raise failure if "transaction is aborted" in str(error) else error from error.__cause__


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
    """Return a runner that sees a frame's variables.

    DuckDB finds data frames among the variables of the function that calls it.
    """
    return FunctionType(_execute.__code__, frame.f_globals | {**frame.f_locals})


def _execute(*cube_duck_arguments: Any) -> Any:
    return cube_duck_arguments[0].execute(*cube_duck_arguments[1:])
