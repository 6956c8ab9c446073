import random
import re
import threading
from collections import Counter

import duckdb
import pyarrow.parquet
import pytest
from tables import SHOP_JOINS, count, one, python, take_over_always

import cube_duck
from cube_duck import CubeError
from cube_duck.api.handle import call_of
from cube_duck.database.bind_only import plan_sql
from cube_duck.database.optimizers import joins_as_written
from cube_duck.database.plans import join_tree
from cube_duck.querying.optimizer import search
from cube_duck.querying.optimizer.planner import QueryPlanner

pytestmark = pytest.mark.sql

SETTING = "SELECT current_setting('disabled_optimizers')"
SHOP = """SELECT count(*) FROM orders o, visits v, customers c
          WHERE o.customer = c.id AND v.customer = c.id AND age < 30 AND total < 125"""


@pytest.fixture
def eager(monkeypatch):
    take_over_always(monkeypatch)


@pytest.fixture
def small(con, cube):
    for name, rows in ("a", 30), ("b", 9), ("c", 17):
        con.execute(f"""CREATE TABLE {name} AS
            SELECT i AS {name}_id, nullif(i % 7, 3) AS k, i % 4 AS v FROM range({rows}) r(i)""")
    con.execute("CREATE VIEW seen AS FROM c WHERE v < 3")
    cube.train_join("j", ["a.k = b.k", "b.k = c.k", "a.a_id = c.c_id"])
    return cube


def test_a_rollup_is_no_macro(small, eager):
    query = "SELECT a.v, b.v, count(*) FROM a JOIN b USING (k) GROUP BY ROLLUP (a.v, b.v)"
    assert small.explain(query)[0]["reason"] is None


FROMS = [
    "a JOIN b USING (k) JOIN c USING (k)",
    "b JOIN (c JOIN a ON a.a_id = c.c_id AND c.v > 0) ON b.k = a.k",
    "a, b, a AS c WHERE a.k = b.k AND c.k = b.k",
    "c, b, a WHERE a.k = b.k AND b.k = c.k AND (a.v = 1 OR a.v = 2) AND b.v < ?",
    "a LEFT JOIN b USING (k) JOIN c ON c.k = a.k",
    "a FULL JOIN b ON a.k = b.k JOIN c ON c.k = b.k",
    "c JOIN b ON b.k = a.k JOIN a ON a.a_id = c.c_id",
    "(FROM a WHERE v > 0) a JOIN b USING (k) JOIN (FROM c JOIN b USING (k)) c USING (k)",
    "a, b, c WHERE a.k = b.k AND b.k = c.k AND (a.v < c.v OR b.v = 1)",
    "a JOIN b USING (k), c WHERE c.k = b.k AND a.k IN (SELECT c.k FROM b JOIN c ON b.k = c.k)",
    "a JOIN b USING (k) JOIN seen c ON c.k = b.k",
    "a NATURAL JOIN b, c WHERE c.k = b.k",
]
SELECTS = [
    "SELECT * FROM {}",
    "FROM {}",
    "FROM {} ORDER BY ALL LIMIT 7",
    "SELECT DISTINCT *, a.v + 1, b.* FROM {}",
    "SELECT * EXCLUDE (b_id) FROM {}",
    "SELECT b.v, count(*), sum(a.a_id * c.v) FROM {} GROUP BY 1 HAVING count(*) > 1",
    "SELECT a_id * 2, * FROM {} ORDER BY ALL DESC LIMIT 5 OFFSET 2",
    "SELECT k, max(#2) FROM {} GROUP BY ALL",
    "WITH x AS (SELECT b_id, c.v FROM {}) FROM x UNION SELECT 1, a.v FROM b JOIN a USING (k)",
    "SELECT count(*), max(#3) FROM (SELECT * FROM {})",
    "SELECT k, min(b_id) FROM {} GROUP BY k",
]


def test_results_never_change(con, small, eager):
    chance, reordered = random.Random(0), 0
    for select in SELECTS:
        for tables in FROMS:
            query = select.format(tables)
            parameters = [chance.randrange(4)] if "?" in query else None
            try:
                expected = con.execute(query, parameters)
            except duckdb.Error as error:
                with pytest.raises(type(error), match=re.escape(str(error))):
                    small.execute(query, parameters)
                continue
            names, rows = [column[:2] for column in expected.description], expected.fetchall()
            rewritten = small.optimize(query, parameters)
            reordered += rewritten != query
            for run in small.execute, lambda _, values, sql=rewritten: con.execute(sql, values):
                result = run(query, parameters)
                assert [column[:2] for column in result.description] == names, rewritten
                arrange = list if "ORDER BY" in query else Counter
                assert arrange(result.fetchall()) == arrange(rows), rewritten
    assert reordered >= 60


@pytest.mark.parametrize(
    ("query", "reason"),
    [
        ("FROM a NATURAL JOIN b", "NATURAL JOIN"),
        ("FROM a JOIN b USING (k) LIMIT 3", "LIMIT without ORDER BY"),
        ("(FROM a JOIN b USING (k)) LIMIT 3", "LIMIT without ORDER BY"),
        ("SELECT list(a_id) FROM a JOIN b USING (k)", "list can see the order"),
        ("SELECT row_number() OVER () FROM a JOIN b USING (k)", "row_number can see"),
        ("SELECT random() < 2 FROM a JOIN b USING (k)", "not deterministic"),
        ("FROM a, range(a.k) r", "may read the tables before it"),
        ("FROM a JOIN bare USING (k)", "No model covers"),
        ("FROM a JOIN b USING (k)", "clearly faster"),
    ],
)
def test_a_query_left_to_duckdb_says_why(con, small, query, reason):
    con.execute("CREATE TABLE bare AS FROM b")
    [(plan, why)] = con.execute(
        "SELECT DISTINCT plan, reason FROM cube_explain(?) WHERE chosen", [query]
    ).fetchall()
    assert plan == "duckdb"
    assert reason in why
    assert len(small.execute(query).fetchall()) == count(con, f"({query})")


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ("INSERT INTO visits FROM visits LIMIT 2000", "drift of over 20%"),
        ("SET lock_configuration = true", "locked"),
    ],
)
def test_a_stale_model_or_locked_configuration_leaves_it_too(trained, eager, change, reason):
    con, cube = trained
    assert cube.explain(SHOP)[-1]["chosen"]
    con.execute(change)
    assert reason in cube.explain(SHOP)[0]["reason"]
    assert cube.execute(SHOP).fetchall() == con.execute(SHOP).fetchall()


@pytest.mark.parametrize("kind", ["parquet", "arrow"])
def test_joins_of_views_over_files_and_arrow_data_are_reordered(trained, eager, tmp_path, kind):
    con, cube = trained
    for table in "orders", "visits", "customers":
        con.execute(f"COPY {table} TO '{tmp_path / table}.parquet'; DROP TABLE {table}")
        if kind == "arrow":
            con.register(table, pyarrow.parquet.read_table(f"{tmp_path / table}.parquet"))
        else:
            con.execute(f"CREATE VIEW {table} AS FROM '{tmp_path / table}.parquet'")
    cube.train_join("shop", SHOP_JOINS, components=20)
    query = f"WITH j AS ({SHOP}) FROM j"
    assert cube.explain(query)[-1]["chosen"]
    assert cube.execute(query).fetchall() == con.execute(query).fetchall()


def test_a_remembered_order_is_dropped_when_its_tables_change(con, small, eager):
    query = "SELECT count(*) FROM a JOIN b USING (k) WHERE a_id > 5"
    assert small.execute(query).fetchall() == con.execute(query).fetchall()
    con.execute("ALTER TABLE b ADD a_id BIGINT")
    with pytest.raises(CubeError, match="Ambiguous"):
        small.execute(query)


def test_a_new_query_sees_a_column_added_since_the_last_one(con, small, eager):
    small.execute("FROM a JOIN b USING (k)").fetchall()
    con.execute("ALTER TABLE b ADD note TEXT DEFAULT 'new'")
    query = "FROM b JOIN a USING (k) ORDER BY ALL"
    assert small.execute(query).fetchall() == con.execute(query).fetchall()


def test_the_chosen_order_is_the_one_that_runs(trained, eager):
    con, cube = trained
    *_, last = cube.explain(SHOP)
    assert last["actual_rows"] == one(con, SHOP)
    assert last["cube_rows"] == pytest.approx(last["actual_rows"], rel=0.3)
    ordered = cube.optimize(SHOP)
    with joins_as_written(con):
        plan = one(con, "SELECT " + plan_sql(ordered, optimize=True))
    probe, (inner_probe, inner_build) = join_tree(plan)
    first, second, third = (scan.table[0] for scan in (probe, inner_probe, inner_build))
    assert last["join"] == f"{first} JOIN ({second} JOIN {third})"


def test_subplans_list_every_connected_sub_join(con, small):
    query = "FROM a, b, c WHERE a.k = b.k AND b.k = c.k AND c.v = 1"
    rows = dict(
        con.execute(
            "SELECT relations::VARCHAR, cube_rows FROM cube_subplans(?)", [query]
        ).fetchall()
    )
    assert list(rows) == ["[a]", "[b]", "[c]", "[a, b]", "[a, c]", "[b, c]", "[a, b, c]"]
    assert rows["[a, c]"] == pytest.approx(count(con, "a, c", "a.k = c.k AND c.v = 1"))


def all_plans(found, bits):
    if len(bits) == 1:
        yield found.scan(bits[0])
    for mask in range(1, 2 ** len(bits) - 1):
        sides = [[bit for n, bit in enumerate(bits) if mask >> n & 1 == side] for side in (0, 1)]
        for probe in all_plans(found, sides[0]):
            yield from (found.join(probe, build) for build in all_plans(found, sides[1]))


@pytest.mark.parametrize("age", [20, 40, 90])
def test_the_search_finds_the_cheapest_of_all_bushy_trees(trained, monkeypatch, age):
    monkeypatch.setattr(search, "_MOST_SEARCH_SHARE", 1e9)
    monkeypatch.setattr(search, "_NEXT_ROW_SECONDS", 0)
    query = f"""FROM orders o JOIN visits v USING (customer) JOIN customers c ON c.id = o.customer
        JOIN orders p ON p.customer = c.id WHERE age < {age} AND p.total < 110 AND pages > 2"""
    [plan] = QueryPlanner(call_of(trained[1]), query, None).plans.values()
    least = min(tree.seconds for tree in all_plans(plan.ungrouped, [1, 2, 4, 8]))
    assert plan.branches[0].plan.seconds == pytest.approx(least)


def test_many_tables_are_ordered_greedily(con, small, eager):
    query = "SELECT count(*) FROM b b0" + "".join(
        f" JOIN b b{n} ON b{n}.k = b{n - 1}.k" for n in range(1, 12)
    )
    assert small.optimize(query) != query
    assert small.execute(query).fetchall() == con.execute(query).fetchall()


def test_the_users_setting_survives_success_errors_and_threads(trained, eager):
    con, cube = trained
    con.execute("SET disabled_optimizers = 'top_n'")
    with pytest.raises(CubeError, match="Conversion") as raised:
        cube.execute(SHOP.replace("count(*)", "sum(region::INTEGER)")).fetchall()
    assert isinstance(raised.value, duckdb.Error)
    results = []

    def work():
        handle = cube_duck.register(con.cursor())
        results.extend(handle.execute(SHOP).fetchall() for _ in range(10))

    threads = [threading.Thread(target=work) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert results == [con.execute(SHOP).fetchall()] * 40
    assert one(con, SETTING) == "top_n"


ENDLESS = """SELECT max(md5(repeat(region || a.total || b.total || pages, 300)))
    FROM customers c, orders a, orders b, visits v
    WHERE a.customer = c.id AND b.customer = c.id AND v.customer = c.id AND c.id > 2"""


def test_ctrl_c_stops_the_query_and_restores_the_setting(database):
    program = f"""
import os, signal, sys, threading, duckdb, cube_duck
from cube_duck.querying.optimizer import planner
planner.LEAST_GAIN_SECONDS = planner.LEAST_GAIN_SHARE = -1
con = duckdb.connect(sys.argv[1])
cube = cube_duck.register(con)
endless = {ENDLESS!r}
assert cube.optimize(endless) != endless
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Timer(1, os.kill, [os.getpid(), signal.SIGINT]).start()
try:
    cube.execute(endless).fetchall()
except (KeyboardInterrupt, RuntimeError):
    con.interrupt()
    print(con.cursor().execute("{SETTING}").fetchall())
"""
    assert python(program, database) == "[('',)]"
