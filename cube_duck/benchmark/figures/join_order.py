"""What choosing the join order gains: on STATS, and on TPC, where there is little to gain."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from cube_duck.benchmark.end_to_end import PLANS, summarise, time_queries
from cube_duck.benchmark.figures import ordinary, tpc
from cube_duck.benchmark.figures.lab import STATS, Lab, Rows
from cube_duck.database.names import quote, quote_text
from cube_duck.handle import call_of

_REPEATS = 7  # one plan of one query can vary by half from run to run
_WITHOUT_TRUE_COUNTS = PLANS[:-1]


def stats(lab: Lab) -> Iterator[Rows]:
    lab.trained(STATS)
    with lab.connect("stats") as (_, cube):
        queries = [q for q in lab.workload(STATS, "ceb_joins").queries if len(cube.edges(q)) > 1]
    yield _timed(lab, "stats", "STATS", queries, PLANS)
    with lab.connect("files") as (connection, _):
        for file in (lab.folder / STATS.folder).glob("*.parquet"):
            connection.execute(f"CREATE VIEW {quote(file.stem)} AS FROM {quote_text(str(file))}")
    lab.train("files", "files", **STATS.options)
    wrapped = [f"WITH counted AS ({query.rstrip('; ')}) FROM counted" for query in queries]
    yield _timed(lab, "files", "STATS in a CTE, on Parquet", wrapped)
    lab.trained(six := ordinary.SETUPS["stats6"])
    yield _timed(lab, six.name, "ceb6_full", lab.workload(six, "ceb6_full").queries, repeats=3)


def tpc_queries(lab: Lab) -> Iterator[Rows]:
    yield _timed(lab, tpc.tpch_database(lab), "TPC-H", tpc.queries("tpch"))
    yield _timed(lab, tpc.tpcds_database(lab), "TPC-DS", tpc.queries("tpcds"))


def _timed(
    lab: Lab,
    database: str,
    name: str,
    queries: Sequence[str],
    plans: Sequence[str] = _WITHOUT_TRUE_COUNTS,
    repeats: int = _REPEATS,
) -> Rows:
    with lab.connect(database) as (_, cube):
        seconds = time_queries(call_of(cube), queries, repeats, len(plans))
    return [{"set": name} | row for row in summarise(seconds)]
