"""Score the joins that are more than a tree of keys, and those whose keys outnumber the classes."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cube_duck.benchmark.figures import join_order, ordinary
from cube_duck.benchmark.figures.lab import Lab, ResultRows
from cube_duck.database.connection import scalar
from cube_duck.database.plans import planned_rows
from cube_duck.support.q_error import percentiles

_FEWEST_ROWS = 100  # of a cyclic query that is scored
_TICKETS_SQL = """
CREATE OR REPLACE TABLE tickets AS SELECT i AS id, (hash(i) % 400)::INT AS queue,
    (hash(i, 1) % 90)::INT AS hours, floor(10 * pow(hash(i, 2) % 1000 / 1000, 3))::INT AS kind
FROM range(2000000) r(i);
CREATE OR REPLACE TABLE labels AS SELECT id AS ticket_id,
    CASE WHEN n = 0 THEN 50 + hash(id, 3) % 2 ELSE kind * 5 + hash(id, n) % 8 END::INT AS label
FROM tickets, range(3) r(n) WHERE hash(id, n, 4) % 10 < [9, 3, 1][n + 1];
"""
_LABELLED = "FROM tickets JOIN labels ON ticket_id = id"
_TRIANGLES = """SELECT count(*) FROM dblp a, dblp b, dblp c
    WHERE a.toNode = b.fromNode AND b.toNode = c.toNode AND a.fromNode = c.fromNode"""
_SAME_WEEK = "a.store_id = b.store_id AND a.week = b.week"
_SAME_BASKET = "a.basket_id = b.basket_id"
_LATER = "b.transaction_timestamp > a.transaction_timestamp"
_SOON = f"{_LATER} AND b.transaction_timestamp <= a.transaction_timestamp + INTERVAL 1 HOUR"
_PAIRS = "transactions a JOIN transactions b ON"
_ALONE = "transactions a WHERE NOT EXISTS (FROM transactions b WHERE"
_SELF_JOINS = {
    "a band": f"{_PAIRS} {_SAME_WEEK} WHERE {_SOON}",
    "<": f"{_PAIRS} {_SAME_BASKET} WHERE a.product_id < b.product_id",
    "<>": f"{_PAIRS} {_SAME_WEEK} WHERE a.household_id <> b.household_id",
    "OR": f"{_PAIRS} {_SAME_BASKET} WHERE (a.quantity > b.quantity OR b.retail_disc > 2)",
    "an anti join with <": f"{_ALONE} {_SAME_BASKET} AND a.sales_value < b.sales_value)",
    "an outer join with a band": "transactions a LEFT JOIN transactions b "
    f"ON {_SAME_WEEK} AND {_SOON} WHERE true",
}
_FILTERS = [f"a.quantity = {n}" for n in range(2, 7)] + [f"a.week = {n}" for n in range(5, 50, 9)]


def any_join(lab: Lab) -> Iterator[ResultRows]:
    rows = []
    for folder, name in ("epinions", "cyclic"), ("lsqb", "lsqb"):
        listed = join_order.graph_workloads(lab, folder)[name]
        pairs = zip(listed.queries, listed.true_counts, strict=True)
        queries = [query for query, count in pairs if count >= _FEWEST_ROWS]
        rows.append(_scored(lab, folder, f"{folder}/{name}", queries))
    join_order.graph_workloads(lab, "dblp")
    rows.append(_scored(lab, "dblp", "the triangles of dblp", [_TRIANGLES]))
    kinds = {
        kind: [f"SELECT count(*) FROM {join} AND {wanted}" for wanted in _FILTERS]
        for kind, join in _SELF_JOINS.items()
    }
    every = [query for queries in kinds.values() for query in queries]
    lab.analyzed("self_joins", lab.folder / ordinary.SETUPS["retail"].folder, queries=every)
    yield rows + [_scored(lab, "self_joins", kind, queries) for kind, queries in kinds.items()]
    yield [labelled_tickets(lab)]


def labelled_tickets(lab: Lab) -> dict[str, Any]:
    with lab.connect("tickets") as (connection, _):
        connection.execute(_TICKETS_SQL)
    cost = lab.train("tickets", "tickets", joins=["labels.ticket_id = tickets.id"])
    queries = [
        f"SELECT count(*) {_LABELLED} WHERE label = {label} AND kind = {kind}"
        for label in range(53)
        for kind in range(10)
    ]
    return _scored(lab, "tickets", "labels and kinds of tickets", queries) | cost


def _scored(lab: Lab, database: str, name: str, queries: Sequence[str]) -> dict[str, Any]:
    """Score strict estimates beside DuckDB's, and time them beside its EXPLAIN."""
    measured = []
    with lab.connect(database) as (connection, cube):
        for query in queries:
            started = time.perf_counter()
            ours = cube.estimate(query)
            estimated = time.perf_counter()
            theirs = planned_rows(connection, "SELECT 1 " + query[query.upper().index("FROM") :])
            seconds = estimated - started, time.perf_counter() - estimated
            truth, [bounds] = scalar(connection, query), cube.bounds(query)
            is_held = bounds["low"] <= truth <= bounds["high"] < np.inf
            measured.append((ours, theirs or 0, truth, *seconds, is_held))
    estimates, planned, truths, times, explains, held = np.array(measured, float).T
    baseline = {f"duckdb_{level[8:]}": q for level, q in percentiles(planned, truths).items()}
    return {"set": name, "queries": len(queries), **percentiles(estimates, truths), **baseline} | {
        "median_ms": round(1e3 * float(np.median(times)), 1),
        "explain_ms": round(1e3 * float(np.median(explains)), 1),
        "first_ms": round(1e3 * times[0]),
        "slowest_later_ms": round(1e3 * times[1:].max(initial=0)),
        "outside_bounds": int((held == 0).sum()),
    }
