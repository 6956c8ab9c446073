"""The paper's four rules, and Theorem 1, on models that are not exact."""

import random
from itertools import pairwise

import duckdb
import pytest
from tables import SHOP_JOINS, SHOP_SQL, WEATHER_SQL, count, uniform

import cube_duck
from cube_duck.benchmark.corners import rows_by_corners

# A band (start, stop), columns that determine each other (a, b, total), and seven looser ones.
WIDE_SQL = f"""
CREATE TABLE wide AS
SELECT (300 * u)::INTEGER AS a, (300 * v)::INTEGER AS b, (150 * u + 150 * v)::INTEGER AS total,
       (900 * w)::INTEGER AS start,
       start + CASE WHEN i % 5 > 0 THEN 30 ELSE (900 * z)::INTEGER END AS stop,
       {", ".join(f"(50 * z + 30 * {uniform(20 + n)})::INTEGER AS x{n}" for n in range(7))}
FROM (SELECT i, {uniform(9)} AS u, {uniform(10)} AS v, {uniform(11)} AS w, {uniform(12)} AS z
      FROM range(8000) r(i));
"""
# A first contract starts on the day of hiring, and each runs for a year.
STAFF_SQL = f"""
CREATE TABLE staff AS SELECT i AS id, (5000 * {uniform(13)})::INTEGER AS hired
FROM range(4000) r(i);
CREATE TABLE contracts AS
SELECT id AS person, hired + 365 * n AS start, start + 365 AS stop
FROM staff, range(3) r(n) WHERE id % 3 >= n;
"""
SHOP = "customers c, orders o, visits v WHERE o.customer = c.id AND v.customer = c.id"
SHOP_COLUMNS = {"age": 90, "total": 140, "pages": 30, "c.id": 3000, "o.customer": 3000}
WIDE_COLUMNS = {"a": 300, "b": 300, "total": 300, "start": 900, "stop": 1200, "x0": 80, "x1": 80}
WEATHER = "weather WHERE true", {'"temp"': 30, '"PM2.5"': 200, "pm10": 300}
# For each model: a FROM and WHERE, and the top of each column's range.
SUBJECTS = {
    "weather": WEATHER,
    "paper": WEATHER,
    "sampled": ("wide WHERE true", WIDE_COLUMNS),
    "wide": ("wide WHERE true", WIDE_COLUMNS),
    "keys": (SHOP, SHOP_COLUMNS),
    "global": (SHOP, SHOP_COLUMNS),
    "staff": ("staff, contracts WHERE id = person", {"hired": 5000, "start": 5500, "stop": 6000}),
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("rules") / "rules.duckdb"
    with duckdb.connect(path) as con:
        con.execute(WEATHER_SQL + WIDE_SQL + SHOP_SQL + STAFF_SQL)
        cube = cube_duck.register(con)
        cube.train("weather", components=30)
        cube.train("weather", "paper", method="paper", components=8, sample_rows=1000)
        cube.train("wide", components=120)
        cube.train("wide", "sampled", sample_rows=5000)
        cube.train_join("keys", SHOP_JOINS, components=20)
        cube.train_join("global", SHOP_JOINS, strategy="global", components=30, sample_rows=20000)
        cube.train_join("staff", ["staff.id = contracts.person"], components=40)
    return path


@pytest.fixture(scope="module")
def models(path):
    with duckdb.connect(path, read_only=True) as con:
        yield con, cube_duck.register(con)


def trials(name):
    """Other filters, then a column with three bounds in ascending order."""
    chance, columns = random.Random(name), SUBJECTS[name][1]
    for _ in range(60):
        column, *others = chance.sample(list(columns), chance.randint(1, 3))
        filters = [f"{c} {chance.choice('<>')} {chance.randrange(columns[c])}" for c in others]
        yield filters, column, sorted(chance.sample(range(columns[column]), 3))


def rows(cube, name, *filters):
    return cube.estimate(" AND ".join([f"FROM {SUBJECTS[name][0]}", *filters]), model=name)


@pytest.mark.parametrize("name", SUBJECTS)
def test_a_wider_filter_never_shrinks_the_estimate(models, name):
    for others, column, (low, middle, high) in trials(name):
        widening = [
            f"{column} = {low}",
            f"{column} BETWEEN {low} AND {middle}",
            f"{column} <= {high}",
            "true",
        ]
        estimates = [rows(models[1], name, *others, text) for text in widening]
        assert all(a <= b * (1 + 1e-12) for a, b in pairwise(estimates))


@pytest.mark.parametrize("name", SUBJECTS)
def test_an_impossible_filter_gives_exactly_zero(models, name):
    for others, column, (low, _, high) in trials(name):
        assert rows(models[1], name, *others, f"{column} > {high}", f"{column} < {low}") == 0


@pytest.mark.parametrize("name", SUBJECTS)
def test_the_parts_of_a_split_range_add_up(models, name):
    for others, column, (low, middle, high) in trials(name):
        whole = [*others, f"{column} BETWEEN {low} AND {high}"]
        parts = [rows(models[1], name, *whole, f"{column} {side} {middle}") for side in ("<", ">=")]
        assert sum(parts) == pytest.approx(rows(models[1], name, *whole), rel=1e-9, abs=1e-7)
        halves = [f"{column} < {middle}", f"{column} >= {middle}", f"{column} IS NULL"]
        parts = [rows(models[1], name, *others, half) for half in halves]
        assert sum(parts) == pytest.approx(rows(models[1], name, *others), rel=1e-9, abs=1e-7)


@pytest.mark.parametrize("name", SUBJECTS)
def test_an_answer_repeats_bit_for_bit_after_reopening_and_in_any_order(models, path, name):
    with duckdb.connect(path, read_only=True) as reopened:
        fresh = cube_duck.register(reopened)
        for others, column, (low, _, _) in trials(name):
            filters = [*others, f"{column} > {low}"]
            assert rows(fresh, name, *reversed(filters)) == rows(models[1], name, *filters)


@pytest.mark.parametrize("name", ["weather", "wide"])
def test_a_filter_on_one_column_is_exact(models, name):
    con, cube = models
    assert cube.selectivity(name, "") == 1
    for _, column, (low, _, high) in trials(name):
        predicate = f"{column} BETWEEN {low} AND {high}"
        assert cube.cardinality(name, predicate) == count(con, name, predicate)


@pytest.mark.parametrize("name", ["weather", "paper", "wide", "sampled"])
def test_the_merged_calculation_equals_inclusion_exclusion(models, name):
    call = models[1]._call
    loaded = call.session.library.get(call.caller, name)
    for others, column, (low, _, high) in trials(name):
        [box] = (
            loaded.readers[0]
            .selection(
                " AND ".join([*others, f"{column} BETWEEN {low} AND {high}"]), call.evaluator
            )
            .boxes
        )
        assert loaded.table.rows([box]) == pytest.approx(
            rows_by_corners(loaded.table, box), abs=1e-7
        )


def test_a_thin_band_is_sharp(models):
    con, cube = models
    band = "start >= 400 AND stop <= 440"
    assert cube.cardinality("wide", band) == pytest.approx(count(con, "wide", band), rel=0.15)


@pytest.mark.parametrize(
    "band", ["hired >= 2000 AND start <= 2020", "hired >= 3000 AND stop <= 3385"]
)
def test_a_band_across_a_join_is_sharp(models, band):
    con, cube = models
    truth = count(con, "staff JOIN contracts ON id = person", band)
    assert rows(cube, "staff", band) == pytest.approx(truth)
