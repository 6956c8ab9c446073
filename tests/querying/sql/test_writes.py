"""`cube.execute` runs reads, and refuses writes wherever they hide."""

import duckdb
import pytest
from tables import TINY_SQL, count

import cube_duck

pytestmark = pytest.mark.sql

DELETING = "WITH d AS (DELETE FROM t RETURNING *)"


@pytest.fixture(autouse=True)
def table(con):
    con.execute(TINY_SQL)


@pytest.mark.parametrize(
    "write",
    [
        "EXPLAIN ANALYZE DELETE FROM t",
        "explain /* é */ analyse DROP TABLE t",
        "EXPLAIN (ANALYZE, FORMAT json) UPDATE t SET x = 0",
        'EXPLAIN ("analyze") DELETE FROM t',
        "EXPLAIN ANALYZE CREATE TABLE z AS PIVOT t ON s USING count(*)",
        f"{DELETING} SELECT * FROM d",
        f"{DELETING} PIVOT d ON s USING count(*)",
        f"EXPLAIN {DELETING} PIVOT d ON s USING count(*)",
        f"EXPLAIN ANALYZE {DELETING} FROM d",
        "WITH d AS NOT MATERIALIZED(/* x */TRUNCATE t) SELECT 1",
        "WITH d AS (WITH e AS (SELECT 1) DELETE FROM t) SELECT 1",
        "WITH d AS (COPY t TO '{folder}/t.csv') SELECT 1",
        "/* x */ CREATE OR REPLACE TABLE pivot_sales AS SELECT 1",
        "INSERT INTO t (x) SELECT 1 FROM (PIVOT t ON s USING count(*))",
        "CREATE TYPE e AS ENUM ('pivot'); SELECT 1",
        "SET threads = 77 -- pivot",
        "SELECT ';'; DELETE FROM t",
        "SELECT 1;DELETE FROM t;",
        "PRAGMA threads = 77",
        "PRAGMA import_database('{folder}')",
        "/* x */ IMPORT DATABASE '{folder}'",
    ],
)
def test_a_write_is_refused_and_changes_nothing(con, cube, write, tmp_path):
    state = """SELECT (SELECT list(sql) FROM duckdb_tables()), current_setting('threads'),
        (SELECT sum(hash(t)) FROM t), (SELECT count(*) FROM duckdb_types() WHERE NOT internal)"""
    before, is_old = con.execute(state).fetchall(), duckdb.__version__ < "2"
    with pytest.raises(cube_duck.CubeError) as refusal:
        cube.execute(write.format(folder=tmp_path))
    assert "connection's own execute" in str(refusal.value) or (is_old and "WITH d" in write)
    assert con.execute(state).fetchall() == before
    assert not list(tmp_path.glob("*.csv"))


@pytest.mark.parametrize(
    "read",
    [
        "PIVOT t ON s USING count(*) ORDER BY x",
        "WITH a AS (WITH b AS (FROM t) PIVOT b ON s USING count(*)) FROM a ORDER BY x -- delete",
        "DESCRIBE t",
        "SUMMARIZE (SELECT x FROM t)",
        "SHOW TABLES",
        "PRAGMA table_info('t')",
        "CALL range(3)",
        "EXPLAIN FROM t",
        "EXPLAIN (SELECT 1)",
        "EXPLAIN DELETE FROM t",
        "SELECT 'delete;', x AS \"update\" FROM t ORDER BY x;",
        "(SELECT 1); VALUES (2)",
    ],
)
def test_a_read_gives_duckdbs_rows(con, cube, read):
    assert cube.execute(read).fetchall() == con.execute(read).fetchall()
    assert count(con, "t") == 100


def test_a_read_can_be_profiled(cube):
    assert "Total Time" in cube.execute("EXPLAIN ANALYZE FROM t").fetchall()[0][1]
