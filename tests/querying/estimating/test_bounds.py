"""The bounds always hold, also where a model is sampled, coarse or neural."""

import math
import random

import pytest
from tables import SHOP_JOINS, SHOP_SQL, WEATHER_SQL, command, count, raw_bounds, uniform

from cube_duck.benchmark.generating import generate_workload
from cube_duck.learning.scanning import marginals

NOTES = f"""CREATE TABLE notes AS SELECT md5(i::VARCHAR)[:5] AS code, {uniform(1)} * i AS x,
    if(i % 9 > 0, i // 7, NULL) AS n, if(i % 99 = 0, 'nan'::DOUBLE, i % 13) AS f
    FROM range(20000) r(i)"""
ODD = [
    "code LIKE 'a%'",
    "code LIKE '%a'",
    "n % 2 = 0",
    "x < n",
    "n IS NULL",
    "f > 11",
    "code = 'c4ca4'",
    "n NOT IN (5, 77)",
    "(x < 50 OR n > 2000)",
    "n = 1500",
]


def assert_enclosed(cube, query, truth):
    low, high = raw_bounds(cube, query)
    assert low <= truth <= high, query
    return high / max(truth, 1)


def assert_workload_enclosed(cube, name):
    tests = generate_workload(cube._call, name, 100, False, 3, "all")
    ratios = [
        assert_enclosed(cube, q, n) for q, n in zip(tests.queries, tests.true_counts, strict=True)
    ]
    return sorted(ratios)[len(ratios) // 2]


@pytest.mark.filterwarnings("ignore::cube_duck.CubeWarning")
@pytest.mark.parametrize("kind", ["sampled", "coarse", "networks"])
def test_bounds_hold_for_one_table(con, cube, kind, monkeypatch, request):
    monkeypatch.setattr(marginals, "MAX_KEPT_VALUES", 300)
    if kind == "networks":
        request.getfixturevalue("always_networks")
    con.execute(WEATHER_SQL + NOTES)
    options = {"sampled": {"sample_rows": 900}, "coarse": {"max_bytes": 9000}}.get(kind, {})
    for table in "weather", "notes":
        [row] = cube.models(cube.train(table, components=40, **options))
        assert bool(row["networks"]) or kind != "networks"
        assert assert_workload_enclosed(cube, table) < 100
    chance = random.Random(0)
    for _ in range(60):
        text = " AND ".join(chance.sample(ODD, chance.randint(1, 3)))
        assert_enclosed(cube, f"FROM notes WHERE {text}", count(con, "notes", text))


@pytest.mark.filterwarnings("ignore::cube_duck.CubeWarning")
@pytest.mark.parametrize("options", [{}, {"sample_rows": 1500, "max_bytes": 20000}])
def test_bounds_hold_for_joins(con, cube, options):
    con.execute(SHOP_SQL)
    cube.train_join("shop", SHOP_JOINS, components=30, **options)
    assert assert_workload_enclosed(cube, "shop") < 100
    for source in [
        "customers c LEFT JOIN orders o ON o.customer = c.id AND total > 90 WHERE age < 40",
        "customers c ANTI JOIN visits v ON v.customer = c.id",
        "orders a JOIN orders b USING (customer) WHERE a.total < b.total AND customer > 50",
    ]:
        assert_enclosed(cube, f"FROM {source}", count(con, f"(SELECT 1 FROM {source})"))


def test_a_model_that_has_not_counted_every_row_promises_nothing(con, cube):
    con.execute(SHOP_SQL)
    cube.train_join("shop", SHOP_JOINS, strategy="global", components=5, sample_rows=3000)
    [row] = cube.bounds("FROM orders o JOIN customers c ON o.customer = c.id WHERE age < 30")
    assert (row["low"], row["high"]) == (0, 12000 * 3000)
    with pytest.warns(match="guess"):
        assert cube.bounds("FROM duckdb_settings()", strict=False)[0]["high"] == math.inf


@pytest.mark.sql
def test_sql_compare_and_the_command_show_them(con, tiny, database):
    query = "FROM t WHERE x < 25 AND y >= 2"
    assert con.execute("FROM cube_bounds(?)", [query]).fetchall() == [(5, 5, 5)]
    assert con.execute("SELECT low, high FROM cube_compare(?)", [query]).fetchall() == [(5, 5)]
    printed = command("estimate", database, "FROM weather", "--bounds", "--format", "csv").stdout
    assert printed.split() == ["low,estimate,high", "20000.0,20000.0,20000.0"]
