"""Views, CTEs, outer and semi joins, groups and set operations, against DuckDB's own counts."""

import random
import re
import warnings

import duckdb
import pytest
from tables import SHOP_JOINS, count, one
from test_joins import SCHEMA, TREE

import cube_duck
from cube_duck import CubeWarning, InvalidSQL, LimitExceeded, UnknownColumn, UnsupportedSQL
from cube_duck.model import synthetic
from cube_duck.querying.reports.compare import as_tree
from cube_duck.support.q_error import q_errors

pytestmark = pytest.mark.sql

VIEWS = """
CREATE VIEW few(key, twice) AS SELECT id, 2 * v FROM u WHERE v < 2;
CREATE VIEW posted AS SELECT p.*, few.twice FROM p JOIN few ON key = p.u;
SET VARIABLE n = 2;
"""
# {x} stands for a random filter on the relation x.
SELECTIONS = [
    "FROM few WHERE twice > 0",
    "FROM posted p WHERE {p} AND twice = 2",
    "WITH a AS (FROM p WHERE {p}), z(k) AS (SELECT u, v FROM a) FROM z JOIN u ON k = id WHERE {z}",
    "WITH a AS (FROM p WHERE {p}) FROM a x JOIN a y USING (u) WHERE {x}",
    "SELECT v + id AS s FROM p WHERE s > 5 AND {p}",
    "FROM b x(k, w) JOIN u ON k = id WHERE w < 3 AND {u}",
    "FROM (SELECT * EXCLUDE (tag) REPLACE (v + 1 AS v) FROM p) p WHERE {p}",
    "FROM (SELECT u, v FROM p UNION ALL SELECT u, v FROM b) x JOIN u ON x.u = u.id WHERE {x}",
    "FROM (FROM p UNION ALL BY NAME FROM b) x WHERE {x} OR tag IS NULL",
    "FROM u, LATERAL (FROM p WHERE p.u = u.id AND {p}) WHERE {u}",
    "FROM u LEFT JOIN p ON p.u = u.id AND {p} WHERE {u}",
    "FROM u LEFT JOIN p ON p.u = u.id AND {u} WHERE {p}",
    "FROM u RIGHT JOIN p ON p.u = u.id WHERE {u}",
    "FROM p FULL JOIN b USING (u) WHERE {p} OR {b}",
    "FROM p FULL JOIN b USING (u) FULL JOIN u ON u.id = u WHERE u IS NULL OR u > 2",
    "FROM u LEFT JOIN p ON p.u = u.id LEFT JOIN l ON source = p.id AND {l} WHERE {p}",
    "FROM u LEFT JOIN (p JOIN g USING (tag)) ON p.u = u.id AND {g} LEFT JOIN b ON b.u = u.id",
    "FROM u LEFT JOIN (SELECT u, 1 AS one FROM p WHERE {p}) x ON x.u = id WHERE one IS NULL",
    "FROM p LEFT JOIN u ON p.u = u.id AND {u} WHERE u.id IS NULL AND {p}",
    "FROM p LEFT JOIN u ON p.u = u.id WHERE coalesce(u.v, 1) = 1",
    "FROM u SEMI JOIN p ON p.u = u.id AND {p} WHERE {u}",
    "FROM l, p a, p b WHERE source = a.id AND target = b.id AND a.u = b.u AND {a}",
    "FROM u JOIN p ON p.u = u.id AND p.v = u.v WHERE {p}",
    "FROM u JOIN p ON p.u = u.id WHERE p.v BETWEEN u.v - 1 AND u.v OR {u}",
    "FROM u FULL JOIN p ON p.u = u.id AND p.v <> u.v AND {p}",
    "FROM p WHERE NOT EXISTS (FROM b WHERE b.u = p.u AND b.v > p.v AND {b})",
    "FROM u WHERE u.id IN (FROM range(3, 600)) OR u.v + 1 NOT IN (FROM range(2, 900))",
    "FROM p ANTI JOIN (FROM b WHERE {b}) USING (u)",
    "FROM p WHERE u IN (SELECT u FROM b WHERE {b}) AND {p}",
    "FROM p WHERE u NOT IN (SELECT u FROM b WHERE {b})",
    "FROM p WHERE NOT u = ANY (SELECT id FROM u WHERE {u}) AND u > 1",
    "FROM c WHERE (u, w) IN (SELECT u, v FROM b WHERE {b})",
    "FROM u WHERE EXISTS (FROM p WHERE p.u = u.id AND {p} AND {u})",
    "FROM u WHERE NOT EXISTS (FROM p JOIN l ON source = p.id WHERE p.u = u.id AND {l})",
    "FROM u WHERE {u} OR EXISTS (FROM b WHERE b.u = u.id AND {b})",
    "FROM u WHERE id IN (SELECT u FROM p WHERE id NOT IN (SELECT source FROM l WHERE {l}))",
    "FROM u JOIN b ON b.u = u.id WHERE b.u IN (SELECT u FROM p WHERE {p} GROUP BY u)",
    "FROM u WHERE EXISTS (FROM g WHERE {g} AND {g})",
    "FROM u JOIN p ON p.u = u.id WHERE {u} OR {p}",
    "FROM u JOIN p ON p.u = u.id WHERE NOT ({u} AND {p} OR {p})",
    "FROM u, p WHERE (p.u = u.id AND {u}) OR (u.id = p.u AND {p})",
    "FROM p WHERE u < id AND id - v > getvariable('n') AND {p}",
    "FROM p WHERE (u, v) < (5, 2) OR {p}",
    "FROM p WHERE (u, v) IN ((7, 1), (0, 0), (9, 9))",
    "FROM p JOIN u ON p.u = u.id WHERE p.v < p.u AND u.id <> u.v",
    "FROM u JOIN (SELECT u, count(*) AS n FROM p WHERE {p} GROUP BY u) x ON x.u = id WHERE {u}",
    "FROM u LEFT JOIN (SELECT DISTINCT u, v FROM p) x ON x.u = id AND {x}",
    "FROM (SELECT u FROM p GROUP BY u) x JOIN (SELECT u, v FROM b GROUP BY ALL) y USING (u)",
    "FROM (SELECT u FROM p WHERE {p} UNION SELECT u FROM b) x JOIN u ON x.u = id",
    "SELECT count(*) FROM (FROM p WHERE {p} LIMIT 4)",
]
RESULTS = [
    "SELECT DISTINCT v FROM p WHERE {p}",
    "SELECT DISTINCT (u, tag) FROM p WHERE {p}",
    "SELECT tag, v % 2 AS odd, count(*) n FROM p WHERE {p} GROUP BY tag, odd",
    "SELECT id + v, max(u) FROM p GROUP BY 1",
    "SELECT DISTINCT tag, sum(v) FROM p GROUP BY tag HAVING tag > 'k0'",
    "SELECT tag, u FROM p WHERE {p} GROUP BY ALL HAVING max(v + id) > 9",
    "SELECT v FROM p WHERE {p} GROUP BY v HAVING sum(u) IS NOT NULL",
    "SELECT DISTINCT ON (tag) id FROM p WHERE {p}",
    "SELECT u.v, g.v FROM u JOIN p ON p.u = u.id JOIN g USING (tag) WHERE {p} GROUP BY ALL",
    "SELECT DISTINCT u.v + b.v FROM u JOIN b ON b.u = u.id WHERE {b}",
    "SELECT DISTINCT p.tag FROM p JOIN l ON source = p.id WHERE {l}",
    "SELECT DISTINCT u.v, p.tag FROM u FULL JOIN p ON p.u = u.id AND {p}",
    "SELECT DISTINCT v FROM u WHERE id NOT IN (SELECT u FROM p WHERE {p} AND u >= 0)",
    "SELECT DISTINCT u.v, g.tag FROM u, g WHERE {g}",
    "SELECT tag, v, count(*) FROM p WHERE {p} GROUP BY ROLLUP (tag, v)",
    "SELECT v FROM (SELECT v, tag FROM p GROUP BY ALL) GROUP BY v",
    "SELECT count(*), max(v) FROM p WHERE {p} AND v > 9",
    "SELECT u FROM p WHERE {p} UNION SELECT id FROM u",
    "SELECT u, v FROM p WHERE {p} UNION ALL SELECT DISTINCT u, v FROM b",
    "SELECT u FROM p WHERE {p} INTERSECT SELECT u FROM b",
    "SELECT v FROM p INTERSECT ALL SELECT v FROM b WHERE {b}",
    "SELECT u FROM p EXCEPT SELECT u FROM b WHERE {b} UNION SELECT v + 20 FROM g",
    "SELECT v FROM p EXCEPT ALL SELECT v FROM b WHERE {b} GROUP BY u, v",
    "FROM p WHERE {p} ORDER BY id LIMIT 2 + 3 OFFSET 2",
    "(SELECT u FROM p LIMIT 9) UNION ALL (FROM b SELECT u LIMIT 50%) FETCH FIRST 12 ROWS ONLY",
    "SELECT 1 WHERE 1 > 2",
    "FROM p LEFT JOIN range(2, 900) r(n) ON n // 2 = p.u WHERE {p}",
    "VALUES (1), (2)",
]
GUESSES = {
    "SELECT u FROM p GROUP BY u HAVING count(*) > 1": "HAVING",
    "FROM (SELECT rank() OVER (PARTITION BY v ORDER BY id) r FROM p) WHERE r = 1": "window",
    "FROM p QUALIFY row_number() OVER (PARTITION BY v) <= 2": "window",
    "FROM p WHERE v > (SELECT avg(v) FROM b)": "scalar subquery",
    "FROM u JOIN p ON p.v = u.id": "not trained on that edge",
    "FROM u WHERE v IN (SELECT v FROM g)": "not trained on that edge",
    "FROM u JOIN p ON p.u < u.id": "no trained equality",
    "FROM u ASOF JOIN p ON p.u <= u.id": "ASOF",
    "FROM p WHERE v < random()": "random is not deterministic",
    "FROM p USING SAMPLE 5": "SAMPLE",
    "FROM repeat(1, 7) r(n) JOIN u ON n = u.id": "table function",
    "SELECT unnest([v, v]) FROM p": "unnests",
    "FROM (FROM p LIMIT 3) WHERE v = 1": "LIMIT",
    "SELECT DISTINCT x FROM bare JOIN u ON x = id": "No model covers",
    "WITH RECURSIVE r AS (SELECT 1 n UNION SELECT 2 FROM r) FROM r": "recursive",
}


@pytest.fixture(scope="module")
def tiny():
    with duckdb.connect() as con:
        con.execute(SCHEMA + VIEWS + "CREATE TABLE bare AS FROM range(5) r(x)")
        cube = cube_duck.register(con)
        cube.train_join("j", [*TREE, "l.target = p.id", "c.u = b.u AND c.w = b.v"])
        yield con, cube


def filled(template, chance):
    def condition(match):
        test = chance.choice(
            ["= {}", "< {}", ">= {}", "<> {}", "IN (0, {})", "IS DISTINCT FROM {}"]
        )
        return f"{match[1]}.v {test.format(chance.randrange(4))}"

    return re.sub(r"\{(\w)\}", condition, template)


@pytest.mark.parametrize("template", SELECTIONS + RESULTS)
def test_tiny_tables_are_exact(tiny, template):
    (con, cube), chance = tiny, random.Random(template)
    for query in {filled(template, chance) for _ in range(8)}:
        rows = count(con, f"({query})")
        assert cube.result_rows(query) == pytest.approx(rows, abs=1e-6), query
        if template in SELECTIONS[:-1]:
            assert cube.estimate(query) == pytest.approx(rows, abs=1e-6), query
    assert one(con, "SELECT cube_result_rows(?)", [query]) == cube.result_rows(query)
    if template in SELECTIONS:
        assert one(con, cube.rewrite(query)) == pytest.approx(cube.estimate(query))


@pytest.mark.parametrize("template", SELECTIONS)
def test_compare_has_the_true_rows_of_every_relation(tiny, template):
    rows = tiny[1].compare(filled(template, random.Random(0)))
    for row in rows:
        if row["cube_rows"] is not None and row["actual_rows"] is not None:
            assert row["cube_rows"] == pytest.approx(row["actual_rows"], abs=1e-6), row
    assert rows[-1]["cube_q_error"] == pytest.approx(1)
    assert not rows[-1]["unmodelled"]


def test_compare_shows_a_nested_query_as_a_tree(tiny):
    rows = tiny[1].compare("""WITH a AS (FROM p JOIN g USING (tag))
        FROM u LEFT JOIN a ON a.u = u.id WHERE u.id IN (SELECT u FROM b)""")
    assert [" " * depth + row["relation"] for depth, row in as_tree(rows)] == [
        "u JOIN a",
        " b",
        " u",
        " a",
        "  p JOIN g",
        "   p",
        "   g",
    ]


@pytest.mark.parametrize(("query", "name"), GUESSES.items())
def test_what_no_model_covers_is_refused_or_guessed_by_name(tiny, query, name):
    con, cube = tiny
    with pytest.raises(cube_duck.CubeError, match=name):
        cube.result_rows(query)
    with pytest.warns(CubeWarning, match=name):
        rows = one(con, "SELECT cube_result_rows(?, strict := false)", [query])
    assert q_errors(rows, one(con, f"SELECT count(*) FROM ({query})")) < 5


def test_guessing_does_not_excuse_an_invalid_query(tiny):
    for query, error in (
        ("FROM p WHERE vv = 1", UnknownColumn),
        ("FROM p WHERE tag > 5", InvalidSQL),
    ):
        with pytest.raises(error):
            tiny[1].estimate(query, strict=False)


def test_the_advice_on_an_untrained_edge_works(con, cube):
    con.execute("""CREATE TABLE f AS SELECT i AS id, i % 3 AS d, i % 2 AS e FROM range(9) r(i);
        CREATE TABLE g AS FROM f""")
    joins, query = ["f.id = g.id"], "FROM f JOIN g USING (d, e)"
    cube.train_join("j", joins)
    with pytest.raises(UnsupportedSQL) as refusal:
        cube.estimate(query)
    cube.train_join("j", [*joins, re.search("Add '(.*)' to", str(refusal.value))[1]])
    assert cube.estimate(query) == pytest.approx(count(con, f"({query})"))


def test_a_model_of_the_view_itself_comes_first(con, cube):
    con.execute(SCHEMA + VIEWS)
    cube.train_join("j", TREE)
    cube.train("few")
    assert [row["model"] for row in cube.compare("FROM few")] == ["few"]
    assert cube.estimate("FROM few JOIN b ON key = b.u") == count(con, "few, b", "key = b.u")


def test_unbounded_expansion_is_refused_at_once(tiny):
    doubling = ", ".join(f"c{n + 1} AS (FROM c{n} UNION ALL FROM c{n})" for n in range(40))
    sums = ", ".join(f"c{n + 1} AS (SELECT v + v AS v FROM c{n})" for n in range(40))
    for ctes in doubling, sums:
        with pytest.raises(LimitExceeded):
            tiny[1].estimate(f"WITH c0 AS (FROM p), {ctes} FROM c40 WHERE v = 1", strict=False)


@pytest.mark.parametrize(
    "template",
    [
        "FROM customers c LEFT JOIN orders ON customer = c.id AND total > 60 WHERE {}",
        "FROM customers c WHERE {} AND EXISTS (FROM visits WHERE customer = c.id AND pages > 15)",
        "FROM customers c WHERE {} AND id NOT IN (SELECT customer FROM visits)",
        "FROM customers c JOIN orders ON customer = c.id WHERE {} AND (age > 60 OR total > 90)",
        "FROM customers WHERE {} AND age * 40 < id",
    ],
)
def test_the_rules_hold_and_estimates_are_close_on_larger_tables(trained, template):
    con, cube = trained
    filters = ["age < 55", "age < 40", "age >= 40 AND age < 55", "age < 40 AND age > 41"]
    whole, low, high, none = (cube.estimate(template.format(text)) for text in filters)
    assert (low + high, none) == (pytest.approx(whole), 0)
    assert whole == pytest.approx(count(con, f"({template.format(filters[0])})"), rel=0.15)


def test_groups_are_close_on_larger_tables_and_samples(trained):
    con, cube = trained
    cube.train("orders", sample_rows=3000)
    for query in [
        "SELECT DISTINCT customer FROM orders",
        "SELECT DISTINCT id FROM orders WHERE total > 50",
        "SELECT month(day), wind FROM weather GROUP BY ALL",
        "SELECT DISTINCT age, pages FROM customers JOIN visits ON id = customer",
    ]:
        assert cube.result_rows(query) == pytest.approx(count(con, f"({query})"), rel=0.35), query


@pytest.mark.parametrize(
    ("query", "rows"),
    [
        ("SELECT DISTINCT id FROM t", 5000),
        ("SELECT id FROM t EXCEPT SELECT id FROM t WHERE v < 5", 2500),
        ("SELECT id FROM t INTERSECT SELECT id FROM t WHERE v < 2", 1000),
    ],
)
def test_sets_are_scaled_up_from_fewer_synthetic_rows(con, cube, monkeypatch, query, rows):
    monkeypatch.setattr(synthetic, "MOST_ROWS", 2000)
    con.execute("CREATE TABLE t AS SELECT i AS id, i % 10 AS v FROM range(5000) r(i)")
    cube.train("t")
    assert cube.result_rows(query) == pytest.approx(rows, rel=0.15)


def test_a_global_model_says_what_it_cannot_do(trained):
    _, cube = trained
    cube.train_join("shop", SHOP_JOINS, strategy="global", components=9, sample_rows=2000)
    query = "FROM customers c LEFT JOIN orders ON customer = c.id"
    with pytest.raises(UnsupportedSQL, match="strategy 'keys'"):
        cube.estimate(query)
    with warnings.catch_warnings(action="ignore"):
        assert cube.estimate(query, strict=False) > 3000
