"""Append the latest rows of a table, 1% at a time, and set each refresh beside a fresh training."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from duckdb import DuckDBPyConnection as Connection

from cube_duck.api.handle import Cube, call_of
from cube_duck.benchmark.figures import large, ordinary
from cube_duck.benchmark.figures.lab import Lab, ResultRows, Setup, scored
from cube_duck.benchmark.generating import generate_workload
from cube_duck.benchmark.workload_files import Workload
from cube_duck.database.connection import scalar
from cube_duck.database.names import quote_text

_APPENDS = 50
_QUERIES = 400


class _Subject(NamedTuple):
    table: str
    order: str  # the column by which its rows arrive
    setup: Setup | None = None  # of a join


_SUBJECTS = [
    _Subject("transactions", "transaction_timestamp", ordinary.SETUPS["retail"]),
    _Subject("lineitem", "l_orderkey"),
    _Subject("promotions", "week"),
]


def appends(lab: Lab) -> Iterator[ResultRows]:
    for subject in _SUBJECTS:
        yield list(_appended(lab, subject))


def _appended(lab: Lab, subject: _Subject) -> Iterator[dict[str, Any]]:
    table, order, setup = subject
    if setup:
        lab.load(database := f"appended_{table}", lab.folder / setup.folder)
    else:
        large.build(lab, database := f"appended_{table}")
    with lab.connect(database) as (connection, cube):

        def train(name: str) -> None:
            if setup:
                cube.train_join(name, seed=lab.seed, **setup.options)
            else:
                cube.train(table, name, seed=lab.seed)

        step = scalar(connection, f"SELECT count(*) FROM {table}") // (100 + _APPENDS)
        connection.execute(f"""CREATE TABLE later AS FROM {table} ORDER BY {order};
            CREATE OR REPLACE TABLE {table} AS FROM later LIMIT {100 * step}""")
        training = _seconds(partial(train, "kept"))
        unchanged, refreshes = _seconds(partial(cube.refresh, "kept")), []
        for number in range(1, _APPENDS + 1):
            first = (99 + number) * step
            connection.execute(
                f"INSERT INTO {table} FROM later WHERE rowid >= {first} AND rowid < {first + step}"
            )
            refreshes.append(_seconds(partial(cube.refresh, "kept")) / training)
            if number in (1, _APPENDS):
                train("fresh")
                yield {
                    "table": table,
                    "appends": number,
                    "unchanged_percent": round(100 * unchanged / training, 1),
                    "median_percent": round(100 * float(np.median(refreshes)), 1),
                    "mean_percent": round(100 * float(np.mean(refreshes)), 1),
                    **_tails(lab, connection, cube, subject, 100 * step),
                }


def _tails(
    lab: Lab, connection: Connection, cube: Cube, subject: _Subject, old_rows: int
) -> dict[str, Any]:
    """Score both models on generated queries, and on those among the new rows alone."""
    table, order, _ = subject
    every = generate_workload(call_of(cube), "fresh", _QUERIES, False, lab.seed + 1, "all")
    last = scalar(connection, f"SELECT max({order})::VARCHAR FROM later WHERE rowid < {old_rows}")
    among = f" AND {table}.{order} > {quote_text(last)}"
    queries = [query + among for query in every.queries if table in query.partition("WHERE")[0]]
    new = Workload(queries, [scalar(connection, query) for query in queries], {})
    return {
        f"{name}_{model}_p95": scored(cube, workload, model)["q_error_p95"]
        for name, workload in (("all", every), ("new", new))
        for model in ("kept", "fresh")
    }


def _seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started
