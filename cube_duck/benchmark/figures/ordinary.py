"""Score ordinary tables on all five styles of query, beside a sample of the model's size."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from cube_duck.api.handle import call_of
from cube_duck.benchmark.baselines import equal_sample
from cube_duck.benchmark.cases import read_cases
from cube_duck.benchmark.figures.lab import BJAQ5, STATS, Lab, ResultRows, Setup, scored
from cube_duck.benchmark.generating import generate_workload
from cube_duck.benchmark.workload_files import Workload
from cube_duck.loading.load import load
from cube_duck.support.q_error import percentiles

_QUERIES = 2_500
_SIX_COLUMNS = ["dep_delay", "arr_delay", "distance", "air_time", "origin", "carrier"]
_RETAIL_JOINS = [
    "transactions.product_id = products.product_id",
    "transactions.household_id = demographics.household_id",
]
_VOTES_JOINS = ["votes.UserId = users.Id", "votes.PostId = posts.Id"]
SETUPS = {
    setup.name: setup
    for setup in [
        Setup(
            "flights6", "flights", ["flights6_styles"], {"columns": _SIX_COLUMNS}, table="flights"
        ),
        Setup("flights", "flights", ["flights_styles"]),
        Setup("products", "retail", ["products_styles"]),
        Setup("batting", "baseball", ["batting_styles"]),
        Setup("posts", "stats", ["posts_styles"]),
        Setup("transactions", "retail", ["transactions_styles"]),
        Setup(BJAQ5.name, BJAQ5.folder, ["bjaq5_styles"]),
        Setup("adult", "adult", ["adult_styles"]),
        Setup("retail", "retail", ["retail_styles"], {"joins": _RETAIL_JOINS}),
        Setup("stats6", "stats", ["ceb6_joins"], {"joins": STATS.options["joins"] + _VOTES_JOINS}),
    ]
}

_NORMAL = (
    "sqrt(-2 * ln(hash(hash(i, {0})) / 2 ** 64)) * cos(2 * pi() * hash(hash(-i, {0})) / 2 ** 64)"
)
# Things of one shape and many sizes: any measurement gives the others within a few percent.
MEASUREMENTS_SQL = f"""
SELECT round(size * (1 + 0.01 * {_NORMAL.format(1)}), 2) AS length,
       round(size * (1 + 0.01 * {_NORMAL.format(2)}), 2) AS width,
       round(size * (0.6 + 0.012 * {_NORMAL.format(3)}), 2) AS height,
       round(size ** 3 / 160 * (1 + 0.03 * {_NORMAL.format(4)}), 3) AS weight,
       round(size ** 5 * exp(0.2 * {_NORMAL.format(5)})) AS price
FROM (SELECT i, exp(1.7 + 0.2 * {_NORMAL.format(6)}) AS size FROM range(1, 500001) r(i))
"""


def published(lab: Lab) -> Iterator[ResultRows]:
    """Score the workloads in the folder of data."""
    rows = []
    for setup in SETUPS.values():
        cost, [name] = lab.trained(setup), setup.workloads
        errors = beside_sample(lab, setup.name, setup.name, lab.workload(setup, name))
        rows.append({"workload": name} | errors | cost)
    yield rows


def generated(lab: Lab) -> Iterator[ResultRows]:
    """Score generated queries, on tables that need no folder of data."""
    with lab.connect("anywhere") as (connection, _):
        load(connection, ["flights"], note=lambda _: None)
        connection.execute(f"CREATE TABLE measurements AS {MEASUREMENTS_SQL}")
    rows = []
    for name, table, columns in [
        ("flights6", "flights", _SIX_COLUMNS),
        ("flights", "flights", None),
        ("measurements", "measurements", None),
    ]:
        cost = lab.train("anywhere", table, name=name, columns=columns)
        with lab.connect("anywhere") as (_, cube):
            workload = generate_workload(call_of(cube), name, _QUERIES, False, lab.seed + 1, "all")
        rows.append({"model": name} | beside_sample(lab, "anywhere", name, workload) | cost)
    yield rows


def beside_sample(lab: Lab, database: str, model: str, workload: Workload) -> dict[str, Any]:
    with lab.connect(database) as (connection, cube):
        cases = read_cases(call_of(cube), workload.queries, model)
        with equal_sample(connection, cases, lab.seed) as sample:
            theirs = percentiles(list(map(sample.rows, cases.cases)), workload.true_counts)
        tails = {"sample_p95": theirs["q_error_p95"], "sample_p99": theirs["q_error_p99"]}
        return scored(cube, workload, model) | tails
