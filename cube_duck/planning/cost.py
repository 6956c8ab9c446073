"""What a tree of hash joins costs DuckDB, beyond the scans that every order pays for."""

from __future__ import annotations

from collections.abc import Callable

from cube_duck.planning.trees import Plan, Subset, joins, members

Rows = Callable[[Subset], float]  # infinite for relations that cannot be joined or estimated

# Seconds per row, fitted to measured runs as docs/join-order.md describes.
_BUILD = 30e-9
_PROBE = 6e-9
_OUTPUT = 4e-9
_CHAIN = 0.0


def join_seconds(probe_rows: float, build_rows: float, output_rows: float) -> float:
    return _BUILD * build_rows + _PROBE * probe_rows + _OUTPUT * output_rows


def plan_seconds(plan: Plan, rows: Rows) -> float:
    return sum(
        join_seconds(rows(members(join.probe)), rows(members(join.build)), rows(members(join)))
        for join in joins(plan)
    )
