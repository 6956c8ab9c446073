"""The form in which rows are counted: a sum of inner joins of tables.

A *term* is one inner join, with filters on single tables. It may also require that a subquery has,
or lacks, a matching row. Outer joins, UNION ALL and ORs across tables become several terms that
share no row.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from cube_duck.database.names import TableName, quote
from cube_duck.errors import CubeError, UnsupportedSQL
from cube_duck.query.relational import Node, Relation, Table, Unknown


@dataclass(frozen=True, eq=False)
class Leaf:
    """One use of a table, or of rows with unknown values."""

    alias: str  # unique in the query
    table: Table | None
    node: Node

    @property
    def name(self) -> TableName:
        assert self.table
        return self.table.name


class Column(NamedTuple):
    leaf: Leaf
    name: str

    def qualified(self) -> str:
        return quote(self.leaf.alias, self.name)


class Blank(NamedTuple):
    """A value that no model describes, and the leaf that it comes from, if any."""

    unknown: Unknown
    leaf: Leaf | None = None


Value = tuple[str | Column | Blank, ...]  # an expression of the leaves' columns

NULL: Value = ("NULL",)


class Restriction(NamedTuple):
    leaf: Leaf
    value: Value

    @property
    def sql(self) -> str:
        return value_sql(self.value)


class Edge(NamedTuple):
    left: Column
    right: Column

    @property
    def sql(self) -> str:
        return f"{self.left.qualified()} = {self.right.qualified()}"


class Match(NamedTuple):
    """A semi join or, if negated, an anti join. Each edge's right column is the subquery's."""

    term: Term
    edges: tuple[Edge, ...]
    negated: bool


class Guess(NamedTuple):
    """A condition that no model covers. docs/estimates.md says what share of rows each passes."""

    error: CubeError
    share: float | None = None
    equal: tuple[Value, ...] = ()  # for each of some equalities, both its sides
    part: tuple[Node, Node] | None = None  # the share is times the ratio of these two's rows
    negated: bool = False


@dataclass(frozen=True, eq=False)
class Term:
    leaves: tuple[Leaf, ...] = ()
    restrictions: tuple[Restriction, ...] = ()
    edges: tuple[Edge, ...] = ()
    matches: tuple[Match, ...] = ()
    guesses: tuple[Guess, ...] = ()  # about its rows, or once it is grouped, about its groups
    earlier_guesses: tuple[Guess, ...] = ()  # about the rows that were grouped
    # What tells its rows apart: a leaf's own row, a key of a grouping, or a branch of a union.
    identity: tuple[tuple[Hashable, Leaf | Value], ...] = ()
    is_grouped: bool = False  # if so, rows of one identity count once, across terms too
    values: Mapping[Relation, Sequence[Value]] = field(default_factory=dict)
    outputs: Sequence[Value] = ()

    @property
    def is_plain(self) -> bool:
        """Whether it is nothing but tables, filters and edges."""
        has_more = self.matches or self.guesses or self.earlier_guesses or self.is_grouped
        return bool(self.leaves) and not has_more and all(leaf.table for leaf in self.leaves)

    def times(self, other: Term) -> Term:
        return Term(
            self.leaves + other.leaves,
            self.restrictions + other.restrictions,
            self.edges + other.edges,
            self.matches + other.matches,
            self.guesses + other.guesses,
            self.earlier_guesses + other.earlier_guesses,
            self.identity + other.identity,
            self.is_grouped or other.is_grouped,
            {**self.values, **other.values},
        )

    def plus(self, item: Restriction | Edge | Match | Guess) -> Term:
        if isinstance(item, Restriction):
            return replace(self, restrictions=(*self.restrictions, item))
        if isinstance(item, Edge):
            return replace(self, edges=(*self.edges, item))
        if isinstance(item, Match):
            return replace(self, matches=(*self.matches, item))
        return replace(self, guesses=(*self.guesses, item))


def unknown(what: str, is_aggregate: bool = False) -> Unknown:
    error = UnsupportedSQL(f"Cannot estimate with {what}. Train on a view of that query.")
    return Unknown(error, "", (), is_aggregate)


def as_column(value: Value) -> Column | None:
    return value[0] if len(value) == 1 and isinstance(value[0], Column) else None


def columns_in(value: Value) -> list[Column]:
    return list(dict.fromkeys(piece for piece in value if isinstance(piece, Column)))


def blanks_in(value: Value) -> list[Blank]:
    return [piece for piece in value if isinstance(piece, Blank)]


def value_sql(value: Value, name: Callable[[Column], str] = lambda c: quote(c.name)) -> str:
    """Of one that has no blanks."""
    return "".join(name(piece) if isinstance(piece, Column) else str(piece) for piece in value)
