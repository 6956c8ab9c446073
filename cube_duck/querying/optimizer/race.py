"""Run a query on the caller's thread, while another thread decides whether to stop it."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.beside import Stopped
from cube_duck.support.alarms import alarms

_REPEAT_SECONDS = 0.005  # an interrupt is lost if it comes before DuckDB has begun
INTERRUPTED = object()  # in place of a result


class Race:
    """A race lets the query run alone for `head_start` seconds."""

    def __init__(self, connection: Connection, head_start: float) -> None:
        self._due = head_start
        self._is_interrupted = False
        self._connection = connection
        self._started = time.monotonic()
        self._finished = threading.Event()
        self._deciding = threading.Lock()

    def elapsed(self) -> float:
        return time.monotonic() - self._started

    def pace(self, seconds: float) -> None:
        """Wait until the query has run for so much longer. Raises `Stopped` if it has ended."""
        self._due += seconds
        if self._finished.wait(min(self._due - self.elapsed(), threading.TIMEOUT_MAX)):
            raise Stopped

    def run(self, query: Callable[[], Any], should_stop: Callable[[], bool]) -> Any:
        """Return the query's result, or `INTERRUPTED`."""
        result, watch = INTERRUPTED, partial(self._watch, should_stop)
        try:
            alarms.set(self._due, watch)
            result = query()
        except duckdb.Error:
            if not self._is_interrupted:
                raise
        finally:
            self._finished.set()
            alarms.cancel(watch)
            with self._deciding:  # after this, no interrupt can reach a later query
                pass
        if not self._is_interrupted:
            return result
        # Even a result that came in time is lost, if it streams. Until a statement ends it, the
        # interrupt stays pending, and would fail whatever binds a file or fetches.
        self._connection.execute("SELECT 1").fetchall()
        return INTERRUPTED

    def _watch(self, should_stop: Callable[[], bool]) -> None:
        with suppress(Stopped, duckdb.Error):
            if self._finished.is_set() or not should_stop():
                return
            while True:
                with self._deciding:
                    if self._finished.is_set():
                        return
                    self._is_interrupted = True
                    self._connection.interrupt()
                self._finished.wait(_REPEAT_SECONDS)
