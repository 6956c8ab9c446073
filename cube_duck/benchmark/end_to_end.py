"""Time whole queries in DuckDB's join order, in CUBE's, and in the one that true counts give."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from cube_duck.errors import CubeError
from cube_duck.ordering.execute import execute, run
from cube_duck.ordering.planner import choose_order
from cube_duck.ordering.trees import connected_subsets
from cube_duck.reports.explain import true_rows
from cube_duck.session.state import Call
from cube_duck.sql.statements import read_select
from cube_duck.support.caching import BoundedCache
from cube_duck.support.progress import status_line

PLANS = (
    "DuckDB",
    "CUBE, first run",
    "CUBE, nothing remembered",
    "true counts, planning left out",
)
_SLOW_SECONDS = 0.05  # under DuckDB's plan; a quicker query's ratio is mostly noise and planning


def time_queries(
    call: Call, queries: Sequence[str], repeats: int, plans: int = len(PLANS)
) -> np.ndarray:
    """Return median seconds as [queries, plans]. The plans take turns, so noise hits all alike."""
    seconds = np.zeros((len(queries), plans, repeats + 1))
    random = np.random.default_rng(0)  # or a plan would always find the same one's caches
    ideals = [_ideal(call, query) if plans == len(PLANS) else list for query in queries]
    with status_line() as show:
        for repeat in range(repeats + 1):
            _templates(call).clear()
            for number, query in enumerate(queries):
                show(f"Round {repeat + 1} of {repeats + 1}: query {number + 1} of {len(queries)}")
                runners: list[Callable[[], Any]] = [
                    _as_usual(call, query),
                    partial(_first_run, call, query),
                    partial(_planned_afresh, call, query),
                    ideals[number],
                ]
                for plan in random.permutation(plans):
                    started = time.perf_counter()
                    runners[plan]().fetchall()
                    seconds[number, plan, repeat] = time.perf_counter() - started
    return np.median(seconds[:, :, 1:], axis=2)  # the first round loads the models


def summarise(seconds: np.ndarray) -> list[dict[str, Any]]:
    rows = []
    for plan, name in enumerate(PLANS[: seconds.shape[1]]):
        ratios = seconds[:, plan] / seconds[:, 0]
        slow = ratios[seconds[:, 0] > _SLOW_SECONDS]
        rows.append(
            {
                "plan": name,
                "queries": len(seconds),
                "total_seconds": round(float(seconds[:, plan].sum()), 3),
                "speed_up": round(float(seconds[:, 0].sum() / seconds[:, plan].sum()), 3),
                "best_speed_up": round(float(1 / ratios.min()), 2),
                "worst_slow_down_over_50ms": round(float(slow.max()), 2) if len(slow) else None,
            }
        )
    return rows


def _as_usual(call: Call, query: str) -> Callable[[], Any]:
    read_select(query)
    return partial(run, call, query, None, as_written=False)


def _first_run(call: Call, query: str) -> Any:
    """Run a query as a new call, which knows only the outlines of the queries before it."""
    return execute(Call(call.session, call.caller.anew()), query, None)


def _templates(call: Call) -> Any:
    return call.session.library.model_list(call.lagging(math.inf).caller).templates


def _planned_afresh(call: Call, query: str) -> Any:
    """Plan as if no query of this outline had come before, and leave nothing behind."""
    model_list = call.session.library.model_list(call.lagging(math.inf).caller)
    kept, model_list.templates = model_list.templates, BoundedCache(2**30)
    try:
        return _first_run(call, query)
    finally:
        model_list.templates = kept


def _ideal(call: Call, query: str) -> Callable[[], Any]:
    try:
        choice = choose_order(call, query, None)
        for order in choice.orders.values():
            subsets = connected_subsets(order.sizes.units, order.sizes.classes)
            order.sizes.known |= {subset: true_rows(call, order, subset) for subset in subsets}
        return partial(run, call, choice.sql(), None, as_written=True)
    except CubeError:
        return _as_usual(call, query)
