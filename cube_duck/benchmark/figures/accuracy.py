"""Measure the models' accuracy by data set, by method, and after a refresh."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection as Connection

from cube_duck.api.handle import Cube, call_of
from cube_duck.benchmark.figures import ordinary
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
from cube_duck.benchmark.workload_files import Workload
from cube_duck.database.connection import registered
from cube_duck.errors import UnsupportedSQL
from cube_duck.support.q_error import percentiles, q_errors

_TRAINING_QUERIES = 20_000
_UNSEEN_QUERIES = 5_000
_JOIN_QUERIES = 10_000  # to learn from
_HYBRID_QUERIES = 1_000
_HYBRID_COLUMNS = 5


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


def hybrid(lab: Lab) -> Iterator[ResultRows]:
    """Spend a model on a workload of a few random columns, and score it on new literals."""
    for name in "flights", "transactions":
        setup, random = ordinary.SETUPS[name], np.random.default_rng(lab.seed)
        costs = {name: lab.trained(setup)}
        with lab.connect(name) as (connection, cube):
            columns = random.permutation(cube.models(name)[0]["columns"])[:_HYBRID_COLUMNS].tolist()
            with warnings.catch_warnings(
                action="ignore"
            ):  # it only says which columns to ask about
                cube.train(name, "few", columns=columns, components=1)
            generate = partial(generate_workload, call_of(cube))
            seen, like = (
                generate("few", _HYBRID_QUERIES, False, lab.seed + n, "all") for n in (1, 2)
            )
            others = generate(name, _HYBRID_QUERIES, False, lab.seed + 3, "all")
            _store(connection, seen)
            cube.drop("few")
        costs["hybrid"] = lab.train(name, name, name="hybrid", method="hybrid", workload="seen")
        with lab.connect(name) as (_, cube):
            yield [
                {"table": name, "model": model}
                | {"like": _mean_log(cube, like, model), "others": _mean_log(cube, others, model)}
                | cost
                for model, cost in costs.items()
            ]
            cube.drop("hybrid")


def _mean_log(cube: Cube, workload: Workload, model: str) -> float:
    estimates = [cube.estimate(query, model=model) for query in workload.queries]
    return round(float(np.log(q_errors(estimates, workload.true_counts)).mean()), 4)


def paper(lab: Lab) -> Iterator[ResultRows]:
    """Score the paper's two methods and the default on those of its tables that we have."""
    yield _by_method(lab, BJAQ5, "bjaq5_face", _TRAINING_QUERIES)
    yield _by_method(lab, POWER, "power_mixed", _TRAINING_QUERIES)


def paper_joins(lab: Lab) -> Iterator[ResultRows]:
    setups = {setup.name: setup for setup in SETUPS}
    yield _by_method(lab, setups["employees"], "employees_range", _JOIN_QUERIES)
    yield _by_method(lab, setups["stats_global"], "ceb_joins", _JOIN_QUERIES)


def _by_method(lab: Lab, setup: Setup, name: str, examples: int) -> ResultRows:
    costs, rows, workload = {setup.name: lab.trained(setup)}, [], lab.workload(setup, name)
    with lab.connect(setup.name) as (connection, cube):
        given = setup.name, examples, setup is not POWER, lab.seed + 1
        _store(connection, generate_workload(call_of(cube), *given))
    for method, seen in ("paper", None), ("query", "seen"):
        options = {**setup.options, "method": method, "workload": seen}
        subject = (
            {"subject": method} if "joins" in options else {"subject": setup.name, "name": method}
        )
        costs[method] = lab.train(setup.name, **subject, **options)
    with lab.connect(setup.name) as (_, cube):
        answered = []
        for number, query in enumerate(workload.queries):
            with suppress(UnsupportedSQL):
                answered += [number] * (cube.estimate(query, model=setup.name) >= 0)
        queries = [workload.queries[number] for number in answered]
        for model, cost in costs.items():
            errors = scored(cube, workload, model)
            [latency] = mean_microseconds([queries] * 2, partial(cube.estimate, model=model))
            rows.append({"workload": name, "model": model} | errors | cost | {"us": round(latency)})
    truths = np.take(workload.true_counts, answered)
    return rows + [
        dict.fromkeys(rows[0])
        | {"workload": name, "model": other}
        | percentiles(np.take(found, answered), truths)
        for other, found in workload.estimates.items()
    ]


def _store(connection: Connection, seen: Workload) -> None:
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
