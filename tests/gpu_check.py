"""`make test-gpu`: train by each method on a device and on the CPU, and compare a batch on both.

It needs no network and no test tools: only cube-duck's own dependencies.
"""

import sys
import time
import warnings

import duckdb
import numpy as np
import torch

import cube_duck
from cube_duck.benchmark.generating import generate_workload
from cube_duck.learning.training import compressing
from cube_duck.model.batch import estimate_on_device
from cube_duck.querying.estimating.selectivity import GPU_BATCH
from cube_duck.support.devices import choose_device
from cube_duck.support.q_error import q_errors

TABLES = """
CREATE TABLE t AS SELECT i AS id, (hash(i) % 900)::INT AS x, (x + hash(i, 1) % 300)::INT AS y,
    (hash(i, 2) % 700)::INT AS z FROM range(20000) r(i);
CREATE TABLE u AS SELECT id, (y + hash(id, n) % 99)::INT AS w FROM t, range(3) r(n) WHERE n <= x % 3
"""
JOIN = {"joins": ["t.id = u.id"]}
TRAININGS = [(method, {}) for method in ("data", "hybrid", "query", "paper")]
TRAININGS += [("query", JOIN), ("paper", JOIN)]


def timed(function, *arguments):
    started = time.perf_counter()
    return function(*arguments), time.perf_counter() - started


def trained(cube, device, method, join, options):
    train = cube.train_join if join else cube.train
    workload = f"seen_{bool(join)}" if method in ("query", "hybrid") else None
    with warnings.catch_warnings(action="ignore", category=cube_duck.CubeWarning):
        name = train("t", method=method, workload=workload, device=str(device), **join, **options)
    return cube.models(name)[0]


def batch_speeds(cube, filters, queries, device):
    """Return the microseconds of an estimate on the device and in the kernel, if the two agree."""
    loaded = cube._call.session.library.get(cube._call.caller, "t")
    model = loaded.table
    programs = [model.program(loaded.readers[0].read_plain(text)) for text in filters]
    program = np.concatenate([programs[n % len(programs)] for n in range(queries)])
    estimate_on_device(model.layout, programs[0], 1, device)  # a first call starts the device
    expected, on_cpu = timed(model.run, program, queries)
    found, on_device = timed(estimate_on_device, model.layout, program, queries, device)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-2)
    return 1e6 * on_device / queries, 1e6 * on_cpu / queries


def check(device, queries=GPU_BATCH, examples=500, **options):
    """Yield a line for each method. Raises if the device was not used, or gives other answers."""
    connection = duckdb.connect()
    cube, seen = cube_duck.register(connection, device="cpu"), {}
    connection.execute(TABLES)
    for join in {}, JOIN:
        name = trained(cube, "cpu", "data", join, {})["name"]
        found = seen[bool(join)] = generate_workload(cube._call, name, examples, True, 1)
        connection.execute(
            f"CREATE TABLE seen_{bool(join)} AS SELECT unnest(?) AS query, unnest(?) AS true_count",
            [found.queries, found.true_counts],
        )
    for method, join in TRAININGS:
        tests, on_cpu = seen[bool(join)], trained(cube, "cpu", method, join, options)
        row = trained(cube, device, method, join, options)
        if row["device"] != str(device):
            raise AssertionError(f"{method} trained on {row['device']}, not on {device}")
        estimates = list(map(cube.estimate, tests.queries))
        if "max_seconds" not in options:
            trained(cube, device, method, join, options)
            assert estimates == list(map(cube.estimate, tests.queries)), "one seed, two models"
        line = (
            f"{method}{' on a join' * bool(join)}: {row['train_seconds']:.1f} s on {device} and "
            f"{on_cpu['train_seconds']:.1f} s on the CPU; 95th percentile "
            f"{np.percentile(q_errors(estimates, tests.true_counts), 95):.2f}"
        )
        if not join:
            filters = [query.split("WHERE")[1] for query in tests.queries]
            there, here = batch_speeds(cube, filters, queries, device)
            line += f"; an estimate takes {there:.1f} µs there, and {here:.1f} µs in the kernel"
        yield line


if __name__ == "__main__":
    chosen = choose_device(sys.argv[1] if sys.argv[1:] else "auto")
    if chosen.type == "cpu" and not sys.argv[1:]:
        sys.exit("torch finds no working GPU. DEVICE=cpu runs the same code without one.")
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    compressing.network_bytes = lambda _: 1  # so that `data` and `hybrid` fit networks too
    for result in check(chosen, components=128):
        print(result, flush=True)
