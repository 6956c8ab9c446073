"""Test the choice that users get. DuckDB cannot finish HUGE, so a result shows that ours ran."""

import shutil
import threading
import time

import duckdb
import pyarrow as pa
import pytest
from tables import one, record_runs

import cube_duck
from cube_duck import CubeWarning, TooManyRows
from cube_duck.api.handle import call_of
from cube_duck.querying.optimizer import execute, planner
from cube_duck.querying.optimizer.race import INTERRUPTED, Race

pytestmark = pytest.mark.sql

THREE = "t a JOIN t b USING (k) JOIN t c ON c.k = b.k"
HUGE = f"SELECT count(*) FROM {THREE}"
HUGE_ROWS = 10 * 10_000**3
SLOW = "SELECT count(*), sum(a.v * b.v) FROM t a JOIN t b USING (k) WHERE a.id < 5000"


@pytest.fixture(scope="module")
def skewed_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("skewed") / "skewed.duckdb"
    with duckdb.connect(path) as con:
        con.execute("""
            CREATE TABLE t AS SELECT i AS id, i % 10 AS k, i % 7 AS v FROM range(100000) r(i);
            CREATE TABLE d AS SELECT i AS k, i % 2 = 0 AS is_even FROM range(10) r(i)""")
        cube_duck.register(con).train_join("j", ["t.k = d.k"], components=20)
    return path


@pytest.fixture
def con(skewed_file, tmp_path):
    with duckdb.connect(shutil.copy(skewed_file, tmp_path / "copy.duckdb")) as connection:
        failsafe = threading.Timer(100, connection.interrupt)
        failsafe.start()
        yield connection
        failsafe.cancel()


@pytest.fixture
def runs(monkeypatch):
    return record_runs(monkeypatch)


def test_duckdb_starts_and_is_stopped_and_a_repeat_starts_with_the_winner(cube, runs):
    assert cube.execute(f"{HUGE} WHERE a.id >= 0").fetchall() == [(HUGE_ROWS,)]
    assert runs == ["duckdb stopped", "ours"]
    assert cube.execute(f"{HUGE} WHERE a.id >= 50000").fetchall() == [(HUGE_ROWS // 2,)]
    assert cube.execute(f"{HUGE} WHERE c.k = 3 AND b.id < 10").fetchall() == [(10**8,)]
    assert runs[2:] == ["ours"] * 2
    assert cube.execute(f"{HUGE} WHERE a.id + b.k < 1").fetchall() == [(10**8,)]


def test_a_quick_query_is_not_planned(cube, runs, monkeypatch):
    monkeypatch.setattr(execute.cost, "reading_seconds", lambda _: 60)
    monkeypatch.setattr(execute, "QueryPlanner", None)
    assert cube.execute("SELECT count(*) FROM t JOIN d USING (k)").fetchall() == [(100_000,)]
    assert runs == ["duckdb"]


@pytest.mark.parametrize(
    ("query", "rows"),
    [
        (f"WITH x AS ({HUGE}) FROM x", [(HUGE_ROWS,)]),
        (f"SELECT ({HUGE}) // 10", [(HUGE_ROWS // 10,)]),
        (f"SELECT count(*) FROM (SELECT a.v FROM {THREE})", [(HUGE_ROWS,)]),
        ("SELECT count(*) FROM triples WHERE k = 1", [(HUGE_ROWS // 10,)]),
        (f"SELECT DISTINCT a.v - c.v FROM {THREE} ORDER BY 1 LIMIT 1", [(-6,)]),
        (f"SELECT count(DISTINCT a.id), count(DISTINCT c.id) FROM {THREE}", [(100_000, 100_000)]),
        (f"SELECT count(*) FROM d LEFT JOIN ({THREE}) ON d.k = a.k + 1", [(9 * 10**12 + 1,)]),
        (f"{HUGE} WHERE a.v < c.v AND a.k = 0 AND c.id = 10", [(4286 * 10**4,)]),
    ],
)
def test_a_join_that_is_only_aggregated_is_never_built(con, cube, query, rows):
    con.execute(f"CREATE VIEW triples AS SELECT a.k, c.v FROM {THREE}")
    assert cube.execute(query).fetchall() == rows


def test_a_left_join_that_a_filter_thins_out_is_not_done_last(cube):
    query = """SELECT a.id FROM t a JOIN d USING (k) LEFT JOIN t m ON m.k = d.k
        WHERE m.id IS NULL OR m.id = 7"""
    joins = [row["join"] for row in cube.explain(query, analyze=False) if row["plan"] == "cube"]
    assert joins == ["m RIGHT JOIN d", "a JOIN (m RIGHT JOIN d)"]


def test_an_open_transaction_is_not_interrupted_and_sees_its_rows(con, cube, runs):
    con.execute("BEGIN; INSERT INTO t VALUES (-1, 77, 0), (-2, 77, 0)")
    assert cube.execute(HUGE).fetchall() == [(HUGE_ROWS + 8,)]
    con.execute("COMMIT")
    assert (runs, one(con, "SELECT count(*) FROM t")) == (["ours"], 100_002)


def test_parameters_reach_our_plan(cube):
    for limit in 10, 20:
        assert cube.execute(f"{HUGE} WHERE a.id < $n", {"n": limit}).fetchall() == [
            (limit * 10**8,)
        ]


@pytest.mark.parametrize("is_registered", [False, True])
def test_a_stream_is_read_once(con, cube, runs, is_registered):
    stream = pa.table({"n": [1, 2, 3]}).to_reader()
    if is_registered:
        con.register("stream", stream)
    [(found, total)] = cube.execute(
        f"SELECT sum(n), (SELECT max(#2) FROM ({SLOW})) FROM stream"
    ).fetchall()
    assert (found, total > 0, len(runs)) == (6, True, 1)


@pytest.mark.parametrize(("value", "is_raced"), [("v", True), ("v + 0 * nextval('s')", False)])
def test_views_of_files_are_raced_unless_they_are_volatile(con, cube, tmp_path, value, is_raced):
    con.execute(f"""COPY t TO '{tmp_path}/t.parquet'; CREATE SEQUENCE s;
        CREATE VIEW files AS SELECT k, {value} AS v FROM '{tmp_path}/t.parquet';
        CREATE VIEW f AS FROM files""")
    cube.train_join("f", ["f.k = d.k"], components=20, columns=["d.k"])
    query = "SELECT count(*) FROM f a JOIN f b USING (k) JOIN f c USING (k)"
    assert planner.QueryPlanner(call_of(cube), query, None).is_repeatable == is_raced
    assert not is_raced or cube.execute(query).fetchall() == [(HUGE_ROWS,)]


def test_a_volatile_function_runs_once(con, cube, runs):
    calls = []
    con.create_function("noted", lambda: calls.append(1) or 1, [], "INT", side_effects=True)
    cube.execute(f"SELECT noted(), * FROM ({SLOW})").fetchall()
    assert (runs, calls) == (["duckdb"], [1])


def test_a_slow_query_on_a_temp_table_is_planned_the_next_time(con, cube, runs):
    con.execute("CREATE TEMP TABLE chosen AS SELECT 1 AS k")
    query = "SELECT count(*), max(a.v - b.v) FROM t a JOIN t b USING (k) JOIN chosen USING (k)"
    assert cube.execute(query).fetchall() == [(10**8, 6)]
    for thread in threading.enumerate():
        if thread.name == "cube-duck":
            thread.join()
    assert cube.execute(query).fetchall() == [(10**8, 6)]
    assert runs == ["duckdb", "ours"]


def test_an_interrupt_that_comes_just_too_late_harms_no_later_work(con, tmp_path):
    con.execute(f"COPY d TO '{tmp_path}/d.parquet'")
    race, has_run = Race(con, head_start=0), threading.Event()

    def finish_and_be_interrupted():
        con.execute("FROM t")
        has_run.set()
        while not race._is_interrupted:
            time.sleep(0.001)

    assert race.run(finish_and_be_interrupted, has_run.wait) is INTERRUPTED
    assert con.sql(f"FROM '{tmp_path}/d.parquet'").columns == ["k", "is_even"]
    assert con.fetchall() == []


def test_the_users_own_interrupt_is_raised(con, cube):
    threading.Timer(1, con.interrupt).start()
    with pytest.raises(duckdb.InterruptException):
        cube.execute(f"SELECT bit_xor(a.id + c.id) FROM {THREE}")
    assert one(con, "SELECT 1") == 1


def test_the_connection_can_close_as_soon_as_a_query_has_ended(skewed_file, tmp_path):
    path = shutil.copy(skewed_file, tmp_path / "closing.duckdb")
    for limit in range(100, 2_000, 100):
        with duckdb.connect(path, read_only=limit % 200 == 0) as connection:
            result = cube_duck.register(connection).execute(SLOW.replace("5000", str(limit)))
            assert result.fetchall()[0][0] == limit * 10_000


def test_threads_each_get_their_own_result(con):
    results = {}

    def work(limit):
        handle = cube_duck.register(con.cursor())
        results[limit] = [
            handle.execute(f"{HUGE} WHERE a.id < {limit}").fetchall() for _ in range(3)
        ]

    threads = [threading.Thread(target=work, args=(limit,)) for limit in (100, 200, 300)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert results == {limit: [[(limit * 10**8,)]] * 3 for limit in (100, 200, 300)}


def test_a_changed_type_is_noticed_before_a_remembered_plan_runs(con, cube):
    query = f"SELECT avg(a.v) FROM {THREE} WHERE a.id < 7"
    for _ in range(2):
        assert cube.execute(query).fetchall() == [(3,)]
    con.execute("ALTER TABLE t ALTER v TYPE DOUBLE USING v + 0.25")
    assert cube.execute(query).fetchall() == [(3.25,)]


def slowed(monkeypatch, seconds):
    """Make our plans take longer, as if their estimates were wrong."""
    run = execute._Execution._run

    def slow_run(self, sql, as_written):
        if sql is not self._sql:
            time.sleep(seconds)
        return run(self, sql, as_written)

    monkeypatch.setattr(execute._Execution, "_run", slow_run)


@pytest.mark.parametrize("overrun_seconds", [0.1, 100])
def test_a_plan_that_lost_is_not_used_again(cube, monkeypatch, overrun_seconds):
    query = "SELECT count(*), sum(a.v * b.v) FROM t a JOIN t b USING (k) WHERE a.id < {}"
    monkeypatch.setattr(execute, "_OVERRUN_SECONDS", overrun_seconds)
    monkeypatch.setattr(execute, "_NO_HISTORY", execute.History(plans_first=True))
    monkeypatch.setattr(planner, "LEAST_GAIN_SECONDS", -1e9)
    monkeypatch.setattr(planner, "LEAST_GAIN_SHARE", -1e9)
    slowed(monkeypatch, 2)
    runs = record_runs(monkeypatch)
    assert len({cube.execute(query.format(50)).fetchall()[0] for _ in range(2)}) == 1
    del runs[:]
    cube.execute(query.format(60))
    assert runs == ["duckdb"]
    assert "slower than DuckDB's" in cube.explain(query.format(70), analyze=False)[0]["reason"]


@pytest.mark.parametrize(
    ("query", "join"),
    [
        ("SELECT median(a.v * b.v) FROM t a JOIN t b USING (k)", "(a JOIN b|b JOIN a) in main"),
        ("WITH x AS (SELECT median(a.v) FROM t a JOIN t b USING (k)) FROM x", "in CTE x"),
        (
            "SELECT (SELECT median(b.v) FROM t b WHERE b.k = a.k AND b.id > a.id) FROM t a",
            "a JOIN b",
        ),
    ],
)
def test_max_rows_refuses_a_runaway_join_by_name(cube, runs, query, join):
    with pytest.raises(TooManyRows, match=join):
        cube.execute(query, max_rows=10**7)
    assert runs == []


def test_max_rows_judges_the_plan_that_would_run(cube):
    assert cube.execute(HUGE, None, 10**6).fetchall() == [(HUGE_ROWS,)]
    with pytest.raises(cube_duck.InvalidOption, match="max_rows"):
        cube.execute(HUGE, max_rows=-1)
    frame = pa.table({"n": [1]})  # noqa: F841
    with pytest.warns(CubeWarning, match="max_rows could not be checked"):
        assert cube.execute("FROM frame", max_rows=5).fetchall() == [(1,)]


def test_explain_says_why_without_running_anything(con, cube):
    query = "WITH x AS (SELECT max(a.v * b.v) FROM t a JOIN t b USING (k)) FROM x"
    rows = con.execute(
        """SELECT plan, chosen, scope, cube_rows, actual_rows, high, predicted_seconds, note
           FROM cube_explain(?, "analyze" := false)""",
        [query],
    ).fetchall()
    theirs, ours = rows
    assert theirs[:6] == ("duckdb", False, "CTE x", pytest.approx(10**9), None, 10**9)
    assert ours[:2] == ("cube", True)
    assert ours[6] < theirs[6] / 100
    assert all(text in theirs[7] for text in ("a.k", "b.k", "10,000 rows", "aggregates first"))
    [row] = cube.explain("SELECT list(a.v) FROM t a JOIN t b USING (k)", analyze=False)
    assert "list can see the order" in row["note"]


@pytest.mark.parametrize(
    ("test", "join", "rows"),
    [
        ("EXISTS (FROM t WHERE t.k = d.k AND id < 3)", "d SEMI JOIN t", 3),
        ("NOT EXISTS (FROM t WHERE t.k = d.k AND id < 3)", "d ANTI JOIN t", 7),
        ("k IN (SELECT k FROM t WHERE id < 4)", "d SEMI JOIN t", 4),
        ("k < (SELECT max(v) FROM t WHERE t.k = d.k AND id < 40)", "d JOIN t", 40),
    ],
)
def test_a_subquery_is_listed_as_the_join_that_it_is(cube, test, join, rows):
    [row] = cube.explain(f"FROM d WHERE {test}")
    assert (row["join"], row["scope"], row["actual_rows"]) == (join, "subquery 1", rows)
    assert rows / 2 <= row["cube_rows"] <= 2 * rows <= 2 * row["high"]
