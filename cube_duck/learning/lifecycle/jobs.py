"""Run a training on a thread of its own, with progress and prompt interruption.

Its own thread also keeps torch's thread-local settings, ours and the caller's, apart.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from contextlib import contextmanager, nullcontext, suppress
from typing import TypeVar

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.callers import Caller
from cube_duck.database.interrupts import signals
from cube_duck.database.names import TableName
from cube_duck.errors import TrainingError, first_line
from cube_duck.support.display import status_line
from cube_duck.support.threads import Threads

T = TypeVar("T")

_POLL_SECONDS = 0.1


class Job:
    """Through its job, a training reports progress and learns that it should stop."""

    def __init__(self, caller: Caller) -> None:
        self._caller = caller
        self._stopped = False
        self._reading: Connection | None = None
        self.status = "starting"
        self.started = time.monotonic()

    def report(self, status: str) -> None:
        if self._stopped:
            raise KeyboardInterrupt
        self.status = status or self.status

    @contextmanager
    def reader(self, *tables: TableName) -> Iterator[Connection]:
        self.report("reading")
        with self._caller.snapshot(*(f"FROM {table.sql}" for table in tables)) as self._reading:
            try:
                yield self._reading
            except duckdb.Error as error:
                raise TrainingError(f"Could not read the source: {first_line(error)}") from error
            finally:
                self._reading = None

    def stop(self) -> None:
        self._stopped = True
        if reading := self._reading:
            with suppress(duckdb.Error):
                reading.interrupt()


def run_job(title: str, caller: Caller, work: Callable[[Job], T]) -> T:
    job = Job(caller)
    # DuckDB may run a UDF on one of its workers, where Python delivers no signal.
    misses_signals = caller.is_udf and threading.current_thread() is not threading.main_thread()
    with (
        signals.watching() if misses_signals else nullcontext(lambda: False) as was_interrupted,
        status_line() as show,
        Threads(1, "cube-duck") as executor,
    ):
        future = executor.submit(work, job)
        try:
            while not wait([future], _POLL_SECONDS).done:
                if was_interrupted() or caller.is_gone():
                    raise KeyboardInterrupt
                if not caller.is_background:
                    show(f"{title}: {job.status} ({time.monotonic() - job.started:.0f} s)")
        finally:
            while not future.done():  # an interrupt that falls between two queries is lost
                job.stop()
                wait([future], _POLL_SECONDS)
    return future.result()
