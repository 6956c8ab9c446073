"""The fast path from a predicate's text to its boxes.

Lexing alone costs several estimates. So a predicate's *shape*, its text without the literals, is
parsed once, and later predicates of that shape only have their literals read.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from cube_duck.caching import BoundedCache
from cube_duck.database.names import fold
from cube_duck.database.types import Family, column_type
from cube_duck.errors import CubeError, LimitExceeded, UnknownColumn, suggest
from cube_duck.model.marginal import Marginal
from cube_duck.model.region import NOT_NULL, NULL, TOP, Box, Region, intersection
from cube_duck.model.table import Column, Selection
from cube_duck.query.collations import matches_alike
from cube_duck.query.drawn import DrawnTable
from cube_duck.query.evaluation import Evaluator
from cube_duck.query.filters import FilterReader, is_null
from cube_duck.query.grammar import statement_kinds
from cube_duck.query.lexer import tokenize
from cube_duck.query.literals import Position, Reader, literal_reader
from cube_duck.query.predicates import parse_predicate
from cube_duck.query.selections import read_selection
from cube_duck.query.syntax import Predicate, Reference, Test, conjuncts

_LITERAL = re.compile(
    r"""('[^']*(?:''[^']*)*'|[-0-9](?<![\w."].)(?:(?<=-)[0-9]|(?<!-))[\w.]*(?:(?<=[eE])[+-][0-9]+)?)"""
)
_LONGEST_SHAPED_TEXT = 2_000
_CACHED_SHAPES = 8_192
# Which cut of a literal's position becomes the lower bound, and which the upper.
_BOUNDS = {"=": (0, 1), "<": (None, 0), "<=": (None, 1), ">": (1, None), ">=": (0, None)}


class _Bound(NamedTuple):
    column: int
    read: Reader
    low: int | None
    high: int | None


class _Shape(NamedTuple):
    fixed: dict[int, Region]  # from IS [NOT] NULL
    bounds: list[_Bound]  # one per literal


class ColumnIndex:
    """Finds a modelled column by name."""

    def __init__(self, table: str, columns: Sequence[Column], all_names: Sequence[str]) -> None:
        self._table = table
        self._all_names = all_names
        self._places = {fold(column.name): place for place, column in enumerate(columns)}

    def place(self, name: str) -> int:
        if fold(name) in self._places:
            return self._places[fold(name)]
        if fold(name) in map(fold, self._all_names):
            raise UnknownColumn(
                f"Column {name!r} is not in the model of {self._table!r}. Train again with it "
                "among the columns, cast to a supported type in a view if need be."
            )
        raise UnknownColumn(
            f"The model of {self._table!r} has no column {name!r}.{suggest(name, self._all_names)}"
        )

    def locate(self, reference: Reference) -> int:
        *qualifiers, name = reference.parts
        if qualifiers and fold(qualifiers[-1]) != fold(self._table):
            raise UnknownColumn(
                f"{str(reference)!r} is not a column of {self._table!r}. Drop the qualifier, or "
                "pass the whole query to cube_estimate."
            )
        return self.place(name)


class PredicateReader:
    """Reads the text of WHERE clauses against one table's columns."""

    def __init__(
        self, columns: Sequence[Column], index: ColumnIndex, drawn: Callable[[], DrawnTable]
    ) -> None:
        self._columns = columns
        self._drawn = drawn
        self._index = index
        self._shapes: BoundedCache[tuple[str, ...], _Shape] = BoundedCache(_CACHED_SHAPES)

    def known_shape(self, text: str) -> list[Box] | None:
        """The boxes, if the text has a known shape and plain literals."""
        if len(text) > _LONGEST_SHAPED_TEXT:
            return None
        pieces = _LITERAL.split(text)
        shape = self._shapes.get(tuple(pieces[::2]))
        if shape is None:
            return None
        box, is_empty = shape.fixed.copy(), False
        for (column, read, low, high), literal in zip(shape.bounds, pieces[1::2], strict=True):
            position = read(literal)
            if position is None:
                return None
            lower, upper = box.get(column, NOT_NULL)
            if low is not None and position[low] > lower:
                lower = position[low]
            if high is not None and position[high] < upper:
                upper = position[high]
            if lower >= upper or lower is TOP:
                is_empty = True
            box[column] = lower, upper
        return [] if is_empty else [box]

    def read(self, text: str, evaluator: Evaluator) -> Selection:
        known = self.known_shape(text)
        return self._parse(text, evaluator) if known is None else Selection(known)

    def _parse(self, text: str, evaluator: Evaluator) -> Selection:
        script = tokenize(text)
        if not script.tokens:
            return Selection([{}])
        predicate = parse_predicate(script, script.tokens, 0)
        reader = FilterReader(script, self._columns, self._index.locate, evaluator)
        try:
            found = read_selection(reader, predicate, evaluator, self._drawn)
        except CubeError as error:
            if not isinstance(error, LimitExceeded):
                statement_kinds(script.text, "SELECT (", "\n)")  # a syntax error explains more
            raise
        if len(text) <= _LONGEST_SHAPED_TEXT and (shape := self._shape(text, predicate)):
            self._shapes.put(tuple(_LITERAL.split(text)[::2]), shape)
        return found

    def _shape(self, text: str, predicate: Predicate) -> _Shape | None:
        shape = _Shape({}, [])
        literals = []
        for test in conjuncts(predicate):
            if not isinstance(test, Test):
                return None
            place = self._index.locate(test.column)
            if test.operator == "is" and is_null(test.constants[0]):
                earlier = shape.fixed.get(place, NOT_NULL if test.negated else NULL)
                shape.fixed[place] = intersection(earlier, NOT_NULL if test.negated else NULL)
                continue
            column = self._columns[place]
            written = [constant.literal for constant in test.constants if constant.literal]
            if not _is_plain(test, column) or len(written) < len(test.constants):
                return None
            operators = [">=", "<="] if test.operator == "between" else [test.operator]
            for operator, literal in zip(operators, written, strict=True):
                read = literal_reader(column_type(column.type), literal.cast)
                if column_type(column.type).family in (Family.TEXT, Family.ENUM):
                    read = partial(_read_unless_collated, read, column.marginal)
                shape.bounds.append(_Bound(place, read, *_BOUNDS[operator]))
                literals.append((literal.start, literal.text))
        # The shortcut holds only if the pattern cuts out exactly the literals that the lexer saw.
        agrees = literals == [(match.start(), match[0]) for match in _LITERAL.finditer(text)]
        return shape if agrees and all(shape.fixed.values()) else None


def _read_unless_collated(read: Reader, marginal: Marginal, text: str) -> Position | None:
    position = read(text)
    return position if position and matches_alike(marginal, position[0][1]) else None


def _is_plain(test: Test, column: Column) -> bool:
    if test.negated or column.collation:
        return False
    if column_type(column.type).family in (Family.TEXT, Family.ENUM):
        return test.operator == "="  # any range depends on the default collation
    if test.operator == "between":  # one end's type must not change how the other compares
        casts = {constant.literal.cast for constant in test.constants if constant.literal}
        return len(casts) == 1 and column.type != "FLOAT"
    return test.operator in _BOUNDS
