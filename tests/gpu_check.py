"""`make test-gpu`: train by each method on a device, and set a batch there beside the CPU's."""

import sys
import time

import duckdb
import numpy as np
from tables import WEATHER_SQL, error_percentiles, workload

import cube_duck
from cube_duck.model.batch import estimate_on_device
from cube_duck.querying.estimating.selectivity import GPU_BATCH
from cube_duck.support.devices import choose_device


def timed(function, *arguments):
    started = time.perf_counter()
    return function(*arguments), time.perf_counter() - started


def check(device, queries=GPU_BATCH, **options):
    """Yield a line for each method. Raises if the device's answers are not the kernel's."""
    connection = duckdb.connect()
    cube = cube_duck.register(connection, device=str(device))
    connection.execute(WEATHER_SQL)
    seen = workload(cube, "weather", 500, seed=1)
    connection.execute(
        "CREATE TABLE seen AS SELECT unnest(?) AS query, unnest(?) AS true_count",
        [seen.queries, seen.true_counts],
    )
    for method in "data", "query", "hybrid", "paper":
        examples = "seen" if method in ("query", "hybrid") else None
        [row] = cube.models(cube.train("weather", method=method, workload=examples, **options))
        loaded = cube._call.session.library.get(cube._call.caller, "weather")
        model, filters = loaded.table, [query.split("WHERE")[1] for query in seen.queries]
        programs = [model.program(loaded.readers[0].read_plain(text)) for text in filters]
        program = [number for n in range(queries) for number in programs[n % len(programs)]]
        estimate_on_device(model.layout, programs[0], 1, device)  # a first call starts the device
        expected, on_cpu = timed(model.run, program, queries)
        found, on_device = timed(estimate_on_device, model.layout, program, queries, device)
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-2)
        yield (
            f"{method}: trained on {row['device']} in {row['train_seconds']:.1f} s, "
            "95th percentile "
            f"{error_percentiles(cube, 'weather')[1]:.2f}; an estimate takes "
            f"{1e6 * on_device / queries:.1f} µs there, and "
            f"{1e6 * on_cpu / queries:.1f} µs in the kernel"
        )


if __name__ == "__main__":
    chosen = choose_device(sys.argv[1] if sys.argv[1:] else "auto")
    if chosen.type == "cpu" and not sys.argv[1:]:
        sys.exit("torch finds no working GPU. DEVICE=cpu runs the same code without one.")
    for line in check(chosen):
        print(line, flush=True)
