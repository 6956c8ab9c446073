"""Values as text for people to read."""

from __future__ import annotations

import math
from decimal import Decimal
from typing import Any

_SIGNIFICANT_DIGITS = 4


def is_number(value: Any) -> bool:
    return isinstance(value, int | float | Decimal) and not isinstance(value, bool)


def cell_text(value: Any, rounded: bool) -> str:
    """`rounded` is for our own figures. A user's data is shown in full.

    >>> [cell_text(value, rounded=True) for value in (1.00234, 12345.6, 3.0, None, ["a", "b"])]
    ['1.002', '12,346', '3', '', 'a, b']
    """
    if value is None:
        return "" if rounded else "NULL"
    if isinstance(value, bool):
        return str(value).lower()
    if not rounded:
        return str(value)
    if isinstance(value, list):
        return ", ".join(cell_text(item, rounded) for item in value)
    if is_number(value) and math.isfinite(value):
        return f"{value:,.0f}" if abs(value) >= 1_000 else f"{value:.{_SIGNIFICANT_DIGITS}g}"
    return str(value)
