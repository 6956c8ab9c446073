"""Scan chunks on the workers of a Dask cluster, which does all scheduling and retrying."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from uuid import uuid4

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.settings import copy_settings, current_settings
from cube_duck.errors import CubeError, InvalidOption, TrainingError, first_line
from cube_duck.learning.scanning.chunks import Chunk, opened
from cube_duck.learning.scanning.scanners import MERGED_AT_ONCE, Pass, S

_POLL_SECONDS = 0.02
_RETRIES = 2
_MEMORY_SHARE = 0.5  # of a worker's limit, for DuckDB; the rest is for the summaries


@dataclass(frozen=True)
class _WorkerTask:
    """This is all that a worker is sent. It holds no credentials: a worker finds its own."""

    work: Pass[Any]
    settings: Mapping[str, str]
    file_systems: Sequence[str]  # the protocols for which the caller has registered one of fsspec


@dataclass(frozen=True)
class _Sealed:
    """This wrapper keeps Dask from taking the tuples in a task's argument for calls."""

    chunk: Chunk


@dataclass(frozen=True)
class ClusterScanner:
    client: Any
    connection: Connection
    report: Callable[[str], None]  # raises if the user has interrupted

    def scan(self, work: Pass[S], chunks: Sequence[Chunk]) -> S:
        protocols = {file.path.partition("://")[0] for chunk in chunks for file in chunk.files}
        job = _WorkerTask(
            work,
            current_settings(self.connection),
            sorted(protocols & {*self.connection.list_filesystems()}),
        )
        try:
            _require_same_release(self.client)
            return self._result(self._submit(job, chunks), len(chunks))
        except (CubeError, KeyboardInterrupt):
            raise
        except Exception as error:  # Dask passes on whatever befell a worker, or the scheduler
            cause = first_line(error) or type(error).__name__
            raise TrainingError(f"The cluster could not scan the files: {cause}") from error

    def _submit(self, job: _WorkerTask, chunks: Sequence[Chunk]) -> Any:
        """Return the future of a tree of merges. Workers free each summary once it is merged."""
        submit = partial(self.client.submit, pure=False, retries=_RETRIES)
        shared = submit(_same, job)  # unlike scattered data, this survives its worker
        level = [submit(_on_worker, shared, _Sealed(chunk)) for chunk in chunks]
        while len(level) > 1:
            starts = range(0, len(level), MERGED_AT_ONCE)
            level = [submit(_merged, shared, *level[n : n + MERGED_AT_ONCE]) for n in starts]
        return level[0]

    def _result(self, root: Any, chunks: int) -> Any:
        try:
            while not root.done():
                if self.client.status != "running":
                    raise TrainingError(
                        "The cluster's scheduler was lost. Start it, and train again."
                    )
                self.report(f"scanning {chunks:,} chunks on the cluster")
                time.sleep(_POLL_SECONDS)
            return root.result()
        finally:
            if self.client.status == "running":
                root.cancel()  # and with it, every task that only it was waiting for


def _require_same_release(client: Any) -> None:
    # A nested function is sent whole, so a machine without cube-duck can run it too.
    def release() -> str | None:
        if not (package := find_spec("cube_duck")):
            return None
        files = sorted(Path(str(package.origin)).parent.rglob("*.py"))
        return sha256("".join(file.read_text("utf-8") for file in files).encode()).hexdigest()

    ours, found = release(), {"The scheduler": client.run_on_scheduler(release)}
    found |= {f"The worker at {address}": theirs for address, theirs in client.run(release).items()}
    for machine, theirs in found.items():
        if theirs != ours:
            raise TrainingError(
                f"{machine} has {'another release of' if theirs else 'no'} cube-duck. "
                "Install this one on the scheduler and all workers."
            )


def require_client(cluster: Any) -> None:
    distributed = sys.modules.get("distributed")
    if cluster is not None and not (distributed and isinstance(cluster, distributed.Client)):
        raise InvalidOption(f"cluster must be a dask.distributed.Client, not {cluster!r:.80}.")


def connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise CubeError("--scheduler needs Dask: install cube-duck's dask extra.") from error
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise CubeError(f"Cannot reach the scheduler at {address}: {first_line(error)}") from error


def worker_connection() -> Connection:
    """Open DuckDB for one task, with one thread and that thread's share of the worker's memory."""
    from distributed import get_worker

    worker, config = get_worker(), dict[str, Any](threads=1)
    if limit := worker.memory_manager.memory_limit:
        config["memory_limit"] = f"{int(_MEMORY_SHARE * limit / worker.state.nthreads)}B"
    return duckdb.connect(
        config=config | {"temp_directory": f"{worker.local_directory}/{uuid4().hex}"}
    )


def _same(job: _WorkerTask) -> _WorkerTask:
    return job


def _on_worker(job: _WorkerTask, sealed: _Sealed) -> Any:
    with worker_connection() as connection:
        for protocol in job.file_systems:
            import fsspec

            connection.register_filesystem(fsspec.filesystem(protocol))
        copy_settings(connection, job.settings)
        with opened(connection, sealed.chunk) as (cursor, rows_sql):
            return job.work.merge(
                [task() for task in job.work.tasks(cursor, rows_sql, sealed.chunk)]
            )


def _merged(job: _WorkerTask, *summaries: Any) -> Any:
    return job.work.merge(summaries)
