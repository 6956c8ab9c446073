"""Many predicates as ranges of ranks, with the literals of each shape read together."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from cube_duck.model.ranges import Ranges
from cube_duck.model.table import Column
from cube_duck.query.literals import Reader
from cube_duck.query.reading import PredicateReader
from cube_duck.query.shapes import LITERAL, Shape


def read_batch(
    reader: PredicateReader, texts: Sequence[str]
) -> Iterator[tuple[np.ndarray, Ranges]]:
    """The places and ranges of the texts that are one box of a known shape. Others are left out."""
    places: dict[tuple[str, ...], list[int]] = defaultdict(list)
    pieces = list(map(LITERAL.split, texts))
    for place, own in enumerate(pieces):
        places[tuple(own[::2])].append(place)
    ranks: dict[tuple[int, Reader], _Ranks] = {}
    for key, rows in places.items():
        shape = reader.shapes.get(key)
        if shape and shape.bounds and not shape.others:
            literals = list(zip(*(pieces[place][1::2] for place in rows), strict=True))
            ranges = _ranges(reader.columns, shape, literals, ranks)
            is_read = ~np.isnan(ranges.lows + ranges.highs).any(0)
            yield np.array(rows)[is_read], ranges.take(is_read)


class _Ranks(dict[str, tuple[float, float]]):
    """The ranks before and after each literal, found once for the whole batch."""

    def __init__(self, column: Column, read: Reader) -> None:
        self._rank = column.marginal.rank
        self._read = read

    def __missing__(self, literal: str) -> tuple[float, float]:
        position = self._read(literal)
        self[literal] = (
            (self._rank(position[0]), self._rank(position[1])) if position else (np.nan,) * 2
        )
        return self[literal]


def _ranges(
    columns: Sequence[Column],
    shape: Shape,
    literals: Sequence[Sequence[str]],
    known: dict[tuple[int, Reader], _Ranks],
) -> Ranges:
    numbers = sorted({bound.column for bound in shape.bounds})
    present = [columns[n].marginal.total_rows - columns[n].marginal.null_rows for n in numbers]
    highs = np.repeat(np.array(present, np.float64)[:, None], len(literals[0]), axis=1)
    lows = np.zeros_like(highs)
    for column, literal, low, high in shape.bounds:
        if (key := (column, shape.readers[literal])) not in known:
            known[key] = _Ranks(columns[column], shape.readers[literal])
        ranks = np.array(list(map(known[key].__getitem__, literals[literal])), np.float64)
        place = numbers.index(column)
        if low is not None:
            lows[place] = np.maximum(lows[place], ranks[:, low])
        if high is not None:
            highs[place] = np.minimum(highs[place], ranks[:, high])
    return Ranges(numbers, lows, highs)
