"""What training makes of dependent columns, many values, few bytes and a small sample."""

import pytest
from tables import WEATHER_SQL, count, error_percentiles, one, uniform

from cube_duck import CubeWarning
from cube_duck.benchmark.figures.ordinary import MEASUREMENTS_SQL
from cube_duck.learning.scanning import chunks, marginals
from cube_duck.support.q_error import q_errors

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


def test_what_a_key_determines_is_exact_even_if_bytes_are_short(con, cube):
    noise = ", ".join(f"hash(i, {n}) % 1000 AS noise{n}" for n in range(4))
    con.execute(f"""CREATE TABLE t AS SELECT hash(i) % 4000 product, hash(product, 9) % 300 brand,
                    {noise} FROM range(120000) r(i)""")
    cube.train("t", max_bytes=200_000, components=20)
    pairs = con.execute("SELECT product, brand FROM t LIMIT 30").fetchall()
    lookups = [f"product = {product} AND brand = {brand}" for product, brand in pairs]
    assert worst_error(con, cube, "t", lookups) == pytest.approx(1)


def test_a_value_that_is_not_kept_is_as_frequent_as_its_neighbours(con, cube, monkeypatch):
    monkeypatch.setattr(marginals, "MAX_KEPT_VALUES", 2000)
    con.execute("""CREATE TABLE t AS SELECT 1000 * if(i < 100000, i // 5, i) AS k
                   FROM range(200000) r(i)""")
    cube.train("t", sample_rows=10000, components=1)
    keys = [*range(1000, 19000, 900), *range(110000, 190000, 4000)]
    assert worst_error(con, cube, "t", [f"k = {1000 * key}" for key in keys]) < 1.3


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


def test_networks_carry_a_column_where_they_measure_as_well_as_its_counts(con, cube):
    con.execute(f"""CREATE TABLE t AS SELECT a, a // 7 AS twin, (9e5 * {uniform(2)})::INT AS smooth
                    FROM (SELECT i, (60 * {uniform(1)})::INT AS a FROM range(200000) r(i))""")
    [model] = cube.models(cube.train("t", components=1, max_bytes=700_000))
    assert (model["groups"], model["networks"]) == ([["a", "twin"]], ["smooth"])
    assert worst_error(con, cube, "t", ["smooth < 300000 AND a > 40"]) < 1.02


def test_networks_that_save_little_leave_the_counts_that_a_refresh_adds_to(con, cube):
    con.execute(f"""CREATE TABLE t AS SELECT a, a // 7 AS twin, (40 * {uniform(2)})::INT / 7 smooth,
        (400 * {uniform(3)})::INT AS b FROM (
            SELECT i, (60000 * {uniform(1)})::INT AS a FROM range(200000) r(i))""")
    assert cube.models(cube.train("t", components=1))[0]["networks"] == []


def test_networks_are_cut_to_their_components_and_keep_the_marginal(con, cube, always_networks):
    con.execute(f"""CREATE TABLE t AS SELECT i % 4 AS a, (i % 4 * 1000 + 600 * {uniform(2)})::INT b,
                    (i * 7 % 11) AS c FROM range(20000) r(i)""")
    assert cube.models(cube.train("t", components=40))[0]["networks"] == ["b"]
    assert cube.cardinality("t", "a = 0 AND b > 2000") == 0
    parts = cube.cardinality("t", ["b < 1234 AND c < 5", "b < 1234 AND c >= 5"])
    assert sum(parts) == pytest.approx(count(con, "t", "b < 1234"), rel=1e-10)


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


def test_rows_that_the_sample_missed_are_counted(con, cube):
    con.execute("""CREATE TABLE t AS SELECT i % 40 AS a, (a + (i % 5000 = 77)::INT) % 40 AS b,
                   if(i = 4321, 'rare', 'usual') AS s FROM range(100000) r(i)""")
    cube.train("t", sample_rows=500)
    rare = ["a = 37 AND b = 38", "a = 5 AND b = 5", "a = 5 AND b = 6", "s = 'rare'", "s = 'none'"]
    assert cube.cardinality("t", rare).tolist() == [count(con, "t", text) for text in rare]


def test_a_rare_hole_stays_empty(con, cube):
    con.execute("""CREATE TABLE t AS FROM (
        SELECT hash(i, 1) % 100 AS store, hash(i, 2) % 50 AS week, hash(i, 3) % 90 AS x,
               x + hash(i, 4) % 30 AS y FROM range(400000) r(i)) WHERE store < 97 OR week > 6""")
    cube.train("t", sample_rows=100000, components=200)
    assert cube.cardinality("t", "store >= 97 AND week <= 6") == 0


def test_the_model_does_not_depend_on_threads_or_batches(con, cube, monkeypatch):
    con.execute(WEATHER_SQL)
    cube.train("weather", "a", sample_rows=3000, max_bytes=60_000)
    con.execute("SET threads = 1")
    monkeypatch.setattr(chunks, "_MOST_ROWS", 1500)
    cube.train("weather", "b", sample_rows=3000, max_bytes=60_000)
    assert one(con, "SELECT count(DISTINCT checksum) FROM cube_duck.models") == 1


@pytest.mark.sql
@pytest.mark.parametrize("most_kept", [262_144, 3_000])
def test_numbers_within_text_are_ordered_by_length(con, cube, monkeypatch, most_kept):
    monkeypatch.setattr(marginals, "MAX_KEPT_VALUES", most_kept)
    con.execute(f"""CREATE TABLE t AS SELECT 'ü-' || n AS s, (u * 50 + 9 * {uniform(2)})::INT AS x
        FROM (SELECT i, {uniform(1)} AS u, (u ** 3 * 40000)::INT AS n FROM range(60000) r(i))""")
    cube.train("t", sample_rows=30000)
    table = cube._call.session.library.get(cube._call.caller, "t").table
    assert table.columns[0].marginal.by_length
    texts = ["s < 'ü-25'", "s LIKE 'ü-17%'", "s NOT IN ('ü-0', 'ü-1')", "s LIKE '%7'", "s = 'ü-3'"]
    limit = 1.001 if table.columns[0].marginal.is_complete else 1.2
    assert worst_error(con, cube, "t", texts) < limit
    assert worst_error(con, cube, "t", [f"{text} AND x < 30" for text in texts]) < 1.25


def test_joins_stay_sharp_when_keys_share_classes(con, cube):
    con.execute("""
        CREATE TABLE o AS SELECT md5(i::VARCHAR)::UUID id, (hash(i) % 30)::INT tenant,
            DATE '2025-01-01' + (hash(-i) % 40)::INT AS day FROM range(40000) r(i);
        CREATE TABLE p AS SELECT id order_id, tenant, day FROM o WHERE hash(id) % 25 > 0""")
    cube.train_join("j", ["p.order_id = o.id"], max_bytes=400_000, sample_rows=20000)
    joined = "FROM o JOIN p ON order_id = id WHERE "
    for query in (
        joined + "o.tenant = 15 AND p.tenant = 15",
        joined + "o.day = '2025-02-01' AND p.day = '2025-02-01'",
        "FROM o WHERE tenant = 15 AND NOT EXISTS (FROM p WHERE order_id = id AND p.tenant = 15)",
    ):
        assert cube.estimate(query) == pytest.approx(count(con, f"({query})"), rel=0.2)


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
