"""Parquet files as sources, with and without a real Dask cluster on loopback."""

import os
import signal
import threading
import time
from pathlib import Path

import duckdb
import pytest
from distributed import Client, LocalCluster, WorkerPlugin
from tables import command, count, one, python, uniform

from cube_duck import InvalidOption, TrainingError
from cube_duck.scanning import marginals
from cube_duck.sources import changes, pieces

FILTERS = ["id < 9000 AND v > 60", "day = 2 AND kind = 'k1'", "id >= 60000", "kind = 'new'"]
OPTIONS = {"name": "events", "components": 50, "sample_rows": 20000}


def write_day(folder, day, rows=15000, kind="'k' || i % 3"):
    (folder / f"day={day}").mkdir(parents=True, exist_ok=True)
    path = folder / f"day={day}" / "part[0].parquet"
    duckdb.connect().execute(f"""COPY (
        SELECT i AS id, (40 * {uniform(1)} + 20 * (i % 3))::INT AS v, {kind} AS kind
        FROM range({day * 15000}, {day * 15000 + rows}) r(i)) TO '{path}' (ROW_GROUP_SIZE 4096)""")
    return path


@pytest.fixture
def lake(tmp_path):
    for day in range(4):
        write_day(tmp_path / "lake", day)
    return str(tmp_path / "lake/*/*.parquet")


@pytest.fixture
def reads(monkeypatch):
    """The pieces that are read from files."""
    read, copy = [], pieces._copy
    monkeypatch.setattr(pieces, "_copy", lambda *given: read.append(given[-1]) or copy(*given))
    return read


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as local, Client(local) as connected:
        yield connected


def assert_close(con, cube, lake):
    for text in FILTERS:
        rows = count(con, f"'{lake}'", text)
        assert cube.cardinality("events", text) == pytest.approx(rows, rel=0.15), text


def checksum(con):
    return one(con, "SELECT checksum FROM cube_duck.models")


@pytest.mark.sql
def test_a_glob_is_read_twice_and_found_in_queries(con, cube, lake, reads, monkeypatch, tmp_path):
    monkeypatch.setattr(marginals, "MAX_KEPT_VALUES", 500)
    con.execute(
        "CALL cube_train(?, name := 'events', components := 50, sample_rows := 20000)", [lake]
    ).fetchall()
    assert sum(piece.rows for piece in reads) == 2 * 60000
    assert_close(con, cube, lake)
    monkeypatch.chdir(tmp_path)
    for source in f"'{lake}'", "read_parquet('lake/*/*.parquet', hive_partitioning = true) e":
        [row] = cube.compare(f"FROM {source} WHERE day = 3")
        assert (row["cube_rows"], row["actual_rows"], row["model"]) == (15000, 15000, "events")


def test_other_files_are_sources_too(con, cube, tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n1,a\n2,b\n")
    assert cube.train(str(tmp_path / "*.csv"), "c") == "c"
    assert cube.estimate(f"FROM read_csv('{tmp_path}/*.csv') WHERE x > 1") == 1
    (tmp_path / "b.csv").write_text("x,y\n3,c\n")
    assert cube.models()[0]["stale"]


@pytest.mark.sql
@pytest.mark.parametrize("view", [None, "FROM '{}'", "SELECT * FROM read_parquet(['{}'])"])
def test_a_refresh_reads_only_the_new_files(con, cube, lake, reads, monkeypatch, tmp_path, view):
    if view:
        con.execute(f"CREATE VIEW v AS {view.format(lake)}")
    cube.train("v" if view else lake, **OPTIONS)
    with monkeypatch.context() as patch:
        patch.setattr(changes, "fingerprint", None)
        assert cube.models()[0]["stale"] is False
        new = write_day(tmp_path / "lake", 4, 3000, "'new'")
        assert str(new) in cube.models()[0]["stale_reason"]
    reads.clear()
    [row] = cube.models(cube.refresh("events"))
    assert {path for piece in reads for path in piece.paths} == {str(new)}
    assert (row["stale"], row["row_count"]) == (False, 63000)
    assert row["q_error_p50"] < 1.2
    assert_close(con, cube, lake)
    os.utime(new, (0, 0))  # which takes a scan to tell from a change
    assert cube.models()[0]["stale"] is False


@pytest.mark.parametrize("change", [Path.unlink, lambda path: write_day(path.parents[1], 1, 900)])
def test_a_changed_or_deleted_file_takes_a_full_pass(con, cube, lake, tmp_path, change):
    cube.train(lake, **OPTIONS)
    change(tmp_path / "lake/day=1/part[0].parquet")
    assert "day=1" in cube.models()[0]["stale_reason"]
    cube.refresh("events")
    assert_close(con, cube, lake)


class Fatal(WorkerPlugin):
    """Kills the first worker that has summarised a piece."""

    def __init__(self, marker):
        self.marker = marker

    def transition(self, key, start, finish, **_):
        if finish == "memory" and "on_worker" in str(key) and not self.marker.exists():
            self.marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)


def test_a_cluster_gives_the_same_model_even_if_a_worker_dies(con, cube, lake, client, tmp_path):
    cube.train(lake, **OPTIONS)
    local = checksum(con)
    cube.train(lake, **OPTIONS, cluster=client)
    assert checksum(con) == local
    client.register_plugin(Fatal(tmp_path / "killed"), name="fatal")
    cube.train(lake, **OPTIONS, cluster=client)
    client.unregister_worker_plugin("fatal")
    assert ((tmp_path / "killed").exists(), checksum(con)) == (True, local)
    client.cluster.scale(1)
    write_day(tmp_path / "lake", 4, 3000, "'new'")
    cube.refresh("events", cluster=client)
    assert_close(con, cube, lake)


def test_ctrl_c_cancels_the_tasks(cube, lake, client):
    def tasks():
        return [key for key in list(client.cluster.scheduler.tasks) if "on_worker" in str(key)]

    def press():
        while not tasks():
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGINT)

    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    naps = [client.submit(time.sleep, 2, pure=False) for _ in range(2)]
    threading.Thread(target=press, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        cube.train(lake, **OPTIONS, cluster=client)
    signal.signal(signal.SIGINT, earlier)
    client.gather(naps)
    assert (tasks(), cube.models()) == ([], [])


def damage_pages(path):
    content = path.read_bytes()
    path.write_bytes(content[:4] + b"\xff" * 2000 + content[2004:])


@pytest.mark.parametrize("is_remote", [False, True])
@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_text("no Parquet at all"),
        damage_pages,
        lambda path: write_day(path.parents[1], 2, kind="7"),
    ],
)
def test_a_bad_file_is_named_and_the_old_model_stays(
    con, cube, lake, client, tmp_path, damage, is_remote
):
    cube.train(lake, **OPTIONS)
    before = checksum(con)
    damage(tmp_path / "lake/day=2/part[0].parquet")
    with pytest.raises(TrainingError, match="day=2"):
        cube.refresh("events", cluster=client if is_remote else None)
    assert checksum(con) == before


def test_the_command_takes_a_scheduler_and_only_files_go_there(tiny, lake, client, tmp_path):
    database, address = tmp_path / "d.duckdb", client.scheduler.address
    command("sql", database, "SELECT 1")
    assert (
        "60,000"
        in command("train", database, lake, "--components", 9, "--scheduler", address).stdout
    )
    with pytest.raises(InvalidOption, match="Parquet"):
        tiny.train("t", cluster=client)


def test_dask_is_not_imported_without_a_cluster(lake):
    program = """
import sys, duckdb, cube_duck
cube_duck.register(duckdb.connect()).train(sys.argv[1], components=2)
print({"dask", "distributed"} & set(sys.modules))
"""
    assert python(program, lake) == "set()"


def test_a_refresh_keeps_what_ties_columns_of_many_values(con, cube, tmp_path, monkeypatch):
    monkeypatch.setattr(marginals, "MAX_KEPT_VALUES", 2000)

    def write(first, last):
        con.execute(f"""COPY (
            SELECT i AS id, 2 * i + hash(i) % 9 AS seen, 'u' || n AS visitor, n % 4 AS region
            FROM (SELECT i, (pow({uniform(1)}, 3) * 20000)::INT n FROM range({first}, {last}) r(i))
        ) TO '{tmp_path}/{first}.parquet'""")

    write(0, 60000)
    cube.train(lake := f"{tmp_path}/*.parquet", **OPTIONS)
    write(60000, 63000)
    empty = "id < 30000 AND seen > 62000"
    cube.refresh("events")
    assert cube.cardinality("events", empty) == 0
    for text in "id > 61000", "visitor = 'u0'", "visitor = 'u1' AND region = 1":
        rows = count(con, f"'{lake}'", text)
        assert cube.cardinality("events", text) == pytest.approx(rows, rel=0.25), text
