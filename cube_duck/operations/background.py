"""Running a training on a thread of its own, with progress and prompt interruption.

Its own thread also keeps torch's thread-local settings, ours and the caller's, apart.
"""

from __future__ import annotations

import faulthandler
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext, suppress
from typing import TypeVar

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.callers import Caller
from cube_duck.database.names import TableName
from cube_duck.errors import TrainingError, first_line
from cube_duck.progress import status_line

T = TypeVar("T")

_POLL_SECONDS = 0.1


class Job:
    """The training's side: where it reports progress, and learns that it should stop."""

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
        with self._caller.reader(*(f"FROM {table.sql}" for table in tables)) as self._reading:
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
        _interrupts.watching() if misses_signals else nullcontext(bool) as was_interrupted,
        status_line() as show,
        ThreadPoolExecutor(1, "cube-duck") as executor,
    ):
        future = executor.submit(work, job)
        try:
            while not wait([future], _POLL_SECONDS).done:
                if was_interrupted():
                    raise KeyboardInterrupt
                show(f"{title}: {job.status} ({time.monotonic() - job.started:.0f} s)")
        finally:
            while not future.done():  # an interrupt that falls between two queries is lost
                job.stop()
                wait([future], _POLL_SECONDS)
    return future.result()


class _Interrupts:
    """Notices Ctrl-C from any thread, without taking it away from the main one.

    Only the main thread may install a signal handler, but any may ask faulthandler to write to a
    pipe when the signal comes and then pass it on.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._watchers = 0
        self._count = 0

    @contextmanager
    def watching(self) -> Iterator[Callable[[], bool]]:
        if (
            sys.platform == "win32"
            or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
        ):
            yield bool  # never true: the program has its own use for the signal
            return
        with self._lock:
            if not self._watchers:
                self._pipe = os.pipe()
                for end in self._pipe:
                    os.set_blocking(end, False)
                faulthandler.register(signal.SIGINT, self._pipe[1], all_threads=False, chain=True)
            self._watchers += 1
        earlier = self._poll()
        try:
            yield lambda: self._poll() > earlier
        finally:
            with self._lock:
                self._watchers -= 1
                if not self._watchers:
                    faulthandler.unregister(signal.SIGINT)
                    for end in self._pipe:
                        os.close(end)

    def _poll(self) -> int:
        with self._lock, suppress(BlockingIOError):
            self._count += len(os.read(self._pipe[0], 65_536))
        return self._count


_interrupts = _Interrupts()
