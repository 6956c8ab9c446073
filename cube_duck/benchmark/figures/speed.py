"""How fast estimates are, each beside a baseline that takes turns with it."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from cube_duck.benchmark.figures.lab import BJAQ5, STATS, Lab, Rows
from cube_duck.database.connection import registered
from cube_duck.database.names import quote_text
from cube_duck.sampling.reader import plan_scan
from cube_duck.workloads.recipe import table_predicates

_ROUNDS = 7
_PER_ROUND = 300
_COLUMN_ROWS = 5_000


def latency(lab: Lab) -> Iterator[Rows]:
    yield [*_filters(lab), _joins(lab)]


def mean_microseconds(
    rounds: Sequence[Sequence[Any]], *functions: Callable[[Any], object]
) -> list[float]:
    """Per input, for each function: the median over the rounds. The first round is a warm-up."""
    means = np.zeros((len(rounds), len(functions)))
    for number, inputs in enumerate(rounds):
        for place, function in enumerate(functions):
            started = time.perf_counter()
            for item in inputs:
                function(item)
            means[number, place] = (time.perf_counter() - started) / len(inputs)
    return list(np.median(means[1:], axis=0) * 1e6)


def _filters(lab: Lab) -> Rows:
    """Two or three filters. Each round has literals of its own."""
    lab.trained(BJAQ5)
    with lab.connect("bjaq5") as (connection, cube):

        def fetch(sql: str) -> object:
            return connection.execute(sql).fetchall()

        def column(predicates: Sequence[str]) -> None:
            with registered(connection, pa.table({"p": predicates})) as name:
                fetch(f"SELECT sum(cube_selectivity('bjaq5', p)) FROM {name}")

        scan = plan_scan(connection, "bjaq5", "bjaq5", None)
        total = _ROUNDS * (2 * _PER_ROUND + _COLUMN_ROWS)
        unused = iter(table_predicates(connection, scan, total, True, lab.seed, (2, 3)))

        def draw(size: int) -> list[list[str]]:
            return [[next(unused) for _ in range(size)] for _ in range(_ROUNDS)]

        [per_column] = mean_microseconds([[texts] for texts in draw(_COLUMN_ROWS)], column)
        single, count = mean_microseconds(
            draw(_PER_ROUND),
            lambda text: cube.selectivity("bjaq5", text),
            lambda text: fetch(f"SELECT count(*) FROM bjaq5 WHERE {text}"),
        )
        select, trivial = mean_microseconds(
            draw(_PER_ROUND),
            lambda text: fetch(f"SELECT cube_selectivity('bjaq5', {quote_text(text)})"),
            lambda _: fetch("SELECT 1"),
        )
    return [
        _row("cube.selectivity", single, "count(*)", count),
        _row("cube_selectivity over a column", per_column / _COLUMN_ROWS, "count(*)", count),
        _row("SELECT cube_selectivity(...)", select, "SELECT 1", trivial),
    ]


def _joins(lab: Lab) -> dict[str, Any]:
    lab.trained(STATS)
    with lab.connect("stats") as (connection, cube):
        queries = [q for q in lab.workload(STATS, "ceb_joins").queries if len(cube.edges(q)) > 1]
        ours, theirs = mean_microseconds(
            [queries] * _ROUNDS,
            cube.estimate,
            lambda q: connection.execute(f"EXPLAIN {q}").fetchall(),
        )
    return _row("cube.estimate of 3 or 4 tables", ours, "EXPLAIN", theirs)


def _row(call: str, ours: float, baseline: str, theirs: float) -> dict[str, Any]:
    return {
        "call": call,
        "us": round(ours),
        "baseline": baseline,
        "baseline_us": round(theirs),
        "times_faster": round(theirs / ours, 2),
    }
