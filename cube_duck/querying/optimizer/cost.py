"""Predict the seconds that DuckDB's operators take, and those that planning takes us.

docs/join-order.md says how the constants were fitted.
"""

from __future__ import annotations

_SCAN = 4e-9  # for each row of a table
_BUILD, _PROBE, _OUTPUT = 40e-9, 2e-9, 4e-9
_CHUNK, _VECTOR_ROWS = 30e-9, 2_048
_PAIR = 2e-9  # of a join without an equality
_GROUPED_ROW, _GROUP = 6e-9, 20e-9
_AGGREGATED_ROW = 0.5e-9  # for each aggregate
_OPERATOR = 900e-6  # to plan a join or a grouping, and to start its pipeline


def scan_seconds(rows: float) -> float:
    return _SCAN * rows


def hashing_seconds(rows: float) -> float:
    return _BUILD * rows


def hash_join_seconds(
    probed: float, built: float, matches: float, skew: tuple[float, float]
) -> float:
    """Predict a hash join. `skew` has the share of each side's rows with its commonest key."""
    # A vector of probe rows walks its chains of equal keys in step, and each step emits a chunk,
    # however few rows it has left. So the longest chain sets the pace.
    chunks = min(probed * min(skew[0], 1 / _VECTOR_ROWS) * built * skew[1], matches)
    return _OPERATOR + _BUILD * built + _PROBE * probed + _OUTPUT * matches + _CHUNK * chunks


def loop_join_seconds(probed: float, built: float) -> float:
    return _OPERATOR + _PAIR * probed * built


def aggregated_row_seconds(tables: int, aggregates: int) -> float:
    """Predict the cost of a row that is looked up in so many hash tables, and aggregated."""
    return _GROUPED_ROW * tables + _AGGREGATED_ROW * aggregates


def grouping_seconds(rows: float, groups: float, keys: int, aggregates: int) -> float:
    each = aggregated_row_seconds(bool(keys), keys + aggregates)
    return _OPERATOR + each * rows + _GROUP * groups


def reading_seconds(characters: int) -> float:
    """Predict what it takes us to parse a query and to plan its joins."""
    return 1e-3 + 12e-6 * characters


def message_seconds(rows: float) -> float:
    return 4e-9 * min(rows, 2_000_000)


def asking_seconds(tables: int) -> float:
    """Predict what it takes to have DuckDB plan a join, and to read that plan."""
    return 1e-3 * tables


def counting_seconds(rows: float) -> float:
    return 5e-9 * rows


def search_seconds(units: int) -> float:
    """Predict what it takes us to try all join trees."""
    return 25e-6 * 3.0 ** min(units, 100)
