"""Bounds hold where DuckDB could read a literal, a key or a setting otherwise than we do."""

import math

import awkward
import duckdb
import pytest
from tables import count, raw_bounds

import cube_duck

pytestmark = pytest.mark.sql


@pytest.mark.parametrize("seed", range(6))
def test_bounds_hold_for_awkward_values(seed):
    outcomes = awkward.run(seed, cases=120)
    assert outcomes.keys() <= awkward.OUTCOMES
    assert outcomes["exact"] > 10


@pytest.mark.parametrize(
    ("value", "rest", "expected"),
    [
        ("0.1::FLOAT", "WHERE x = '1e-1'::FLOAT", (30, 30)),
        ("round(-0.2::DOUBLE)", "WHERE 1 / x < 0", (0, 30)),
        ("round(-0.2::DOUBLE)", "WHERE x::VARCHAR = '-0.0'", (0, 30)),
        ("round(-0.2::DOUBLE)", "WHERE abs(x) < 1", (30, 30)),
        ("if(range = 0, -1, '-nan'::DOUBLE)", "WHERE signbit(x)", (0, 30)),
        ("0.1::DOUBLE", "WHERE x IN ('0'::DECIMAL(38,0), 0.1)", (30, 30)),
        ("0.1::DECIMAL(30,20)", "WHERE x IN (VALUES ('1'::DECIMAL(38,0)), (0))", (30, 30)),
        ("'a' || chr(1114111)", "WHERE x LIKE 'a%'", (30, 30)),
        ("'a'", "JOIN (VALUES ('A' COLLATE NOCASE)) v(a) ON x = a", (30, 30)),
    ],
)
def test_values_that_share_a_key_or_lie_at_an_end(con, cube, value, rest, expected):
    con.execute(f"CREATE TABLE t AS SELECT {value} AS x FROM range(30)")
    cube.train("t")
    assert count(con, f"(FROM t {rest})") == 30
    assert raw_bounds(cube, f"FROM t {rest}") == expected


@pytest.mark.parametrize(
    "test",
    [
        "x IN (VALUES ({}))",
        "x NOT IN (VALUES ({}), (NULL::DATE), (DATE '1970-01-01'))",
        "x IN (SELECT {})",
        "x + INTERVAL 1 DAY IN (VALUES ({}))",
        "x::DATE IN (VALUES ({}))",
        "(x, 1) IN (SELECT {}, 1)",
        "x IN ({})",
    ],
)
def test_a_subquery_of_times_without_a_zone(con, cube, test):
    con.execute("""SET TimeZone = 'America/New_York'; CREATE TABLE t AS
        SELECT TIMESTAMPTZ '2020-01-01' + INTERVAL (range % 3) DAY AS x FROM range(30)""")
    cube.train("t")
    for value in "DATE '2020-01-02'", "TIMESTAMP '2020-01-02 05:00:00'":
        truth = count(con, "t", wanted := test.format(value))
        low, high = raw_bounds(cube, query := f"FROM t WHERE {wanted}")
        assert low <= truth == cube.estimate(query) <= high, query


def test_an_edge_that_compares_more_finely_than_its_link(con, cube):
    con.execute("""CREATE TABLE a AS SELECT (16777210 + range)::INTEGER AS k FROM range(40);
                   CREATE TABLE b AS SELECT k::FLOAT AS k FROM a""")
    cube.train_join("ab", ["a.k = b.k"])
    assert raw_bounds(cube, "FROM a x JOIN a y USING (k)") == (0, 1600)
    assert raw_bounds(cube, "FROM a JOIN b USING (k)") == (count(con, "a JOIN b USING (k)"),) * 2


@pytest.mark.parametrize(
    ("value", "column", "test", "setting"),
    [
        ("range", "k / 10", "= 1", "integer_division = true"),
        ("to_timestamp(3600 * range)", "k::DATE", "= '1970-01-01'", "TimeZone = 'Asia/Tokyo'"),
        ("['a', 'A'][1 + range % 2]", "(k = 'a')", "", "default_collation = 'nocase'"),
    ],
)
def test_a_computed_column_remembers_its_settings(con, cube, value, column, test, setting):
    con.execute(f"SET TimeZone = 'UTC'; CREATE TABLE t AS SELECT {value} AS k FROM range(40)")
    cube.train("t", "both", columns=["k", column])
    cube.train("t", "alone", columns=[column])
    query = f"FROM t WHERE {column} {test}"
    before = count(con, f"({query})")
    assert [cube.estimate(query, model=name) for name in ("both", "alone")] == [before] * 2
    con.execute(f"SET {setting}")
    now = count(con, f"({query})")
    assert now != before
    assert cube.bounds(query, model="both") == [{"low": now, "estimate": now, "high": now}]
    assert cube.cardinality("both", f"{column} {test}") == now
    with pytest.warns(cube_duck.CubeWarning, match=setting.split()[0]):
        assert cube.bounds(query, model="alone") == [{"low": 0, "estimate": before, "high": 40}]


def test_a_view_remembers_its_variables(con, cube):
    con.execute("""SET VARIABLE n = 5; CREATE MACRO most() AS getvariable('n');
        CREATE VIEW inside AS FROM range(30) WHERE range < most(); CREATE VIEW v AS FROM inside""")
    cube.train("v")
    assert raw_bounds(cube, "FROM v") == (5, 5)
    con.execute("SET VARIABLE n = 30")
    with pytest.warns(cube_duck.CubeWarning, match="variable n has changed"):
        assert con.execute("SELECT low, high FROM cube_bounds('FROM v')").fetchall() == [
            (0, math.inf)
        ]


def test_a_view_of_the_clock_has_no_bounds(con, cube):
    con.execute("CREATE VIEW v AS FROM range(30) WHERE range < second(now()) + 5")
    cube.train("v")
    assert raw_bounds(cube, "FROM v") == (0, math.inf)


def test_training_notices_an_uncommitted_update_past_a_gap_in_the_rowids(tmp_path):
    with duckdb.connect(tmp_path / "gap.duckdb") as con:
        cube_duck.register(con)
        con.execute("""CREATE TABLE t AS SELECT range AS i, 1 AS v FROM range(140000); CHECKPOINT;
            DELETE FROM t WHERE i < 122880; CHECKPOINT; BEGIN; UPDATE t SET v = 2""")
        with pytest.raises(duckdb.Error, match="not committed"):
            con.execute("SELECT cube_train('t')").fetchall()


def test_a_join_whose_cross_product_is_beyond_all_floats(con, cube):
    con.execute("CREATE TABLE t AS SELECT range AS k FROM range(20000)")
    cube.train_join("j", ["t.k = t.k"])
    joins = "".join(f" JOIN t t{n} ON t{n}.k = t.k" for n in range(75))
    assert raw_bounds(cube, f"FROM t{joins}") == (20000, 20000)
