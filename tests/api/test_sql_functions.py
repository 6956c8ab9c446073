"""The SQL surface, and the ways in which a Python UDF can hang, crash or read the wrong table."""

import duckdb
import pyarrow as pa
import pytest
from tables import TINY_SQL, count, one, python, workload

import cube_duck
from cube_duck.api.udf import dialogue
from cube_duck.querying.models import session
from cube_duck.storage import store

pytestmark = pytest.mark.sql


def test_transcript(con):
    con.execute(TINY_SQL)
    with pytest.raises(duckdb.CatalogException):
        con.execute("SELECT cube_train('t')")
    cube_duck.register(con)
    for statement, rows in [
        ("SELECT cube_train('T')", [("t",)]),
        ("SELECT cube_selectivity('t', 'x < 25 AND y >= 2')", [(0.05,)]),
        ("SELECT cube_cardinality('T', 's IS NULL')", [(25.0,)]),
        ("SELECT cube_selectivity('t', '')", [(1.0,)]),
        ("SELECT cube_selectivity('t', NULL), cube_selectivity(NULL, 'x = 1')", [(None, None)]),
        ("SELECT cube_estimate(NULL), cube_rewrite(NULL)", [(None, None)]),
        ("SELECT cube_train('t', name := 'few', columns := ['x', 'Y'], seed := 3)", [("few",)]),
        ("SELECT columns, seed, stale FROM cube_models(name := 'few')", [(["x", "y"], 3, False)]),
        ("SELECT cube_drop('FEW')", [("few",)]),
        ("SELECT name, source, row_count, method FROM cube_models()", [("t", "t", 100, "data")]),
    ]:
        assert con.execute(statement).fetchall() == rows, statement
    with pytest.raises(duckdb.Error, match="no such model: 'few'"):
        con.execute("SELECT cube_selectivity('few', 'x = 1')").fetchall()


def test_call_returns_the_row_of_cube_models(con, tiny):
    assert (
        con.execute("CALL cube_train('t')").fetchall() == con.sql("FROM cube_models()").fetchall()
    )


def test_calls_on_several_threads_get_their_own_answers(con, tiny):
    con.execute("SET threads = 4")
    con.execute("CREATE TABLE many AS SELECT i % 90 AS n FROM range(400000) r(i)")
    wrong = """SELECT count(*) FILTER (cube_cardinality('t', 'x + 0 < ' || n) <> n)
               FROM many WHERE rowid % 199 = 1"""
    assert one(con, wrong) == 0


@pytest.mark.parametrize(
    ("statement", "trainings"),
    [
        ("SELECT cube_train('t')", 1),
        ("CALL cube_train('t')", 1),
        ("SELECT count(*) FROM cube_train('t')", 1),
        ("SELECT cube_train('t') FROM range(5000)", 1),
        ("EXPLAIN SELECT cube_train('t')", 0),
        ("DESCRIBE SELECT cube_train('t')", 0),
        ("PREPARE p AS SELECT cube_train('t')", 0),
    ],
)
def test_a_statement_trains_at_most_once(con, cube, statement, trainings):
    con.execute(TINY_SQL)
    writes = store.generation
    con.execute(statement).fetchall()
    assert store.generation - writes == trainings


@pytest.mark.parametrize(("predicate", "asks"), [("x < 50", False), ("x + 0 < 50", True)])
def test_a_constant_filter_is_estimated_once(con, tiny, monkeypatch, predicate, asks):
    tiny.cardinality("t", "x < 1")
    started, start = [], dialogue.start
    monkeypatch.setattr(dialogue, "start", lambda *given: started.append(1) or start(*given))
    query = f"SELECT count(*) FROM range(9000) r(i) WHERE i < cube_cardinality('t', '{predicate}')"
    assert (one(con, query), len(started)) == (50, asks)


def test_a_filter_can_come_from_a_subquery_or_a_lambda(con, tiny):
    assert one(con, "SELECT cube_cardinality('t', (SELECT 'x + 0 < 7'))") == 7
    listed = "list_transform(['x < 3', 'x * 2 < 8', NULL], lambda p: cube_cardinality('t', p))"
    assert one(con, f"SELECT {listed}") == [3, 4, None]


def test_a_prepared_estimate_sees_a_retrain(con, tiny):
    con.execute("PREPARE p AS SELECT cube_cardinality('t', 'x < 50')")
    assert one(con, "EXECUTE p") == 50
    con.execute("DELETE FROM t WHERE x < 10; SELECT cube_train('t')").fetchall()
    assert one(con, "EXECUTE p") == 40


def test_registering_again_is_harmless(con, tiny):
    cursor = con.cursor()
    for connection in con, cursor, con, cursor:
        cube_duck.register(connection)
        assert one(connection, "SELECT cube_cardinality('t', 'y = 1')") == 10


def test_registering_again_after_a_rollback(con):
    con.execute(TINY_SQL + "BEGIN")
    cube_duck.register(con)
    con.execute("ROLLBACK")
    cube_duck.register(con)
    assert one(con, "SELECT cube_train('t')") == "t"


def test_registering_and_estimating_after_an_unfinished_result(con):
    con.execute(TINY_SQL)
    con.execute("FROM range(100000)").fetchone()
    cube = cube_duck.register(con)
    con.execute("FROM range(100000)").fetchone()
    cube.train("t")
    con.execute("FROM range(100000)").fetchone()
    assert cube.estimate("FROM t WHERE y = 1") == 10


def test_functions_outlive_the_connection_that_registered_them(database):
    program = """
import gc, sys, duckdb, cube_duck
first, second = duckdb.connect(sys.argv[1]), duckdb.connect(sys.argv[1])
cube_duck.register(first)
cube_duck.register(second)
first.close()
del first
gc.collect()
litter = [lambda: 0 for _ in range(10000)]
print(second.execute("SELECT cube_selectivity('weather', '')").fetchall())
"""
    assert python(program, database) == "[(1.0,)]"


def test_a_forgotten_connection_releases_its_file(database):
    connection = duckdb.connect(database)
    cube_duck.register(connection)
    connection.execute("SELECT cube_selectivity('weather', 'pm10 > 5')").fetchall()
    del connection
    assert (
        python("import sys, duckdb; duckdb.connect(sys.argv[1]); print('free')", database) == "free"
    )


def test_a_temp_table_is_never_mistaken_for_the_one_it_shadows(con, cube):
    con.execute(TINY_SQL + "CREATE TEMP TABLE t AS SELECT 1 AS x")
    with pytest.raises(duckdb.Error, match="TEMP table"):
        con.execute("SELECT cube_train('t')").fetchall()
    cube.train("t")
    assert cube.cardinality("t", "") == 1


def test_uncommitted_tables_are_explained_and_python_can_read_them(con, cube):
    con.execute("BEGIN;" + TINY_SQL)
    assert cube.cardinality(cube.train("t"), "x < 7") == 7
    with pytest.raises(duckdb.Error, match="committed tables only"):
        con.execute("SELECT cube_train('t')").fetchall()


def test_a_model_trained_inside_a_transaction_is_usable_and_survives_rollback(con, cube):
    con.execute(TINY_SQL + "BEGIN; FROM t; SELECT cube_train('t')").fetchall()
    assert one(con, "SELECT cube_cardinality('t', 'y = 3')") == 10
    con.execute("ROLLBACK")
    assert cube.cardinality("t", "y = 3") == 10


def test_names_follow_use_schemas_and_attached_databases(con, cube):
    con.execute("""
        ATTACH ':memory:' AS other; CREATE SCHEMA s;
        CREATE TABLE t AS FROM range(1); CREATE TABLE s.t AS FROM range(2);
        CREATE TABLE other.t AS FROM range(3); CREATE VIEW "odd ""v"".1" AS FROM range(4)""")
    for source, rows in ("t", 1), ("S.T", 2), ("other.t", 3), ('"odd ""v"".1"', 4):
        name = one(con, "SELECT cube_train(?)", [source])
        assert cube.cardinality(name, "range >= 0") == rows
    for place, rows in ("other", 3), ("memory.s", 2), ("memory.main", 1):
        con.execute(f"USE {place}")
        assert one(con, "SELECT cube_estimate('FROM t')") == cube.estimate("FROM t") == rows


def test_zoneless_times_mean_the_callers_time_zone(con, cube):
    con.execute("""CREATE TABLE z AS SELECT TIMESTAMPTZ '2020-01-01 00:00:00+00' + to_hours(i) AS w
                   FROM range(48) r(i); SELECT cube_train('z')""").fetchall()
    for zone, rows in ("UTC", 24), ("Asia/Tokyo", 15):
        con.execute(f"SET TimeZone = '{zone}'")
        assert one(con, "SELECT cube_cardinality('z', ?)", ["w < '2020-01-02'"]) == rows
        assert cube.cardinality("z", "w < '2020-01-02'") == rows


def test_a_read_only_database_estimates_but_does_not_train(database):
    with duckdb.connect(database, read_only=True) as connection:
        cube = cube_duck.register(connection)
        assert 0 < one(connection, "SELECT cube_selectivity('weather', ?)", ["wind LIKE '%th'"]) < 1
        with pytest.raises(cube_duck.StorageError, match="read-only"):
            cube.train("weather")


def test_python_trains_on_what_only_its_connection_sees(con, cube):
    arrow = pa.table({"x": list(range(50))})
    con.register("frame", arrow)
    sources = {"a": arrow, "b": "frame", "c": con.sql("FROM frame"), "d": arrow.to_reader()}
    for name, source in sources.items():
        assert cube.cardinality(cube.train(source, name), "x < 20") == 20


def test_sequences_give_arrays(tiny):
    rows = tiny.cardinality("t", ["x < 3", None, "y = 2"]).tolist()
    assert str(rows) == "[3.0, nan, 10.0]"


def test_estimating_does_not_import_torch(database):
    program = """
import sys, duckdb, cube_duck
cube = cube_duck.register(duckdb.connect(sys.argv[1]))
cube.selectivity("weather", ["pm10 > 5 AND wind = 'east'", "wind LIKE 'n%'"] * 100)
cube.compare("FROM orders o JOIN customers c ON o.customer = c.id WHERE age > 50")
cube.models()
print("torch" in sys.modules)
"""
    assert python(program, database) == "False"


def test_try_turns_a_refusal_into_null(con, tiny):
    query = "SELECT TRY(cube_cardinality('t', p)) FROM (VALUES ('x < 3'), ('zz'), (?)) v(p)"
    assert con.execute(query, ["s < 'b'"]).fetchall() == [(3,), (None,), (50,)]


def test_a_batch_gives_the_bits_of_single_calls(trained):
    con, cube = trained
    texts = [query.split(" WHERE ")[1] for query in workload(cube, "weather", 300).queries]
    texts += ["", "pm10 IN (3, 50) OR wind LIKE 'e%'", "wind < 'm'", "pm10 < 0 AND pm10 > 1"]
    singles = [cube.cardinality("weather", text) for text in texts]
    assert cube.cardinality("weather", texts).tolist() == singles
    column = "SELECT list(cube_cardinality('weather', p)) FROM unnest(?) v(p)"
    assert one(con, column, [texts]) == singles


@pytest.mark.parametrize(
    "template",
    [
        "WITH a AS (FROM t WHERE x > -{} /* it's 7 */) FROM a WHERE y IN (1, {}) LIMIT 3",
        "FROM t WHERE (x < {} OR s LIKE 'b%') AND y <> {} AND 'x5' = 'x5'",
        "SELECT x + {} AS z FROM t WHERE z > 7 AND x < {}",
        "FROM t WHERE {} > 4 AND x NOT BETWEEN 2 AND {}",
    ],
)
def test_a_known_shape_takes_new_literals(con, tiny, template):
    for literals in (9, 3), (1, 8), (5.5, "2e1"), (0, "'4'"):
        query = template.format(*literals)
        rows = count(con, f"({query.removesuffix('LIMIT 3')})")
        assert [tiny.estimate(query) for _ in range(2)] == [rows, rows], query


def test_a_known_shape_sees_a_retrain_and_ddl(con, tiny, monkeypatch):
    monkeypatch.setattr(session, "ESTIMATE_LAG", 0)
    con.execute("CREATE VIEW v AS FROM t WHERE y < 5")
    for change in (
        "SELECT 1",
        "DELETE FROM t WHERE x = 9; CALL cube_train('t')",
        "CREATE OR REPLACE VIEW v AS FROM t",
    ):
        con.execute(change).fetchall()
        for limit in 3, 4:
            assert tiny.estimate(f"FROM v WHERE x > {limit}") == count(con, "v", f"x > {limit}")


@pytest.mark.parametrize("function", ["cube_estimate", "cube_result_rows"])
@pytest.mark.parametrize("flag", ["false", "0", "'false'", "'no'"])
def test_an_estimate_casts_its_flags_even_when_it_must_ask_the_caller(con, cube, function, flag):
    con.execute("CREATE TABLE t AS FROM range(70) r(a)")
    cube.train("t")
    call = f"{function}('FROM t WHERE a % 7 = 1', strict := {flag}, check_stale := {flag})"
    assert con.execute(f"SELECT {call}").fetchall() == [(pytest.approx(10),)]
