"""Cycles, comparisons between tables, and dependence across shared classes of keys."""

import math
import random

import duckdb
import pytest
from tables import count, raw_bounds

import cube_duck
from cube_duck.model import synthetic
from cube_duck.querying.estimating import joined_rows
from cube_duck.support.q_error import q_errors

pytestmark = pytest.mark.sql

GRAPH = """
CREATE TABLE {0} AS SELECT nullif(hash(i, 1) % {2}, 7)::INT AS s, (hash(i, 2) % {2})::INT AS d,
    nullif(hash(i, 3) % 20, 3)::INT AS w, chr(97 + (hash(i, 4) % 5)::INT) AS tag
FROM range({1}) r(i)"""
PATH = "{t} a JOIN {t} b ON a.d = b.s"
TRIANGLE = PATH + " JOIN {t} c ON b.d = c.s AND c.d = a.s"
JOINS = [
    TRIANGLE,
    TRIANGLE + " AND a.w < c.w",
    TRIANGLE + " JOIN {t} x ON x.s = c.s AND x.w = 4",
    PATH + " AND b.d = a.s",
    PATH + " AND b.s = a.s",
    PATH + " JOIN {t} c ON b.d = c.s JOIN {t} x ON c.d = x.s AND x.d = a.s",
    PATH + " AND a.w = b.w",
    PATH + " AND a.s <> b.d AND a.tag || 'x' > b.tag",
    PATH + " AND b.w > a.w AND b.w <= a.w + 2",
    PATH + " AND (a.w < b.w - 10 OR b.tag = 'a')",
    PATH + " ANTI JOIN {t} c ON c.s = a.s AND c.d = b.d",
    PATH + " LEFT JOIN {t} c ON c.s = a.s AND c.d = b.d AND c.w > b.w",
    "{t} a LEFT JOIN {t} b ON a.d = b.s AND b.w BETWEEN a.w - 1 AND a.w",
    "{t} a ANTI JOIN {t} b ON a.d = b.s AND coalesce(b.w, 0) > coalesce(a.w, 0) + 8",
    "{t} a SEMI JOIN (SELECT x.s, y.w FROM {t} x JOIN {t} y ON x.d = y.s) z "
    "ON a.d = z.s AND a.w = z.w",
]


@pytest.fixture(scope="module")
def graphs():
    with duckdb.connect() as con:
        cube = cube_duck.register(con)
        for name, edges, nodes in ("few", 150, 30), ("many", 6000, 250):
            con.execute(GRAPH.format(name, edges, nodes))
            cube.train_join(name, [f"{name}.s = {name}.d"])
        # DuckDB 1.4.0 can miscount an anti join with an inequality, once it has flipped it.
        con.execute("SET disabled_optimizers = 'build_side_probe_side'")
        yield con, cube


@pytest.mark.parametrize(("table", "tolerance"), [("few", 1e-9), ("many", 0.25)])
@pytest.mark.parametrize("join", JOINS)
def test_estimates_are_close_and_bounded(graphs, table, tolerance, join):
    (con, cube), chance = graphs, random.Random(join)
    for wanted in "true", f"a.w < {chance.randrange(5, 15)}", f"a.d = {chance.randrange(8, 30)}":
        truth = count(con, joined := join.format(t=table), wanted)
        query = f"FROM {joined} WHERE {wanted}"
        assert cube.estimate(query) == pytest.approx(truth, rel=tolerance), query
        low, high = raw_bounds(cube, query)
        assert low <= truth <= high < math.inf


def test_sampled_answers_repeat_add_up_and_find_contradictions(graphs):
    def rows(wanted):
        return graphs[1].estimate(f"FROM {PATH.format(t='many')} WHERE {wanted}")

    assert rows("a.w < b.w AND a.w > b.w") == 0
    assert rows("a.w < b.w") == rows("b.w > a.w") < rows("a.w <= b.w")
    assert rows("a.s < b.d") + rows("(a.s < b.d) IS NOT TRUE") == pytest.approx(rows("true"))


def test_a_cycle_is_bounded_by_its_smallest_tree(graphs):
    query = f"FROM {TRIANGLE} WHERE a.w = 1 AND c.w = 1".format(t="few")
    trees = "a.d = b.s AND b.d = c.s", "a.d = b.s AND c.d = a.s", "b.d = c.s AND c.d = a.s"
    sizes = [
        count(graphs[0], "few a, few b, few c", f"{on} AND a.w = 1 AND c.w = 1") for on in trees
    ]
    assert raw_bounds(graphs[1], query).high == min(sizes) < max(sizes)


def test_partners_that_were_not_drawn_are_allowed_for(con, cube, monkeypatch):
    monkeypatch.setattr(synthetic, "MOST_ROWS", 4000)
    con.execute("CREATE TABLE t AS SELECT i // 5 AS k, hash(i) % 50 AS v FROM range(8000) r(i)")
    cube.train_join("j", ["t.k = t.k"])
    wanted = "EXISTS (FROM t b WHERE a.k = b.k AND a.v <> b.v)"
    assert cube.estimate(f"FROM t a WHERE {wanted}") == pytest.approx(8000, rel=0.03)


def test_a_guessed_anti_join_keeps_some_rows(con, cube):
    con.execute("""CREATE TABLE t AS SELECT i % 20 AS x, i % 21 AS y FROM range(400) r(i);
        CREATE TABLE u AS SELECT i % 20 AS x, i % 19 AS y FROM range(9000) r(i)""")
    cube.train("t"), cube.train("u")
    with pytest.warns(cube_duck.CubeWarning, match="guess"):
        assert cube.estimate("FROM t ANTI JOIN u USING (x, y)", strict=False) >= 1


TICKETS = """
CREATE MACRO tickets(a, b) AS TABLE SELECT i AS id, (hash(i) % 400)::INT AS queue,
    (hash(i, 1) % 90)::INT AS hours, (hash(i, 2) % 6)::INT AS kind FROM range(a, b) r(i);
CREATE MACRO labels(a, b) AS TABLE SELECT id AS ticket,
    CASE WHEN n = 0 THEN 50 ELSE kind * 7 % 6 * 5 + hash(id, n) % 8 END::INT AS label
    FROM tickets(a, b), range(3) r(n) WHERE hash(id, n, 4) % 10 < [9, 3, 1][n + 1];
CREATE TABLE t AS FROM tickets(0, 60000); CREATE TABLE l AS FROM labels(0, 60000)"""


def worst_pair(con, cube, wanted="true"):
    pairs = [f"{wanted} AND kind = {kind} AND label = {n}" for kind in range(6) for n in (3, 6, 27)]
    estimates = [cube.estimate(f"FROM t JOIN l ON ticket = id WHERE {pair}") for pair in pairs]
    return q_errors(estimates, [count(con, "t JOIN l ON ticket = id", p) for p in pairs]).max()


def test_a_child_knows_the_columns_of_its_parent_that_it_depends_on(con, cube):
    con.execute(TICKETS)
    cube.train_join("j", ["l.ticket = t.id"], max_bytes=400_000)
    assert worst_pair(con, cube) < 1.1
    con.execute("INSERT INTO t FROM tickets(60000, 70000); INSERT INTO l FROM labels(60000, 70000)")
    cube.refresh("j")
    assert worst_pair(con, cube) < 1.1


def test_a_model_that_is_poor_across_its_tables_says_so(con, cube):
    con.execute(TICKETS)
    with pytest.warns(cube_duck.CubeWarning, match="poor.*label"):
        cube.train_join("j", ["l.ticket = t.id"], max_bytes=200_000, components=1)


def test_subplans_close_their_cycles(graphs):
    con, cube = graphs
    rows = {
        "".join(r["relations"]): r["cube_rows"]
        for r in cube.subplans(f"FROM {TRIANGLE}".format(t="few"))
    }
    assert rows["abc"] == pytest.approx(count(con, TRIANGLE.format(t="few")))
    assert rows["ac"] == pytest.approx(count(con, "few a JOIN few c ON c.d = a.s"))


def test_very_many_groups_are_sampled_whole(con, cube, monkeypatch):
    monkeypatch.setattr(joined_rows, "_FEW_ROWS", 4000)
    monkeypatch.setattr(joined_rows, "_MANY_VALUES", 1000)
    con.execute(
        "CREATE TABLE t AS SELECT (i ** 2 / 1e5)::INT AS k, i % 3 AS v FROM range(30000) r(i)"
    )
    cube.train("t")
    for query in "SELECT DISTINCT k FROM t", "SELECT DISTINCT k FROM t WHERE v = 0 OR k < 100":
        assert cube.result_rows(query) == pytest.approx(count(con, f"({query})"), rel=0.1)
