from collections import Counter

import aggregates
import duckdb
import pytest
from tables import take_over_always

pytestmark = pytest.mark.sql


@pytest.fixture(scope="module")
def awkward():
    with duckdb.connect() as connection:
        yield connection, aggregates.prepare(connection)


@pytest.mark.parametrize("first", [0, 150])
def test_generated_queries_keep_their_rows_names_and_types(awkward, first):
    tally = Counter()
    assert list(aggregates.disagreements(*awkward, range(first, first + 150), tally)) == []
    assert tally["aggregated first"] > 80
    assert tally["split"] > 15
    assert not tally["failure lost"]


@pytest.mark.parametrize(
    "query",
    [
        "SELECT count(*), sum(t.v) FROM t JOIN nobody USING (k)",
        "SELECT count(*), max(t.v) FROM t, nobody",
        "SELECT t.id, sum(2), sum(coalesce(w.v, 5)) FROM t LEFT JOIN w USING (k) GROUP BY 1",
        "SELECT count(*) FROM t JOIN u ON t.nc = u.s WHERE ascii(t.nc) = 65 OR u.v > 2",
        "SELECT sum(t.big), avg(u.m) FROM t JOIN u USING (k)",
        "SELECT sum(t.digits::INT) FROM t JOIN u USING (k)",
        "SELECT k, count(DISTINCT t.v), count(DISTINCT u.v) FROM t JOIN u USING (k) GROUP BY k",
        "SELECT t.id, count(u.id) FROM t LEFT JOIN u ON t.k = u.k OR t.j = u.j GROUP BY 1",
        "SELECT j, count(*) FROM joined GROUP BY j",
        "SELECT max(n) FROM totals",
        "SELECT id FROM w WHERE k IN (SELECT t.k FROM t JOIN u USING (j))",
        "FROM (SELECT k, count(*) n FROM t JOIN u USING (k) GROUP BY k ORDER BY n, k LIMIT 2)",
    ],
)
def test_a_known_trap_is_aggregated_first_with_the_right_result(awkward, query):
    connection, cube = awkward
    forced = cube.optimize(query, force=True)
    assert "_groups" in forced
    expected = aggregates.outcome(connection.execute, query)
    assert not isinstance(expected, str)
    assert aggregates.outcome(connection.execute, forced) == expected


@pytest.mark.parametrize(
    "item", ["median(t.v)", "bit_xor(t.id)", "sum(t.huge)", "max(t.v, 2)", "list(t.v)", "t.v"]
)
def test_what_needs_every_row_is_not_aggregated_first(awkward, item):
    assert "_groups" not in awkward[1].optimize(
        f"SELECT {item} FROM t JOIN u USING (k)", force=True
    )


def test_a_mean_of_decimals_is_rounded_once(con, cube):
    con.execute("CREATE TABLE d AS SELECT 1 AS k, 0.1 AS x FROM range(3)")
    forced = cube.optimize("SELECT avg(a.x) FROM d a JOIN d b USING (k) WHERE b.x > 0", force=True)
    assert "_groups" in forced
    assert con.execute(forced).fetchall() == [(0.1,)]


def test_an_expression_that_fails_on_a_joined_row_still_fails(awkward, monkeypatch):
    connection, cube = awkward
    query = "SELECT sum(t.digits::INT) FROM t JOIN u USING (j)"
    with pytest.raises(duckdb.Error, match=r"fails on one of its rows|oops"):
        connection.execute(cube.optimize(query, force=True))
    take_over_always(monkeypatch)
    with pytest.raises(duckdb.ConversionException, match="oops"):
        cube.execute(query)


def test_parameters_stay_parameters(awkward):
    connection, cube = awkward
    query = "SELECT sum(t.v * ?), count(*) FILTER (u.s = ?) FROM t JOIN u USING (k) WHERE u.v < ?"
    forced = cube.optimize(query, [2, "a", 3], force=True)
    assert "_groups" in forced
    for values in [2, "a", 3], [5, "B", 9]:
        assert (
            connection.execute(forced, values).fetchall()
            == connection.execute(query, values).fetchall()
        )
