"""One rule says when something that was read from the database must be read again.

A reading is out of date once a model has been written, or if it is older than the call at hand
allows: see `Caller.lag`. Whatever is derived from a reading is kept with it, and goes with it.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Generic, TypeVar

from cube_duck.database.callers import Caller
from cube_duck.storage import store

T = TypeVar("T")


class LastReading(Generic[T]):
    """The last reading is kept while it is current. Reading takes at most `most_effort` of time."""

    def __init__(self, most_effort: float = 1.0) -> None:
        self.last: T | None = None
        self._most_effort = most_effort
        self._stamp = -1, 0.0, 1.0  # the models' generation, the time, and a factor for the lag

    def current(self, caller: Caller) -> T | None:
        generation, read_at, patience = self._stamp
        is_current = (
            generation == store.generation and read_at >= caller.started - caller.lag * patience
        )
        return self.last if is_current else None

    def get(self, caller: Caller, read: Callable[[], T]) -> T:
        if (found := self.current(caller)) is None:
            # These come first, so that a write during the reading is not missed.
            generation, read_at = store.generation, time.monotonic()
            self.last = found = read()
            self._stamp = (
                generation,
                read_at,
                max((time.monotonic() - read_at) / self._most_effort, 1),
            )
        return found
