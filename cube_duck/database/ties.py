"""Finding pairs of columns that rise together, such as a price and its tax."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from cube_duck.database.names import quote
from cube_duck.database.types import INSTANTS, NUMBERS, ColumnType, Family

PILOT_ROWS = 4_000
_FEWEST_VALUES = 100  # among the pilot's tied rows; the mixture can give fewer a component each
_LEAST_SHARE = 0.05
_BAND_WIDTHS = 256  # between a column's quartiles, which makes a band a quarter of a cell wide
_CONTRAST = 4  # a band holds this many times the rows of the bands beside it


@dataclass(frozen=True)
class TieRule:
    first: str
    second: str
    condition: str  # SQL that is true in the tied rows, and false in all others


def number_sql(name: str, kind: ColumnType) -> str | None:
    """The column as a finite DOUBLE or NULL, if it has a magnitude."""
    if kind.family in INSTANTS or kind.family is Family.TIME:
        return f"epoch({quote(name)})"
    if kind.family in NUMBERS:
        value = f"CAST({quote(name)} AS DOUBLE)"
        return f"CASE WHEN abs({value}) < 1e100 THEN {value} END"
    return None


def find_ties(pilot: Mapping[str, np.ndarray], numbers: Mapping[str, str]) -> list[TieRule]:
    """Disjoint pairs, the most often tied first.

    Args:
        pilot: a few thousand rows of each column's `number_sql`, with NaN for NULL.
        numbers: that SQL.
    """
    varied = [name for name, x in pilot.items() if len(np.unique(x)) >= _FEWEST_VALUES]
    found = [
        (share, TieRule(first, second, f"coalesce({condition}, false)"))
        for first, second in combinations(varied, 2)
        for share, condition in _rules(pilot[first], pilot[second], numbers[first], numbers[second])
    ]
    rules: list[TieRule] = []
    for _, rule in sorted(found, key=lambda candidate: -candidate[0]):
        if all({rule.first, rule.second}.isdisjoint((r.first, r.second)) for r in rules):
            rules.append(rule)
    return rules


def _rules(x: np.ndarray, y: np.ndarray, x_sql: str, y_sql: str) -> Iterator[tuple[float, str]]:
    """Ways in which y follows x, each with the share of the rows that it holds in."""
    rows = len(x)
    present = ~np.isnan(x + y)
    x, y = x[present], y[present]
    if len(x) < max(_FEWEST_VALUES, _LEAST_SHARE * rows):
        return
    if _is_monotone(x, y):
        yield len(x) / rows, f"{x_sql} + {y_sql} IS NOT NULL"
        return
    width = np.subtract(*np.percentile(y, [75, 25])) / _BAND_WIDTHS
    lines = [(1.0, width)]
    if ratio := _commonest_ratio(x, y):
        rounding = np.diff(np.unique(y)).min(initial=np.inf)
        lines.append((ratio, max(width, 1.01 * rounding)))
    for slope, band_width in lines:
        residuals = y - slope * x
        band = _densest_band(residuals, band_width, _LEAST_SHARE * rows)
        if band is None:
            continue
        inside = (band[0] <= residuals) & (residuals <= band[1])
        if min(len(np.unique(x[inside])), len(np.unique(y[inside]))) >= _FEWEST_VALUES:
            bounds = f"{band[0]:.17e} AND {band[1]:.17e}"
            yield inside.sum() / rows, f"{y_sql} - {slope:.17e} * {x_sql} BETWEEN {bounds}"
            return


def _is_monotone(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether sorting by x also sorts y, to within half a cell."""
    y = y[np.lexsort((y, x))]
    reach = max(len(y) // _BAND_WIDTHS, 1)
    is_sorted = (np.maximum.accumulate(y)[:-reach] <= y[reach:]).all()
    # Sorting within each value of x is free, so no value may hold more rows than that.
    return (
        bool(is_sorted)
        and min(len(np.unique(x)), len(np.unique(y))) >= _FEWEST_VALUES
        and (np.unique(x, return_counts=True)[1].max() <= len(x) / 16)
    )


def _commonest_ratio(x: np.ndarray, y: np.ndarray) -> float | None:
    """Judged on the larger values, where rounding matters least."""
    large = np.abs(x) > np.median(np.abs(x))
    ratios = np.sort(y[large] / x[large])
    window = len(ratios) // 10
    if not window:
        return None
    ratio = float(ratios[np.argmin(ratios[window:] - ratios[:-window]) + window // 2])
    return ratio if 1e-50 < ratio < 1e50 else None


def _densest_band(residuals: np.ndarray, width: float, fewest: float) -> tuple[float, float] | None:
    """The band with the most residuals, if it stands out from those beside it."""
    residuals = np.sort(residuals)
    ends = np.searchsorted(residuals, residuals + width, side="right")
    start = int(np.argmax(ends - np.arange(len(residuals))))
    inside = ends[start] - start
    middle = (residuals[start] + residuals[ends[start] - 1]) / 2
    around = np.searchsorted(residuals, [middle - 4.5 * width, middle + 4.5 * width], side="right")
    beside = (around[1] - around[0] - inside) / 8
    if inside < max(fewest, _CONTRAST * beside) or not np.isfinite(width):
        return None
    return middle - width / 2, middle + width / 2
