"""Run a query as DuckDB would, unless it is slow and a plan of ours should be clearly faster.

DuckDB starts at once. Only if it is still running after about the time that planning takes does
another thread plan, and interrupt it if that pays. An interrupt would abort an open transaction, so
there the query is planned first. So is one whose outline we have won before.
"""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from types import FrameType, FunctionType
from typing import Any

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck import options
from cube_duck.database.beside import SideCaller
from cube_duck.database.borrowing import would_commit_alone
from cube_duck.database.callers import PythonCaller
from cube_duck.database.optimizers import joins_as_written, usual_planning
from cube_duck.errors import (
    CubeError,
    CubeWarning,
    DamagedModel,
    QueryError,
    TooManyRows,
    UnknownTable,
)
from cube_duck.querying.estimating.templates import outline_of
from cube_duck.querying.models.session import Call
from cube_duck.querying.optimizer import cost
from cube_duck.querying.optimizer.history import (
    History,
    find_history,
    keep_history,
    reusable_plan,
    shapes_of,
)
from cube_duck.querying.optimizer.inputs import Pace
from cube_duck.querying.optimizer.joins import require_few_rows
from cube_duck.querying.optimizer.planner import Choice, QueryPlanner
from cube_duck.querying.optimizer.race import INTERRUPTED, Race
from cube_duck.querying.optimizer.rewrites import Rewrite
from cube_duck.querying.sql.parameters import Parameters
from cube_duck.querying.sql.statements import require_no_write

Runner = Callable[[Connection, str, Parameters], Any]  # in place of `execute`

_OVERRUN, _OVERRUN_SECONDS = 8, 0.1  # beyond this much of its prediction, a plan has gone wrong
_NOISE_SECONDS = 0.02
_NO_HISTORY = History()
_PATIENCE_STEP, _MOST_PATIENCE = 1.25, 6.0
_EVALUATING_SECONDS = 0.01  # of a filter such as LIKE, over the values that a model keeps
_SECONDS_PER_READING = 1.0  # of queries, which is a hundred times what a reading takes


def execute(
    call: Call, sql: str, parameters: Parameters, runner: Runner, max_rows: Any = None
) -> Any:
    assert isinstance(call.caller, PythonCaller)
    sql, limit = options.text("query", sql), options.row_limit(max_rows)
    with call.caller.lock:
        try:
            require_no_write(call.caller.connection, sql)
            execution = _Execution(call, call.caller.connection, sql, parameters, runner)
            return execution.run() if limit is None else execution.run_within(limit)
        except duckdb.Error as error:
            raise QueryError.like(error) from error
        finally:
            call.session.query_seconds += time.monotonic() - call.caller.started


class _Execution:
    def __init__(
        self, call: Call, connection: Connection, sql: str, parameters: Parameters, runner: Runner
    ) -> None:
        self._connection = connection
        self._sql, self._parameters, self._runner = sql, parameters, runner
        self._can_interrupt = would_commit_alone(connection)
        caller = call.allow_lag().caller
        self._search_path = call.session.search_path.get(caller, caller.search_path).setting
        self._call = call.allow_lag(math.inf)
        self._history = find_history(call, sql) or History()
        self._plan: tuple[Choice, Rewrite] | None = None
        self._has_planned = False

    def run(self) -> Any:
        session, history, sql = self._call.session, self._history, self._sql
        if history.has_lost(sql):
            return self._as_usual()
        if self._reuse() and self._holds():
            return self._ours()
        last = history if history.is_repeat(sql) else _NO_HISTORY
        planning = cost.reading_seconds(len(sql))
        if last.plans_first:
            self._plan_first(self._lag())
        elif self._can_interrupt and not session.library.model_list(self._call.caller).has_private:
            head_start = max(session.patience * planning, 2 * last.duckdb_seconds)
            if (result := self._race(head_start, last.doubtful_seconds)) is not INTERRUPTED:
                return result
        elif 0 < last.duckdb_seconds < 2 * planning:
            self._has_planned = True  # and found it quick. What it takes now decides the next time
        else:
            self._plan_first(self._lag())
        return self._ours() if self._plan else self._as_usual()

    def run_within(self, max_rows: int) -> Any:
        """Plan first, and run nothing but a plan whose joins are all small enough."""
        try:
            planner = QueryPlanner(self._call.allow_lag(0), self._sql, self._parameters)
            choice, rewrite = planner.decide(self._history.has_lost(self._sql))
            require_few_rows(planner, choice, max_rows)
        except (DamagedModel, TooManyRows):
            raise
        except CubeError as error:
            warnings.warn(f"max_rows could not be checked: {error}", CubeWarning, stacklevel=4)
            rewrite = None
        return self._run(rewrite.sql, rewrite.as_written) if rewrite else self._as_usual()

    def _race(self, head_start: float, doubtful_seconds: float) -> Any:
        session, head_start = self._call.session, max(head_start, doubtful_seconds)
        race = Race(self._connection, head_start)
        beside = SideCaller(
            self._connection, self._search_path, partial(race.pace, _EVALUATING_SECONDS)
        )
        try:
            result = race.run(self._as_usual, partial(self._plan_beside, beside, race))
        finally:
            beside.stop()
        if doubtful_seconds:
            self._history.judge(self._sql, has_lost=race.elapsed() < doubtful_seconds)
        if result is not INTERRUPTED:
            # Planning in vain slows a query down, so the next one gets longer to finish.
            if race.elapsed() > head_start:
                session.patience = min(session.patience * _PATIENCE_STEP, _MOST_PATIENCE)
            return result
        session.patience = 1.0
        if not self._holds() and not self._plan_first(lag=0):
            raise CubeError(
                "The query was interrupted for a faster plan, and then found to read a stream that "
                "has a stored table's name. Register the stream under another name."
            )
        return INTERRUPTED

    def _plan_beside(self, caller: SideCaller, race: Race) -> bool:
        """Plan on cursors while DuckDB runs the query, and tell whether to interrupt that."""
        call = Call(self._call.session, caller).allow_lag(self._lag())
        if call.catalog().search_path.setting != self._search_path:
            call.allow_lag(0)
        return self._choose(call, race.pace, race.elapsed) and self._plan is not None

    def _reuse(self) -> bool:
        reusable = self._history.reusable
        if reusable and (rewrite := reusable.rewrite(outline_of(self._sql))):
            self._plan = reusable.choice, rewrite
        return self._plan is not None

    def _holds(self) -> bool:
        """Tell whether the plan suits the caller's catalog as it is now, and else drop it."""
        if self._plan and self._plan[1].fault(self._call.caller):
            self._plan = self._history.reusable = None
            self._history.may_be_reusable = True
        if self._plan and (reusable := self._history.reusable) and self._plan[0] is reusable.choice:
            reusable.trust_columns()
        return self._plan is not None

    def _plan_first(self, lag: float) -> bool:
        is_repeatable = self._choose(self._call.allow_lag(lag), lambda _: None, float)
        self._can_interrupt &= is_repeatable
        if self._plan and not self._holds() and lag:
            return self._plan_first(lag=0)
        self._history.plans_first = self._plan is not None
        return is_repeatable

    def _choose(self, call: Call, pace: Pace, elapsed: Callable[[], float]) -> bool:
        """Plan the query, and tell whether all that it reads can be read again."""
        history, is_repeatable, self._plan = self._history, True, None
        keep_history(call, self._sql, history)
        try:
            planner = QueryPlanner(call, self._sql, self._parameters, pace)
            is_repeatable = planner.is_repeatable
            if history.may_be_reusable and self._parameters is None:
                history.reusable = reusable_plan(planner, outline_of(self._sql))
                history.may_be_reusable = False
            if not self._reuse():
                choice = planner.choose(elapsed)
                history.plans_first = choice.would_gain
                if choice.plans:
                    self._plan = choice, planner.rewrite(choice.plans, choice.as_written)
        except DamagedModel as error:
            warnings.warn(str(error), CubeWarning, stacklevel=2)
        except CubeError as error:  # DuckDB runs what we cannot read, or says what is wrong with it
            history.plans_first = isinstance(error, UnknownTable)  # which a cursor may not see
        history.shapes, history.duckdb_seconds = shapes_of(self._sql), 0.0
        self._has_planned = True
        return is_repeatable

    def _ours(self) -> Any:
        """Run our plan. If that fails or takes far too long, DuckDB gets its turn."""
        assert self._plan
        (choice, rewrite), history = self._plan, self._history
        run = partial(self._run, rewrite.sql, rewrite.as_written)
        if not self._can_interrupt:
            return run()
        overrun = _OVERRUN * choice.seconds + _OVERRUN_SECONDS
        limit = max(overrun, choice.duckdb_seconds / 2, history.duckdb_seconds)
        race = Race(self._connection, limit)
        try:
            if (result := race.run(run, lambda: True)) is not INTERRUPTED:
                self._note_run(choice, race.elapsed())
                return result
        except duckdb.InterruptException:
            raise
        except duckdb.Error:  # the user's own text gives the message, and may not fail at all
            limit = math.inf
        if history.reusable and choice is history.reusable.choice:  # then plan this very query
            self._plan = history.reusable = None
            return self.run()
        result = self._as_usual()
        history.judge(self._sql, has_lost=history.duckdb_seconds < limit)
        history.shapes = shapes_of(self._sql)
        return result

    def _note_run(self, choice: Choice, seconds: float) -> None:
        history, expected = self._history, max(choice.duckdb_seconds, 2 * choice.seconds)
        if seconds > expected + _NOISE_SECONDS and shapes_of(self._sql) not in history.verdicts:
            history.reusable, history.may_be_reusable, history.plans_first = None, False, False
            history.shapes, history.doubtful_seconds = shapes_of(self._sql), seconds

    def _as_usual(self) -> Any:
        started, result = time.monotonic(), self._run(self._sql, as_written=False)
        if self._has_planned or self._plan:
            self._history.duckdb_seconds = time.monotonic() - started
        return result

    def _run(self, sql: str, as_written: bool) -> Any:
        with joins_as_written(self._connection) if as_written else usual_planning():
            return self._runner(self._connection, sql, self._parameters)

    def _lag(self) -> float:
        """Return how old a reading of the database may be. An old one can only cost time."""
        session = self._call.session
        if session.query_seconds < _SECONDS_PER_READING:
            return math.inf
        session.query_seconds = 0.0
        return 0


def in_scope_of(frame: FrameType) -> Runner:
    """Return a runner that sees a frame's variables.

    DuckDB finds data frames among the variables of the function that calls it.
    """
    return FunctionType(run_plainly.__code__, frame.f_globals | {**frame.f_locals})


def run_plainly(*cube_duck_arguments: Any) -> Any:
    return cube_duck_arguments[0].execute(*cube_duck_arguments[1:])
