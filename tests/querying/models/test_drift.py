"""Tables that grow after their model was trained."""

import warnings

import pytest

from cube_duck import CubeWarning
from cube_duck.querying.models import session

ROWS = (
    "SELECT i AS id, TIMESTAMP '2025-01-01' + to_minutes(i) AS ts, i % 50 AS k FROM range({}) r(i)"
)
NEWEST = "ts >= '2025-01-08' AND ts < '2025-01-08 03:00'"


@pytest.fixture
def grown(con, cube, monkeypatch):
    monkeypatch.setattr(session, "ESTIMATE_LAG", 0)
    con.execute(f"CREATE TABLE e AS {ROWS.format(10000)}; CREATE TABLE d AS FROM range(50) r(k)")
    cube.train("e", components=20)
    cube.train_join("j", ["e.k = d.k"], components=20)
    con.execute(f"INSERT INTO e {ROWS.format('10000, 10300')}")
    return cube


def test_a_filter_past_the_trained_range_warns_once(grown):
    with warnings.catch_warnings(action="error"):
        assert grown.cardinality("e", "k = 1") == 200
        with pytest.warns(CubeWarning, match=r"e\.ts reaches rows past"):
            assert grown.cardinality("e", NEWEST) == 0
        assert grown.cardinality("e", NEWEST) == 0


def test_a_large_drift_warns(con, grown):
    con.execute("DELETE FROM e WHERE id < 3000")
    with pytest.warns(CubeWarning, match="drift of over 20%"):
        assert grown.estimate("FROM e WHERE k = 1") == 200


@pytest.mark.parametrize(("text", "rows"), [(NEWEST, 180), ("e.k < 25", 5150)])
def test_the_planner_allows_for_the_new_rows(grown, text, rows):
    row = grown.explain(f"FROM e JOIN d ON e.k = d.k WHERE {text}")[-1]
    assert row["actual_rows"] == rows
    assert row["cube_rows"] == pytest.approx(rows, rel=0.02)
