"""What a tree of hash joins costs DuckDB, and what finding one costs us."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from cube_duck.query.join_trees import Plan, Subset, joins, members

# Seconds each, fitted to measured runs as docs/join-order.md describes.
_BUILD = 40e-9
_PROBE = 2e-9
_OUTPUT = 2e-9
_CHUNK = 100e-9
_SCAN = 5e-9
_VECTOR_ROWS = 2_048
_SUBJOIN = 250e-6
_ESTIMATED_ROW = 5e-9
_GROUPED_ROW = 200e-9


class Sizes(NamedTuple):
    rows: Callable[[Subset], float]  # infinite for relations that cannot be joined or estimated
    # Of one side's rows, the share that has its commonest key for joining another side.
    skew: Callable[[Subset, Subset], float] = lambda side, other: 0.0


def join_seconds(probe: Subset, build: Subset, sizes: Sizes) -> float:
    probed, built, output = sizes.rows(probe), sizes.rows(build), sizes.rows(probe | build)
    if math.isinf(probed + built + output):
        return math.inf
    # A vector of probe rows walks its chains of equal keys in step, and each step emits a chunk,
    # however few rows it has left. So the longest chain sets the pace.
    meetings = probed * min(sizes.skew(probe, build), 1 / _VECTOR_ROWS)
    chunks = min(meetings * built * sizes.skew(build, probe), output)
    return hashing_seconds(built) + _PROBE * probed + _OUTPUT * output + _CHUNK * chunks


def plan_seconds(plan: Plan, sizes: Sizes) -> float:
    """Beyond the scans, which every order pays for."""
    return sum(join_seconds(members(j.probe), members(j.build), sizes) for j in joins(plan))


def hashing_seconds(rows: float) -> float:
    return _BUILD * rows


def scan_seconds(rows: float) -> float:
    return _SCAN * rows


def estimating_seconds(relations: int, rows: float, is_grouped: bool) -> float:
    """For all sub-joins, whose models stand on so many rows between them."""
    per_row = _GROUPED_ROW if is_grouped else _ESTIMATED_ROW
    return relations * (relations * _SUBJOIN + rows * per_row)
