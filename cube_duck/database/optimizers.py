"""Making DuckDB run joins as they are written, for no longer than it takes to plan one query.

The setting that does so is global to the database. It matters only while a query is planned, and
losing it early is harmless: DuckDB then picks its own order. So a thread of its own, which no
Ctrl-C can reach, sets it and restores it when the query ends or `HOLD_SECONDS` have passed.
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

HOLD_SECONDS = 0.05
_JOIN_OPTIMIZERS = ("join_order", "build_side_probe_side")

_setting = threading.Lock()  # held while the setting is ours
_planners: dict[threading.Event, float] = {}  # our queries that need it not to be, and until when


@contextmanager
def usual_planning() -> Iterator[None]:
    """Keep our other threads from changing the setting while this query is planned."""
    done = threading.Event()
    try:
        with _setting:
            _planners[done] = time.monotonic() + HOLD_SECONDS
        yield
    finally:
        _planners.pop(done, None)
        done.set()


@contextmanager
def joins_as_written(cursor: Connection) -> Iterator[bool]:
    """Yields whether the setting could be changed. `cursor` must have no other use meanwhile."""
    ready, changed, done = threading.Event(), threading.Event(), threading.Event()

    def hold() -> None:
        try:
            with _setting, suppress(duckdb.Error):  # a locked configuration
                for planned, deadline in _planners.copy().items():
                    planned.wait(deadline - time.monotonic())
                earlier = scalar(cursor, "SELECT current_setting('disabled_optimizers')")
                _disable(cursor, ",".join(filter(None, [earlier, *_JOIN_OPTIMIZERS])))
                changed.set()
                ready.set()
                done.wait(HOLD_SECONDS)
                _disable(cursor, earlier)
        finally:
            ready.set()

    holder = threading.Thread(target=hold, name="cube-duck setting")
    try:
        holder.start()
        ready.wait()
        yield changed.is_set()
    finally:
        done.set()
        holder.join()


def is_locked(cursor: Connection) -> bool:
    return bool(scalar(cursor, "SELECT current_setting('lock_configuration')"))


def _disable(cursor: Connection, optimizers: str) -> None:
    cursor.execute(f"SET disabled_optimizers = {quote_text(optimizers)}")
