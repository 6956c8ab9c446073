"""Write values and progress as text for people to read."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from typing import Any

_SIGNIFICANT_DIGITS = 4


def is_number(value: Any) -> bool:
    return isinstance(value, int | float | Decimal) and not isinstance(value, bool)


def cell_text(value: Any) -> str:
    """Write one of our own figures, rounded.

    >>> [cell_text(value) for value in (1.00234, 12345.6, 3.0, None, ["a", "b"])]
    ['1.002', '12,346', '3', '', 'a, b']
    """
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list):
        return ", ".join(cell_text(item) for item in value)
    if is_number(value) and math.isfinite(value):
        return f"{value:,.0f}" if abs(value) >= 1_000 else f"{value:.{_SIGNIFICANT_DIGITS}g}"
    return str(value)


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
