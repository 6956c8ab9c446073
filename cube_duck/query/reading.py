"""Reading the text of a WHERE clause against one table's columns."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from cube_duck.caching import BoundedCache
from cube_duck.database.names import fold
from cube_duck.errors import CubeError, LimitExceeded, UnknownColumn, suggest
from cube_duck.model.region import Box
from cube_duck.model.table import Column, Selection
from cube_duck.query.drawn import DrawnTable
from cube_duck.query.evaluation import Evaluator
from cube_duck.query.filters import FilterReader
from cube_duck.query.grammar import statement_kinds
from cube_duck.query.lexer import tokenize
from cube_duck.query.predicates import parse_predicate
from cube_duck.query.selections import read_selection
from cube_duck.query.shapes import LITERAL, Shape, shape_of
from cube_duck.query.syntax import Reference

_LONGEST_SHAPED_TEXT = 2_000
_CACHED_SHAPES = 8_192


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
        self.columns = columns
        self._drawn = drawn
        self._index = index
        self.shapes: BoundedCache[tuple[str, ...], Shape] = BoundedCache(_CACHED_SHAPES)

    def known_shape(self, text: str) -> list[Box] | None:
        """The boxes, if the text has a known shape and plain literals."""
        if len(text) > _LONGEST_SHAPED_TEXT:
            return None
        pieces = LITERAL.split(text)
        shape = self.shapes.get(tuple(pieces[::2]))
        return None if shape is None else shape.boxes(pieces[1::2])

    def read(self, text: str, evaluator: Evaluator) -> Selection:
        known = self.known_shape(text)
        return self._parse(text, evaluator) if known is None else Selection(known)

    def _parse(self, text: str, evaluator: Evaluator) -> Selection:
        script = tokenize(text)
        if not script.tokens:
            return Selection([{}])
        predicate = parse_predicate(script, script.tokens, 0)
        reader = FilterReader(script, self.columns, self._index.locate, evaluator)
        try:
            found = read_selection(reader, predicate, evaluator, self._drawn)
        except CubeError as error:
            if not isinstance(error, LimitExceeded):
                statement_kinds(script.text, "SELECT (", "\n)")  # a syntax error explains more
            raise
        if len(text) <= _LONGEST_SHAPED_TEXT and (
            shape := shape_of(text, predicate, self.columns, self._index.locate)
        ):
            self.shapes.put(tuple(LITERAL.split(text)[::2]), shape)
        return found
