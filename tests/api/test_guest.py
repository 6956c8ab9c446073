"""Living in someone else's connection: leave its state alone, and see what it sees or refuse."""

import datetime

import duckdb
import pyarrow as pa
import pytest
from tables import count, one, python

import cube_duck
from cube_duck import CubeError, CubeWarning, InvalidSQL, QueryError
from cube_duck.database import borrowing, catalog
from cube_duck.database.callers import PythonCaller
from cube_duck.querying.models import session

pytestmark = pytest.mark.sql

FRUIT = "SELECT i % 50 AS x, ['Apple','apple','APPLE','pear'][i % 4 + 1] AS s FROM range({}) r(i)"
JOIN = "SELECT count(*) FROM t a JOIN u b USING (x) WHERE a.x < 9"
CALLS = {
    "estimate": lambda con, cube: cube.estimate("FROM t WHERE x / 2 < 9 AND s < 'b'"),
    "models": lambda con, cube: cube.models(),
    "rewrite": lambda con, cube: cube.rewrite(JOIN),
    "optimize": lambda con, cube: cube.optimize(JOIN),
    "explain": lambda con, cube: cube.explain(JOIN),
    "compare": lambda con, cube: cube.compare(JOIN),
    "register": lambda con, cube: cube_duck.register(con),
    "train": lambda con, cube: cube.train("t"),
    "train on TEMP": lambda con, cube: cube.train("scratch"),
    "train on a relation": lambda con, cube: cube.train(con.sql("FROM t"), "r"),
}


@pytest.fixture
def fruit(con, cube):
    con.execute(f"CREATE TABLE t AS {FRUIT.format(200)}; CREATE TABLE u AS FROM range(50) r(x)")
    cube.train("t")
    return cube


def all_ways(con, cube, predicate):
    """The estimate through Python and SQL, of a filter and of a query."""
    query = f"FROM t WHERE {predicate}"
    return {
        cube.cardinality("t", predicate),
        cube.estimate(query),
        one(con, "SELECT cube_cardinality('t', ?)", [predicate]),
        one(con, "SELECT cube_estimate(?)", [query]),
    }


@pytest.mark.parametrize("before", ["SELECT 1", "BEGIN; DELETE FROM u WHERE x = 49"])
def test_no_call_ends_a_fetch_loop_or_a_transaction(con, fruit, monkeypatch, before):
    monkeypatch.setattr(session, "ESTIMATE_LAG", 0)
    fruit.train_join("j", ["t.x = u.x"])
    con.execute(f"CREATE TEMP TABLE scratch AS FROM t; {before}").fetchall()
    query = "SELECT i, i / 7 AS f, [i::VARCHAR] AS l, DATE '2020-01-01' AS d FROM range(5000) r(i)"
    expected, description = con.execute(query).fetchall(), str(con.description)
    for name, call in CALLS.items():
        rows = con.execute(query).fetchmany(10)
        call(con, fruit)
        assert str(con.description) == description, name
        assert rows + con.fetchall() == expected, name
    assert count(con, "u") == 50 - ("BEGIN" in before)


def test_a_first_register_keeps_the_result_too(con):
    con.execute("FROM range(3000)").fetchone()
    cube_duck.register(con)
    assert len(con.fetchall()) == 2999


def test_a_result_too_long_to_hold_is_an_error_only_if_the_connection_is_needed(
    con, fruit, monkeypatch
):
    monkeypatch.setattr(borrowing, "MOST_HELD_ROWS", 10)
    con.execute("CREATE TEMP TABLE scratch AS FROM t")
    con.execute("FROM range(1000000)").fetchone()
    assert fruit.compare("FROM t WHERE x < 5")[0]["actual_rows"] == 20
    assert con.fetchone() == (1,)
    with pytest.raises(CubeError, match="cut short"):
        fruit.train("scratch")


def test_a_refusal_leaves_the_transaction_open(con, fruit):
    con.execute("BEGIN; INSERT INTO u VALUES (77)")
    for query in "FROM t WHERE s::INT > 1", "FROM t WHERE zz = 1", "FROM t WHERE x > 'a'::INT":
        with pytest.raises(CubeError, match=r"cannot evaluate|has a column"):
            fruit.estimate(query)
    con.execute("COMMIT")
    assert count(con, "u") == 51


@pytest.mark.parametrize(
    ("change", "predicate"),
    [
        ("SET integer_division = true", "x / 4 = 3"),
        ("SET integer_division = true", "x < 25 / 2"),
        ("SET default_collation = 'nocase'", "s = 'apple'"),
        ("SET SESSION default_collation = 'nocase'", "s IN ('PEAR', 'x') OR s < 'b'"),
        ("SET default_collation = 'nocase'", "s = 'PEAR'"),
        ("SET default_null_order = 'nulls_first'", "list_sort([x, NULL])[1] = 3"),
        ("CREATE TEMP MACRO lim() AS 10", "x > lim()"),
        ("SET search_path = 's2,main'", "x > lim()"),
        ("SET search_path = 's2,main'", "x + lim() > 60"),
        ("BEGIN; CREATE OR REPLACE MACRO lim() AS 10", "x > lim()"),
        ("CREATE OR REPLACE MACRO s2.lim() AS 7", "x > s2.lim()"),
        ("CREATE OR REPLACE MACRO lim() AS 7", "x % lim() = 0"),
        ("SET VARIABLE v = 12", "x > getvariable('v')"),
        ("SET VARIABLE v = 12", "x % getvariable('v') = 0"),
    ],
)
def test_an_expression_means_what_it_means_to_the_caller(con, fruit, change, predicate):
    con.execute("CREATE MACRO lim() AS 45; CREATE SCHEMA s2; CREATE MACRO s2.lim() AS 20")
    con.execute("SET VARIABLE v = 3")
    before = count(con, "t", predicate)
    assert all_ways(con, fruit, predicate) == {before}
    con.execute(change)
    assert all_ways(con, fruit, predicate) == {count(con, "t", predicate)} != {before}


def test_a_temp_macro_of_a_column_works_in_python_and_is_refused_in_sql(con, fruit):
    assert fruit.cardinality("t", "upper(s) = 'PEAR'") == 50
    con.execute("CREATE TEMP MACRO upper(s) AS 'PEAR'; CREATE TEMP MACRO r() AS random()")
    assert fruit.cardinality("t", "upper(s) = 'PEAR'") == 200
    con.execute("CREATE TEMP MACRO half(x) AS x // 2")
    with pytest.raises(duckdb.Error, match=r"TEMP.*Python handle"):
        one(con, "SELECT cube_cardinality('t', 'half(x) = 1')")
    with pytest.raises(CubeError, match="random is not deterministic"):
        fruit.cardinality("t", "x > r()")


def test_sql_trains_on_the_rows_that_a_view_gives_the_caller(con, fruit):
    con.execute("SET VARIABLE v = 10; CREATE VIEW few AS FROM t WHERE x < getvariable('v')")
    assert one(con, "SELECT row_count FROM cube_train('few')") == 40
    con.execute("SET VARIABLE v = 20")
    assert one(con, "SELECT stale FROM cube_models(name := 'few')")


@pytest.mark.parametrize(
    "change",
    [
        f"CREATE OR REPLACE TABLE t AS {FRUIT.format(900)}",
        "INSERT INTO t VALUES (1, 'pear')",
        "DELETE FROM t WHERE rowid > 150",
        "UPDATE t SET x = 0 WHERE x = 1",
    ],
)
def test_uncommitted_changes_are_learned_by_python_and_refused_by_sql(con, fruit, change):
    con.execute("CREATE VIEW v AS FROM t")
    for call in "train('t')", "train('v')", "refresh('t')", "train_join('j', ['t.x = u.x'])":
        con.execute(f"BEGIN; {change}")
        assert one(con, "SELECT cube_train('u')") == "u"
        with pytest.raises(duckdb.Error, match="Commit"):
            one(con, f"SELECT cube_{call}")
        con.execute("ROLLBACK")
    con.execute(f"BEGIN; {change}")
    assert fruit.cardinality(fruit.train("v"), "x <> 0") == count(con, "t", "x <> 0")


def test_sql_trains_on_a_column_of_names_after_another_table_is_dropped(con, fruit):
    con.execute("CREATE TABLE gone (x INT); BEGIN; DROP TABLE gone")
    names = "SELECT cube_train(name) FROM (VALUES ('t'), ('u')) v(name) ORDER BY 1"
    assert con.execute(names).fetchall() == [("t",), ("u",)]


def test_a_locked_configuration_works(con, fruit):
    con.execute("""CREATE TABLE z AS SELECT TIMESTAMPTZ '2020-01-01 00:00:00+00' + to_hours(i) AS w
                   FROM range(48) r(i)""")
    con.execute("SET TimeZone = 'Asia/Tokyo'; SET lock_configuration = true")
    assert one(con, "SELECT q_error_p95 FROM cube_train('z')") == 1
    assert one(con, "SELECT cube_estimate('FROM z WHERE w < ''2020-01-02''')") == 15
    assert one(con, "SELECT actual_rows FROM cube_compare('FROM t WHERE x < 5')") == 20
    assert one(con, "SELECT bool_or(stale) FROM cube_models()") is False
    assert fruit.cardinality("z", "day(w) = 1") == 15
    with pytest.raises(duckdb.Error, match="TimeZone, under a locked"):
        one(con, "SELECT cube_cardinality('z', 'day(w) = 2')")


def test_the_default_connection_works_without_its_handle():
    program = """
import gc, duckdb, cube_duck
cube_duck.register(duckdb.default_connection())
gc.collect()
print(duckdb.sql("FROM cube_models()").fetchall())
"""
    assert python(program) == "[]"


def test_an_unregistered_cursor_is_told_what_to_do(con, fruit):
    with pytest.raises(duckdb.Error, match=r"cube_duck\.register"):
        one(con.cursor(), "SELECT cube_train('t', seed := 1)")


def test_registering_inside_a_transaction_warns(con):
    con.execute("BEGIN")
    with pytest.warns(CubeWarning, match="ROLLBACK"):
        cube_duck.register(con)


def test_the_default_schema_of_an_attached_postgres_is_searched(con, cube):
    con.execute(
        "ATTACH ':memory:' AS pg; CREATE SCHEMA pg.public; CREATE TABLE pg.public.t (x INT)"
    )
    caller = PythonCaller(con, cube._call.session.connection_lock)
    found = catalog.Catalog(caller, catalog.Listing(caller)).find(["pg", "t"])
    assert found == ("pg", "public", "t")


def test_denormals_and_nul_characters_are_learned(con, cube):
    con.execute("""CREATE TABLE odd AS SELECT if(i % 2 = 0, 1e-40, 0)::FLOAT AS p,
                   'a' || chr(0) || i % 3 AS s FROM range(600) r(i)""")
    assert cube.cardinality(cube.train("odd"), "p > 0") == 300
    assert cube.models("odd")[0]["stale"] is False


def test_a_collation_does_not_change_the_fingerprint(con, fruit):
    con.execute("SET default_collation = 'nocase'")
    assert fruit.models("t")[0]["stale"] is False
    con.execute("UPDATE t SET s = lower(s)")
    assert fruit.models("t")[0]["stale"] is True


def test_execute_finds_frames_in_the_callers_scope(fruit):
    frame = pa.table({"a": [1, 2]})  # noqa: F841
    assert fruit.execute("SELECT sum(a) FROM frame").fetchall() == [(3,)]


@pytest.mark.parametrize(
    "query",
    [
        "PIVOT t ON s USING count(*) ORDER BY x",
        "SELECT " + "(" * 70 + "1" + ")" * 70,
        "DESCRIBE t",
        "SUMMARIZE u",
        "EXPLAIN FROM t",
        "SELECT 1; SELECT 2",
        "PRAGMA table_info('t')",
        "CALL range(2)",
    ],
)
def test_execute_passes_on_whatever_reads(con, fruit, query):
    assert fruit.execute(query).fetchall() == con.execute(query).fetchall()


@pytest.mark.parametrize(
    ("query", "parameters"),
    [("SELECT 'a'::INT", None), ("SELEC 1", None), ("FROM tt", None), ("SELECT ?", [1, 2])],
)
def test_execute_raises_duckdbs_own_errors(con, fruit, query, parameters):
    with pytest.raises(duckdb.Error) as theirs:
        con.execute(query, parameters)
    with pytest.raises(theirs.type) as ours:
        fruit.execute(query, parameters)
    assert str(ours.value) == str(theirs.value)
    assert isinstance(ours.value, QueryError)
    assert isinstance(ours.value, InvalidSQL) == (query == "SELEC 1")


def test_the_clock_is_read_anew(con, cube):
    con.execute("CREATE TABLE d AS SELECT current_date - i::INT AS day FROM range(99) r(i)")
    cube.train("d")
    assert cube.cardinality("d", "day > current_date - 30") == 30
    assert cube.estimate("FROM d WHERE day + ? > now()", [datetime.timedelta(days=9)]) == 9
