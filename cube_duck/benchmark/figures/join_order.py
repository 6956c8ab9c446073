"""Measure what choosing the join order gains on STATS, and on TPC, where little can be gained."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from cube_duck.api.handle import call_of
from cube_duck.benchmark.end_to_end import PLANS, summarise, time_queries
from cube_duck.benchmark.figures import ordinary, scale, tpc
from cube_duck.benchmark.figures.lab import STATS, Lab, ResultRows
from cube_duck.database.names import quote, quote_text

_REPEATS = 3  # one plan of one query can vary by half from run to run
_WITHOUT_TRUE_COUNTS = PLANS[:-1]
_AROUND = """SELECT count(*) FROM (SELECT {0}.Id AS id FROM {1}) j LEFT JOIN tags l ON l.Id = j.id
    WHERE NOT EXISTS (SELECT 1 FROM tags n WHERE n.ExcerptPostId = j.id)"""


def stats(lab: Lab) -> Iterator[ResultRows]:
    lab.trained(STATS)
    with lab.connect("stats") as (_, cube):
        listed = lab.workload(STATS, "ceb_joins").queries
        queries = [query.rstrip("; ") for query in listed if len(cube.edges(query)) > 1]
    yield _timed(lab, "stats", "STATS", queries, PLANS)
    inside = [
        _AROUND.format(re.findall(r" as (\w+)", q)[-1], q.split(" FROM ")[1]) for q in queries
    ]
    yield _timed(lab, "stats", "STATS inside a LEFT JOIN and a NOT EXISTS", inside)
    scale.trained_copies(lab)
    yield _timed(lab, "copies", f"STATS x {scale.JOIN_COPIES}", queries)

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

    lab.trained(six := ordinary.SETUPS["stats6"])
    yield _timed(lab, six.name, "ceb6_full", lab.workload(six, "ceb6_full").queries)


def tpc_queries(lab: Lab) -> Iterator[ResultRows]:
    yield _timed(lab, tpc.tpch_database(lab), "TPC-H", tpc.queries("tpch"))
    yield _timed(lab, tpc.tpcds_database(lab), "TPC-DS", tpc.queries("tpcds"))


def _timed(
    lab: Lab,
    database: str,
    name: str,
    queries: Sequence[str],
    plans: Sequence[str] = _WITHOUT_TRUE_COUNTS,
) -> ResultRows:
    with lab.connect(database) as (_, cube):
        seconds = time_queries(call_of(cube), queries, _REPEATS, len(plans))
    return [{"set": name} | row for row in summarise(seconds)]
