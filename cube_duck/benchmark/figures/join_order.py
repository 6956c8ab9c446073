"""Measure what `execute` gains on slow queries, and what it costs where little can be gained."""

from __future__ import annotations

import re
import time
from collections.abc import Iterator, Sequence

import numpy as np

from cube_duck.api.handle import call_of
from cube_duck.benchmark.end_to_end import PLANS, summarise, time_queries
from cube_duck.benchmark.figures import ordinary, scale, tpc
from cube_duck.benchmark.figures.lab import STATS, Lab, ResultRows
from cube_duck.benchmark.workload_files import Workload, read_workload
from cube_duck.database.names import quote, quote_text
from cube_duck.querying.sql.statements import split_statements

_REPEATS = 3  # one plan of one query can vary by half from run to run
_GRAPHS = {"epinions": ("acyclic", "cyclic", "huge"), "dblp": ("paths",), "lsqb": ("lsqb",)}
_BEYOND_DUCKDB = ("huge", "paths")
_AROUND = """SELECT count(*) FROM (SELECT {0}.Id AS id FROM {1}) j LEFT JOIN tags l ON l.Id = j.id
    WHERE NOT EXISTS (SELECT 1 FROM tags n WHERE n.ExcerptPostId = j.id)"""


def stats(lab: Lab) -> Iterator[ResultRows]:
    lab.trained(STATS)
    with lab.connect("stats") as (_, cube):
        listed = lab.workload(STATS, "ceb_joins").queries
        queries = [query.rstrip("; ") for query in listed if len(cube.edges(query)) > 1]
    yield _timed(lab, "stats", "STATS", queries, plans=PLANS)
    inside = [
        _AROUND.format(re.findall(r" as (\w+)", q)[-1], q.split(" FROM ")[1]) for q in queries
    ]
    yield _timed(lab, "stats", "STATS inside a LEFT JOIN and a NOT EXISTS", inside)
    scale.trained_copies(lab)
    yield _timed(lab, "stats_copies", f"STATS x {scale.JOIN_COPIES}", queries)

    files = sorted((lab.folder / STATS.folder).glob("*.parquet"))
    lab.load("grown", lab.folder / STATS.folder)
    lab.train("grown", "grown", **STATS.options)
    with lab.connect("grown") as (connection, _):
        for table in (quote(file.stem) for file in files):
            connection.execute(f"INSERT INTO {table} FROM {table} WHERE rowid % 100 = 0")
    yield _timed(lab, "grown", "STATS with 1% more rows", queries)

    with lab.connect("files") as (connection, _):
        for file in files:
            connection.execute(f"CREATE VIEW {quote(file.stem)} AS FROM {quote_text(str(file))}")
    lab.train("files", "files", **STATS.options)
    wrapped = [f"WITH counted AS ({query}) FROM counted" for query in queries]
    yield _timed(lab, "files", "STATS in a CTE, on Parquet", wrapped)


def six_tables(lab: Lab) -> Iterator[ResultRows]:
    lab.trained(six := ordinary.SETUPS["stats6"])
    scale.trained_copies(lab, six)
    for database in six.name, f"{six.name}_copies":
        for name, repeats in ("ceb6_full", _REPEATS), ("ceb6_joins", 1):
            queries = lab.workload(six, name).queries
            yield _timed(lab, database, f"{name} on {database}", queries, repeats)


def graph_workloads(lab: Lab, folder: str) -> dict[str, Workload]:
    """Analyze a graph with its queries, in a database of its folder's name, and return those."""
    workloads = {n: read_workload(lab.folder / folder / f"{n}.csv") for n in _GRAPHS[folder]}
    queries = [query for workload in workloads.values() for query in workload.queries]
    lab.analyzed(folder, lab.folder / folder, queries=queries)
    return workloads


def graphs(lab: Lab) -> Iterator[ResultRows]:
    for folder in _GRAPHS:
        for name, workload in graph_workloads(lab, folder).items():
            label, repeats = f"{folder}/{name}", 1 if name == "acyclic" else _REPEATS
            if name in _BEYOND_DUCKDB:
                yield _counted(lab, folder, label, workload)
            else:
                yield _timed(lab, folder, label, workload.queries, repeats)


def by_hand(lab: Lab) -> Iterator[ResultRows]:
    """Time slow.sql, which creates some tables, and has each query before its rewrite by hand."""
    script = re.sub("--.*", "", (lab.folder.parent / "slow.sql").read_text())
    statements = [statement.strip() for statement in split_statements(script)]
    queries = [statement for statement in statements if not statement.startswith("CREATE")]
    lab.load("slow", lab.folder / "retail")
    with lab.connect("slow") as (connection, _):
        connection.execute(";".join(s for s in statements if s not in queries))
    lab.analyzed("slow", lab.folder / "stats", queries=queries[::2])
    with lab.connect("slow") as (_, cube):
        slow = time_queries(call_of(cube), queries[::2], _REPEATS, PLANS[:2])
        quick = time_queries(call_of(cube), queries[1::2], _REPEATS, PLANS[:1])
    yield [
        {"query": number, "duckdb_ms": theirs, "cube_ms": ours, "by_hand_ms": hand}
        for number, (theirs, ours, hand) in enumerate(
            np.rint(1e3 * np.hstack([slow, quick])).tolist(), 1
        )
    ]


def tpc_queries(lab: Lab) -> Iterator[ResultRows]:
    yield _timed(lab, tpc.tpch_database(lab), "TPC-H", tpc.queries("tpch"))
    yield _timed(lab, tpc.tpcds_database(lab), "TPC-DS", tpc.queries("tpcds"))


def _timed(
    lab: Lab,
    database: str,
    name: str,
    queries: Sequence[str],
    repeats: int = _REPEATS,
    plans: Sequence[str] = PLANS[:2],
) -> ResultRows:
    with lab.connect(database) as (_, cube):
        seconds = time_queries(call_of(cube), queries, repeats, plans)
    return [{"set": name} | row for row in summarise(seconds)]


def _counted(lab: Lab, database: str, name: str, workload: Workload) -> ResultRows:
    """Run queries that DuckDB would not finish, the first with no model loaded."""
    seconds, wrong = [], 0
    with lab.connect(database) as (_, cube):
        for query, truth in zip(workload.queries, workload.true_counts, strict=True):
            started = time.perf_counter()
            wrong += cube.execute(query).fetchall() != [(truth,)]
            seconds.append(round(time.perf_counter() - started, 3))
    row = {"queries": len(seconds), "wrong": wrong, "median_seconds": float(np.median(seconds))}
    return [{"set": name, **row, "most_seconds": max(seconds)}]
