import itertools
import random

import pytest
from tables import SHOP_JOINS, count, error_percentiles, one

from cube_duck import InvalidOption, TrainingError, UnknownColumn, UnknownTable

# NULL and dangling keys, many-to-many joins, a text key and a composite key.
SCHEMA = """
CREATE TABLE u AS SELECT i AS id, i % 3 AS v FROM range(8) r(i);
CREATE TABLE p AS SELECT i AS id, nullif(i * 7 % 11, 3)::INTEGER AS u, i % 4 AS v,
                  'k' || i % 3 AS tag FROM range(14) r(i);
CREATE TABLE b AS SELECT nullif(i * i % 13, 1) AS u, i % 5 AS v FROM range(12) r(i);
CREATE TABLE l AS SELECT i * 3 % 16 AS source, i * 5 % 14 AS target, i % 2 AS v FROM range(10) r(i);
CREATE TABLE g AS SELECT 'k' || i % 4 AS tag, i % 3 AS v FROM range(6) r(i);
CREATE TABLE c AS SELECT i % 6 AS u, i % 4 AS w, i % 3 AS v FROM range(9) r(i);
"""
TREE = ["p.u = u.id", "b.u = u.id", "l.source = p.id", "g.tag = p.tag"]
IN_TREE = [
    ("p", "true"),
    ("u, p", "p.u = u.id"),
    ("b, p", "b.u = p.u"),
    ("u, p, b", "p.u = u.id AND b.u = u.id AND b.u = p.u"),
    ("u, p, b", "p.u = u.id AND b.u = u.id AND u.id < 5 AND b.u > 0"),
    ("l, p, g", "l.source = p.id AND g.tag = p.tag AND g.tag LIKE '%1'"),
    ("u, p, b, l, g", " AND ".join(TREE)),
    ("u, b, g", "b.u = u.id"),
]
KEYS_ONLY = [
    ("l, p", "l.target = p.id"),
    ("l, p, p q", "l.target = p.id AND l.source = q.id"),
    ("p, p q", "p.u = q.u"),
    ("c, b", "c.u = b.u AND c.w = b.v"),
]


@pytest.fixture
def schema(con, cube):
    con.execute(SCHEMA)
    return cube


@pytest.mark.sql
@pytest.mark.parametrize("strategy", ["keys", "global"])
def test_tiny_schemas_are_exact(con, schema, strategy):
    extra = ["l.target = p.id", "c.u = b.u AND c.w = b.v"] if strategy == "keys" else []
    con.execute(
        "SELECT cube_train_join('j', ?, strategy := ?)", [TREE + extra, strategy]
    ).fetchall()
    chance = random.Random(0)
    for tables, equalities in IN_TREE + (KEYS_ONLY if extra else []):
        aliases = [table.split()[-1] for table in tables.split(", ")]
        for _ in range(8):
            filtered = chance.sample(aliases, chance.randint(0, len(aliases)))
            filters = [
                f"{a}.v {chance.choice(['=', '<', '>=', '<>'])} {chance.randrange(3)}"
                for a in filtered
            ]
            where = " AND ".join([equalities, *filters])
            query = f"FROM {tables} WHERE {where}"
            assert schema.estimate(query) == pytest.approx(count(con, tables, where), abs=1e-4), (
                query
            )
        assert one(con, schema.rewrite(query)) == schema.estimate(query)


def test_both_strategies_are_accurate_on_dependent_tables(trained):
    _, cube = trained
    cube.train_join("outer", SHOP_JOINS, strategy="global", components=150, sample_rows=60000)
    for model in "shop", "outer":
        median, tail = error_percentiles(cube, "shop", model)
        assert median < 1.15
        assert tail < 3


def test_the_order_of_tables_changes_no_bit(trained):
    where = "o.customer = c.id AND c.id = v.customer AND age > 50 AND total < 60 AND pages > 4"
    orders = itertools.permutations(["orders o", "customers c", "visits v"])
    assert len({trained[1].estimate(f"FROM {', '.join(t)} WHERE {where}") for t in orders}) == 1


def test_the_busiest_key_passes_or_fails_a_filter_whole(con, cube):
    con.execute("""
        CREATE TABLE users AS SELECT i AS id, hash(i) % 50 AS a, hash(-i - 1) % 50 AS b
        FROM range(4000) r(i);
        CREATE TABLE posts AS SELECT if(i < 4000, i, 7) AS author FROM range(20000) r(i)""")
    cube.train_join("j", ["posts.author = users.id"], components=30)
    [(a, b)] = con.execute("SELECT a, b FROM users WHERE id = 7").fetchall()
    for its_row in f"a = {a} AND b = {b}", f"a <> {a} AND b <> {b}", f"a = {a} AND b <> {b}":
        where = f"author = id AND {its_row}"
        assert cube.estimate(f"FROM users, posts WHERE {where}") == pytest.approx(
            count(con, "users, posts", where), rel=0.5
        )


def test_a_huge_outer_join_is_sampled_without_being_built(con, cube):
    for name in "ab":
        con.execute(
            f"CREATE TABLE {name} AS SELECT i % 2 AS k, i % 10 AS x FROM range(150000) r(i)"
        )
    cube.train_join("j", ["a.k = b.k"], strategy="global", sample_rows=20000)
    assert cube.estimate("FROM a JOIN b USING (k)") == pytest.approx(2 * 75000**2)
    assert cube.estimate("FROM a JOIN b USING (k) WHERE a.x = 2 AND b.x < 5") == pytest.approx(
        15000 * 45000, rel=0.1
    )


@pytest.mark.sql
def test_declared_foreign_keys_are_the_default_joins(con, cube):
    with pytest.raises(InvalidOption, match="no foreign keys"):
        cube.train_join("j")
    con.execute("""CREATE TABLE a (id INTEGER PRIMARY KEY); CREATE TABLE b (a INTEGER REFERENCES a);
                   INSERT INTO a VALUES (1), (2); INSERT INTO b VALUES (1), (1), (2), (NULL)""")
    con.execute("CALL cube_train_join('j')").fetchall()
    assert cube.estimate("FROM a JOIN b ON a.id = b.a WHERE id = 1") == 2


def test_the_choice_of_model_follows_the_documented_rule(schema):
    def chosen():
        return [row["model"] for row in schema.compare("FROM u JOIN b ON b.u = u.id WHERE u.v = 1")]

    schema.train_join("g", TREE, strategy="global")
    schema.train("u", "narrow", columns=["id"])
    assert chosen() == ["g", "g", "g"]
    schema.train_join("k", TREE)
    schema.train("b")
    assert chosen() == ["k", "b", "k"]
    schema.train_join("newer", TREE)
    assert chosen() == ["newer", "b", "newer"]


@pytest.mark.parametrize(
    ("joins", "strategy", "error", "message"),
    [
        (["pp.u = u.id"], None, UnknownTable, "Nearest: p"),
        (["p.uu = u.id"], None, UnknownColumn, "Nearest: u"),
        (["p.tag = u.id"], None, TrainingError, "cannot be compared"),
        (["p.u < u.id"], None, InvalidOption, "table.column = table.column"),
        (TREE, "best", InvalidOption, "strategy must be"),
        ([*TREE, "l.target = p.id"], "global", TrainingError, "cyclic.*'keys'"),
    ],
)
def test_bad_joins_store_nothing(schema, joins, strategy, error, message):
    with pytest.raises(error, match=message):
        schema.train_join("j", joins, strategy=strategy)
    assert schema.models() == []
