"""The syntax tree of a predicate. Every node keeps the tokens it was read from."""

from __future__ import annotations

from dataclasses import dataclass

from cube_duck.query.lexer import Token


@dataclass(frozen=True, slots=True, eq=False)
class Reference:
    """A possibly qualified name of a column."""

    parts: tuple[str, ...]
    start: int
    end: int
    may_be_schema: bool = False  # it stands before a function's name

    def __str__(self) -> str:
        return ".".join(self.parts)


@dataclass(frozen=True, slots=True)
class Literal:
    text: str  # a signed number, a quoted string, or null, true or false
    cast: str  # the type written before or after a string, lower-cased; else empty
    start: int  # of `text`


@dataclass(frozen=True, slots=True, eq=False)
class Constant:
    """An expression that names no column."""

    tokens: list[Token]
    literal: Literal | None


@dataclass(frozen=True, slots=True, eq=False)
class And:
    tokens: list[Token]
    terms: list[Predicate]


@dataclass(frozen=True, slots=True, eq=False)
class Or:
    tokens: list[Token]
    terms: list[Predicate]


@dataclass(frozen=True, slots=True, eq=False)
class Not:
    tokens: list[Token]
    term: Predicate
    takes_null: bool = False  # for IS NOT TRUE


@dataclass(frozen=True, slots=True, eq=False)
class Test:
    """A column against constants.

    `operator` is =, <, <=, >, >=, between, in, like, or is (for IS NULL and IS NOT DISTINCT FROM).
    """

    tokens: list[Token]
    column: Reference
    operator: str
    constants: list[Constant]
    negated: bool = False


@dataclass(frozen=True, slots=True, eq=False)
class Equality:
    """Two columns: a join edge, if they belong to two relations."""

    tokens: list[Token]
    left: Reference
    right: Reference


@dataclass(frozen=True, slots=True, eq=False)
class Expression:
    """Anything else, which only DuckDB can interpret."""

    tokens: list[Token]


Predicate = And | Or | Not | Test | Equality | Expression


def conjuncts(predicate: Predicate) -> list[Predicate]:
    if isinstance(predicate, And):
        return [leaf for term in predicate.terms for leaf in conjuncts(term)]
    return [predicate]
