"""Measure the models' accuracy by data set, by method, and after a refresh."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import pyarrow as pa

from cube_duck.api.handle import call_of
from cube_duck.benchmark.figures.lab import (
    BJAQ,
    BJAQ5,
    POWER,
    SETUPS,
    STATS,
    Lab,
    ResultRows,
    Setup,
    scored,
)
from cube_duck.benchmark.figures.speed import mean_microseconds
from cube_duck.benchmark.generating import generate_workload
from cube_duck.benchmark.scoring import score_workload
from cube_duck.database.connection import registered

_TRAINING_QUERIES = 20_000
_UNSEEN_QUERIES = 5_000
_PAPER_METHODS: dict[str, dict[str, Any]] = {
    "paper": {"method": "paper"},
    "paper, 100 s": {"method": "paper", "max_seconds": 100},
    "query, 100 s": {"method": "query", "workload": "seen", "max_seconds": 100},
}


def defaults(lab: Lab) -> Iterator[ResultRows]:
    rows = []
    for setup in SETUPS:
        cost = lab.trained(setup)
        with lab.connect(setup.name) as (_, cube):
            for name in setup.workloads:
                errors = scored(cube, lab.workload(setup, name), setup.name)
                rows.append({"model": setup.name, "workload": name} | errors | cost)
    yield rows


def other_estimators(lab: Lab) -> Iterator[ResultRows]:
    for setup, name in (BJAQ5, "bjaq5_face"), (STATS, "ceb_joins"):
        lab.trained(setup)
        with lab.connect(setup.name) as (_, cube):
            results = score_workload(
                call_of(cube), lab.workload(setup, name), [setup.name], seed=lab.seed
            )
        yield [{"workload": name} | row for row in results.summary()]


def methods(lab: Lab) -> Iterator[ResultRows]:
    """Score learning from a workload, on queries `like` it and on others with equalities too."""
    table, costs = BJAQ5.name, {"data": lab.trained(BJAQ5)}
    _store_workload(lab, BJAQ5, ranges_only=True)
    with lab.connect(table) as (_, cube):
        generate = partial(generate_workload, call_of(cube), table, _UNSEEN_QUERIES)
        workloads = {"like": generate(True, lab.seed + 2), "unlike": generate(False, lab.seed + 3)}
    for method in "query", "hybrid":
        costs[method] = lab.train(table, table, name=method, method=method, workload="seen")
    with lab.connect(table) as (_, cube):
        yield [
            {"workload": name, "method": method}
            | scored(cube, workload, table if method == "data" else method)
            | cost
            for name, workload in workloads.items()
            for method, cost in costs.items()
        ]


def paper(lab: Lab) -> Iterator[ResultRows]:
    """Score the paper's two methods and the default on those of its tables that we have."""
    for setup, name in (BJAQ5, "bjaq5_face"), (POWER, "power_mixed"):
        costs, rows = {setup.name: lab.trained(setup)}, []
        _store_workload(lab, setup, ranges_only=setup is BJAQ5)
        for model, options in _PAPER_METHODS.items():
            if setup is BJAQ5 or "max_seconds" in options:
                costs[model] = lab.train(
                    setup.name, setup.name, name=model, **options, **setup.options
                )
        with lab.connect(setup.name) as (_, cube):
            for model, cost in costs.items():
                errors = scored(cube, workload := lab.workload(setup, name), model)
                [latency] = mean_microseconds(
                    [workload.queries] * 2, partial(cube.estimate, model=model)
                )
                rows.append(
                    {"workload": name, "model": model} | errors | cost | {"us": round(latency)}
                )
        yield rows


def _store_workload(lab: Lab, setup: Setup, ranges_only: bool) -> None:
    with lab.connect(setup.name) as (connection, cube):
        seen = generate_workload(
            call_of(cube), setup.name, _TRAINING_QUERIES, ranges_only, lab.seed + 1
        )
        rows = pa.table({"query": seen.queries, "true_count": seen.true_counts})
        with registered(connection, rows) as name:
            connection.execute(f"CREATE OR REPLACE TABLE seen AS FROM {name}")


def refresh(lab: Lab) -> Iterator[ResultRows]:
    """Train on the years before 2016, append the rest, and refresh."""
    workload = lab.workload(BJAQ, "bjaq_range")
    lab.load("refresh", lab.folder / BJAQ.folder)
    with lab.connect("refresh") as (connection, cube):
        connection.execute("CREATE TABLE later AS FROM bjaq WHERE year >= 2016")
        connection.execute("DELETE FROM bjaq WHERE year >= 2016")
        cube.train("bjaq", seed=lab.seed)
        connection.execute("INSERT INTO bjaq FROM later")
        stale = scored(cube, workload, "bjaq")
        refreshed = scored(cube, workload, cube.refresh("bjaq"))
    yield [{"model": "stale"} | stale, {"model": "refreshed"} | refreshed]
