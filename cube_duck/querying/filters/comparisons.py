"""Find the values of a column for which a comparison with constants is true."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from cube_duck.database.types import Family, column_type
from cube_duck.model import region as regions
from cube_duck.model.region import BOTTOM, TOP, Region
from cube_duck.model.table import Column
from cube_duck.querying.filters.collations import matches_alike
from cube_duck.querying.filters.columns import Modelled
from cube_duck.querying.filters.literals import Position, Reader, literal_reader, read_prefix
from cube_duck.querying.sql.expressions import COMPARISONS, NULL, Expression, Literal

_MIRRORED = {"=": "=", "is": "is", "<": ">", "<=": ">=", ">": "<", ">=": "<="}
_OPERATORS = {*COMPARISONS, "like"}
_KEYWORDS = ("NULL", "TRUE", "FALSE")


@dataclass(eq=False, slots=True)
class Comparison(Expression):
    """This compares a column with constants. `test` is =, <, <=, >, >=, between, in, like or is."""

    original: Expression
    place: int
    column: Column
    test: str
    constants: Sequence[Expression]
    # For each constant, what reads its text; None if only DuckDB can compare them.
    readers: Sequence[Reader] | None

    def sql(self) -> str:
        return self.original.sql()

    def operand_sql(self) -> str:
        return self.original.operand_sql()

    @property
    def literals(self) -> list[str]:
        """Return its numbers and strings, which another filter of its shape can vary."""
        texts = (constant.text for constant in self.constants if isinstance(constant, Literal))
        return [text for text in texts if text not in _KEYWORDS]

    def read(self, literals: Iterator[str], truth: bool) -> Region | None:
        """Return the region with the next literals for its own, unless they need DuckDB."""
        if self.readers is None:
            return None
        positions: list[Position | None] = []
        for read, constant in zip(self.readers, self.constants, strict=True):
            assert isinstance(constant, Literal)
            position = read(constant.text if constant.text in _KEYWORDS else next(literals))
            if position is None and constant.text != "NULL":
                return None
            positions.append(position)
        return self.region(positions, truth)

    def region(self, positions: Sequence[Position | None], truth: bool) -> Region:
        """Return the values for which it is `truth`, by its constants' positions."""
        first = positions[0]
        if first and truth and len(positions) == 1:  # by far the commonest, so it comes first
            return _compared(self.test, *first)
        if self.test == "is":  # never NULL
            equal = regions.between(*first) if first else regions.NULL
            return equal if truth else regions.complement(equal)
        certain, possible = self._true_and_not_false(positions)
        return certain if truth else regions.complement(regions.union([possible, regions.NULL]))

    def _true_and_not_false(self, positions: Sequence[Position | None]) -> tuple[Region, Region]:
        """Return the values for which it is true, and those for which it may be unknown too."""
        first, last = positions[0], positions[-1]
        if self.test == "between":  # a NULL constant rules nothing out
            possible = regions.between(first[0] if first else BOTTOM, last[1] if last else TOP)
            return possible if first and last else regions.NOTHING, possible
        certain = regions.union(_compared(self.test, *found) for found in filter(None, positions))
        return certain, certain if all(positions) else regions.NOT_NULL

    @property
    def is_textual(self) -> bool:
        return column_type(self.column.type).family in (Family.TEXT, Family.ENUM)


def as_comparison(expression: Expression) -> Comparison | None:
    if expression.operator not in _OPERATORS:
        return None
    test, (subject, *constants) = expression.operator, expression.operands
    if test in _MIRRORED and not isinstance(subject, Modelled):
        test, subject, constants = _MIRRORED[test], constants[0], [subject]
    if not isinstance(subject, Modelled) or not all(map(_is_constant, constants)):
        return None
    if test == "is null":
        test, constants = "is", [NULL]
    comparison = Comparison(expression, subject.place, subject.column, test, constants, None)
    comparison.readers = _readers(comparison)
    return comparison


def _is_constant(expression: Expression) -> bool:
    return isinstance(expression, Literal) or not any(
        isinstance(node, Modelled) or node.operator == "collate" for node in expression.walk()
    )


def _readers(comparison: Comparison) -> list[Reader] | None:
    column, kind = comparison.column, column_type(comparison.column.type)
    literals = [constant for constant in comparison.constants if isinstance(constant, Literal)]
    if len(literals) < len(comparison.constants) or not _compare_alone(column, literals):
        return None
    readers = [literal_reader(kind, literal.cast) for literal in literals]
    if comparison.test == "like":
        is_plain = kind.family is Family.TEXT and not literals[0].cast
        return [partial(_unless_collated, read_prefix, column, True)] if is_plain else None
    if not comparison.is_textual:
        return readers
    if comparison.test not in ("=", "in", "is"):  # a default collation may order texts otherwise
        return None
    return [partial(_unless_collated, reader, column, False) for reader in readers]


def _compare_alone(column: Column, literals: Sequence[Literal]) -> bool:
    """Tell whether each literal can be placed without regard to a collation, or to the others."""
    casts = [literal.cast for literal in literals if literal != NULL]
    if casts and column.collation:
        return False
    # In BETWEEN and IN, one literal's type can change how the others compare.
    kind = column_type(column.type)
    if len(casts) > 1 and kind.family is Family.DECIMAL and kind.is_wide:
        return False
    return len(casts) <= 1 or (len(set(casts)) == 1 and column.type != "FLOAT")


def _unless_collated(read: Reader, column: Column, is_prefix: bool, text: str) -> Position | None:
    position = read(text)
    return (
        position if position and matches_alike(column.marginal, position[0][1], is_prefix) else None
    )


def _compared(test: str, low: regions.Cut, high: regions.Cut) -> Region:
    if test in ("<", "<="):
        return BOTTOM, low if test == "<" else high
    if test in (">", ">="):
        return high if test == ">" else low, TOP
    return regions.between(low, high)
