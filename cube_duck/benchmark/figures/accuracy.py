"""How accurate the models are: by data set, by method, and after a refresh."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import pyarrow as pa

from cube_duck.benchmark.figures.lab import BJAQ, BJAQ5, SETUPS, STATS, Lab, Rows, scored
from cube_duck.benchmark.generating import generate_workload
from cube_duck.benchmark.scoring import score_workload
from cube_duck.database.connection import registered
from cube_duck.handle import call_of

_TRAINING_QUERIES = 20_000
_UNSEEN_QUERIES = 5_000


def defaults(lab: Lab) -> Iterator[Rows]:
    rows = []
    for setup in SETUPS:
        cost = lab.trained(setup)
        with lab.connect(setup.name) as (_, cube):
            for name in setup.workloads:
                errors = scored(cube, lab.workload(setup, name), setup.name)
                rows.append({"model": setup.name, "workload": name} | errors | cost)
    yield rows


def other_estimators(lab: Lab) -> Iterator[Rows]:
    for setup, name in (BJAQ5, "bjaq5_face"), (STATS, "ceb_joins"):
        lab.trained(setup)
        with lab.connect(setup.name) as (_, cube):
            results = score_workload(
                call_of(cube), lab.workload(setup, name), setup.name, seed=lab.seed
            )
        yield [{"workload": name} | row for row in results.summary()]


def methods(lab: Lab) -> Iterator[Rows]:
    """Score each training method.

    `like` is generated as the training's workload is; `unlike` has equalities too.
    """
    table, costs = BJAQ5.name, {"data": lab.trained(BJAQ5)}
    with lab.connect(table) as (connection, cube):
        generate = partial(generate_workload, call_of(cube), table)
        seen = generate(_TRAINING_QUERIES, True, lab.seed + 1)
        workloads = {
            "bjaq5_range": lab.workload(BJAQ5, "bjaq5_range"),
            "like": generate(_UNSEEN_QUERIES, True, lab.seed + 2),
            "unlike": generate(_UNSEEN_QUERIES, False, lab.seed + 3),
        }
        rows = pa.table({"query": seen.queries, "true_count": seen.true_counts})
        with registered(connection, rows) as name:
            connection.execute(f"CREATE OR REPLACE TABLE seen AS FROM {name}")
    for method, options in [
        ("query", {"workload": "seen"}),
        ("hybrid", {"workload": "seen"}),
        ("paper", {"max_seconds": costs["data"]["train_seconds"]}),
    ]:
        costs[method] = lab.train(table, table, name=method, method=method, **options)
    with lab.connect(table) as (_, cube):
        yield [
            {"workload": name, "method": method}
            | scored(cube, workload, table if method == "data" else method)
            | cost
            for name, workload in workloads.items()
            for method, cost in costs.items()
        ]


def refresh(lab: Lab) -> Iterator[Rows]:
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
