"""Whole queries: estimate, predicates, rewrite and compare."""

import datetime
import random

import duckdb
import pytest
from tables import count, one

from cube_duck import (
    CubeError,
    InvalidOption,
    UnknownColumn,
    UnknownModel,
    UnknownTable,
    UnsupportedSQL,
)

pytestmark = pytest.mark.sql

QUERIES = [
    'SELECT * FROM T AS a WHERE A.X < 25 AND "a"."y" >= 2;',
    "select 1 from memory.main.t where main.t.x < 25 and y >= 2",
    "FROM t WHERE x < 25 /* AND x < 21 */ AND y >= 2 -- AND false",
    "FROM t SELECT count(*) FILTER (WHERE x > 99) WHERE 25 > x AND NOT y < 2",
    "SELECT y FROM t WHERE x < 25 AND y >= 2 GROUP/**/BY y HAVING y > 5 ORDER  BY 1 OFFSET 9",
    "SELECT x FROM t WHERE x < 25 AND y >= 2 QUALIFY row_number() OVER () = 1",
    "WITH unused AS (FROM t WHERE x = 1) SELECT * FROM t WHERE x BETWEEN 20 AND 24",
    "FROM t a, t b WHERE a.x < 5 AND b.x = 7",
]


@pytest.mark.parametrize("query", QUERIES)
def test_estimate_and_its_rewrite_count_from_and_where(con, tiny, query):
    assert one(con, "SELECT cube_estimate(?)", [query]) == pytest.approx(5)
    rewritten = one(con, "SELECT cube_rewrite(?)", [query])
    assert "cube_cardinality(" in rewritten
    assert one(con, rewritten) == tiny.estimate(query)


@pytest.mark.parametrize(
    ("predicate", "parameters"),
    [
        ("x < ? AND s = ?", [50, "bee"]),
        ("y = $2 OR x < $1", (3, 9)),
        ("d < $day AND s <> $s", {"day": datetime.date(2020, 2, 1), "s": "'; --"}),
        ("x > -? AND x < ?", [-3, 7.5]),
    ],
)
def test_bound_parameters(con, tiny, predicate, parameters):
    query = f"SELECT count(*) FROM t WHERE {predicate}"
    assert tiny.estimate(query, parameters) == pytest.approx(one(con, query, parameters))
    with pytest.raises(InvalidOption, match="Pass one for each"):
        tiny.estimate(query)


def test_filters_are_listed_under_their_own_relation(con, tiny):
    query = """
        WITH t AS (SELECT * FROM t inner_t WHERE x > 5)
        SELECT x FROM t WHERE y = 1
        UNION ALL
        SELECT a.x FROM main.t a LEFT JOIN main.t b ON a.x = b.x AND b.y < 3
        WHERE a.y IN (SELECT y FROM main.t c WHERE c.s = 'bee') AND a.x < a.y"""
    listed = con.execute("SELECT relation, predicate, modelled FROM cube_predicates(?)", [query])
    assert {(r, p[:11], m) for r, p, m in listed.fetchall()} == {
        ("inner_t", "x > 5", True),
        ("t", "y = 1", True),
        ("c", "c.s = 'bee'", True),
        ("b", "b.y < 3", True),
        ("a", "a.y IN (SEL", False),
        ("a", "a.x < a.y", True),
    }


def test_bounds_are_normalised(tiny):
    [row] = tiny.predicates("FROM t WHERE NOT 2.5 >= x")
    assert (row["column_name"], row["lower"], row["lower_inclusive"]) == ("x", "2", False)
    assert (row["upper"], row["includes_null"]) == (None, False)


def test_join_equalities_are_edges(tiny):
    edges = tiny.edges("FROM t a JOIN t b USING (x) JOIN t c ON c.y = b.x, t d WHERE d.s = a.s")
    ends = [
        f"{e['left_relation']}.{e['left_column']}={e['right_relation']}.{e['right_column']}"
        for e in edges
    ]
    assert ends == ["a.x=b.x", "c.y=b.x", "d.s=a.s"]


@pytest.mark.parametrize(
    ("query", "error", "message"),
    [
        ("FROM t UNION FROM t", UnsupportedSQL, "UNION"),
        ("FROM t USING SAMPLE 5", UnsupportedSQL, "SAMPLE"),
        ("FROM t TABLESAMPLE 5 WHERE x < 5", UnsupportedSQL, "table with"),
        ("FROM tt", UnknownTable, "Nearest: t"),
        ("FROM t WHERE xx = 1", UnknownColumn, "Nearest: x"),
        ("FROM t a JOIN t b USING (x)", UnknownModel, "cube_train_join"),
    ],
)
def test_what_cannot_be_estimated_is_refused_by_name(tiny, query, error, message):
    with pytest.raises(error, match=message):
        tiny.estimate(query)


@pytest.mark.parametrize(
    ("predicate", "rest"),
    [
        ("total < 30", "LIMIT 5"),
        ("total < 30", "ORDER BY o.id LIMIT 5"),
        ("total IN (1, 5, 9, 20, 30, 40, 50, 60, 70)", ""),
        ("total < 10 OR total > 130", ""),
        ("total > 100000", ""),
        ("total > -5", ""),
    ],
)
def test_actual_rows_equal_the_count_whatever_the_plan_does(trained, predicate, rest):
    con, cube = trained
    tables = "orders o JOIN customers c ON o.customer = c.id"
    orders, customers, join = cube.compare(f"FROM {tables} WHERE ({predicate}) AND c.id < 9 {rest}")
    assert orders["actual_rows"] == count(con, "orders", predicate)
    assert customers["actual_rows"] == 9
    assert join["actual_rows"] == count(con, tables, f"({predicate}) AND c.id < 9")
    assert (orders["cube_q_error"], join["model"]) == (1, "shop")


def test_duckdb_rows_come_from_its_planner(con, tiny):
    con.execute("CREATE TABLE bare AS SELECT i, i % 4 AS k FROM range(1000) r(i)")
    for predicate in "k = 1", "i < 700":
        [row] = tiny.compare(f"FROM bare WHERE {predicate}")
        plan = con.execute(f"EXPLAIN FROM bare WHERE {predicate}").fetchall()[0][1]
        assert f"~{row['duckdb_rows']} row" in plan.lower()
        assert (row["cube_rows"], row["actual_rows"]) == (None, count(con, "bare", predicate))


def test_all_figures_refer_to_the_modelled_part(con, tiny):
    query = "SELECT predicate, cube_rows, actual_rows, unmodelled FROM cube_compare(?)"
    rows = con.execute(query, ["FROM t WHERE x < 40 AND x < random()"]).fetchall()
    assert rows == [("x < 40", 40, 40, ["x < random()"])]


@pytest.mark.parametrize("method", ["compare", "execute", "explain", "optimize", "estimate"])
@pytest.mark.parametrize(
    "text", ["DELETE FROM t", "FROM t; DELETE FROM t", "WITH a AS (FROM t) DELETE FROM t", ""]
)
def test_only_a_single_select_is_accepted(con, tiny, method, text):
    with pytest.raises(UnsupportedSQL, match="single SELECT"):
        getattr(tiny, method)(text)
    assert count(con, "t") == 100


def test_compare_does_not_run_functions_that_write(con, tiny):
    con.execute("CREATE SEQUENCE s; CREATE TABLE bare AS FROM t")
    for table in "t", "bare":
        [row] = tiny.compare(f"SELECT nextval('s') FROM {table} WHERE x < nextval('s')")
        assert row["unmodelled"] == ["x < nextval('s')"]
    assert one(con, "SELECT nextval('s')") == 1


def test_arbitrary_text_raises_only_our_errors(tiny):
    chance = random.Random(0)
    pieces = (
        " ".join(QUERIES).split() + list("()[],.'\"$?*\\\0é;") + ["CASE", "END", "JOIN", "ON", "::"]
    )
    outcomes = set()
    for _ in range(500):
        words = chance.choice(QUERIES).split()
        for _ in range(chance.randint(1, 3)):
            place = chance.randrange(len(words))
            words[place : place + chance.randint(0, 1)] = [chance.choice(pieces)]
        text = " ".join(words)
        for call in tiny.predicates, lambda text: tiny.selectivity("t", text.partition("WHERE")[2]):
            try:
                call(text)
                outcomes.add("answered")
            except CubeError:
                outcomes.add("refused")
    assert outcomes == {"answered", "refused"}


def test_a_constant_filter_beside_a_cte_is_listed(tiny):
    rows = tiny.predicates("WITH c AS (SELECT 1), d AS (FROM c WHERE 1 = 0) FROM d, t WHERE 2 = 2")
    assert [(row["relation"], row["modelled"]) for row in rows] == [("c", True), ("d", True)]


def test_estimate_takes_a_column_of_queries(con, tiny):
    con.execute(
        "CREATE TABLE w AS SELECT i AS name, 'FROM t WHERE x < ' || i AS query FROM range(30) r(i)"
    )
    assert con.execute("SELECT bool_and(cube_estimate(query) = name) FROM w").fetchall() == [
        (True,)
    ]


@pytest.mark.sql
@pytest.mark.skipif(duckdb.__version__ >= "2", reason="the setting is that of DuckDB 1")
@pytest.mark.parametrize("metric", ["CPU_TIME", "OPERATOR_TYPE", "OPERATOR_CARDINALITY"])
def test_compare_counts_whatever_the_profiler_is_set_to_show(con, tiny, metric):
    con.execute(f"""SET custom_profiling_settings = '{{"{metric}": "true"}}'""")
    assert tiny.compare("FROM t WHERE x < 25")[0]["actual_rows"] == 25
