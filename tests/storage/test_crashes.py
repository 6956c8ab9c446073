"""Kills, failed writes, Ctrl-C, races, and growth without bound."""

import gc
import itertools
import signal
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import duckdb
import pytest
from tables import TINY_SQL, count, one, python

import cube_duck
from cube_duck import StorageError, UnknownModel
from cube_duck.storage import store
from cube_duck.support.caching import BoundedCache

STORED_TABLES = "duckdb_tables()", "schema_name = 'cube_duck'"

# Forks a child per moment, which kills itself before its nth statement of the write.
KILLER = """
import os, shutil, signal, sys, duckdb, numba, cube_duck, cube_duck.learning.lifecycle.fitting
from cube_duck.storage import store

numba.njit(lambda: 0)()  # so that each child need not start numba anew

class Doomed:
    def __init__(self, cursor, left):
        self.cursor, self.left = cursor, left
    def __getattr__(self, name):
        self.left -= 1
        if self.left < 0:
            os.kill(os.getpid(), signal.SIGKILL)
        return getattr(self.cursor, name)

path, action = sys.argv[1:]
for moment in range(100):
    shutil.copy(path, copy := f"{path}.{moment}")
    if not os.fork():
        name = "drop" if action == "drop" else "save"
        write = getattr(store, name)
        setattr(store, name, lambda cursor, *rest: write(Doomed(cursor, moment), *rest))
        con = duckdb.connect(copy)
        getattr(cube_duck.register(con), action)("t")
        os._exit(0)  # without a checkpoint
    if (status := os.wait()[1]) != signal.SIGKILL:
        assert status == 0
        break
print(moment)
"""


@pytest.fixture
def grown(tmp_path):
    """A file whose table has 200 rows, and whose model knows of 100."""
    path = tmp_path / "grown.duckdb"
    with duckdb.connect(path) as con:
        con.execute(TINY_SQL)
        cube_duck.register(con).train("t")
        con.execute("INSERT INTO t FROM t")
    return path


@pytest.mark.parametrize(("action", "outcome"), [("train", 200), ("refresh", 200), ("drop", None)])
def test_a_kill_at_any_step_of_a_write_leaves_the_old_model_or_the_new(grown, action, outcome):
    seen = []
    for moment in range(int(python(KILLER, grown, action)) + 1):
        with duckdb.connect(f"{grown}.{moment}") as con:
            cube = cube_duck.register(con)
            seen.append(cube.cardinality("t", "x >= 0 AND y >= 0") if cube.models() else None)
            assert count(con, *STORED_TABLES) == 1 + len(cube.models())
    assert len(seen) > 4
    assert [rows for rows, _ in itertools.groupby(seen)] == [100, outcome]


def test_a_failed_write_leaves_the_old_model(con, tiny, monkeypatch):
    con.execute("INSERT INTO t FROM t")
    to_rows = store.array_rows.to_rows
    monkeypatch.setattr(store.array_rows, "to_rows", lambda a: (to_rows(a)[0], "not a number"))
    with pytest.raises(StorageError, match="unchanged"):
        tiny.train("t")
    assert tiny.cardinality("t", "x >= 0 AND y >= 0") == 100
    assert count(con, *STORED_TABLES) == 2


ENDLESS_TRAINING = """
import signal, sys, threading, time, duckdb, cube_duck
from cube_duck.learning.training import table

def endless(variables, room, run):
    print("training", flush=True)
    while True:
        run.step("grouping columns")
        time.sleep(0.01)

signal.signal(signal.SIGINT, signal.default_int_handler)
table.find_groups = endless
con = duckdb.connect(sys.argv[1])
cube = cube_duck.register(con)
before = cube.models("weather")

def train():
    try:
        con.execute("SELECT cube_train('weather', components := 20)").fetchall()
    except (KeyboardInterrupt, RuntimeError, duckdb.Error):
        pass

if sys.argv[2] == "here":
    train()
else:  # like one of DuckDB's workers, this thread gets no signals
    finished = threading.Event()
    threading.Thread(target=lambda: (train(), finished.set())).start()
    try:
        finished.wait()
    except KeyboardInterrupt:
        finished.wait()
print(cube.models("weather") == before)
"""


@pytest.mark.sql
@pytest.mark.parametrize("thread", ["here", "elsewhere"])
def test_ctrl_c_stops_an_endless_training_from_sql(database, thread):
    arguments = [sys.executable, "-c", ENDLESS_TRAINING, database, thread]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "training\n"
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[0] == "True\n"
        finally:
            process.kill()


@pytest.mark.sql
def test_eight_threads_estimate_while_another_retrains_and_drops(con, tiny):
    con.execute("CREATE TABLE twice AS FROM t UNION ALL FROM t")
    finished = threading.Event()

    def estimate(through_sql):
        cursor, answers = con.cursor(), set()
        cube = cube_duck.register(cursor)
        while not finished.wait(0.002):
            try:
                sql = "SELECT cube_cardinality('t', 'x < 25 AND y >= 2')"
                answers.add(
                    one(cursor, sql) if through_sql else cube.cardinality("t", "x < 25 AND y >= 2")
                )
            except (UnknownModel, duckdb.InvalidInputException) as error:
                answers.add(None if "no such model" in str(error) else error)
        return answers

    with ThreadPoolExecutor(8) as pool:
        readers = [pool.submit(estimate, number % 2) for number in range(8)]
        try:
            for _ in range(3):
                tiny.train("twice", "t")
                tiny.drop("t")
                tiny.train("t")
        finally:
            finished.set()
    assert set().union(*(reader.result() for reader in readers)) == {5, 10, None}


def test_two_trainings_of_one_name_leave_one_whole_model(con, cube):
    con.execute(TINY_SQL + "CREATE TABLE twice AS FROM t UNION ALL FROM t")
    with ThreadPoolExecutor(2) as pool:
        names = pool.map(
            lambda table: cube_duck.register(con.cursor()).train(table, "m"), ["t", "twice"] * 2
        )
    assert set(names) == {"m"}
    assert cube.cardinality("m", "x < 25 AND y >= 2") in (5, 10)
    assert count(con, *STORED_TABLES) == 2


def test_a_cache_forgets_its_oldest_entries():
    cache = BoundedCache(10)
    for number in range(100):
        cache.put(number, number, weight=2)
    assert (len(cache), cache.get(94), cache.get(95)) == (5, None, 95)


def test_new_literals_leave_nothing_behind(tiny):
    def objects_after(numbers):
        for number in numbers:
            tiny.selectivity("t", f"x < {number} AND y > 0.{number}")
            if number % 20 == 0:
                tiny.estimate(f"FROM t WHERE x < {number}")
        gc.collect()
        return sys.getallocatedblocks()

    assert -objects_after(range(2000)) + objects_after(range(2000, 22000)) < 2000


def test_retraining_frees_the_old_model_and_its_space(grown):
    sizes = []
    for _ in range(4):
        with duckdb.connect(grown) as con:
            cube = cube_duck.register(con)
            old = weakref.ref(cube._call.session.library.get(cube._call.caller, "t"))
            for _ in range(4):
                cube.cardinality(cube.train("t"), "s LIKE 'a%'")
                con.execute("CHECKPOINT")
            gc.collect()
            assert old() is None
        sizes.append(grown.stat().st_size)
    assert sizes[-1] <= 1.25 * max(sizes[:2])
