"""What is guessed where no model covers a condition. docs/estimates.md has the table."""

import duckdb
import pytest

import cube_duck

LATEST = "FROM t JOIN (SELECT k, max(ts) AS ts FROM t GROUP BY k) USING (k, ts)"
RANKED = (
    "FROM (SELECT id, row_number() OVER (ORDER BY id) AS rn FROM t) WHERE rn BETWEEN 101 AND 120"
)


@pytest.fixture(scope="module")
def guess():
    with duckdb.connect() as connection:
        connection.execute("""
            CREATE TABLE t AS SELECT i AS id, i % 500 AS k, i * 7 AS ts, i % 9 AS z
            FROM range(3000) r(i);
            CREATE TABLE paid AS SELECT id, k FROM t WHERE id % 25 > 0;
            CREATE TABLE bare AS FROM range(700) r(k)""")
        cube = cube_duck.register(connection)
        cube.train_join("j", ["paid.id = t.id"], columns=["t.k", "t.ts", "paid.k"])

        def guessed(query):
            with pytest.warns(cube_duck.CubeWarning, match="guess"):
                return cube.result_rows(query, strict=False)

        yield guessed


@pytest.mark.parametrize(
    ("query", "rows"),
    [
        ("SELECT id FROM t GROUP BY id HAVING count(*) > 1", 0),
        ("SELECT k FROM t GROUP BY k HAVING count(*) > 1", 500),
        (RANKED, 20),
        (LATEST, 500),
        ("FROM t a JOIN t b USING (k, ts)", 3000),
        ("FROM t ANTI JOIN paid USING (k)", 127),
        ("FROM bare a JOIN bare b USING (k)", 700),
        ("FROM t JOIN bare USING (k) WHERE NOT EXISTS (FROM paid WHERE id = t.id)", 168),
        ("SELECT DISTINCT k, s FROM (SELECT k, sum(ts) s FROM t GROUP BY k) JOIN t USING (k)", 500),
        ("FROM t WHERE k < 5 OR z IS NULL", 60),
        ("SELECT k FROM t GROUP BY k HAVING sum(ts) = (SELECT max(ts) FROM t)", 1),
        ("FROM t WHERE ts = (SELECT min(ts) FROM t u WHERE u.k = t.k)", 1000),
        ("FROM (SELECT DISTINCT k FROM t) a JOIN (SELECT DISTINCT k FROM paid) USING (k)", 480),
        ("FROM t WHERE z = 5", 300),
        ("FROM t WHERE z=5", 300),
        ("FROM t WHERE z IS NULL", 30),
        ("FROM t WHERE z > 1", 1000),
        ("FROM t WHERE z = 5 OR z > 1", 1200),
        ("FROM t USING SAMPLE 5", 5),
        ("SELECT id, unnest([1, 2, 3]) FROM t", 9000),
    ],
)
def test_a_guess_uses_what_the_model_knows(guess, query, rows):
    assert guess(query) == pytest.approx(rows, rel=0.01, abs=0.01)
