"""Queries that were once reordered into others, or misread, and generated ones like them."""

from collections import Counter

import differential
import duckdb
import pytest
from tables import record_runs, take_over_always

pytestmark = pytest.mark.sql

AWKWARD = [
    "SELECT DISTINCT(*) FROM c JOIN o ON c.cid = o.cid",
    "SELECT (*) FROM c JOIN o ON c.cid = o.cid",
    "SELECT x: * FROM c JOIN o ON c.cid = o.cid",
    "FROM c JOIN o ON c.cid = o.cid ORDER BY *, 1 LIMIT 3",
    "SELECT amount AS rowid FROM o JOIN (FROM c) c ON c.cid = o.cid WHERE rowid < 9",
    "SELECT * FROM c JOIN o ON c.cid = o.cid JOIN o p USING (cid)",
    "FROM c WHERE EXISTS (FROM item i JOIN prod p ON i.pid = p.pid AND cid = 1 "
    "JOIN o ON o.oid = i.oid)",
    "FROM c JOIN o ON c.cid = o.cid WHERE {tier: amount}['tier'] > 5",
    "SELECT (SELECT max(qty) FROM prod JOIN item USING (pid)), c.cid FROM c JOIN o USING (cid)",
    "SELECT (SELECT max(qty) FROM prod, item WHERE prod.pid = item.pid) FROM c",
    "SELECT cid + 1, name FROM c JOIN o USING (cid)",
    "WITH item AS (SELECT 1 AS oid, 1 AS pid, 1 AS qty) FROM sold JOIN c USING (cid)",
    "SELECT c FROM c JOIN o ON c.cid = o.cid AND amount > 3 AND name <> 'bo'",
    "FROM c JOIN o ON c.cid = o.cid WHERE amount > 3 OR c.tier = 1 AND o.tier = 2",
    "FROM c, o WHERE c.cid = o.cid AND CASE WHEN amount > 1 AND oid < 9 AND true THEN 1 END = 1",
    "SELECT cid, sum(amount) AS amount FROM o GROUP BY cid HAVING amount > 10",
    "SELECT DISTINCT ON (placed) year(placed) AS placed FROM o",
    "SELECT percentile_cont(0.5) WITHIN GROUP (ORDER BY amount) FROM o",
    "SELECT oid, unnest([1, 2, 3]) FROM o",
    "SELECT oid, unlist(range(cid)) FROM o",
    "SELECT oid FROM o EXCEPT SELECT oid::VARCHAR FROM o",
    "FROM c LEFT JOIN o ON c.cid = o.cid AND oid < 9 WHERE coalesce(o.amount, 0) < '0.4'",
]
ANSWERED = [
    "FROM c LEFT JOIN o ON c.cid = o.cid AND oid < 9 WHERE year(o.placed) = 2024",
    "FROM o WHERE oid IN (SELECT unnest([1, 2, 99]))",
    "FROM o WHERE cid IN (VALUES (1), (2))",
    "FROM o JOIN unnest([1, 2, 2]) u(k) ON k = cid",
    "FROM o JOIN range(5, 500) r ON r.range = oid",
    "FROM generate_series(TIMESTAMP '2024-01-01', TIMESTAMP '2024-01-08', INTERVAL 1 MINUTE)",
    "FROM (FROM c UNION ALL FROM nobody) WHERE tier = 1",
]


@pytest.fixture(scope="module")
def shop():
    with duckdb.connect() as connection, pytest.MonkeyPatch.context() as patch:
        take_over_always(patch)
        cube = differential.prepare(connection)
        connection.execute("CREATE TABLE nobody AS FROM c LIMIT 0")
        yield connection, cube


@pytest.mark.parametrize("query", AWKWARD)
def test_an_awkward_query_keeps_its_result_and_is_not_silently_misread(shop, query):
    assert list(differential.check(*shop, query, None, Counter())) == []


@pytest.mark.parametrize("query", ANSWERED)
def test_lists_series_and_empty_tables_need_no_guess(shop, query):
    connection, cube = shop
    assert cube.estimate(query) == pytest.approx(len(connection.execute(query).fetchall()))


def test_a_list_can_be_a_parameter(shop):
    assert shop[1].estimate("FROM o WHERE oid IN (SELECT unnest(?))", [[1, 2, 99]]) == 2


def test_generated_queries_agree_with_duckdb(shop, monkeypatch):
    tally, runs = Counter(), record_runs(monkeypatch)
    assert list(differential.disagreements(*shop, range(150), tally)) == []
    assert tally["reordered"] > 50
    # `execute` falls back on DuckDB's plan, so agreement alone would prove nothing.
    assert runs.count("ours") > 40
    assert "ours failed" not in runs
    assert tally["estimated"] > 130
