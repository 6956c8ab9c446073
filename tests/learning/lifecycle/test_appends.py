"""A refresh reads only the rows that were appended, and bounds hold before and after it."""

import random

import numpy as np
import pytest
from tables import SHOP_JOINS, SHOP_SQL, WEATHER_SQL, count, one, raw_bounds

import cube_duck
from cube_duck import CubeWarning
from cube_duck.learning.scanning import counting
from cube_duck.learning.training import methods
from cube_duck.model.splits import Splits
from cube_duck.querying.models import session

pytestmark = pytest.mark.sql

NEW_ORDERS = """INSERT INTO customers SELECT id + 5000, 99, 'new' FROM customers WHERE id < 30;
    INSERT INTO orders SELECT 20000 + i, 4990 + i % 40, 500 FROM range(120) r(i);
    INSERT INTO orders SELECT 30000 + i, i, 7 FROM range(20) r(i)"""
JOINED = "orders o JOIN customers c ON o.customer = c.id"
QUERIES = [
    "orders WHERE total = 500",
    "orders WHERE total < 30 AND customer < 200",
    f"{JOINED} WHERE region = 'new'",
    f"{JOINED} WHERE age > 60 AND total < 50",
    f"{JOINED} JOIN visits v ON v.customer = c.id WHERE pages < 5",
    "orders a JOIN orders b USING (customer) WHERE a.total > 90",
    "customers c LEFT JOIN orders o ON o.customer = c.id WHERE age > 50",
]


@pytest.fixture
def counted(monkeypatch):
    """The numbers of rows that the second pass has read."""
    found, fingerprint = [], counting.fingerprint

    def recorded(connection, rows_sql, types):
        found.append(count(connection, rows_sql))
        return fingerprint(connection, rows_sql, types)

    monkeypatch.setattr(counting, "fingerprint", recorded)
    monkeypatch.setattr(session, "ESTIMATE_LAG", 0)
    return found


def assert_bounds_hold(con, cube):
    for query in QUERIES:
        low, high = raw_bounds(cube, f"FROM {query}")
        assert low <= count(con, f"(SELECT 1 FROM {query})") <= high, query


def test_only_new_rows_are_counted_also_where_rowids_have_gaps(con, cube, counted):
    con.execute(f"{WEATHER_SQL} DELETE FROM weather WHERE rowid % 7 = 0")
    cube.train("weather", components=100)
    counted.clear()
    cube.refresh("weather")
    con.execute("""INSERT INTO weather SELECT "temp", 999, pm10, 'gale', day + 400
                   FROM weather WHERE rowid % 100 = 1""")
    cube.refresh("weather")
    assert counted == [new := count(con, "weather", "wind = 'gale'")]
    assert raw_bounds(cube, "FROM weather WHERE wind = 'gale' AND day > '2021-01-01'") == (new, new)
    assert one(con, "SELECT stale FROM cube_models()") is False


def test_an_append_that_hides_an_update_takes_a_recount(con, cube, counted):
    con.execute(WEATHER_SQL)
    cube.train("weather", components=100)
    con.execute("""INSERT INTO weather FROM weather LIMIT 5;
                   UPDATE weather SET pm10 = 999 WHERE rowid = 3""")
    cube.refresh("weather")
    assert (counted[1:], cube.cardinality("weather", "pm10 = 999")) == ([20005], 1)


@pytest.mark.parametrize("options", [{}, {"max_bytes": 120_000}], ids=["own", "shared classes"])
def test_a_join_takes_in_new_keys_without_reading_old_rows(
    con, cube, counted, options, monkeypatch
):
    monkeypatch.setattr(methods, "_AS_GOOD", 0)  # networks cannot be added to
    con.execute(SHOP_SQL)
    cube.train_join("shop", SHOP_JOINS, components=30, **options)
    counted.clear()
    con.execute(NEW_ORDERS)
    assert_bounds_hold(con, cube)
    cube.refresh("shop")
    assert sorted(counted) == [30, 140]
    assert_bounds_hold(con, cube)
    assert cube.estimate(f"FROM {JOINED} WHERE region = 'new'") == pytest.approx(90, rel=0.5)
    assert cube.models()[0]["stale"] is False


def test_a_join_recounts_only_the_table_that_lost_rows(con, cube, counted):
    con.execute(SHOP_SQL)
    cube.train_join("shop", SHOP_JOINS, components=30)
    counted.clear()
    con.execute("DELETE FROM orders WHERE id % 50 = 7")
    assert_bounds_hold(con, cube)
    cube.refresh("shop")
    assert counted == [count(con, "orders")]
    assert cube.estimate(f"FROM {JOINED}") == pytest.approx(count(con, JOINED))


@pytest.mark.parametrize("seed", range(2))
def test_bounds_hold_through_appends_deletes_and_refreshes(trained, counted, seed):
    (con, cube), chance = trained, random.Random(seed)
    for table in chance.choices(["orders", "customers", "visits"], k=3):
        some = f"{table} WHERE rowid % {chance.randint(20, 200)} = 0"
        con.execute(chance.choice([f"INSERT INTO {table} FROM {some}", f"DELETE FROM {some}"]))
        assert_bounds_hold(con, cube)
        cube.refresh("shop")
        assert_bounds_hold(con, cube)


def test_bounds_widen_and_warn(con, tiny, counted):
    query = "FROM t WHERE x < 10"
    con.execute("UPDATE t SET x = 0 WHERE x = 50")
    with pytest.warns(CubeWarning, match="values in t have changed"):
        row = con.execute("FROM cube_bounds(?, check_stale := true)", [query]).fetchall()
    assert row == [(0, 10, 100)]
    tiny.refresh("t")
    con.execute("DELETE FROM t WHERE x < 10")
    with pytest.warns(CubeWarning, match="had 100 rows and now has 89, so its bounds are wider"):
        assert tiny.bounds(query) == [{"low": 0, "estimate": 11, "high": 11}]


def test_a_lake_in_a_join_adds_its_new_files(con, cube, counted, tmp_path):
    con.execute(f"""{SHOP_SQL} COPY orders TO '{tmp_path}/0.parquet'; DROP TABLE orders;
                    CREATE VIEW orders AS FROM '{tmp_path}/*.parquet'""")
    cube.train_join("shop", SHOP_JOINS, components=30)
    counted.clear()
    con.execute(f"COPY (FROM orders LIMIT 100) TO '{tmp_path}/1.parquet'")
    assert_bounds_hold(con, cube)
    cube.refresh("shop")
    cube.refresh("shop")
    assert counted == [100]
    assert cube.estimate(f"FROM {JOINED}") == pytest.approx(count(con, JOINED))


def test_a_hurried_or_damaged_automatic_model_is_trained_again(con, cube):
    con.execute(WEATHER_SQL)
    cube.analyze(max_seconds=0.01)
    [hurried] = cube.models()
    assert [row["action"] for row in cube.analyze()] == ["refreshed"]
    assert cube.models()[0]["components"] > hurried["components"]
    assert [row["action"] for row in cube.analyze()] == ["unchanged"]
    arrays = one(con, "SELECT 'cube_duck.arrays_' || model_id FROM cube_duck.models")
    con.execute(f"DELETE FROM {arrays} WHERE path = 'table/weights'")
    assert [row["action"] for row in cube_duck.register(con.cursor()).analyze()] == ["refreshed"]
    assert cube.cardinality("weather", "") == 20000


def test_a_poor_model_does_not_displace_a_good_one(con, cube):
    con.execute("CREATE TABLE d AS SELECT i % 99 a, i % 99 b, i % 99 c FROM range(9000) r(i)")
    cube.train("d", "good")
    with pytest.warns(CubeWarning, match="is poor"):
        cube.train("d", "poor", method="paper", components=1)
    assert cube.estimate("FROM d WHERE a = 1 AND b = 1") == 91


def test_cursors_share_one_loaded_model(trained):
    con, _ = trained
    calls = [cube_duck.register(con.cursor())._call for _ in range(2)]
    first, second = (call.session.library.get(call.caller, "weather").model for call in calls)
    assert first is second


def test_rows_of_a_new_kind_get_components_of_their_own(con, cube, counted):
    con.execute("""CREATE MACRO weeks(a, b) AS TABLE SELECT i AS id, i // 1000 AS week,
        (hash(i) % 50 + i // 1000 * 7) % 200 AS x, (x + hash(i, 1) % 9) % 200 AS y,
        (y * 3 + hash(i, 2) % 20) % 200 AS z FROM range(1000 * a, 1000 * b) r(i);
        CREATE TABLE log AS FROM weeks(0, 20)""")
    cube.train("log", max_bytes=60_000)
    counted.clear()
    for week in range(20, 26):
        con.execute(f"INSERT INTO log FROM weeks({week}, {week + 1})")
        cube.refresh("log")
    assert counted == [1000] * 6
    for wanted in "week = 22 AND x < 170", "id >= 25000 AND y > 190", "week = 20 AND z < 60":
        low, high = raw_bounds(cube, f"FROM log WHERE {wanted}")
        assert low <= (truth := count(con, "log", wanted)) <= high
        assert cube.cardinality("log", wanted) == pytest.approx(truth, rel=0.25)


def test_a_run_of_grafts_stays_a_shallow_tree():
    def tree(*middles):
        zeros = np.zeros(len(middles), int)
        return Splits(np.array(middles, int), zeros + 1, np.zeros((len(middles), 2), int), zeros)

    splits = tree(2, 1, 3)
    for _ in range(100):
        splits = splits.grafted(tree(1), 0)
    runs, _ = splits.nodes()
    depths = [((runs[:, 0] <= leaf) & (leaf < runs[:, 1])).sum() for leaf in range(204)]
    assert (splits.components, max(depths) < 16) == (204, True)
    assert {(0, 4), *((n, n + 2) for n in range(4, 204, 2))} <= set(map(tuple, runs.tolist()))
