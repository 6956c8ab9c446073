"""Show one line of progress on a terminal, and none anywhere else."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_WIDTH = 79


@contextmanager
def status_line() -> Iterator[Callable[[str], None]]:
    def show(line: str) -> None:
        if sys.stderr is not None and sys.stderr.isatty():
            sys.stderr.write(f"\r{line[:_WIDTH]:<{_WIDTH}}\r")
            sys.stderr.flush()

    try:
        yield show
    finally:
        show("")
