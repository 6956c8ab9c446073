"""Describe sets of a column's values. They are all that the query side hands the model.

A *key* is a value in a form that Python orders as DuckDB orders the value. A *cut* is a place
between keys. A *region* is a sorted tuple of cuts, read in pairs as intervals. NULL is one more
interval above all values, so set operations need no special case for it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

Key = Any  # int or str, the same throughout a column
Cut = tuple[Any, ...]
Region = tuple[Cut, ...]
Box = Mapping[int, Region]  # by column position; a column that is left out is unfiltered

BOTTOM: Cut = (0,)
TOP: Cut = (2,)
ABOVE_NULL: Cut = (3,)

NOTHING: Region = ()
NOT_NULL: Region = (BOTTOM, TOP)
NULL: Region = (TOP, ABOVE_NULL)
EVERYTHING: Region = (BOTTOM, ABOVE_NULL)


def before(key: Key) -> Cut:
    return (1, key, 0)


def after(key: Key) -> Cut:
    return (1, key, 1)


def between(low: Cut, high: Cut) -> Region:
    return (low, high) if low < high else NOTHING


def intervals(region: Region) -> Iterator[tuple[Cut, Cut]]:
    return zip(region[::2], region[1::2], strict=True)


def includes_null(region: Region) -> bool:
    return bool(region) and region[-1] == ABOVE_NULL


def complement(region: Region) -> Region:
    region = region[1:] if region and region[0] == BOTTOM else (BOTTOM, *region)
    return region[:-1] if includes_null(region) else (*region, ABOVE_NULL)


def union(regions: Iterable[Region]) -> Region:
    cuts: list[Cut] = []
    for low, high in sorted(pair for region in regions for pair in intervals(region)):
        if not cuts or low > cuts[-1]:
            cuts += low, high
        elif high > cuts[-1]:
            cuts[-1] = high
    return tuple(cuts)


def intersection(*regions: Region) -> Region:
    if len(regions) == 2 and len(regions[0]) == len(regions[1]) == 2:
        (low, high), (other_low, other_high) = regions
        return between(max(low, other_low), min(high, other_high))
    return complement(union(map(complement, regions)))
