"""How accurate the models are: by data set, by method, and after a refresh."""

from __future__ import annotations

from collections.abc import Iterator

import pyarrow as pa

from cube_duck.benchmark.figures.lab import BJAQ, BJAQ5, SETUPS, STATS, Lab, Rows, scored
from cube_duck.benchmark.scoring import score_workload
from cube_duck.database.connection import registered
from cube_duck.handle import call_of
from cube_duck.operations.workload import generate_workload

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
    """Queries like the training's are generated with another seed. `unlike` has equalities too."""
    rows = []
    for setup, others in (BJAQ5, ["query", "hybrid", "paper"]), (BJAQ, ["hybrid"]):
        table, costs = setup.name, {"data": lab.trained(setup)}
        with lab.connect(table) as (connection, cube):
            seen = generate_workload(call_of(cube), table, _TRAINING_QUERIES, True, lab.seed + 1)
            like = generate_workload(call_of(cube), table, _UNSEEN_QUERIES, True, lab.seed + 2)
            unlike = generate_workload(call_of(cube), table, _UNSEEN_QUERIES, False, lab.seed + 3)
            with registered(
                connection, pa.table({"query": seen.queries, "true_count": seen.true_counts})
            ) as name:
                connection.execute(f"CREATE OR REPLACE TABLE seen AS FROM {name}")
        for method in others:
            options = (
                {"max_seconds": costs["data"]["train_seconds"]}
                if method == "paper"
                else {"workload": "seen"}
            )
            costs[method] = lab.train(table, table, name=method, method=method, **options)
        workloads = {
            f"{table}_range": lab.workload(setup, f"{table}_range"),
            "like": like,
            "unlike": unlike,
        }
        with lab.connect(table) as (_, cube):
            for name, workload in workloads.items():
                for method, cost in costs.items():
                    errors = scored(cube, workload, table if method == "data" else method)
                    rows.append(
                        {"table": table, "workload": name, "method": method} | errors | cost
                    )
    yield rows


def refresh(lab: Lab) -> Iterator[Rows]:
    """Train on the years before 2016, append the rest, and refresh."""
    fresh, workload = lab.trained(BJAQ), lab.workload(BJAQ, "bjaq_range")
    with lab.connect(BJAQ.name) as (_, cube):
        rows = [
            {"model": "trained afresh", "seconds": fresh["train_seconds"]}
            | scored(cube, workload, "bjaq")
        ]
    lab.load("refresh", lab.folder / BJAQ.folder)
    with lab.connect("refresh") as (connection, cube):
        connection.execute("CREATE TABLE later AS FROM bjaq WHERE year >= 2016")
        connection.execute("DELETE FROM bjaq WHERE year >= 2016")
        [model] = cube.models(cube.train("bjaq", seed=lab.seed))
        connection.execute("INSERT INTO bjaq FROM later")
        rows.append(
            {"model": "stale", "seconds": round(model["train_seconds"])}
            | scored(cube, workload, "bjaq")
        )
        [model] = cube.models(cube.refresh("bjaq"))
        rows.append(
            {"model": "refreshed", "seconds": round(model["train_seconds"])}
            | scored(cube, workload, "bjaq")
        )
    yield rows
