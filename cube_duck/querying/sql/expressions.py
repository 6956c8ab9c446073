"""Expressions are trees that can be compared, taken apart, and written as SQL again.

DuckDB evaluates whatever is more than a comparison with constants. So most operators need no class
of their own: an `Operation` only knows the text that stands around its operands.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

from cube_duck.database.names import quote

E = TypeVar("E", bound="Expression")

COMPARISONS = ("=", "<", "<=", ">", ">=", "between", "in", "is", "is null")


class Expression:
    """All nodes derive from this. Later stages add leaves for the columns that names resolve to."""

    __slots__ = ()
    operator = ""
    form: tuple[str, ...] = ()
    operands: tuple[Expression, ...] = ()

    def sql(self) -> str:
        raise NotImplementedError

    def operand_sql(self) -> str:
        return self.sql()

    def walk(self) -> Iterator[Expression]:
        """Yield this node and all below it, in the order of the text."""
        pending: list[Expression] = [self]
        while pending:
            yield (node := pending.pop())
            pending += reversed(node.operands)

    def find(self, kind: type[E]) -> list[E]:
        return [node for node in self.walk() if isinstance(node, kind)]

    def map(self, change: Callable[[Expression], Expression]) -> Expression:
        """Return a copy with each operand changed."""
        return self

    def map_leaves(self, change: Callable[[Expression], Expression]) -> Expression:
        return change(self)


@dataclass(slots=True, unsafe_hash=True)
class Literal(Expression):
    text: str  # a signed number, a quoted string, or NULL, TRUE or FALSE
    cast: str = ""  # the type of a string, as in DATE '2020-01-01'

    def sql(self) -> str:
        return f"CAST({self.text} AS {self.cast})" if self.cast else self.text


@dataclass(slots=True, unsafe_hash=True)
class Name(Expression):
    """A name is a column as it was written, perhaps with a table before it and fields after it."""

    parts: tuple[str, ...]
    start: int = field(default=0, compare=False)
    may_be_schema: bool = False  # it stands before a function's name

    def sql(self) -> str:
        return quote(*self.parts)

    def __str__(self) -> str:
        return ".".join(self.parts)


@dataclass(slots=True, unsafe_hash=True)
class Verbatim(Expression):
    """This text reads no column. It may be a lambda's variable, or a string with escapes."""

    text: str

    def sql(self) -> str:
        return self.text


@dataclass(slots=True, unsafe_hash=True)
class ConstantQuery(Expression):
    """This query reads no table. It stands for a list that is too long to write out."""

    text: str
    digest: str  # of its rows, which may depend on the clock

    def sql(self) -> str:
        return f"/* {self.digest} */ {self.text}"


@dataclass(slots=True, unsafe_hash=True)
class Parameter(Expression):
    """A parameter is estimated as its value, but is written as its placeholder."""

    text: str
    value: Expression

    def sql(self) -> str:
        return self.text


@dataclass(slots=True, unsafe_hash=True)
class Unparsed(Expression):
    """No rule of the grammar names this text, or it is a parameter without a value."""

    text: str
    problem: str = "its syntax is not supported. Write it another way"

    def sql(self) -> str:
        return self.text


@dataclass(slots=True, unsafe_hash=True)
class Operation(Expression):
    """An operation is an operator or a special form, such as CASE."""

    operator: str = field()
    form: tuple[str, ...] = field()  # the text before, between and after the operands
    operands: tuple[Expression, ...] = field()
    source: str = field(default="", compare=False)  # its text, if the user wrote it

    def sql(self) -> str:
        pairs = zip(self.operands, self.form[1:], strict=True)
        return self.form[0] + "".join([operand.operand_sql() + text for operand, text in pairs])

    def operand_sql(self) -> str:
        is_closed = self.form[0][-1:] in ("(", "[") and self.form[-1][-1:] in (")", "]")
        return self.sql() if is_closed else f"({self.sql()})"

    def map(self, change: Callable[[Expression], Expression]) -> Expression:
        return type(self)(self.operator, self.form, tuple(map(change, self.operands)), self.source)

    def map_leaves(self, change: Callable[[Expression], Expression]) -> Expression:
        operands = [operand.map_leaves(change) for operand in self.operands]
        return type(self)(self.operator, self.form, tuple(operands), self.source)


class FunctionCall(Operation):
    """This calls a function. The operator is the function's name, in lower case."""

    __slots__ = ()

    def operand_sql(self) -> str:
        return self.sql()


@dataclass(slots=True, unsafe_hash=True)
class Window(Expression):
    """A window is a call with OVER. Its operands are the call, its partition keys, and others."""

    text: str
    operands: tuple[Expression, ...] = field()
    keys: int | None  # how many; None if a named window has them

    def sql(self) -> str:
        return self.text

    def map(self, change: Callable[[Expression], Expression]) -> Expression:
        return replace(self, operands=tuple(map(change, self.operands)))


NULL, TRUE = Literal("NULL"), Literal("TRUE")


def as_written(expression: Expression) -> str:
    """Return the user's own text, for a message. What we have put around it is left out."""
    if isinstance(expression, Operation) and expression.source:
        return expression.source
    if expression.operator in ("and", "or", "not", "is true"):
        return f" {expression.operator.upper()} ".join(map(as_written, expression.operands))
    return str(expression) if isinstance(expression, Name) else expression.sql()


def chain(operator: str, operands: Sequence[Expression]) -> Expression:
    """Put one infix operator between all the operands.

    >>> chain("and", [Name(("a",)), chain("or", [NULL, TRUE])]).sql()
    '"a" AND (NULL OR TRUE)'
    """
    if len(operands) == 1:
        return operands[0]
    return Operation(
        operator, ("", *[f" {operator.upper()} "] * (len(operands) - 1), ""), (*operands,)
    )


def listed(operator: str, opening: str, operands: Sequence[Expression], closing: str) -> Operation:
    form = (opening, *[", "] * (len(operands) - 1), closing) if operands else (opening + closing,)
    return Operation(operator, form, tuple(operands))


def negation(operand: Expression) -> Expression:
    return Operation("not", ("NOT ", ""), (operand,))


def is_null(operand: Expression) -> Expression:
    return Operation("is null", ("", " IS NULL"), (operand,))


def is_true(operand: Expression) -> Expression:
    return Operation("is true", ("", " IS TRUE"), (operand,))


def cast(operand: Expression, kind: str) -> Expression:
    if isinstance(operand, Literal) and operand.text[0] == "'" and not operand.cast:
        return Literal(operand.text, kind)
    return Operation("cast", ("CAST(", f" AS {kind})"), (operand,))


def collated(operand: Expression, collation: str) -> Expression:
    form = "", f" COLLATE {quote(*collation.split('.'))}"
    return Operation("collate", form, (operand,)) if collation else operand


def field_of(struct: Expression, *path: str) -> Expression:
    for name in path:
        struct = Operation(".", ("(", f").{quote(name.lower())}"), (struct,))
    return struct


def among(operand: Expression, values: Sequence[Expression]) -> Expression:
    return Operation("in", ("", " IN (", *[", "] * (len(values) - 1), ")"), (operand, *values))


def among_rows(operand: Expression, query: ConstantQuery) -> Expression:
    return Operation("in rows", ("", " IN (", "\n)"), (operand, query))


def row_fields(expression: Expression) -> Sequence[Expression]:
    """Return the fields of `(a, b)`; anything else is its own only field."""
    return expression.operands if expression.operator == "row" else [expression]


def terms_of(operator: str, expression: Expression) -> list[Expression]:
    """Return the terms that AND or OR connects, at any depth."""
    if expression.operator != operator:
        return [expression]
    return [term for operand in expression.operands for term in terms_of(operator, operand)]
