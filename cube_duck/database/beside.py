"""Work on cursors beside the caller's own queries, and let go of them when that should end.

DuckDB refuses to close a connection while one of its cursors is busy. So each use of a cursor takes
a lock, which whoever ends the work waits for. What needs no cursor may go on for a while.
"""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database import bind_only
from cube_duck.database.callers import PythonCaller
from cube_duck.database.names import quote_text

_REPEAT_SECONDS = 0.005  # an interrupt is lost if it comes before DuckDB has begun


class Stopped(BaseException):
    """The work is no longer wanted."""


class SideCaller(PythonCaller):
    """This caller sees what a cursor with some search path does, and so nothing that is TEMP.

    It calls `before_evaluating` when it is about to evaluate an expression, which can take long.
    """

    in_transaction = False

    def __init__(
        self, owner: Connection, search_path: str, before_evaluating: Callable[[], None]
    ) -> None:
        super().__init__(owner, threading.RLock())
        self._search_path = search_path
        self._before_evaluating = before_evaluating
        self._busy: list[Connection] = []
        self._own: Connection | None = None
        self._is_stopped = False

    def stop(self) -> None:
        """Interrupt its cursors, and wait until none is busy. No later use of one succeeds."""
        self._is_stopped = True
        while not self.lock.acquire(timeout=_REPEAT_SECONDS):
            for cursor in self._busy[:]:
                with suppress(duckdb.Error):  # it has just been closed
                    cursor.interrupt()
        try:
            if self._own:
                self._own.close()
        finally:
            self.lock.release()

    @contextmanager
    def cursor(self) -> Iterator[Connection]:
        with self._using(self.connection.cursor) as cursor, cursor:
            yield cursor

    def borrowed(self) -> AbstractContextManager[Connection]:  # type: ignore[override]
        return self._using(self._own_cursor)

    def reader(self, *queries: str, rows: bool = True) -> AbstractContextManager[Connection]:
        if not rows:
            self._before_evaluating()
        return self.borrowed()

    def describe(self, queries: Sequence[str]) -> list[bind_only.Columns | None]:
        with self.borrowed() as cursor:
            return [bind_only.columns_of(cursor, query) for query in queries]

    def _ask(self, expressions: Sequence[str]) -> Sequence[str]:
        with self.borrowed() as cursor:
            return bind_only.evaluate_by_binding(cursor, expressions)

    def _own_cursor(self) -> Connection:
        if self._own is None:
            self._own = self.connection.cursor()
            if self._search_path:
                self._own.execute(f"SET search_path = {quote_text(self._search_path)}")
        return self._own

    @contextmanager
    def _using(self, opening: Callable[[], Connection]) -> Iterator[Connection]:
        with self.lock:
            if self._is_stopped:
                raise Stopped
            self._busy.append(cursor := opening())
            try:
                yield cursor
            except Exception:
                if self._is_stopped:  # so that no one takes the interrupt for an answer
                    raise Stopped from None
                raise
            finally:
                self._busy.pop()


class BackgroundCaller(PythonCaller):
    """This caller works on after the call that made it, until its owner closes or Python ends.

    It is a cursor of a cursor that is gone, so closing the owner neither waits for it nor fails.
    """

    is_background = True

    def __init__(self, owner: Connection, warn: Callable[[str], None]) -> None:
        super().__init__(owner.cursor().cursor(), threading.RLock())
        self.warn = warn  # type: ignore[assignment]
        self._owner = weakref.ref(owner)
        self._idle = owner.cursor()  # which closes with the owner

    def is_gone(self) -> bool:
        try:
            self._idle.interrupt()
        except duckdb.ConnectionException:
            return True
        return self._owner() is None or not threading.main_thread().is_alive()

    def close(self) -> None:
        del self._idle
        self.connection.close()
