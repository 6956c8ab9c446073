"""Score whole queries, generated and published, and what `cube_analyze` finds for them."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import duckdb
import numpy as np

from cube_duck import Cube, CubeError
from cube_duck.api.handle import call_of
from cube_duck.benchmark.figures import ordinary, tpc
from cube_duck.benchmark.figures.lab import Lab, ResultRows
from cube_duck.benchmark.workload_files import read_queries
from cube_duck.database.connection import scalar
from cube_duck.database.names import quote
from cube_duck.database.plans import planned_rows
from cube_duck.database.types import NUMBERS
from cube_duck.learning.scanning.tables import plan_scan
from cube_duck.learning.workloads.styles import conjunction, table_filters
from cube_duck.querying.estimating.analysis import analyse
from cube_duck.querying.plan.nodes import top_block
from cube_duck.querying.plan.writing import probe_sql
from cube_duck.support.q_error import percentiles

Connection = duckdb.DuckDBPyConnection

_QUERIES = 100  # of each shape, for each table
# {t} is a table, with filters {f} and {g}, columns {x} and {y}, and numeric columns {m} and {n}.
_TABLE_SHAPES = {
    "CTE": "WITH c AS (SELECT *, {m} + 1 AS z FROM {t} WHERE {f}) FROM c WHERE z > 3",
    "UNION ALL": "FROM (FROM {t} WHERE {f} UNION ALL FROM {t} WHERE {g})",
    "two columns": "FROM {t} WHERE {m} < {n} AND {f}",
    "difference": "FROM {t} WHERE {m} - {n} > 3 AND {f}",
    "DISTINCT": "SELECT DISTINCT {x}, {y} FROM {t} WHERE {f}",
    "GROUP BY": "SELECT {x}, {m} // 5, count(*) FROM {t} WHERE {f} GROUP BY ALL",
    "EXCEPT": "SELECT {x} FROM {t} WHERE {f} EXCEPT SELECT {x} FROM {t} WHERE {g}",
}
# {u} is a table that joins it on {k}, with a filter {h} and a column {w}.
_JOIN_SHAPES = {
    "LEFT": "FROM (FROM {u} WHERE {h}) LEFT JOIN (FROM {t} WHERE {f}) USING ({k})",
    "FULL": "FROM (FROM {t} WHERE {f}) FULL JOIN (FROM {u} WHERE {h}) USING ({k})",
    "IN": "FROM {u} WHERE {h} AND {k} IN (SELECT {k} FROM {t} WHERE {f})",
    "NOT EXISTS": "FROM {u} u WHERE {h} AND NOT EXISTS (FROM {t} WHERE {k} = u.{k} AND {f})",
    "OR across": "FROM {t} JOIN {u} USING ({k}) WHERE ({f}) OR ({h})",
    "DISTINCT join": "SELECT DISTINCT t.{x}, u.{w} FROM {t} t JOIN {u} u USING ({k}) WHERE {f}",
    "joined groups": "FROM {u} JOIN (SELECT DISTINCT {k} FROM {t} WHERE {f}) USING ({k}) WHERE {h}",
}


def shapes(lab: Lab) -> Iterator[ResultRows]:
    rows = []
    for name in "flights", "batting", "retail":
        lab.trained(ordinary.SETUPS[name])
        with lab.connect(name) as (connection, cube):
            rows += shape_errors(connection, cube, name, lab.seed)
    yield rows


def written(lab: Lab) -> Iterator[ResultRows]:
    lab.trained(stats := ordinary.SETUPS["stats6"])
    lab.analyzed("whole_f1", lab.folder / "f1")
    sets = {
        "ceb6_distinct": (stats.name, read_queries(lab.folder / "stats/ceb6_distinct.csv")),
        "f1/bird": ("whole_f1", read_queries(lab.folder / "f1/bird.csv")),
        "sqlstorm/tpch": (tpc.tpch_database(lab), read_queries(lab.folder / "sqlstorm/tpch.csv")),
        "TPC-H": (tpc.tpch_database(lab), tpc.queries("tpch")),
        "TPC-DS": (tpc.tpcds_database(lab), tpc.queries("tpcds")),
    }
    for name, (database, queries) in sets.items():
        with lab.connect(database) as (connection, cube):
            row = {"set": name} | result_errors(connection, cube, queries)
        yield [row]


def shape_errors(connection: Connection, cube: Cube, name: str, seed: int) -> ResultRows:
    random, is_join = np.random.default_rng(seed), name == "retail"
    table = "transactions" if is_join else name
    rows = []
    for shape, template in (_TABLE_SHAPES | (_JOIN_SHAPES if is_join else {})).items():
        fields = _fields(connection, table, random)
        if is_join:
            partners = _fields(connection, "products", random)
            for filled, other in zip(fields, partners, strict=True):
                filled |= {"u": "products", "k": "product_id", "h": other["f"], "w": other["x"]}
        queries = [template.format(**field) for field in fields]
        truths = [scalar(connection, f"SELECT count(*) FROM ({query})") for query in queries]
        estimates, seconds = zip(*(_timed(cube, query) for query in queries), strict=True)
        latency = {"median_ms": round(1e3 * float(np.median(seconds)), 1)}
        rows.append({"data": name, "shape": shape} | percentiles(estimates, truths) | latency)
    return rows


def result_errors(connection: Connection, cube: Cube, queries: Sequence[str]) -> dict[str, Any]:
    queries = [query.strip().removesuffix(";") for query in queries]
    truths = [scalar(connection, f"SELECT count(*) FROM ({query}\n)") for query in queries]
    theirs = [planned_rows(connection, query) or 0 for query in queries]
    with warnings.catch_warnings(action="ignore"):
        ours = [cube.result_rows(query, strict=False) for query in queries]
    answered = 0
    for query in queries:
        with suppress(CubeError):
            cube.result_rows(query)
            answered += 1
    baseline = {f"duckdb_{name[8:]}": error for name, error in percentiles(theirs, truths).items()}
    return {"queries": len(queries), "strict": answered} | percentiles(ours, truths) | baseline


def _fields(
    connection: Connection, table: str, random: np.random.Generator
) -> list[dict[str, str]]:
    scan = plan_scan(connection, table, table, None)
    names = list(map(quote, scan.types))
    numbers = [quote(name) for name, kind in scan.types.items() if kind.family in NUMBERS] or names
    generated = table_filters(
        connection, scan, ["anchored"] * 2 * _QUERIES, int(random.integers(2**31))
    )
    filters = [conjunction(query[: random.integers(1, 3)]) for query in generated]
    fields = []
    for first, second in zip(filters[::2], filters[1::2], strict=True):
        (x, y), (m, n) = (random.choice(choices, 2, replace=False) for choices in (names, numbers))
        fields.append({"t": table, "f": first, "g": second, "x": x, "y": y, "m": m, "n": n})
    return fields


def _timed(cube: Cube, query: str) -> tuple[float, float]:
    started = time.perf_counter()
    return cube.result_rows(query), time.perf_counter() - started


def analysis(lab: Lab) -> Iterator[ResultRows]:
    folders = {f"whole_{name}": lab.folder / name for name in ("f1", "retail")}
    rows = []
    for database, folder in (folders | {"tpch": tpc.tpch_folder(lab)}).items():
        cost = lab.analyzed(database, folder)
        with lab.connect(database) as (_, cube):
            started = time.perf_counter()
            joins = [join for row in cube.analyze() for join in row["joins"]]
            again = {"again_seconds": round(time.perf_counter() - started, 1)}
        rows.append({"data": database.removeprefix("whole_"), "joins": len(joins)} | cost | again)
    yield rows
    estimates, truths = [], []
    with lab.connect("whole_f1") as (connection, cube):
        for query in read_queries(lab.folder / "f1/bird.csv"):
            with suppress(CubeError):
                if block := top_block(analyse(call_of(cube), query).query.root):
                    estimates.append(cube.estimate(query))
                    truths.append(scalar(connection, f"SELECT count(*) FROM ({probe_sql(block)})"))
    yield [{"set": "f1/bird", "queries": len(truths)} | percentiles(estimates, truths)]
