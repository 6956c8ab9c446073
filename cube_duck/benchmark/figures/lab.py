"""The experiments share scratch databases, and measure each training in a process of its own."""

from __future__ import annotations

import multiprocessing
import re
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import duckdb

import cube_duck
from cube_duck.benchmark.workload_files import Workload, read_workload
from cube_duck.database.names import quote, quote_text
from cube_duck.errors import LoadError
from cube_duck.support.q_error import percentiles, q_errors

ResultRows = list[dict[str, Any]]
_Work = Callable[..., dict[str, Any]]  # of a handle and options


@dataclass(frozen=True)
class Setup:
    """A setup names a model of the tables in one data folder, and the workloads that score it."""

    name: str
    folder: str
    workloads: Sequence[str]
    options: Mapping[str, Any] = field(default_factory=dict)
    table: str | None = None  # if it is not named like the model


_STATS_TREE = [
    "posts.OwnerUserId = users.Id",
    "badges.UserId = users.Id",
    "postLinks.RelatedPostId = posts.Id",
    "tags.ExcerptPostId = posts.Id",
]
_POWER_COLUMNS = ["Global_active_power", "Global_reactive_power", "Voltage"]
_POWER_COLUMNS += [f"Sub_metering_{number}" for number in (1, 2, 3)]
_EMPLOYEE_JOINS = [
    f"{name}.emp_no = employees.emp_no" for name in ("salaries", "titles", "dept_emp")
]

BJAQ5 = Setup("bjaq5", "bjaq", ["bjaq5_face", "bjaq5_range", "bjaq5_mixed"])
BJAQ = Setup("bjaq", "bjaq", ["bjaq_range"])
STATS = Setup(
    "stats",
    "stats",
    ["ceb_single", "ceb_joins"],
    {"joins": [*_STATS_TREE, "postLinks.PostId = posts.Id"]},
)
POWER = Setup("power", "power", ["power_range", "power_mixed"], {"columns": _POWER_COLUMNS})
SETUPS = [
    BJAQ5,
    POWER,
    Setup("adult", "adult", ["adult_range"]),
    BJAQ,
    Setup("covertype", "covertype", ["covertype_range"]),
    STATS,
    Setup("stats_global", "stats", ["ceb_joins"], {"joins": _STATS_TREE, "strategy": "global"}),
    Setup("employees", "employees", ["employees_range"], {"joins": _EMPLOYEE_JOINS}),
]


class Lab:
    def __init__(self, folder: Path | None, scratch: Path, seed: int, device: str | None) -> None:
        self._folder = folder
        self.scratch = scratch
        self.seed = seed
        self.device = device
        self._done: dict[str, dict[str, Any]] = {}

    @property
    def folder(self) -> Path:
        if self._folder is None:
            raise LoadError("This experiment needs a folder of data. See docs/benchmarks.md.")
        return self._folder

    def has_data(self, name: str) -> bool:
        return self._folder is not None and (self._folder / name).is_dir()

    @contextmanager
    def connect(self, database: str) -> Iterator[tuple[duckdb.DuckDBPyConnection, cube_duck.Cube]]:
        with duckdb.connect(self.scratch / f"{database}_db.duckdb") as connection:
            connection.execute("SET enable_progress_bar = false").fetchall()
            yield connection, cube_duck.register(connection)

    def load(self, database: str, folder: Path) -> None:
        """Load each Parquet file as a table named after it."""
        if not (files := sorted(folder.glob("*.parquet"))):
            raise LoadError(f"{folder} holds no Parquet files. See docs/benchmarks.md.")
        with self.connect(database) as (connection, _):
            for file in files:
                rows = f"read_parquet({quote_text(str(file))})"
                connection.execute(f"CREATE OR REPLACE TABLE {quote(file.stem)} AS FROM {rows}")

    def trained(self, setup: Setup) -> dict[str, Any]:
        """Train a setup once, in a database of its name, and return what that cost."""

        def load_and_train() -> dict[str, Any]:
            self.load(setup.name, self.folder / setup.folder)
            options = {**setup.options, **({"name": setup.name} if setup.table else {})}
            return self.train(setup.name, setup.table or setup.name, **options)

        return self.once(setup.name, load_and_train)

    def once(self, name: str, work: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """Do work that several experiments need, unless it has been done under this name."""
        if name not in self._done:
            self._done[name] = work()
        return self._done[name]

    def train(self, database: str, subject: str, **options: Any) -> dict[str, Any]:
        return self.in_own_process(_train, database, subject=subject, **options)

    def analyzed(self, database: str, folder: Path, **options: Any) -> dict[str, Any]:
        """Load and analyze a database once, and return what that cost."""

        def load_and_analyze() -> dict[str, Any]:
            self.load(database, folder)
            return self.in_own_process(_analyze, database, **options)

        return self.once(database, load_and_analyze)

    def workload(self, setup: Setup, name: str) -> Workload:
        return read_workload(self.folder / setup.folder / f"{name}.csv")

    def in_own_process(self, work: _Work, database: str, **options: Any) -> dict[str, Any]:
        """Work on a database in a process of its own, so that the peak memory is this work's."""
        options = {"seed": self.seed, "device": self.device, **options}
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            return process.submit(self._work_on, database, work, options).result()

    def _work_on(self, database: str, work: _Work, options: dict[str, Any]) -> dict[str, Any]:
        with self.connect(database) as (_, cube):
            return work(cube, **options)


@contextmanager
def open_lab(folder: Path | None, seed: int, device: str | None = None) -> Iterator[Lab]:
    with tempfile.TemporaryDirectory() as scratch:
        yield Lab(folder, Path(scratch), seed, device)


def scored(cube: cube_duck.Cube, workload: Workload, model: str) -> dict[str, Any]:
    """Score a model on the queries of a workload that it can answer."""
    estimates, truths = [], []
    for query, truth in zip(workload.queries, workload.true_counts, strict=True):
        try:
            estimates.append(cube.estimate(query, model=model))
        except cube_duck.UnsupportedSQL:
            continue
        truths.append(truth)
    far_off = {"percent_over_10": round(100 * float((q_errors(estimates, truths) > 10).mean()), 2)}
    return {"queries": len(truths)} | percentiles(estimates, truths) | far_off


def _train(cube: cube_duck.Cube, subject: str, **options: Any) -> dict[str, Any]:
    if options.pop("refresh", False):
        name = cube.refresh(subject)
    else:
        name = (cube.train_join if "joins" in options else cube.train)(subject, **options)
    [model] = cube.models(name)
    return {"train_seconds": round(model["train_seconds"], 1)} | _memory(model["size_bytes"])


def _analyze(cube: cube_duck.Cube, **options: Any) -> dict[str, Any]:
    started = time.perf_counter()
    model_bytes = sum(row["size_bytes"] or 0 for row in cube.analyze(**options))
    return {"seconds": round(time.perf_counter() - started, 1)} | _memory(model_bytes)


def _memory(model_bytes: int) -> dict[str, Any]:
    return {"peak_mb": megabytes("VmHWM"), "model_mb": round(model_bytes / 1e6, 2)}


def megabytes(field: str) -> int | None:
    """Read this process's memory on Linux. getrusage would report the parent's peak too."""
    status = Path("/proc/self/status")
    found = re.search(rf"{field}:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return round(int(found[1]) * 1024 / 1e6) if found else None
