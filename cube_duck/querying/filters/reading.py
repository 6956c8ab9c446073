"""Read a table's filters as a selection, with DuckDB's help where literals alone do not say."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress

from cube_duck.database.context import Context
from cube_duck.database.types import ColumnType, Family, column_type
from cube_duck.errors import (
    CubeError,
    CubeWarning,
    InvalidSQL,
    LimitExceeded,
    UnknownColumn,
    UnsupportedSQL,
)
from cube_duck.model.region import Box, Region
from cube_duck.model.table import Selection
from cube_duck.querying.filters import boxes
from cube_duck.querying.filters.columns import ColumnIndex, modelled_in
from cube_duck.querying.filters.comparisons import Comparison
from cube_duck.querying.filters.evaluation import Evaluator
from cube_duck.querying.filters.literals import Position, literal_reader, read_prefix
from cube_duck.querying.filters.logic import as_equalities, boxes_where, with_comparisons
from cube_duck.querying.filters.shapes import Shapes, split_conjuncts
from cube_duck.querying.filters.synthetic import SyntheticTable
from cube_duck.querying.sql.expressions import (
    NULL,
    Expression,
    Literal,
    Verbatim,
    chain,
    negation,
    terms_of,
)
from cube_duck.querying.sql.lexer import tokenize, within_stack
from cube_duck.querying.sql.parser import parse_expression
from cube_duck.querying.sql.statements import statement_kinds


class FilterReader:
    """A filter reader turns conditions into selections of one table's modelled columns."""

    def __init__(
        self,
        index: ColumnIndex,
        synthetic: Callable[[], SyntheticTable],
        contexts: Mapping[str, Context],
    ) -> None:
        self.index = index
        self.contexts = contexts  # of the computed columns that have one, and of a view's rows
        self._shapes = Shapes(self._bind_plain)
        self._synthetic = synthetic

    def read_plain(self, text: str) -> list[Box] | None:
        """Return the boxes of a WHERE clause's text, if it only compares columns with literals."""
        return self._shapes.boxes(*split_conjuncts(text))

    def selection(self, text: str, evaluator: Evaluator) -> Selection:
        boxes = self.read_plain(text)
        return self.read_text(text, evaluator) if boxes is None else Selection(boxes)

    @within_stack
    def read_text(self, text: str, evaluator: Evaluator) -> Selection:
        script = tokenize(text)
        try:
            condition = parse_expression(script)
        except InvalidSQL as error:
            with suppress(InvalidSQL):
                statement_kinds(script.text, "SELECT 1 FROM t WHERE (", "\n)")
                raise UnsupportedSQL(f"Cannot estimate this syntax: {error}.") from None
            raise
        try:
            return self.read([condition], evaluator)
        except CubeError as error:
            if not isinstance(error, LimitExceeded):
                statement_kinds(script.text, "SELECT (", "\n)")  # a syntax error explains more
            raise

    def read(self, conditions: Iterable[Expression], evaluator: Evaluator) -> Selection:
        """Read conditions that must all be true."""
        exact: list[list[Box]] = []
        approximate: list[list[Box]] = []
        related: list[Expression] = []
        bound = (self._bind(whole, evaluator) for whole in conditions)
        for term in (term for whole in bound for term in terms_of("and", whole)):
            leaves = LeafReader(evaluator)
            for name, change in self.lapsed(term, evaluator).items():
                leaves.is_exact = False
                message = f"The filter on {name} may be estimated wrongly: {change}. Set it back."
                warnings.warn(message, CubeWarning, stacklevel=2)
            found = leaves.boxes(term)
            if found is None:
                related.append(term)
            else:
                (exact if leaves.is_exact else approximate).append(found)
        if not approximate and not related:
            return Selection(boxes.all_of(exact))
        weights = None
        if related:
            condition = chain("and", sorted(related, key=lambda term: term.sql()))
            weights = evaluator.weights(self._synthetic(), condition)
        return Selection(boxes.all_of(exact + approximate), weights, boxes.all_of(exact))

    def lapsed(self, bound: Expression, evaluator: Evaluator) -> dict[str, str]:
        """Say for each computed column that may have other values now, what has changed."""
        changes = {name: evaluator.change(self.contexts[name]) for name in self._in_context(bound)}
        return {name: change for name, change in changes.items() if change}

    def _in_context(self, bound: Expression) -> list[str]:
        columns = modelled_in(bound) if self.contexts else ()
        return [found.column.name for found in columns if found.column.name in self.contexts]

    def _bind(self, condition: Expression, evaluator: Evaluator) -> Expression:
        """Find the columns. One that has lapsed is computed anew, if the model has its inputs."""
        if lapsed := self.lapsed(bound := self.index.bind(condition), evaluator):
            with suppress(UnknownColumn):
                return self.index.without(lapsed).bind(condition)
        return bound

    def _bind_plain(self, condition: Expression) -> Expression:
        """Return what is no shape, if the caller must be asked for its settings."""
        return NULL if self._in_context(bound := self.index.bind(condition)) else bound


class _RelatesColumns(Exception):
    """An expression of several columns is no union of boxes."""


class LeafReader:
    """A leaf reader turns one condition into boxes, and notes whether they are exact."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.is_exact = True  # unless an expression was judged on a sample of a column's values
        self._evaluator = evaluator

    def boxes(self, condition: Expression) -> list[Box] | None:
        """Return None if the condition relates several columns."""
        if equalities := as_equalities(condition):
            with suppress(LimitExceeded):
                return boxes_where(with_comparisons(equalities), True, self._read)
        with suppress(_RelatesColumns):
            return boxes_where(with_comparisons(condition), True, self._read)
        return None

    def exact_region(self, comparison: Comparison, truth: bool) -> Region | None:
        """Return a comparison's region, if it can be had without the column's values."""
        region = comparison.read(iter(comparison.literals), truth)
        if region is not None or comparison.column.collation:
            return region
        if comparison.is_textual and self._evaluator.has_default_collation():
            return None
        found = self._positions(
            comparison, [constant for constant in comparison.constants if constant != NULL]
        )
        if found is None:
            return None
        positions = iter(found)
        return comparison.region(
            [None if c == NULL else next(positions) for c in comparison.constants], truth
        )

    def _read(self, leaf: Expression, truth: bool) -> list[Box]:
        if isinstance(leaf, Comparison) and (region := self.exact_region(leaf, truth)) is not None:
            return boxes.single(leaf.place, leaf.column.marginal.of_values(region))
        expression = leaf.original if isinstance(leaf, Comparison) else leaf
        condition, columns = expression if truth else negation(expression), modelled_in(expression)
        if len(columns) > 1:
            raise _RelatesColumns
        if not columns:
            return [{}] if self._evaluator.is_true(condition) else []
        region, is_exact = self._evaluator.region(columns[0].column, condition)
        self.is_exact &= is_exact
        return boxes.single(columns[0].place, region)

    def _positions(
        self, comparison: Comparison, values: Sequence[Expression]
    ) -> list[Position] | None:
        kind = column_type(comparison.column.type)
        strings = [value.sql() for value in values if _is_bare_string(value)]
        if not values or 0 < len(strings) < len(values):
            return None
        if comparison.test == "like" or (strings and comparison.is_textual):
            return _text_positions(comparison.test, kind, strings)
        texts = [f"CAST({text} AS {kind.sql})" for text in strings]  # they take the column's type
        try:
            constants = texts or [value.sql() for value in values]
            return self._evaluator.positions(kind, constants, comparison.original)
        except InvalidSQL:
            return None  # the whole test may still be valid, or else gives the better message


def _text_positions(test: str, kind: ColumnType, strings: Sequence[str]) -> list[Position] | None:
    if test == "like" and kind.family is not Family.TEXT:
        return None
    read = read_prefix if test == "like" else literal_reader(kind, "")
    found = list(filter(None, map(read, strings)))
    return found if 0 < len(found) == len(strings) else None


def _is_bare_string(constant: Expression) -> bool:
    if isinstance(constant, Literal):
        return constant.text[0] == "'" and not constant.cast
    return isinstance(constant, Verbatim)
