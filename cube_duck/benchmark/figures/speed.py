"""How fast estimates are, by each way of asking, beside counting."""

from __future__ import annotations

import math
import re
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection as Connection

from cube_duck.benchmark.figures import ordinary
from cube_duck.benchmark.figures.lab import BJAQ5, STATS, Lab, Rows, Setup
from cube_duck.database.connection import registered
from cube_duck.sources.tables import plan_scan
from cube_duck.workloads.recipe import table_predicates

_ROUNDS = 7
_PER_ROUND = 300
_BATCH = 4_000
_LARGE_ROWS = 10_000_000


def latency(lab: Lab) -> Iterator[Rows]:
    yield [*_ways(lab, BJAQ5), *_ways(lab, ordinary.SETUPS["flights"])]
    yield [_joins(lab)]


def mean_microseconds(
    rounds: Sequence[Sequence[Any]], *functions: Callable[[Any], object]
) -> list[float]:
    """Return each function's time per input, as the median over all rounds but the first."""
    means = np.zeros((len(rounds), len(functions)))
    for number, inputs in enumerate(rounds):
        for place, function in enumerate(functions):
            started = time.perf_counter()
            for item in inputs:
                function(item)
            means[number, place] = (time.perf_counter() - started) / len(inputs)
    return list(np.median(means[1:], axis=0) * 1e6)


def _ways(lab: Lab, setup: Setup) -> Rows:
    """Time each way of asking. Two or three filters. Each round has literals of its own."""
    lab.trained(setup)
    table = setup.name
    with lab.connect(table) as (connection, cube):

        def fetch(sql: str, *parameters: str) -> object:
            return connection.execute(sql, parameters).fetchall()

        def column(predicates: Sequence[str]) -> None:
            with registered(connection, pa.table({"p": predicates})) as name:
                fetch(f"SELECT sum(cube_selectivity('{table}', p)) FROM {name}")

        def rounds(size: int, wording: Callable[[str], str] = str) -> list[list[str]]:
            return [[wording(next(unused)) for _ in range(size)] for _ in range(_ROUNDS)]

        def each(function: Callable[[str], object], wording: Callable[[str], str] = str) -> float:
            return mean_microseconds(rounds(_PER_ROUND, wording), function)[0]

        def together(function: Callable[[Any], object]) -> float:
            return mean_microseconds([[texts] for texts in rounds(_BATCH)], function)[0] / _BATCH

        scan = plan_scan(connection, table, table, None)
        total = _ROUNDS * (9 * _PER_ROUND + 2 * _BATCH)
        unused = iter(table_predicates(connection, scan, total, True, lab.seed, (2, 3)))
        selectivity, query = partial(cube.selectivity, table), f"FROM {table} WHERE {{}}".format
        times = {
            "cube.selectivity": each(selectivity),
            "with IN and <>": each(selectivity, _as_lists),
            "with OR": each(selectivity, lambda text: text.replace(" AND ", " OR ", 1)),
            "a sequence, each": together(selectivity),
            "a column, each": together(column),
            "cube.estimate": each(cube.estimate, query),
            "SELECT cube_selectivity": each(
                partial(fetch, f"SELECT cube_selectivity('{table}', ?)")
            ),
            "SELECT cube_estimate": each(partial(fetch, "SELECT cube_estimate(?)"), query),
            "SELECT 1": each(lambda _: fetch("SELECT 1")),
        }
        copies = math.ceil(_LARGE_ROWS / scan.row_count)
        fetch(
            f"CREATE TABLE large AS SELECT t.* FROM range({copies}), {table} t LIMIT {_LARGE_ROWS}"
        )
        fetch("CHECKPOINT")
        count, large = mean_microseconds(
            rounds(_PER_ROUND // 10),
            *(partial(_count, connection, name) for name in (table, "large")),
        )
        fetch("DROP TABLE large")
    return [
        {"table": table, "call": call, "us": round(us)}
        | {"times_count": round(count / us, 1), "times_count_of_10m": round(large / us)}
        for call, us in times.items()
    ]


def _as_lists(ranges: str) -> str:
    listed = re.sub(r"[<>]= (.*?)(?= AND )", r"IN (\1, \1)", ranges, count=1)
    return re.sub("[<>]=", "<>", listed, count=1)


def _count(connection: Connection, table: str, predicate: str) -> object:
    return connection.execute(f"SELECT count(*) FROM {table} WHERE {predicate}").fetchall()


def _joins(lab: Lab) -> dict[str, Any]:
    lab.trained(STATS)
    with lab.connect("stats") as (connection, cube):
        queries = [q for q in lab.workload(STATS, "ceb_joins").queries if len(cube.edges(q)) > 1]
        ours, theirs = mean_microseconds(
            [queries] * _ROUNDS,
            cube.estimate,
            lambda q: connection.execute(f"EXPLAIN {q}").fetchall(),
        )
    return {
        "call": "cube.estimate of 3 or 4 tables",
        "us": round(ours),
        "explain_us": round(theirs),
    }
