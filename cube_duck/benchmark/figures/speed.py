"""Time estimates by each way of asking for them, beside counting."""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection as Connection

from cube_duck.api.handle import Cube
from cube_duck.benchmark.figures import large, ordinary
from cube_duck.benchmark.figures.lab import BJAQ5, STATS, Lab, ResultRows, megabytes
from cube_duck.database.connection import registered
from cube_duck.learning.scanning.tables import plan_scan
from cube_duck.learning.workloads.styles import STYLES, conjunction, in_turn, table_filters
from cube_duck.model.warm_up import use_the_kernel

_ROUNDS = 5
_PER_ROUND = 200
_BATCH = 2_000
_LITERAL = re.compile(r"(?<=[<>]=)\d+\b")


def latency(lab: Lab) -> Iterator[ResultRows]:
    subjects = [(setup.name, setup.name) for setup in (BJAQ5, ordinary.SETUPS["flights"])]
    lab.trained(BJAQ5)
    lab.trained(ordinary.SETUPS["flights"])
    for table in large.TABLES:
        large.trained(lab, table)
    yield [
        _ways(lab, *subject) for subject in subjects + [("large", name) for name in large.TABLES]
    ]
    yield [_joins(lab)]


def bounds(lab: Lab) -> Iterator[ResultRows]:
    """Measure how wide the bounds are, and count the true counts outside them."""
    lab.trained(stats := ordinary.SETUPS["stats6"])
    subjects = {"ceb6_joins": (stats.name, lab.workload(stats, "ceb6_joins"))}
    for table in large.TABLES:
        large.trained(lab, table)
        subjects[f"{table}_styles"] = "large", large.workload(lab, table)
    rows = []
    for name, (database, workload) in subjects.items():
        with lab.connect(database) as (_, cube):
            found = [cube.bounds(query)[0] for query in workload.queries[::5]]
        low, high = (np.array([row[side] for row in found]) for side in ("low", "high"))
        truths = np.array(workload.true_counts[::5])
        median, tail = np.percentile(high.clip(1) / truths.clip(1), [50, 95]).round(2).tolist()
        broken = int(((truths < low) | (truths > high)).sum())
        rows.append({"workload": name, "high_p50": median, "high_p95": tail, "broken": broken})
    yield rows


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


def _ways(lab: Lab, database: str, table: str) -> dict[str, Any]:
    """Time each way of asking, on filters of all five styles. Each round has its own."""
    with lab.connect(database) as (connection, cube):

        def fetch(sql: str, *parameters: str) -> object:
            return connection.execute(sql, parameters).fetchall()

        def column(predicates: Sequence[str]) -> None:
            with registered(connection, pa.table({"p": predicates})) as name:
                fetch(f"SELECT sum(cube_selectivity('{table}', p)) FROM {name}")

        def rounds(size: int) -> list[list[str]]:
            return [[next(unused) for _ in range(size)] for _ in range(_ROUNDS)]

        def each(function: Callable[[str], object], size: int = _PER_ROUND) -> float:
            return mean_microseconds(rounds(size), function)[0]

        styles = in_turn(list(STYLES), _ROUNDS * (5 * _PER_ROUND + _BATCH))
        filters = table_filters(
            connection, plan_scan(connection, table, table, None), styles, lab.seed
        )
        unused = map(conjunction, filters)
        times = {
            "selectivity_us": each(partial(cube.selectivity, table)),
            "estimate_us": each(lambda text: cube.estimate(f"FROM {table} WHERE {text}")),
            "column_us": mean_microseconds([[texts] for texts in rounds(_BATCH)], column)[0]
            / _BATCH,
            "statement_us": each(partial(fetch, f"SELECT cube_selectivity('{table}', ?)")),
            "bounds_us": each(lambda text: cube.bounds(f"FROM {table} WHERE {text}")),
            "count_us": each(partial(_count, connection, table), _PER_ROUND // 4),
        }
        rest = [next(unused) for _ in range(_PER_ROUND)]
    return (
        {"table": table}
        | {name: round(us) for name, us in times.items()}
        | {"times_count": round(times["count_us"] / times["selectivity_us"])}
        | lab.in_own_process(_load, database, table=table, predicates=rest)
    )


def _load(cube: Cube, table: str, predicates: Sequence[str], **_: Any) -> dict[str, Any]:
    """Measure a model's first estimate, and its memory after many, with the kernel loaded."""
    use_the_kernel()
    before, started = megabytes("VmRSS"), time.perf_counter()
    cube.selectivity(table, predicates[0])
    seconds = time.perf_counter() - started
    for predicate in predicates:
        cube.selectivity(table, predicate)
    after = megabytes("VmRSS")
    return {"load_ms": round(1e3 * seconds), "memory_mb": after and before and after - before}


def _count(connection: Connection, table: str, predicate: str) -> object:
    return connection.execute(f"SELECT count(*) FROM {table} WHERE {predicate}").fetchall()


def _shifted(query: str, amount: int) -> str:
    return _LITERAL.sub(lambda found: str(int(found[0]) + amount), query)


def _joins(lab: Lab) -> dict[str, Any]:
    lab.trained(STATS)
    with lab.connect("stats") as (connection, cube):
        queries = [q for q in lab.workload(STATS, "ceb_joins").queries if len(cube.edges(q)) > 1]
        ours, theirs = mean_microseconds(
            [[_shifted(query, n) for query in queries] for n in range(_ROUNDS)],
            cube.estimate,
            lambda q: connection.execute(f"EXPLAIN {q}").fetchall(),
        )
    return {
        "call": "cube.estimate of 3 or 4 tables",
        "us": round(ours),
        "explain_us": round(theirs),
    }
