"""Run work on a thread of its own after a delay, unless it is cancelled before.

`threading.Timer` starts a thread for each delay, which would slow a quick query down by a fiftieth.
Here one thread waits for all of them, and ends when it has been idle for a while.
"""

from __future__ import annotations

import _thread
import math
import os
import threading
import time
from collections.abc import Callable

_IDLE_SECONDS = 1.0


class _Alarms:
    def __init__(self) -> None:
        self._changed = threading.Condition(threading.Lock())
        self._due: dict[Callable[[], None], float] = {}
        self._wakes_at = math.inf  # if no thread waits

    def set(self, seconds: float, work: Callable[[], None]) -> None:
        with self._changed:
            self._due[work] = due = time.monotonic() + seconds
            if self._wakes_at == math.inf:
                self._wakes_at = -math.inf
                _thread.start_new_thread(self._wait, ())  # which Python does not wait for at exit
            elif due < self._wakes_at:
                self._changed.notify()

    def cancel(self, work: Callable[[], None]) -> None:
        with self._changed:
            self._due.pop(work, None)

    def _wait(self) -> None:
        with self._changed:
            while True:
                self._wakes_at = min([time.monotonic() + _IDLE_SECONDS, *self._due.values()])
                was_idle = not self._due
                if not self._changed.wait(self._wakes_at - time.monotonic()):
                    self._start_due_work()
                if was_idle and not self._due:
                    self._wakes_at = math.inf
                    return

    def _start_due_work(self) -> None:
        for work in [work for work, due in self._due.items() if due <= time.monotonic()]:
            del self._due[work]
            # DuckDB can crash if Python exits while a thread is inside it.
            threading.Thread(target=work, name="cube-duck", daemon=False).start()


alarms = _Alarms()
if hasattr(os, "register_at_fork"):  # a child has none of its parent's threads
    os.register_at_fork(after_in_child=lambda: _Alarms.__init__(alarms))
