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

from cube_duck.support.alarms import alarms

_REPEAT_SECONDS = 0.005  # an interrupt is lost if it comes before DuckDB has begun
STOPPED = object()  # in place of a result


class Finished(BaseException):
    """The query has ended, so nothing is left to decide."""


class Race:
    def __init__(self, connection: Connection) -> None:
        self.is_stopped = False
        self._connection = connection
        self._started = time.monotonic()
        self._finished = threading.Event()
        self._deciding = threading.Lock()

    def elapsed(self) -> float:
        return time.monotonic() - self._started

    def wait_until(self, seconds: float) -> None:
        """Wait until the query has run for so long. Raises `Finished` if it has ended."""
        if self._finished.wait(min(seconds - self.elapsed(), threading.TIMEOUT_MAX)):
            raise Finished

    def run(self, query: Callable[[], Any], should_stop: Callable[[], bool], after: float) -> Any:
        """Return the query's result, or `STOPPED`. `should_stop` is asked `after` some seconds."""
        result, watch = STOPPED, partial(self._watch, should_stop)
        try:
            alarms.set(after, watch)
            result = query()
        except duckdb.Error:
            if not self.is_stopped:
                raise
        finally:
            self._finished.set()
            alarms.cancel(watch)
            with self._deciding:  # after this, no interrupt can reach a later query
                pass
        # Even a result that came in time is lost, if it streams.
        return STOPPED if self.is_stopped else result

    def _watch(self, should_stop: Callable[[], bool]) -> None:
        with suppress(Finished, duckdb.Error):  # the connection may have been closed
            if self._finished.is_set() or not should_stop():
                return
            while True:
                with self._deciding:
                    if self._finished.is_set():
                        return
                    self.is_stopped = True
                    self._connection.interrupt()
                self._finished.wait(_REPEAT_SECONDS)
