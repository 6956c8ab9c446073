"""Score models of tables with millions of rows, where counting is slow and a sample sees little."""

from __future__ import annotations

import contextlib
import shutil
from collections.abc import Iterator
from typing import Any

from cube_duck.benchmark.figures import tpc
from cube_duck.benchmark.figures.lab import Lab, ResultRows
from cube_duck.benchmark.figures.ordinary import beside_sample
from cube_duck.benchmark.workload_files import Workload, read_workload
from cube_duck.database.connection import scalar

TABLES = ("flights3m", "sales", "lineitem", "promotions")
_ORDERS = (300_000, 3_000_000)
_PAYMENTS_SQL = """
CREATE OR REPLACE TABLE orders AS
SELECT md5(i::VARCHAR)::UUID AS id, (hash(i) % 300)::INT AS tenant,
       DATE '2025-01-01' + (hash(-i) % 365)::INT AS day FROM range({}) r(i);
CREATE OR REPLACE TABLE payments AS
SELECT id AS order_id, tenant, day FROM orders WHERE hash(id) % 25 > 0"""
_JOINED = "FROM orders o JOIN payments p ON p.order_id = o.id WHERE "
_PAYMENT_QUERIES = {
    "same tenant": _JOINED + "o.tenant = 150 AND p.tenant = 150",
    "same day": _JOINED + "o.day = '2025-06-01' AND p.day = '2025-06-01'",
    "unpaid": "FROM orders o WHERE tenant = 150 AND NOT EXISTS "
    "(FROM payments p WHERE p.order_id = o.id AND p.tenant = 150)",
}


def accuracy(lab: Lab) -> Iterator[ResultRows]:
    rows = []
    for table in TABLES:
        cost, errors = trained(lab, table), beside_sample(lab, "large", table, workload(lab, table))
        rows.append({"workload": f"{table}_styles"} | errors | cost)
    yield rows


def shared_classes(lab: Lab) -> Iterator[ResultRows]:
    """Score joins with too many keys for each to have a class."""
    rows = []
    for orders in _ORDERS:
        with lab.connect("payments") as (connection, _):
            connection.execute(_PAYMENTS_SQL.format(orders))
        cost = lab.train("payments", "paid", joins=["payments.order_id = orders.id"])
        with lab.connect("payments") as (connection, cube):
            rows += [
                {"orders": orders, "query": name, "cube_rows": round(cube.estimate(query))}
                | {"actual_rows": scalar(connection, f"SELECT count(*) {query}")}
                | cost
                for name, query in _PAYMENT_QUERIES.items()
            ]
    yield rows


def trained(lab: Lab, table: str) -> dict[str, Any]:
    """Return what a table's training cost. All the tables are in the database `large`."""
    lab.once("large", lambda: build(lab, "large"))
    return lab.once(table, lambda: lab.train("large", table))


def workload(lab: Lab, table: str) -> Workload:
    return read_workload(lab.folder / "large" / f"{table}_styles.csv")


def build(lab: Lab, database: str) -> dict[str, Any]:
    """Run the folder's script in a copy of it, since it needs TPC-H's files beside its own."""
    if not (copies := lab.scratch / "copies").exists():
        for name in "large", "retail":
            shutil.copytree(lab.folder / name, copies / name, copy_function=shutil.copyfile)
            (copies / name).chmod(0o700)
        tpc.generate_tpch(copies / "large", scale=1)
    with lab.connect(database) as (connection, _), contextlib.chdir(copies / "large"):
        connection.execute((copies / "large/tables.sql").read_text())
    return {}
