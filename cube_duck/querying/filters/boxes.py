"""Apply AND and OR to unions of disjoint boxes. `[]` holds no row and `[{}]` holds all."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from cube_duck.errors import LimitExceeded
from cube_duck.model import region as regions
from cube_duck.model.region import Box, Region

MAX_BOXES = 256


def single(column: int, region: Region) -> list[Box]:
    return [{column: region}] if region else []


def all_of(terms: Iterable[Sequence[Box]]) -> list[Box]:
    plain: list[Box] = []
    unions: list[Sequence[Box]] = []
    for term in terms:
        if len(term) == 1:
            plain.append(term[0])
        else:
            unions.append(term)
    result = _common(plain)
    # A fixed order of boxes gives the same bits, in whichever order the filters are written.
    for union in sorted(unions, key=lambda boxes: [sorted(box.items()) for box in boxes]):
        result = _within_budget(box for a in result for b in union for box in _common([a, b]))
    return result


def any_of(terms: Iterable[Sequence[Box]]) -> list[Box]:
    by_column: dict[int, list[Region]] = {}
    wider: list[Box] = []
    for box in (box for term in terms for box in term):
        if len(box) == 1:  # OR within a column needs no extra box
            [(column, region)] = box.items()
            by_column.setdefault(column, []).append(region)
        else:
            wider.append(box)
    merged = [{column: regions.union(by_column[column])} for column in sorted(by_column)]
    overlapping = _within_budget([*merged, *wider])
    return _within_budget(
        remainder
        for n, box in enumerate(overlapping)
        for remainder in _outside(box, overlapping[:n])
    )


def outside(boxes: Sequence[Box]) -> list[Box]:
    return _outside({}, boxes)


def _common(boxes: Sequence[Box]) -> list[Box]:
    by_column: dict[int, list[Region]] = {}
    for box in boxes:
        for column, region in box.items():
            by_column.setdefault(column, []).append(region)
    common = {
        column: parts[0] if len(parts) == 1 else regions.intersection(*parts)
        for column, parts in by_column.items()
    }
    return [common] if all(common.values()) else []


def _outside(box: Box, others: Sequence[Box]) -> list[Box]:
    remainders = [box]
    for other in others:
        remainders = _within_budget(
            rest for remainder in remainders for rest in _subtract(remainder, other)
        )
    return remainders


def _subtract(box: Box, other: Box) -> list[Box]:
    if not _common([box, other]):
        return [box]
    remainders: list[Box] = []
    for column, region in other.items():
        remainders += _common([box, {column: regions.complement(region)}])
        [box] = _common([box, {column: region}])
    return remainders


def _within_budget(boxes: Iterable[Box]) -> list[Box]:
    kept: list[Box] = []
    for box in boxes:
        kept.append(box)
        if len(kept) > MAX_BOXES:
            raise LimitExceeded(
                f"The ORs across columns split into more than the limit of {MAX_BOXES} boxes. "
                "Estimate disjoint parts one by one and add them up."
            )
    return kept
