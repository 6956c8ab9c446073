"""Predict what a tree of hash joins costs DuckDB, and what finding one costs us."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

from cube_duck.model.description import Source
from cube_duck.ordering.trees import Plan, Subset, joins, members

# Seconds each, fitted to measured runs as docs/join-order.md describes.
_BUILD = 40e-9
_PROBE = 2e-9
_OUTPUT = 2e-9
_CHUNK = 100e-9
_SCAN = 5e-9
_VECTOR_ROWS = 2_048
_MATCH = 10e-9  # for a row that an outer, semi or anti join looks up
# To plan a query of a new outline: for each character, and for each column of its tables.
_CHARACTER, _COLUMN = 6e-6, 100e-6
_ROW, _MOST_MODELLED_ROWS = 4e-9, 2_000_000  # and for the counts that its messages read


class SizeSource(Protocol):
    @property
    def classes(self) -> Sequence[Subset]: ...

    def rows(self, subset: Subset) -> float: ...

    @property
    def skew(self) -> Callable[[Subset, Subset], float]: ...


def join_seconds(probe: Subset, build: Subset, sizes: SizeSource) -> float:
    probed, built, output = sizes.rows(probe), sizes.rows(build), sizes.rows(probe | build)
    # A vector of probe rows walks its chains of equal keys in step, and each step emits a chunk,
    # however few rows it has left. So the longest chain sets the pace.
    walks = probed * min(sizes.skew(probe, build), 1 / _VECTOR_ROWS)
    chunks = min(walks * built * sizes.skew(build, probe), output)
    return hashing_seconds(built) + _PROBE * probed + _OUTPUT * output + _CHUNK * chunks


def plan_seconds(plan: Plan, sizes: SizeSource) -> float:
    """Return a plan's cost beyond the scans, which every order pays for."""
    return sum(join_seconds(members(j.probe), members(j.build), sizes) for j in joins(plan))


def hashing_seconds(rows: float) -> float:
    return _BUILD * rows


def scan_seconds(rows: float) -> float:
    return _SCAN * rows


def matching_seconds(rows: float) -> float:
    return _MATCH * rows


def planning_seconds(characters: int, sources: Sequence[Source]) -> float:
    each = (
        _COLUMN * len(s.column_names) + _ROW * min(s.row_count, _MOST_MODELLED_ROWS)
        for s in sources
    )
    return _CHARACTER * characters + sum(each)
