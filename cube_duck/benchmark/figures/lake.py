"""Train, refresh and scan a lake of generated Parquet files, also on a local cluster."""

from __future__ import annotations

import importlib.util
import os
import pickle
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import duckdb

from cube_duck.api.handle import call_of
from cube_duck.benchmark.figures.lab import Lab, ResultRows, scored
from cube_duck.benchmark.figures.scale import TALL_SQL
from cube_duck.benchmark.generating import generate_workload
from cube_duck.database.names import file_table, quote_text
from cube_duck.learning.scanning.chunks import Chunk
from cube_duck.learning.scanning.cluster import ClusterScanner
from cube_duck.learning.scanning.reader import draw_sample
from cube_duck.learning.scanning.scanners import Pass, S
from cube_duck.learning.scanning.tables import default_sample_rows, plan_source
from cube_duck.learning.training.table import JoinKeys
from cube_duck.model.description import Recipe
from cube_duck.querying.sources.lakes import find_lake

_FILE_ROWS = 1_000_000
_FILES = (10, 100)
_APPENDED = 5  # the last of the larger lake's files
_QUERIES = 1_000  # the 95th percentile of 250 varies by a factor of two


def lake(lab: Lab) -> Iterator[ResultRows]:
    small, large = _FILES
    cost = lab.train("lake", _write(lab.scratch / "small", range(small), small), name="small")
    rows = [{"files": small} | _scored(lab, ["small"])[0] | cost]

    earlier = large - _APPENDED
    pattern = _write(lab.scratch / "large", range(earlier), earlier)
    lab.train("lake", pattern, name="refreshed")
    _write(lab.scratch / "large", range(earlier, large), earlier)
    with lab.connect("lake") as (_, cube):
        started = time.perf_counter()
        cube.models("refreshed")
        check = {"stale_check_seconds": round(time.perf_counter() - started, 2)}
    costs = lab.train("lake", pattern, name="fresh"), lab.train("lake", "refreshed", refresh=True)
    scores = _scored(lab, ["fresh", "refreshed"])
    yield rows + [
        {"files": large} | score | cost for score, cost in zip(scores, costs, strict=True)
    ]
    yield [check]


def cluster(lab: Lab) -> Iterator[ResultRows]:
    """Time both passes over a lake, and weigh what each sends the client. This needs Dask."""
    if importlib.util.find_spec("distributed"):
        sizes = [(_FILES[0], 1), (_FILES[0], 2), (3 * _FILES[0], 2)]
        yield [_scanned(lab, files, workers) for files, workers in sizes]


def _write(folder: Path, numbers: range, files: int) -> str:
    """Write some of a lake's files. Files beyond the first `files` have later times and new ids."""
    folder.mkdir(exist_ok=True)

    def write(number: int) -> None:
        first, path = number * _FILE_ROWS, str(folder / f"{number:04}.parquet")
        rows = TALL_SQL.format(rows=files * _FILE_ROWS, span=f"{first}, {first + _FILE_ROWS}")
        with duckdb.connect(config={"threads": 1}) as connection:
            connection.execute("SET enable_progress_bar = false")
            connection.execute(f"COPY ({rows}) TO {quote_text(path)}")

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(write, numbers))
    return str(folder / "*.parquet")


def _scored(lab: Lab, models: Sequence[str]) -> ResultRows:
    """Score several models on the same queries."""
    with lab.connect("lake") as (_, cube):
        workload = generate_workload(call_of(cube), models[0], _QUERIES, True, lab.seed + 1)
        return [{"model": name} | scored(cube, workload, name) for name in models]


@dataclass
class _MeasuredScanner:
    scanner: ClusterScanner
    figures: dict[str, Any] = field(default_factory=dict)

    def scan(self, work: Pass[S], chunks: Sequence[Chunk]) -> S:
        self.scanner.scan(work, chunks[:2])  # so that the workers have loaded all their code
        started, name = time.perf_counter(), type(work).__name__.lower()
        summary = self.scanner.scan(work, chunks)
        self.figures[f"{name}_seconds"] = round(time.perf_counter() - started, 1)
        self.figures[f"{name}_mb"] = round(len(pickle.dumps(summary)) / 1e6)
        return summary


def _scanned(lab: Lab, files: int, workers: int) -> dict[str, Any]:
    from distributed import Client, LocalCluster

    from cube_duck.learning.training.budget import Budget
    from cube_duck.learning.training.refreshing import count_again
    from cube_duck.learning.training.run import start_run

    name, recipe = f"cluster{files}", Recipe(seed=lab.seed, device="cpu")
    table = file_table(str(lab.scratch / name / "*.parquet"))
    lab.once(
        name, lambda: lab.train("lake", _write(lab.scratch / name, range(files), files), name=name)
    )
    options = {"host": "127.0.0.1", "threads_per_worker": 1, "dashboard_address": None}
    with (
        lab.connect("lake") as (connection, cube),
        LocalCluster(n_workers=workers, **options) as local,
        Client(local) as client,
    ):
        model = (call := call_of(cube)).session.library.get(call.caller, name).table
        scan = plan_source(connection, table, table.sql, None, find_lake(connection, table))
        scanner = _MeasuredScanner(ClusterScanner(client, connection, lambda _: None))
        rows, budget = default_sample_rows(scan), Budget(recipe.bytes_for(1), None)
        sampled = draw_sample(connection, scanner, scan, rows, lab.seed, like=model.columns)
        count_again(model, sampled, budget, start_run(recipe, lambda _: None, 1), JoinKeys())
    return {"files": files, "workers": workers} | scanner.figures
