"""Under `auto=True`, asking is enough. The worker here is a real thread."""

import threading
import warnings

import duckdb
import pytest
from tables import SHOP_SQL, TINY_SQL, command, count, one, python, record_runs

import cube_duck
from cube_duck import CubeWarning, UnknownModel
from cube_duck.learning.lifecycle import join_fitting, learner, on_demand

pytestmark = pytest.mark.sql

PAIRS = "CREATE TABLE p AS SELECT i AS id, i % 10 AS k, i % 7 AS v FROM range(20000) r(i)"
SLOW = "SELECT count(*), sum(a.v * b.v) FROM p a JOIN p b USING (k)"
JOINED = "orders o JOIN customers c ON o.customer = c.id"


@pytest.fixture
def auto(con):
    return cube_duck.register(con, auto=True)


@pytest.fixture
def held(monkeypatch):
    """Makes background work free, and holds it in the middle of a join's training until let go."""
    reached, released, fit = threading.Event(), threading.Event(), join_fitting.fit_keys

    def holding(keys, samples, budget, run, *others):
        reached.set()
        while not released.wait(0.01):
            run.step("held")
        return fit(keys, samples, budget, run, *others)

    monkeypatch.setattr(join_fitting, "fit_keys", holding)
    monkeypatch.setattr(on_demand, "_SECONDS_PER_SAMPLED_VALUE", 0)
    yield reached, released
    released.set()


def join_workers():
    for thread in threading.enumerate():
        if thread.name.startswith("cube-duck"):
            thread.join(30)
            assert not thread.is_alive()


def test_an_estimate_learns_its_tables_columns_and_edges(con, auto):
    con.execute(SHOP_SQL)
    for query in (
        "orders WHERE total < 30",
        "orders WHERE total < 30 AND customer = 3",
        f"{JOINED} WHERE age < 30",
        f"{JOINED} JOIN visits v ON v.customer = c.id",
    ):
        rows = one(con, "SELECT cube_estimate(?)", [f"FROM {query}"])
        assert rows == pytest.approx(count(con, f"(SELECT 1 FROM {query})"), rel=0.1)
    assert {row["name"]: len(row["columns"]) for row in auto.models()} == {
        "orders": 2,
        "orders_joins": 4,
    }


def test_a_filter_learns_the_table_of_its_models_name(con, auto):
    with pytest.raises(UnknownModel):
        auto.cardinality("t", "x < 25")
    con.execute(TINY_SQL)
    assert auto.cardinality("t", "x < 25") == 25
    column = "SELECT sum(cube_cardinality('t', 'y = ' || i)) FROM range(3) r(i)"
    assert one(con, column) == 30
    assert auto.cardinality("t", ["s = 'ant'", "x < 3"]).tolist() == [25, 3]


def test_the_users_own_model_is_left_as_it_is(con, auto):
    con.execute(TINY_SQL)
    [own] = auto.models(auto.train("t", columns=["x"]))
    assert auto.estimate("FROM t WHERE x < 50 AND y > 3") == 10
    con.execute("INSERT INTO t FROM t")
    auto.wait()
    assert auto.models("t")[0]["trained_at"] == own["trained_at"]
    assert auto.compare("FROM t WHERE y > 3")[0]["cube_rows"] == 120


def test_a_read_only_database_keeps_its_models_in_memory(tmp_path):
    with duckdb.connect(path := tmp_path / "d.duckdb") as con:
        con.execute(TINY_SQL)
    with duckdb.connect(path, read_only=True) as con:
        assert cube_duck.register(con, auto=True).estimate("FROM t WHERE x < 25") == 25
    with duckdb.connect(path, read_only=True) as con:
        assert cube_duck.register(con).models() == []


def test_files_and_their_views_are_learned_and_followed(con, auto, tmp_path):
    lake, customers = f"{tmp_path}/o*.parquet", f"{tmp_path}/c.parquet"
    con.execute(f"""{SHOP_SQL} COPY orders TO '{tmp_path}/o1.parquet';
                    COPY customers TO '{customers}';
                    CREATE VIEW v AS FROM read_parquet('{lake}')""")
    queries = [f"'{lake}' WHERE total < 9", f"v JOIN '{customers}' c ON customer = c.id"]
    for _ in range(2):
        for query in queries:
            assert auto.estimate(f"FROM {query}") == count(con, f"(SELECT 1 FROM {query})")
        con.execute(f"COPY (FROM orders LIMIT 500) TO '{tmp_path}/o2.parquet'")
        auto.wait()


def test_a_slow_query_runs_as_duckdbs_and_then_as_ours(con, auto, monkeypatch):
    con.execute(PAIRS)
    runs, expected = record_runs(monkeypatch), con.execute(SLOW).fetchall()
    assert auto.execute(SLOW).fetchall() == expected
    auto.wait()
    assert auto.execute(SLOW).fetchall() == expected
    assert runs == ["duckdb", "duckdb stopped", "ours"]


def test_the_worker_waits_until_the_queries_have_taken_as_long(con, auto, monkeypatch):
    monkeypatch.setattr(on_demand, "_SECONDS_PER_SAMPLED_VALUE", 1.0)
    con.execute(PAIRS)
    auto.execute(SLOW).fetchall()
    join_workers()
    assert auto.models() == []
    auto.wait()
    assert len(auto.models()) == 1


@pytest.mark.filterwarnings("ignore::cube_duck.CubeWarning")
def test_the_worker_follows_appends(con, auto, monkeypatch):
    con.execute(TINY_SQL)
    assert auto.estimate("FROM t WHERE x < 25") == 25
    con.execute("INSERT INTO t FROM t")
    monkeypatch.setattr(learner, "_CHECK_SECONDS", 0)
    auto.estimate("FROM t WHERE x < 25")
    join_workers()
    assert auto.estimate("FROM t WHERE x < 25") == 50
    join_workers()


def test_queries_and_writers_go_on_beside_the_worker(con, auto, held):
    con.execute(f"{PAIRS}; {TINY_SQL}")
    auto.execute(SLOW).fetchall()
    assert held[0].wait(30)
    con.execute("INSERT INTO p FROM p LIMIT 50")
    assert auto.execute("SELECT count(*) FROM p").fetchall() == [(20050,)]
    assert auto.estimate("FROM t WHERE x < 25") == 25
    held[1].set()
    auto.wait()
    assert [(row["row_count"], row["stale"]) for row in auto.models("p_joins")] == [(20050, False)]


def test_a_model_dropped_during_its_refresh_stays_dropped(con, auto, held, monkeypatch):
    con.execute(PAIRS)
    held[1].set()
    auto.estimate(SLOW)
    for event in held:
        event.clear()
    monkeypatch.setattr(learner, "_CHECK_SECONDS", 0)
    con.execute("INSERT INTO p FROM p LIMIT 50")
    auto.execute("SELECT 1").fetchall()
    assert held[0].wait(30)
    auto.drop("p_joins")
    held[1].set()
    auto.execute(SLOW).fetchall()
    auto.wait()
    assert auto.models() == []


def test_a_table_dropped_meanwhile_does_no_harm(con, auto, held):
    con.execute(PAIRS)
    auto.execute(SLOW).fetchall()
    assert held[0].wait(30)
    con.execute(f"DROP TABLE p; {TINY_SQL}")
    held[1].set()
    with warnings.catch_warnings(action="ignore"):
        auto.wait()
    assert auto.estimate("FROM t") == 100


def test_closing_the_connection_stops_the_worker_and_frees_the_file(tmp_path, held):
    con = duckdb.connect(path := tmp_path / "d.duckdb")
    con.execute(PAIRS)
    cube_duck.register(con, auto=True).execute(SLOW).fetchall()
    assert held[0].wait(30)
    con.close()
    join_workers()
    program = (
        "import sys, duckdb; con = duckdb.connect(sys.argv[1]); print(con.sql('FROM p').shape)"
    )
    assert python(program, path) == "(20000, 3)"


@pytest.mark.parametrize("ending", ["pass", "os._exit(0)"])
def test_a_process_can_end_during_background_work(tmp_path, ending):
    program = f"""
import os, sys, threading, time, duckdb, cube_duck
from cube_duck.learning.lifecycle import join_fitting, on_demand
def forever(*given):
    reached.set()
    while True:
        given[3].step("held"), time.sleep(0.01)
reached, join_fitting.fit_keys, on_demand._SECONDS_PER_SAMPLED_VALUE = threading.Event(), forever, 0
con = duckdb.connect(sys.argv[1])
con.execute("{PAIRS}")
cube_duck.register(con, auto=True).execute("{SLOW}").fetchall()
assert reached.wait(60)
{ending}
"""
    python(program, path := tmp_path / "d.duckdb")
    with duckdb.connect(path) as con:
        assert (count(con, "p"), cube_duck.register(con).models()) == (20000, [])


def test_a_background_failure_is_one_warning(con, auto, monkeypatch):
    monkeypatch.setattr(on_demand, "_SECONDS_PER_SAMPLED_VALUE", 0)
    monkeypatch.setattr(join_fitting, "fit_keys", lambda *_: 1 / 0)
    con.execute(PAIRS)
    with pytest.warns(CubeWarning, match="background failed: division by zero") as given:
        [(auto.execute(SLOW).fetchall(), join_workers(), auto.wait()) for _ in range(2)]
    assert len(given) == 1


def test_the_commands_take_auto(tmp_path):
    command("sql", database := tmp_path / "d.duckdb", f"{TINY_SQL} {PAIRS}")
    assert "25" in command("estimate", database, "FROM t WHERE x < 25", "--auto").stdout
    assert "t_2" not in command("compare", database, "FROM t WHERE y = 2", "--auto").stdout
    assert command("run", database, SLOW, "--auto").exit_code == 0
    assert (
        "25"
        in command("sql", database, "SELECT cube_cardinality('t', 's IS NULL')", "--auto").stdout
    )
    assert "p_joins" in command("models", database).stdout
