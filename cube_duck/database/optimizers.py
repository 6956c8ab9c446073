"""Make DuckDB run joins as they are written, for no longer than it takes to plan one query.

The setting that does so is global to the database. It matters only while a query is planned, and
losing it early is harmless: DuckDB then picks its own order. So it is restored when the query
ends or, by an alarm that no Ctrl-C can reach, when `HOLD_SECONDS` have passed.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.connection import scalar
from cube_duck.database.names import quote_text
from cube_duck.support.alarms import alarms

HOLD_SECONDS = 0.05
_JOIN_OPTIMIZERS = ("join_order", "build_side_probe_side")

_setting = threading.Lock()  # held while the setting is ours
_planners: dict[threading.Lock, float] = {}  # our queries that need it not to be, and until when


@contextmanager
def usual_planning() -> Iterator[None]:
    """Keep our other threads from changing the setting while this query is planned."""
    done = threading.Lock()
    done.acquire()
    try:
        with _setting:
            _planners[done] = time.monotonic() + HOLD_SECONDS
        yield
    finally:
        _planners.pop(done, None)
        done.release()


@contextmanager
def joins_as_written(connection: Connection) -> Iterator[None]:
    """Make DuckDB run joins as written, unless the configuration is locked."""
    hold = _Hold(connection.cursor())
    try:
        # First, so that an interrupt at any later point leaves it watching.
        alarms.set(HOLD_SECONDS, hold.end)
        hold.begin()
        yield
    finally:
        hold.end()
        alarms.cancel(hold.end)  # last, so that the alarm finishes an end that was interrupted


class _Hold:
    def __init__(self, cursor: Connection) -> None:
        self._cursor = cursor
        self._changing = threading.Lock()
        self._is_over = False
        self._has_lock = False
        self._earlier: str | None = None

    def begin(self) -> None:
        with self._changing, suppress(duckdb.Error):
            # Behind other threads for this long, the query is better off in DuckDB's order.
            self._has_lock = not self._is_over and _setting.acquire(timeout=2 * HOLD_SECONDS)
            if self._has_lock:
                for planned, deadline in _planners.copy().items():
                    planned.acquire(timeout=max(deadline - time.monotonic(), 0))
                earlier = scalar(self._cursor, "SELECT current_setting('disabled_optimizers')")
                self._earlier = earlier
                _disable(self._cursor, ",".join(filter(None, [earlier, *_JOIN_OPTIMIZERS])))

    def end(self) -> None:
        with self._changing:
            with suppress(duckdb.Error):
                if self._earlier is not None:
                    _disable(self._cursor, self._earlier)
            self._earlier = None
            if self._has_lock:
                self._has_lock = False
                _setting.release()
            self._cursor.close()
            self._is_over = True


def _disable(cursor: Connection, optimizers: str) -> None:
    cursor.execute(f"SET disabled_optimizers = {quote_text(optimizers)}")
