"""Time whole queries under DuckDB's plans, under CUBE's, and under those that true counts give."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from cube_duck.database.connection import scalar
from cube_duck.database.optimizers import joins_as_written
from cube_duck.errors import CubeError
from cube_duck.querying.models.session import Call
from cube_duck.querying.optimizer.execute import execute, run_plainly
from cube_duck.querying.optimizer.joins import PlannedJoin, joins_of
from cube_duck.querying.optimizer.planner import QueryPlanner, optimize
from cube_duck.querying.plan.nodes import Block
from cube_duck.support.caching import BoundedCache
from cube_duck.support.display import status_line

PLANS = (
    "DuckDB",
    "CUBE, first run",
    "CUBE, nothing remembered",
    "true counts, planning left out",
)
_SLOW_SECONDS = 0.05  # under DuckDB's plan; a quicker query's ratio is mostly noise and planning
_ALLOWED_SECONDS = 0.03  # beyond twice DuckDB's time


def time_queries(
    call: Call, queries: Sequence[str], repeats: int, plans: Sequence[str] = PLANS
) -> np.ndarray:
    """Return median seconds as [queries, plans]. The plans take turns, so noise hits all alike."""
    seconds = np.zeros((len(queries), len(plans), repeats))
    random = np.random.default_rng(0)  # or a plan would always find the same one's caches
    runners = [[_RUNNERS[PLANS.index(plan)](call, query) for plan in plans] for query in queries]
    for query in queries:  # this loads the models and the tables
        optimize(_anew(call), query, None, force=False)
        _first_run(call, query)()
    with status_line() as show:
        for repeat in range(repeats):
            _model_list(call).templates.clear()
            for number, each in enumerate(runners):
                show(f"Round {repeat + 1} of {repeats}: query {number + 1} of {len(queries)}")
                for plan in random.permutation(len(plans)):
                    started = time.perf_counter()
                    each[plan]()
                    seconds[number, plan, repeat] = time.perf_counter() - started
    return np.median(seconds, axis=2)


def summarise(seconds: np.ndarray) -> list[dict[str, Any]]:
    rows, theirs = [], seconds[:, 0]
    for name, times in zip(PLANS, seconds.T, strict=False):
        slow = (times / theirs)[theirs > _SLOW_SECONDS]
        rows.append(
            {
                "plan": name,
                "queries": len(seconds),
                "total_seconds": round(float(times.sum()), 3),
                "speed_up": round(float(theirs.sum() / times.sum()), 3),
                "best_speed_up": round(float((theirs / times).max()), 2),
                "worst_slow_down_over_50ms": round(float(slow.max()), 2) if len(slow) else None,
                "over_twice_plus_30ms": int((times > 2 * theirs + _ALLOWED_SECONDS).sum()),
            }
        )
    return rows


def _as_usual(call: Call, query: str) -> Callable[[], Any]:
    return lambda: call.caller.connection.execute(query).fetchall()


def _first_run(call: Call, query: str) -> Callable[[], Any]:
    """Run a query as a new call, which knows only the outlines of the queries before it."""
    return lambda: execute(_anew(call), query, None, run_plainly).fetchall()


def _planned_afresh(call: Call, query: str) -> Callable[[], Any]:
    """Plan as if no query of this outline had come before, and leave nothing behind."""

    def run() -> None:
        model_list = _model_list(call)
        kept, model_list.templates = model_list.templates, BoundedCache(2**30)
        try:
            _first_run(call, query)()
        finally:
            model_list.templates = kept

    return run


def _ideal(call: Call, query: str) -> Callable[[], Any]:
    """Count the joins of the cheapest plan, and plan again, until all of its joins are counted."""
    with suppress(CubeError):
        planner = QueryPlanner(_anew(call), query, None)
        plans, _ = planner.usable_plans()
        counted: set[tuple[Block, int]] = set()
        while sum(
            _count(call, join, counted)
            for join in list(joins_of(planner, plans))
            if isinstance(join, PlannedJoin)
        ):
            for plan in plans:
                plan.forget_search()
        return partial(_as_written, call, planner.rewrite(plans).sql)
    return _as_usual(call, query)


def _count(call: Call, join: PlannedJoin, counted: set[tuple[Block, int]]) -> bool:
    if is_new := (join.block, join.step.mask) not in counted:
        counted.add((join.block, join.step.mask))
        rows = scalar(call.caller.connection, f"SELECT count(*) FROM ({join.ungrouped_probe})")
        join.branch.search.sizes.known[join.step.mask] = max(rows, 1)
    return is_new


def _as_written(call: Call, sql: str) -> None:
    with joins_as_written(call.caller.connection):
        call.caller.connection.execute(sql).fetchall()


def _anew(call: Call) -> Call:
    return Call(call.session, call.caller.anew())


def _model_list(call: Call) -> Any:
    return call.session.library.model_list(call.allow_lag(math.inf).caller)


_RUNNERS = _as_usual, _first_run, _planned_afresh, _ideal
