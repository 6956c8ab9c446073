"""Find the modelled columns in an expression. A modelled column can be an expression itself."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from copy import copy
from dataclasses import dataclass

from cube_duck.database.names import fold, plain_name, quote, split_name
from cube_duck.errors import UnknownColumn, UnsupportedSQL, excerpt, suggest
from cube_duck.model.description import Source
from cube_duck.model.table import Column
from cube_duck.querying.sql.expressions import (
    Expression,
    Literal,
    Name,
    Operation,
    Unparsed,
    Verbatim,
    as_written,
    field_of,
)
from cube_duck.querying.sql.lexer import tokenize
from cube_duck.querying.sql.parser import parse_expression
from cube_duck.querying.sql.queries import Nested, Star


@dataclass(slots=True, unsafe_hash=True)
class Modelled(Expression):
    """This expression is a column of a model."""

    place: int
    column: Column

    def sql(self) -> str:
        return quote(self.column.name)


class ColumnIndex:
    """An index finds the modelled columns of one table. `names` has all the table's columns."""

    def __init__(self, table: str, columns: Sequence[Column], names: Sequence[str]) -> None:
        self.columns = columns
        self._table = table
        self._names = {fold(name): name for name in names}
        self._modelled: dict[Expression, Modelled] = {}
        for place, column in enumerate(columns):
            expression = expression_of(column.name, names)
            self._modelled[self.normalised(expression)] = Modelled(place, column)

    def normalised(self, expression: Expression) -> Expression:
        """Return the one form that an expression has, however its names are written."""
        return expression.map_leaves(self._normalised_leaf)

    def bind(self, expression: Expression) -> Expression:
        """Replace the largest parts that are modelled columns. Raises if another column is left."""
        return self._bound(self.normalised(expression))

    def without(self, names: Collection[str]) -> ColumnIndex:
        index = copy(self)
        index._modelled = {e: m for e, m in self._modelled.items() if m.column.name not in names}
        return index

    def place(self, expression: Expression) -> int:
        """Return the place of the modelled column that is this very expression."""
        if not isinstance(found := self.bind(expression), Modelled):
            raise UnknownColumn(
                f"{excerpt(as_written(expression))} is no column of {self._table!r}."
            )
        return found.place

    def _normalised_leaf(self, leaf: Expression) -> Expression:
        if not isinstance(leaf, Name):
            return leaf
        parts = list(map(fold, leaf.parts))
        for start in self._possible_starts(parts):
            if parts[start] in self._names:
                return field_of(Name((parts[start],)), *parts[start + 1 :])
        if leaf.may_be_schema:
            return Verbatim(leaf.sql())
        if len(parts) > 1 and parts[-2] != fold(self._table):
            raise UnknownColumn(
                f"{str(leaf)!r} is not a column of {self._table!r}. Drop the qualifier, or "
                "pass the whole query to cube_estimate."
            )
        hint = suggest(leaf.parts[-1], self._names.values())
        raise UnknownColumn(f"The model of {self._table!r} has no column {leaf.parts[-1]!r}.{hint}")

    def _possible_starts(self, parts: Sequence[str]) -> Iterator[int]:
        """Yield where the column's name can stand: after the table's, or else first."""
        yield from (n for n in range(1, len(parts)) if parts[n - 1] == fold(self._table))
        yield 0

    def _bound(self, node: Expression) -> Expression:
        if found := self._modelled.get(node) or self._modelled.get(_with_dots(node)):
            return found
        if isinstance(node, Name):
            raise UnknownColumn(
                f"Column {self._names[node.parts[0]]!r} is not in the model of {self._table!r}. "
                "Train again with it, or with the expression that you filter on, among the columns."
            )
        if problem := _problem(node):
            raise UnsupportedSQL(f"Cannot estimate {excerpt(as_written(node))}: {problem}.")
        if isinstance(node, Operation) and node.operator == "run":
            for size in range(len(node.operands) - 1, 1, -1):  # `a + b + 1` holds `a + b`
                head = Operation("run", (*node.form[:size], ""), node.operands[:size])
                if found := self._modelled.get(head):
                    rest = map(self._bound, node.operands[size:])
                    return Operation("run", ("", *node.form[size:]), (found, *rest))
        return node.map(self._bound)


def column_text(expression: Expression, table: str = "") -> str:
    """Write an expression of one table's columns plainly, with that table before each.

    >>> column_text(parse_expression(tokenize("Payload->>'kind'")), "t")
    "t.Payload ->> 'kind'"
    """

    def plainly(node: Expression) -> Expression:
        path: list[str] = []
        while node.operator == ".":
            node, path = node.operands[0], [split_name(node.form[1][2:])[0], *path]
        if not isinstance(node, Name):
            return field_of(node.map(plainly), *path)
        name = ".".join(map(plain_name, [*node.parts, *path]))
        return Verbatim(f"{table}.{name}" if table else name)

    return plainly(expression).sql()


def expression_of(name: str, names: Collection[str]) -> Expression:
    """Return what a modelled column stands for, given the names of its table's own."""
    return Name((name,)) if name in names else parse_expression(tokenize(name))


def unmodelled(value: Expression, source: Source) -> set[str]:
    """Return the names of those of a value's columns that a model of this source lacks."""
    modelled = (expression_of(name, source.column_names) for name in source.modelled)
    known = {fold(column_text(expression)) for expression in modelled}

    def missing(node: Expression) -> set[str]:
        if fold(text := column_text(node)) in known:
            return set()
        return {text} if isinstance(node, Name) else set().union(*map(missing, node.operands))

    return missing(value)


def modelled_in(expression: Expression) -> list[Modelled]:
    return sorted(set(expression.find(Modelled)), key=lambda modelled: modelled.place)


def _with_dots(node: Expression) -> Expression:
    """Write `s['a']` and `struct_extract(s, 'a')` as `s.a`."""
    match node.operator, node.operands:
        case "subscript" | "struct_extract", (struct, Literal(text=text, cast="")) if (
            text[0] == "'"
        ):
            return field_of(_with_dots(struct), text[1:-1].replace("''", "'"))
    return node


def _problem(node: Expression) -> str | None:
    """Say why a node depends on more than the columns that it names."""
    if isinstance(node, Nested):
        return "it is a subquery. Pass the whole query to cube_estimate"
    if isinstance(node, Star):
        return "COLUMNS(...) and #n are not supported. Name the columns"
    return node.problem if isinstance(node, Unparsed) else None
