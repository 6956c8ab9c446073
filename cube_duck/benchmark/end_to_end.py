"""Timing whole queries: in DuckDB's order, in CUBE's, and in the order that true counts give."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from cube_duck.errors import CubeError
from cube_duck.estimating.analysis import read_select
from cube_duck.ordering.blocks import BlockOrder
from cube_duck.ordering.execute import execute, run, true_rows
from cube_duck.ordering.optimize import choose_order
from cube_duck.ordering.search import cheapest_plan
from cube_duck.progress import status_line
from cube_duck.query.join_trees import Plan, Subset
from cube_duck.session.state import Call

PLANS = (
    "DuckDB",
    "CUBE, planning every time",
    "CUBE, order remembered",
    "true counts, planning left out",
)
_SLOW_SECONDS = 0.02  # under DuckDB's plan; a quicker query's ratio is mostly noise and planning


def time_queries(
    call: Call, queries: Sequence[str], repeats: int, plans: int = len(PLANS)
) -> np.ndarray:
    """[queries, plans]: median seconds. The plans take turns, so that noise hits all alike."""
    seconds = np.zeros((len(queries), plans, repeats + 1))
    random = np.random.default_rng(0)  # or a plan would always find the same one's caches
    with status_line() as show:
        for number, query in enumerate(queries):
            show(f"Timing query {number + 1} of {len(queries)}")
            runners: list[Callable[[], Any]] = [
                _as_usual(call, query),
                partial(_planned_afresh, call, query),
                partial(execute, call, query, None),
                _ideal(call, query) if plans == len(PLANS) else list,
            ]
            for repeat in range(repeats + 1):
                for plan in random.permutation(plans):
                    started = time.perf_counter()
                    runners[plan]().fetchall()
                    seconds[number, plan, repeat] = time.perf_counter() - started
    return np.median(seconds[:, :, 1:], axis=2)  # the first round warms the caches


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
                "worst_slow_down_over_20ms": round(float(slow.max()), 2) if len(slow) else None,
            }
        )
    return rows


def _as_usual(call: Call, query: str) -> Callable[[], Any]:
    read_select(query)
    return partial(run, call, query, None, as_written=False)


def _planned_afresh(call: Call, query: str) -> Any:
    call.session.orders.clear()
    return execute(call, query, None)


def _ideal(call: Call, query: str) -> Callable[[], Any]:
    try:
        choice = choose_order(call, read_select(query), None)
        plans = [_best_by_true_counts(call, order) for order in choice.require_all_ordered()]
        return partial(run, call, choice.sql(plans), None, as_written=True)
    except CubeError:
        return _as_usual(call, query)


def _best_by_true_counts(call: Call, order: BlockOrder) -> Plan:
    subjoins = order.subjoins

    @cache
    def rows(subset: Subset) -> float:
        plan = cheapest_plan(sorted(subset), [c & subset for c in subjoins.classes], order.sizes)
        return math.inf if plan is None else true_rows(call, order, plan)

    best = cheapest_plan(subjoins.relations, subjoins.classes, order.sizes._replace(rows=rows))
    return order.plan if best is None else best
