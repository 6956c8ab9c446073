"""What training makes of dependent columns, many values, few bytes and a small sample."""

import pytest
from tables import WEATHER_SQL, count, error_percentiles, one, uniform

from cube_duck import CubeWarning
from cube_duck.benchmark.figures.ordinary import MEASUREMENTS_SQL
from cube_duck.sampling import marginals
from cube_duck.workloads.q_error import q_errors

IDS = """SELECT (hash(p // 4) % 1000000)::INT org, (hash(p + 50000) % 10000000)::INT project
         FROM (SELECT i % 1200 p FROM range(48000) r(i))"""
ADDRESSES = """SELECT lpad(z::VARCHAR, 5, '0') zip, 'city_' || (hash(z // 3) % 1000000) city,
                      'S' || (z // 180) state
               FROM (SELECT (9000 * pow((hash(i) % 1000000) / 1e6, 2))::INT z
                     FROM range(90000) r(i))"""
LOG = f"""SELECT i id, 'u' || md5(i::VARCHAR)[:8] AS login,
                 TIMESTAMP '2024-01-01' + to_seconds(i * 350 + (300 * {uniform(1)})::INT) ts
          FROM range(90000) r(i)"""


def worst_error(con, cube, table, predicates):
    truths = [count(con, table, predicate) for predicate in predicates]
    return q_errors([cube.cardinality(table, text) for text in predicates], truths).max()


@pytest.mark.parametrize(
    ("rows", "pairs"),
    [(IDS, [("org", "project")]), (ADDRESSES, [("zip", "city"), ("city", "state")])],
    ids=["ids", "addresses"],
)
def test_columns_that_determine_one_another_are_grouped_and_exact(con, cube, rows, pairs):
    con.execute(f"CREATE TABLE t AS {rows}")
    [model] = cube.models(cube.train("t", components=20))
    assert model["groups"] == [model["columns"]]
    for a, b in pairs:
        values = con.execute(f"SELECT {a}, {b} FROM t LIMIT 30").fetchall()
        values.append((values[0][0], values[-1][1]))  # which never occur together
        lookups = [f"{a} = {x!r} AND {b} = {y!r}" for x, y in values]
        assert worst_error(con, cube, "t", lookups) == pytest.approx(1)


def test_a_name_picks_a_key_across_a_join(con, cube):
    con.execute("""
        CREATE TABLE cust AS SELECT i id, 'u' || md5(i::VARCHAR)[:8] login FROM range(4000) r(i);
        CREATE TABLE ord AS SELECT floor(4000 * pow((hash(i) % 1000000) / 1e6, 4))::BIGINT cust_id
        FROM range(40000) r(i)""")
    cube.train_join("j", ["ord.cust_id = cust.id"], components=20)
    for key in 0, 1, 50, 3000:
        where = f"cust_id = id AND login = 'u' || md5('{key}')[:8]"
        assert cube.estimate(f"FROM cust, ord WHERE {where}") == pytest.approx(
            count(con, "cust, ord", where)
        )


@pytest.mark.sql
@pytest.mark.parametrize(("most_kept", "limit"), [(262_144, 1.001), (32_768, 1.5)])
def test_expressions_on_columns_of_many_values(con, cube, monkeypatch, most_kept, limit):
    monkeypatch.setattr(marginals, "MAX_KEPT_VALUES", most_kept)
    con.execute(f"CREATE TABLE t AS {LOG}")
    cube.train("t", components=2)
    predicates = ["id % 100 = 0", "id IN [1, 2, 3]", "id = ANY([1, 2, 3])", "id NOT IN [7, NULL]"]
    predicates += ["abs(id - 5000) < 4", "lower(login) = 'uc4ca4238'"]
    predicates += [f"date_trunc('hour', ts) = '2024-03-05 {hour:02}:00:00'" for hour in range(24)]
    assert worst_error(con, cube, "t", predicates) < limit


def test_an_expression_need_not_be_defined_between_the_values(con, cube, monkeypatch):
    monkeypatch.setattr(marginals, "MAX_KEPT_VALUES", 400)
    con.execute("CREATE TABLE t AS SELECT i::VARCHAR AS s FROM range(1000, 9000) r(i)")
    cube.train("t")
    assert worst_error(con, cube, "t", ["s::INTEGER > '4321'"]) < 1.1


def test_ordered_columns_outside_groups_keep_their_networks(con, cube):
    con.execute(f"""CREATE TABLE t AS SELECT a, a // 7 AS twin, (200 * {uniform(2)})::INT + a AS b,
                           (300 * {uniform(3)})::INT + a AS c, (300 * {uniform(4)})::INT + b AS d
                    FROM (SELECT i, (60 * {uniform(1)})::INT AS a FROM range(30000) r(i))""")
    cube.train("t", components=100)
    [(groups, networks)] = con.execute("SELECT groups, networks FROM cube_models()").fetchall()
    assert (groups, networks) == ([["a", "twin"]], ["b", "c", "d"])


def test_measurements_that_move_together_closely(con, cube):
    con.execute(f"CREATE TABLE t AS {MEASUREMENTS_SQL} LIMIT 100000")
    assert error_percentiles(cube, cube.train("t"))[1] < 1.01
    cube.train("t", sample_rows=40000)
    assert error_percentiles(cube, "t")[1] < 2


@pytest.mark.parametrize(("rows", "width"), [(1001, 8), (4097, 9)])
def test_one_more_row_or_column_is_no_cliff(con, cube, rows, width):
    columns = ", ".join(f"(50 * {uniform(n)})::INT AS c{n}" for n in range(width))
    con.execute(f"CREATE TABLE t AS SELECT {columns} FROM range({rows}) r(i)")
    assert error_percentiles(cube, cube.train("t"))[1] < 1.01


def test_a_sample_leaves_a_little_for_what_it_did_not_see(con, cube):
    con.execute("""CREATE TABLE t AS SELECT i % 40 AS a, (a + (i % 5000 = 77)::INT) % 40 AS b
                   FROM range(100000) r(i)""")
    cube.train("t", sample_rows=500)
    assert count(con, "t", "a = 37 AND b = 38") == 20
    assert 0 < cube.cardinality("t", "a = 37 AND b = 38") < 100
    assert cube.cardinality("t", "a = 5 AND b = 5") == pytest.approx(2500, rel=0.05)


@pytest.mark.filterwarnings("ignore:Model .* is poor")
def test_max_bytes_bounds_a_model_and_a_refresh_can_change_it(trained):
    con, cube = trained
    con.execute("CALL cube_train('weather', max_bytes := 30000)").fetchall()
    cube.train_join("shop", cube.models("shop")[0]["joins"], max_bytes=30_000)
    for model in cube.models():
        assert 10_000 < model["size_bytes"] < 1.1 * model["max_bytes"] == 33_000
    small = error_percentiles(cube, "weather")[1]
    assert one(con, "SELECT size_bytes FROM cube_refresh('weather', max_bytes := 300000)") > 33_000
    assert error_percentiles(cube, "weather")[1] < small


def test_a_poor_model_names_the_columns_and_the_remedy(con, cube):
    con.execute(WEATHER_SQL)
    with pytest.warns(CubeWarning, match="is poor: .*day.* Raise components or max_bytes"):
        cube.train("weather", max_bytes=5_000, components=1)
    assert cube.models()[0]["q_error_p95"] > 4
