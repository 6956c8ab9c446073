"""Measure how cost and accuracy change with the number of columns, of rows, and of joined rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from cube_duck.api.handle import call_of
from cube_duck.benchmark.corners import rows_by_corners
from cube_duck.benchmark.figures.lab import STATS, Lab, ResultRows, Setup, scored
from cube_duck.benchmark.figures.speed import mean_microseconds
from cube_duck.benchmark.generating import generate_workload
from cube_duck.database.catalog import describe
from cube_duck.database.connection import registered
from cube_duck.database.names import quote
from cube_duck.model.region import Box, after, before
from cube_duck.model.table import TableModel

_WIDTHS = (5, 10, 20, 40, 60, 90)
_WIDE_ROWS = 500_000
_HEIGHTS = (10**6, 10**7)
_QUERIES = 1_000
_TIMED_BOXES = 1_000
_TIMED_ROUNDS = 16
_TALL_QUERIES = 250
JOIN_COPIES = 10

# Sorted by id and by time, as a log would be. `u` and `v` are uniform, and tie the rest together.
TALL_SQL = """
SELECT i AS id,
       TIMESTAMP '2020-01-01'
           + to_seconds(i * 100000000 // {rows} + (hash(i, 3) % 86400)::BIGINT) AS seen_at,
       'user-' || (pow(u, 3) * {rows} / 5)::BIGINT AS visitor,
       ['DE', 'FR', 'JP', 'NA', 'US'][1 + floor(4 * u + v)::INTEGER] AS country,
       round(exp(3 * u + 2 * v + i / {rows}), 2) AS amount,
       (10 * v * v + 3 * u)::INTEGER AS items,
       CASE WHEN v > 0.2 THEN round(100 * u * v, 1) END AS score,
       u + v > 1.2 AS returned
FROM (SELECT i, hash(hash(i, 1)) / 2 ** 64 AS u, hash(hash(i, 2)) / 2 ** 64 AS v
      FROM range({span}) r(i))
"""


def columns(lab: Lab) -> Iterator[ResultRows]:
    """Score models of more and more columns, on a generated table and on any `msd`."""
    with (
        lab.connect("generated") as (connection, _),
        registered(connection, _wide_table(lab.seed)) as name,
    ):
        connection.execute(f"CREATE TABLE generated AS FROM {name}")
    yield _by_width(lab, "generated")
    if lab.has_data("msd"):
        lab.load("msd", lab.folder / "msd")
        yield _by_width(lab, "msd")


def rows(lab: Lab) -> Iterator[ResultRows]:
    results = []
    for height in _HEIGHTS:
        with lab.connect("tall") as (connection, _):
            connection.execute(
                f"CREATE OR REPLACE TABLE tall AS {TALL_SQL.format(rows=height, span=height)}"
            )
        cost = lab.train("tall", "tall")
        with lab.connect("tall") as (_, cube):
            workload = generate_workload(call_of(cube), "tall", _TALL_QUERIES, True, lab.seed + 1)
            results.append({"rows": height} | scored(cube, workload, "tall") | cost)
    yield results


def joins(lab: Lab) -> Iterator[ResultRows]:
    """Train on ten copies of the STATS tables, and on an outer join of 10^10 rows."""
    with lab.connect("outer") as (connection, _):
        for table in "a", "b":
            connection.execute(
                f"CREATE TABLE {table} AS SELECT i % 100 AS k, k + hash(i, '{table}') % 50 AS x "
                "FROM range(1000000) r(i)"
            )
    outer = lab.train("outer", "outer", joins=["a.k = b.k"], strategy="global")
    yield [
        {"data": "STATS", "strategy": "keys"} | lab.trained(STATS),
        {"data": f"STATS x {JOIN_COPIES}", "strategy": "keys"} | trained_copies(lab),
        {"data": "a join of 10^10 rows", "strategy": "global"} | outer,
    ]


def trained_copies(lab: Lab, setup: Setup = STATS) -> dict[str, Any]:
    """Train on copies of the STATS tables that share no keys, in the database `<name>_copies`."""
    database = f"{setup.name}_copies"

    def copy_and_train() -> dict[str, Any]:
        lab.load(database, lab.folder / setup.folder)
        keys = {side.strip() for join in setup.options["joins"] for side in join.split("=")}
        with lab.connect(database) as (connection, _):
            for table in {key.split(".")[0] for key in keys}:
                names = [key.split(".")[1] for key in keys if key.startswith(f"{table}.")]
                shifted = ", ".join(f"{name} + copy * 1000000 AS {name}" for name in names)
                connection.execute(
                    f"CREATE OR REPLACE TABLE {table} AS SELECT {table}.* REPLACE ({shifted}) "
                    f"FROM {table}, range({JOIN_COPIES}) r(copy)"
                )
        return lab.train(database, "stats", **setup.options)

    return lab.once(database, copy_and_train)


def _wide_table(seed: int) -> pa.Table:
    """Generate a wide table.

    Each column is a skewed, rounded mix of two hidden factors for all and one for every five.
    """
    random = np.random.default_rng(seed)
    common = random.normal(size=(2, _WIDE_ROWS))
    table = {}
    for number in range(max(_WIDTHS)):
        if number % 5 == 0:
            local = random.normal(size=_WIDE_ROWS)
        mix = random.normal(size=2) @ common + random.normal() * local
        mix += 0.5 * random.normal(size=_WIDE_ROWS)
        table[f"x{number}"] = np.round(100 * np.exp(mix / 3), 1)
    return pa.table(table)


def _by_width(lab: Lab, table: str) -> ResultRows:
    with lab.connect(table) as (connection, _):
        names = list(describe(connection, quote(table)))
    models = {f"first{width}": names[:width] for width in _WIDTHS}
    costs = [lab.train(table, table, name=name, columns=chosen) for name, chosen in models.items()]
    with lab.connect(table) as (_, cube):
        call = call_of(cube)
        errors = [
            scored(cube, generate_workload(call, name, _QUERIES, True, lab.seed + 1), name)
            for name in models
        ]
        fitted = [call.session.library.get(call.caller, name).table for name in models]
    return [
        {"table": table, "columns": width} | error | latency | cost
        for width, error, latency, cost in zip(
            _WIDTHS, errors, _latencies(fitted, lab.seed), costs, strict=True
        )
    ]


def _latencies(models: Sequence[TableModel], seed: int) -> ResultRows:
    """Time the way from box to number, with and without Corollary 1. The models take turns."""
    random = np.random.default_rng(seed)
    batches = []
    for model in models:
        boxes = [_three_ranges(model, random) for _ in range(_TIMED_BOXES)]
        batches.append(partial(_each, model.rows, [[box] for box in boxes]))
        batches.append(partial(_each, partial(rows_by_corners, model), boxes))
    times = np.array(mean_microseconds([[None]] * _TIMED_ROUNDS, *batches)) / _TIMED_BOXES
    return [
        {"merged_us": round(merged, 1), "corners_us": round(corners)}
        for merged, corners in times.reshape(-1, 2).tolist()
    ]


def _each(estimate: Callable[[Any], float], inputs: Sequence[Any], _: object) -> None:
    for item in inputs:
        estimate(item)


def _three_ranges(model: TableModel, random: np.random.Generator) -> Box:
    box = {}
    for column in random.choice(len(model.columns), 3, replace=False).tolist():
        low, high = sorted(random.choice(model.columns[column].marginal.keys, 2).tolist())
        box[column] = before(low), after(high)
    return box
