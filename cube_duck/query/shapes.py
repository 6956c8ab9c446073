"""The fast path from a predicate's text to its boxes.

Lexing alone costs several estimates. So a predicate's *shape*, its text without the literals, is
parsed once, and later predicates of that shape only have their literals read.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from cube_duck.database.types import Family, column_type
from cube_duck.model.marginal import Marginal
from cube_duck.model.region import NOT_NULL, TOP, Box, Region
from cube_duck.model.table import Column
from cube_duck.query import boxes
from cube_duck.query.collations import matches_alike
from cube_duck.query.filters import is_null, prefix_position, region_of
from cube_duck.query.literals import Position, Reader, literal_reader
from cube_duck.query.syntax import And, Literal, Not, Or, Predicate, Reference, Test, conjuncts

LITERAL = re.compile(
    r"""('[^']*(?:''[^']*)*'|[-0-9](?<![\w."].)(?:(?<=-)[0-9]|(?<!-))[\w.]*(?:(?<=[eE])[+-][0-9]+)?)"""
)
# Which cut of a literal's position becomes the lower bound, and which the upper.
_BOUNDS = {
    "=": (0, 1),
    "like": (0, 1),
    "<": (None, 0),
    "<=": (None, 1),
    ">": (1, None),
    ">=": (0, None),
}
_TEXTS = Family.TEXT, Family.ENUM

Builder = Callable[[Sequence[Position]], list[Box]]


class Bound(NamedTuple):
    column: int
    literal: int  # its place among the predicate's
    low: int | None
    high: int | None


class Shape(NamedTuple):
    readers: Sequence[Reader]  # one per literal
    bounds: Sequence[Bound]  # of the comparisons that are joined by AND
    others: Sequence[Builder]  # of the remaining conjuncts

    def boxes(self, literals: Sequence[str]) -> list[Box] | None:
        """None if a literal needs DuckDB's help."""
        positions = []
        for read, literal in zip(self.readers, literals, strict=False):
            if (position := read(literal)) is None:
                return None
            positions.append(position)
        box: dict[int, Region] = {}
        for column, number, low, high in self.bounds:
            lower, upper = box.get(column, NOT_NULL)
            if low is not None and positions[number][low] > lower:
                lower = positions[number][low]
            if high is not None and positions[number][high] < upper:
                upper = positions[number][high]
            if lower >= upper or lower is TOP:
                return []
            box[column] = lower, upper
        if not self.others:
            return [box]
        return boxes.all_of([[box], *(build(positions) for build in self.others)])


class _NoShape(Exception):
    """The predicate has a part that only DuckDB can interpret."""


def shape_of(
    text: str, predicate: Predicate, columns: Sequence[Column], locate: Callable[[Reference], int]
) -> Shape | None:
    compiler = _Compiler(columns, locate)
    bounds, others = list[Bound](), list[Builder]()
    try:
        for term in conjuncts(predicate):
            if isinstance(term, Test) and not term.negated and term.operator not in ("in", "is"):
                bounds += compiler.bounds(term)
            else:
                others.append(compiler.builder(term, True))
    except _NoShape:
        return None
    # The shortcut holds only if the pattern cuts out exactly the literals that the lexer saw.
    seen = [(literal.start, literal.text) for literal in compiler.literals]
    agrees = seen == [(match.start(), match[0]) for match in LITERAL.finditer(text)]
    return Shape(compiler.readers, bounds, others) if agrees else None


class _Compiler:
    def __init__(self, columns: Sequence[Column], locate: Callable[[Reference], int]) -> None:
        self.literals: list[Literal] = []
        self.readers: list[Reader] = []
        self._columns = columns
        self._locate = locate

    def bounds(self, test: Test) -> Iterator[Bound]:
        operators = [">=", "<="] if test.operator == "between" else [test.operator]
        for operator, number in zip(operators, self._literals(test), strict=True):
            yield Bound(self._locate(test.column), number, *_BOUNDS[operator])

    def builder(self, predicate: Predicate, truth: bool) -> Builder:
        """What `FilterReader.boxes` does, with the names looked up once."""
        if isinstance(predicate, Not) and not predicate.takes_null:
            return self.builder(predicate.term, not truth)
        if isinstance(predicate, And | Or):
            combine = boxes.all_of if isinstance(predicate, And) == truth else boxes.any_of
            terms = [self.builder(term, truth) for term in predicate.terms]
            return lambda positions: combine([build(positions) for build in terms])
        if not isinstance(predicate, Test):
            raise _NoShape
        place = self._locate(predicate.column)
        if predicate.operator == "is" and is_null(predicate.constants[0]):
            return lambda _: boxes.single(place, region_of(predicate, [None], truth))
        numbers = self._literals(predicate)
        return lambda positions: boxes.single(
            place, region_of(predicate, [positions[number] for number in numbers], truth)
        )

    def _literals(self, test: Test) -> range:
        column, first = self._columns[self._locate(test.column)], len(self.literals)
        written = [constant.literal for constant in test.constants if constant.literal]
        kind = column_type(column.type)
        if column.collation or column.marginal.by_length or len(written) < len(test.constants):
            raise _NoShape
        if kind.family in _TEXTS and test.operator not in ("=", "in", "is", "like"):
            raise _NoShape  # any range depends on the default collation
        # In BETWEEN and IN, one literal's type can change how the others compare.
        if len(written) > 1 and (len({own.cast for own in written}) > 1 or kind.sql == "FLOAT"):
            raise _NoShape
        for literal in written:
            is_like = test.operator == "like"
            read = partial(prefix_position, kind) if is_like else literal_reader(kind, literal.cast)
            if kind.family in _TEXTS:
                read = partial(_unless_collated, read, column.marginal, is_like)
            self.literals.append(literal)
            self.readers.append(read)
        return range(first, len(self.literals))


def _unless_collated(
    read: Reader, marginal: Marginal, is_prefix: bool, text: str
) -> Position | None:
    position = read(text)
    return position if position and matches_alike(marginal, position[0][1], is_prefix) else None
