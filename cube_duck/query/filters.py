"""Turning a predicate on one table into disjoint boxes, under SQL's three-valued logic.

NOT is pushed down to the leaves, each of which knows where it is true and where it is false.
Where it is neither, it is NULL, and no row passes either way.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

from cube_duck.database.names import quote
from cube_duck.database.types import ColumnType, Family, column_type
from cube_duck.errors import InvalidSQL, UnknownColumn, UnsupportedSQL, excerpt
from cube_duck.model import region as regions
from cube_duck.model.region import BOTTOM, TOP, Box, Region
from cube_duck.model.table import Column
from cube_duck.query import boxes
from cube_duck.query.collations import LAST_CHARACTER, matches_alike
from cube_duck.query.evaluation import Evaluator
from cube_duck.query.lexer import Script, Token
from cube_duck.query.literals import Position, literal_reader
from cube_duck.query.mentions import Mentions, mentions
from cube_duck.query.syntax import And, Constant, Literal, Not, Or, Predicate, Reference, Test

_PREFIX_PATTERN = re.compile("'[^%_]*%'")


class RelatesColumns(UnsupportedSQL):
    """An expression of several columns is no union of boxes."""


class FilterReader:
    """Reads predicates from one script against one table's columns.

    `locate` gives a reference's place in `columns`, and raises if it has none.
    """

    def __init__(
        self,
        script: Script,
        columns: Sequence[Column],
        locate: Callable[[Reference], int],
        evaluator: Evaluator,
    ) -> None:
        self._script = script
        self._columns = columns
        self._locate = locate
        self._evaluator = evaluator

    def boxes(self, predicate: Predicate, truth: bool = True) -> list[Box]:
        """The rows where the predicate is `truth`."""
        if isinstance(predicate, Not) and predicate.takes_null:
            found = self.boxes(predicate.term)
            return boxes.outside(found) if truth else found
        if isinstance(predicate, Not):
            return self.boxes(predicate.term, not truth)
        if isinstance(predicate, And | Or):
            combine = boxes.all_of if isinstance(predicate, And) == truth else boxes.any_of
            return combine([self.boxes(term, truth) for term in predicate.terms])
        if isinstance(predicate, Test):
            region = self.exact_region(predicate, truth)
            if region is not None:
                place = self._locate(predicate.column)
                return boxes.single(place, self._columns[place].marginal.of_values(region))
        return self._evaluate(predicate.tokens, truth)

    def exact_region(self, test: Test, truth: bool = True) -> Region | None:
        """The test's region, if it can be had without looking at the column's values."""
        positions = self._positions(self._columns[self._locate(test.column)], test)
        return None if positions is None else region_of(test, positions, truth)

    def sql(self, tokens: list[Token]) -> tuple[str, list[int]]:
        """An expression with its columns' own names, and their places."""
        found = mentions(tokens)
        if error := open_end(found, self._text(tokens)):
            raise error
        references = list(filter(self._is_column, found.columns))
        places = list(map(self._locate, references))
        names = [quote(self._columns[place].name) for place in places]
        return _with_names(self._script, tokens, references, names), list(dict.fromkeys(places))

    def _positions(self, column: Column, test: Test) -> list[Position | None] | None:
        """Each constant's position, with None for NULL; or None if DuckDB has to compare."""
        values = [constant for constant in test.constants if not is_null(constant)]
        if values and column.collation:
            return None
        if test.operator == "like":
            prefix = prefix_position(column_type(column.type), self._text(values[0].tokens))
            found = [prefix] if prefix else None
        elif (found := read_literals(column, values)) is None:
            found = self._fold(column, values, test)
        if found is None or self._depends_on_collation(column, test, found):
            return None
        remaining = iter(found)
        return [None if is_null(constant) else next(remaining) for constant in test.constants]

    def _depends_on_collation(self, column: Column, test: Test, found: list[Position]) -> bool:
        if not found or column_type(column.type).family not in (Family.TEXT, Family.ENUM):
            return False
        if test.operator in ("=", "in", "is", "like") and all(
            matches_alike(column.marginal, low[1], test.operator == "like") for low, _ in found
        ):
            return False
        return self._evaluator.has_default_collation()

    def _fold(self, column: Column, values: list[Constant], test: Test) -> list[Position] | None:
        kind = column_type(column.type)
        texts = [self._script.slice(value.tokens) for value in values]
        strings = [_is_bare_string(value.tokens) for value in values]
        if all(strings) and kind.family is not Family.ENUM:  # these take the column's type
            texts = [f"CAST({text} AS {kind.sql})" for text in texts]
        elif any(strings):
            return None
        calls = bool(mentions(test.tokens).functions)
        try:
            return self._evaluator.positions(kind, texts, self._text(test.tokens), calls)
        except InvalidSQL:
            return None  # the whole test may still be valid, or else gives the better message

    def _evaluate(self, tokens: list[Token], truth: bool) -> list[Box]:
        text, found = self._text(tokens), mentions(tokens)
        sql, places = self.sql(tokens)
        if len(places) > 1:
            raise RelatesColumns(
                f"Cannot estimate {excerpt(text)} here: it relates the columns "
                f"{', '.join(self._columns[place].name for place in places)}. Compare each with a "
                "constant, or train on a view that has this expression as a column."
            )
        condition = f"({sql})" if truth else f"NOT ({sql})"
        if not places:
            return [{}] if self._evaluator.is_true(condition, text) else []
        region = self._evaluator.region(
            self._columns[places[0]], condition, tokens, text, bool(found.functions)
        )
        return boxes.single(places[0], region)

    def _is_column(self, reference: Reference) -> bool:
        try:
            self._locate(reference)
        except UnknownColumn:
            return not reference.may_be_schema
        return True

    def _text(self, tokens: list[Token]) -> str:
        return self._script.slice(tokens)


def open_end(found: Mentions, text: str) -> UnsupportedSQL | None:
    """The refusal of an expression that depends on more than the columns it names."""
    if found.subqueries:
        problem = "it has a subquery. Pass the whole query to cube_estimate"
    elif found.has_parameter:
        problem = "it has a parameter without a value. Pass parameters, or write a literal"
    elif found.has_wildcard:
        problem = "COLUMNS(...) and #n are not supported. Name the columns"
    else:
        return None
    return UnsupportedSQL(f"Cannot estimate {excerpt(text)}: {problem}.")


def _with_names(
    script: Script, tokens: Sequence[Token], references: Sequence[Reference], names: Sequence[str]
) -> str:
    """The tokens' text with each reference replaced."""
    pieces, done = [], tokens[0].start
    for reference, name in zip(references, names, strict=True):
        pieces += [script.text[done : reference.start], name]
        done = reference.end
    return "".join(pieces) + script.text[done : tokens[-1].end]


def is_null(constant: Constant) -> bool:
    return constant.literal is not None and constant.literal.text == "null"


def read_literals(column: Column, constants: Sequence[Constant]) -> list[Position] | None:
    """The constants' positions, if all are literals that need no help from DuckDB."""
    literals = [constant.literal for constant in constants if constant.literal]
    if len(literals) < len(constants):
        return None
    # In BETWEEN and IN, one literal's type can change how the others compare.
    if len({_literal_class(literal) for literal in literals}) > 1:
        return None
    kind = column_type(column.type)
    positions = [literal_reader(kind, literal.cast)(literal.text) for literal in literals]
    return [position for position in positions if position] if all(positions) else None


def prefix_position(kind: ColumnType, pattern: str) -> Position | None:
    """The texts that a LIKE pattern matches, if it is a literal that ends in its only %."""
    if kind.family is not Family.TEXT or not _PREFIX_PATTERN.fullmatch(pattern):
        return None
    prefix = pattern[1:-2].replace("''", "'")
    return regions.before(prefix), regions.before(prefix + LAST_CHARACTER)


def _literal_class(literal: Literal) -> tuple[str, bool]:
    return literal.cast, literal.text[0] in "-.0123456789" and "e" in literal.text.lower()


def _is_bare_string(tokens: Sequence[Token]) -> bool:
    while len(tokens) == 1 and tokens[0].word == "(":
        tokens = tokens[0].items
    return all(token.kind in ("string", "other string") for token in tokens)


def region_of(test: Test, positions: Sequence[Position | None], truth: bool) -> Region:
    truth = truth != test.negated
    first = positions[0]
    if test.operator == "is":  # never NULL
        equal = regions.between(*first) if first else regions.NULL
        return equal if truth else regions.complement(equal)
    # `possible` is where the test is true or unknown; a NULL constant rules nothing out.
    if test.operator == "between":
        last = positions[1]
        possible = regions.between(first[0] if first else BOTTOM, last[1] if last else TOP)
        certain = possible if first and last else regions.NOTHING
    else:
        certain = regions.union(_compared(test.operator, p) for p in positions if p)
        possible = certain if all(positions) else regions.NOT_NULL
    return certain if truth else regions.complement(regions.union([possible, regions.NULL]))


def _compared(operator: str, position: Position) -> Region:
    low, high = position
    if operator in ("<", "<="):
        return BOTTOM, low if operator == "<" else high
    if operator in (">", ">="):
        return high if operator == ">" else low, TOP
    return regions.between(low, high)
