import pytest
from tables import WEATHER_SQL, count, error_percentiles, one, uniform

from cube_duck import CubeWarning, TrainingError


@pytest.mark.sql
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ("INSERT INTO t FROM t", "had 100 rows and now has 200"),
        ("DELETE FROM t WHERE x = 3", "now has 99"),
        ("UPDATE t SET y = 9 - y", "values in t have changed"),
        ("ALTER TABLE t DROP COLUMN y", "t.y was dropped or renamed"),
        ("ALTER TABLE t RENAME y TO z", "t.y was dropped or renamed"),
        ("ALTER TABLE t ALTER y TYPE DOUBLE", "was BIGINT and is now DOUBLE"),
        ("ALTER TABLE t RENAME TO u", "t was dropped, renamed"),
        ("DROP TABLE t", "t was dropped"),
    ],
)
def test_a_change_makes_a_model_stale(con, tiny, change, reason):
    con.execute("CREATE OR REPLACE TABLE t AS FROM t ORDER BY x DESC; ALTER TABLE t ADD z0 INTEGER")
    assert one(con, "SELECT stale FROM cube_models()") is False
    con.execute(change)
    assert reason in one(con, "SELECT stale_reason FROM cube_models() WHERE stale")


def test_compare_warns_and_names_the_remedy(con, tiny):
    con.execute("DELETE FROM t WHERE x < 10")
    with pytest.warns(CubeWarning, match=r"stale.*cube_refresh\('t'\)"):
        [row] = tiny.compare("FROM t")
    assert "cube_refresh" in row["note"]
    with pytest.warns(CubeWarning, match="stale"):
        tiny.estimate("FROM t", check_stale=True)


def test_a_refresh_takes_in_new_values_and_is_as_good_as_a_fresh_model(trained):
    con, cube = trained
    con.execute("""INSERT INTO weather SELECT "temp" + 20, "PM2.5", pm10 + 50, 'gale', day + 366
                   FROM weather WHERE wind = 'south'""")
    assert one(con, "SELECT stale FROM cube_refresh('weather')") is False
    new = "wind = 'gale' AND day > '2021-01-01' AND pm10 > 200"
    assert cube.cardinality("weather", new) == pytest.approx(count(con, "weather", new), rel=0.05)
    cube.train("weather", "fresh", components=100)
    refreshed, fresh = (error_percentiles(cube, "weather", model) for model in ("weather", "fresh"))
    assert (refreshed < 1.25 * fresh).all()


def splits_of(cube, name):
    splits = cube._call.session.library.get(cube._call.caller, name).table.splits
    return splits.middles.tolist(), splits.thresholds.tolist()


@pytest.mark.parametrize("has_networks", [False, True])
def test_a_refresh_keeps_the_tree_until_the_score_has_worsened(con, cube, request, has_networks):
    if has_networks:
        request.getfixturevalue("always_networks")
    con.execute(WEATHER_SQL)
    before = splits_of(cube, cube.train("weather", components=100))
    con.execute(
        """INSERT INTO weather FROM weather WHERE hash(day) % 9 = 0;
           UPDATE weather SET pm10 = 999 WHERE rowid = 3"""
    )
    assert splits_of(cube, cube.refresh("weather")) == before
    assert cube.cardinality("weather", ["", "pm10 = 999"]).tolist() == [count(con, "weather"), 1]
    con.execute(f"""INSERT INTO weather SELECT 50 + u, 300 + u + i % 9, 2000 - u + i % 7, 'gale',
        DATE '2022-01-01' + u + (i % 5)::INT
        FROM (SELECT i, (300 * {uniform(9)})::INT AS u FROM range(40000) r(i))""")
    assert splits_of(cube, cube.refresh("weather")) != before


@pytest.mark.parametrize("strategy", ["keys", "global"])
def test_a_refresh_of_a_join_takes_in_new_keys(trained, strategy):
    con, cube = trained
    cube.train_join("j", ["orders.customer = customers.id"], strategy=strategy, components=30)
    con.execute("""INSERT INTO customers SELECT id + 5000, 99, 'new' FROM customers WHERE id < 300;
                   INSERT INTO orders SELECT i, 5000 + i % 300, 500 FROM range(3000) r(i)""")
    cube.refresh("j")
    query = "FROM orders JOIN customers c ON customer = c.id WHERE region = 'new' AND total = 500"
    assert cube.estimate(query, model="j") == pytest.approx(3000, rel=0.1)


def test_a_refresh_follows_changed_columns(trained):
    con, cube = trained
    con.execute("ALTER TABLE weather DROP COLUMN day; ALTER TABLE weather ALTER pm10 TYPE VARCHAR")
    cube.refresh("weather")
    assert cube.cardinality("weather", "pm10 LIKE '1%'") == count(con, "weather", "pm10 LIKE '1%'")


def test_a_model_of_a_frame_cannot_be_refreshed(con, cube):
    cube.train(con.sql("FROM range(3)"), "frame")
    assert cube.models()[0]["stale"] is None
    with pytest.raises(TrainingError, match="Pass the new one to train"):
        cube.refresh("frame")
