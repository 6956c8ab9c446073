"""The rule for each kind of node, on a table without a model whose rows DuckDB knows."""

import pytest

ROWS = {
    "FROM t": 100,
    "FROM t LIMIT 7 OFFSET 95": 5,
    "FROM t LIMIT 2.6": 3,
    "FROM t LIMIT 10%": 10,
    "SELECT count(*) FROM t": 1,
    "FROM t UNION ALL FROM t LIMIT 150": 150,
    "FROM t a, t b": 10_000,
    "FROM t a JOIN t b USING (x)": 100,
    "FROM t WHERE false": 0,
    "FROM t, (VALUES (1), (2))": 200,
    "FROM t WHERE NOT EXISTS (FROM t)": 0,
}


@pytest.mark.filterwarnings("ignore::cube_duck.CubeWarning")
@pytest.mark.parametrize(("query", "rows"), ROWS.items())
def test_each_node_follows_its_rule(con, cube, query, rows):
    con.execute("CREATE TABLE t AS FROM range(100) r(x)")
    assert cube.result_rows(query, strict=False) == pytest.approx(rows)
