"""Training on a real Dask scheduler and workers, each in a process of its own, on loopback."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import duckdb
import pytest
from distributed import Client, WorkerPlugin
from lakes import OPTIONS, assert_close, checksum, damage_pages, write_day

from cube_duck import InvalidOption, TrainingError
from cube_duck.learning.scanning import cluster


@contextmanager
def dask_cluster(folder, workers):
    """Yield a client that is not the default one, and the scheduler's process."""
    file, dask = folder / "scheduler.json", [sys.executable, "-m", "dask"]
    shared = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        file,
    ]
    worker = [*dask, "worker", *shared, "--nthreads", "1", "--memory-limit", "1GB"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    processes = [
        subprocess.Popen(
            line, cwd=folder, env=environment, stderr=subprocess.DEVNULL, start_new_session=True
        )
        for line in [[*dask, "scheduler", *shared, "--port", "0"], *[worker] * workers]
    ]
    try:
        with Client(scheduler_file=str(file), set_as_default=False, timeout=60) as client:
            if workers:
                client.wait_for_workers(workers)
            yield client, processes[0]
    finally:
        for process in processes:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with dask_cluster(tmp_path_factory.mktemp("cluster"), 2) as (connected, _):
        yield connected


class Mishap(WorkerPlugin):
    """Makes the first chunk that any worker opens fail, or kill that worker."""

    def __init__(self, marker, is_fatal):
        self.marker, self.is_fatal = marker, is_fatal

    def setup(self, worker):
        self.opened = cluster.opened
        cluster.opened = self.open

    def teardown(self, worker):
        cluster.opened = self.opened

    def open(self, *arguments):
        if not self.marker.exists():
            self.marker.touch()
            if self.is_fatal:
                os.kill(os.getpid(), signal.SIGKILL)
            raise OSError("a passing failure")
        return self.opened(*arguments)


@pytest.mark.parametrize("is_fatal", [False, True])
def test_the_model_is_the_same_if_a_task_fails_or_a_worker_dies(
    con, cube, lake, client, tmp_path, is_fatal
):
    cube.train(lake, **OPTIONS)
    local = checksum(con)
    cube.drop("events")
    client.register_plugin(Mishap(tmp_path / "struck", is_fatal), name="mishap")
    cube.train(lake, **OPTIONS, cluster=client)
    client.unregister_worker_plugin("mishap")
    assert ((tmp_path / "struck").exists(), checksum(con)) == (True, local)


class OtherRelease(WorkerPlugin):
    """Makes a worker take another package for cube-duck."""

    def setup(self, worker):
        self.spec = sys.modules["cube_duck"].__spec__
        sys.modules["cube_duck"].__spec__ = json.__spec__

    def teardown(self, worker):
        sys.modules["cube_duck"].__spec__ = self.spec


def test_a_worker_with_another_release_is_named(cube, lake, client):
    client.register_plugin(OtherRelease(), name="other")
    with pytest.raises(TrainingError, match=r"worker at .* has another release"):
        cube.train(lake, **OPTIONS, cluster=client)
    client.unregister_worker_plugin("other")


def test_the_commands_take_a_scheduler_from_a_process_of_their_own(lake, client, tmp_path):
    def run(*arguments):
        line = [
            sys.executable,
            "-m",
            "cube_duck",
            *arguments,
            "--scheduler",
            client.scheduler.address,
        ]
        done = subprocess.run(
            [*line, "--format", "json"], cwd=tmp_path, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)[0]["row_count"]

    with duckdb.connect(tmp_path / "d.duckdb") as connection:
        connection.execute(f"SET file_search_path = '{tmp_path}'")
        connection.execute("CREATE VIEW v AS FROM 'lake/*/*.parquet'")  # not the workers' folder
    assert run("train", "d.duckdb", "v", "--components", "50") == 60000
    write_day(tmp_path / "lake", 4, 3000)
    assert run("refresh", "d.duckdb", "v") == 63000


def test_a_workers_duckdb_keeps_to_its_limits(client):
    def limits():
        query = "SELECT current_setting('threads'), current_setting('memory_limit')"
        return cluster.worker_connection().execute(query).fetchall()

    assert client.submit(limits).result() == [(1, "476.8 MiB")]


def test_ctrl_c_cancels_the_tasks(cube, lake, client):
    def tasks():
        keys = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks))
        return [key for key in keys if "on_worker" in str(key)]

    def press():
        while not tasks():
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGINT)

    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    client.wait_for_workers(2)
    naps = [client.submit(time.sleep, 2, pure=False) for _ in range(2)]
    threading.Thread(target=press, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        cube.train(lake, **OPTIONS, cluster=client)
    signal.signal(signal.SIGINT, earlier)
    client.gather(naps)
    assert (tasks(), cube.models()) == ([], [])


def test_a_bad_file_is_named_and_the_old_model_stays(con, cube, lake, client, tmp_path):
    cube.train(lake, **OPTIONS)
    damage_pages(tmp_path / "lake/day=2/part[0].parquet")
    before = checksum(con)
    with pytest.raises(TrainingError, match="day=2"):
        cube.refresh("events", cluster=client)
    assert checksum(con) == before


def test_a_lost_scheduler_or_closed_client_leaves_the_old_model(con, cube, lake, tmp_path):
    cube.train(lake, **OPTIONS)
    with dask_cluster(tmp_path, 0) as (client, scheduler):
        threading.Timer(1, scheduler.kill).start()
        with pytest.raises(TrainingError, match="cluster"):
            cube.train(lake, **OPTIONS, cluster=client)
        client.close(timeout=1)
    with pytest.raises(TrainingError, match="cluster"):
        cube.train(lake, **OPTIONS, cluster=client)
    assert_close(con, cube, lake)


def test_only_files_go_to_a_cluster(tiny, client):
    with pytest.raises(InvalidOption, match="Parquet"):
        tiny.train("t", cluster=client)
