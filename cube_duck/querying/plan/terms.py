"""Rows are counted in one form only, which is a sum of inner joins of tables.

A *term* is one inner join, with filters on single tables. It may also require that a subquery has,
or lacks, a matching row. Outer joins, UNION ALL and ORs across tables become several terms that
share no row.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple

from cube_duck.database.names import TableName, quote
from cube_duck.errors import CubeError
from cube_duck.querying.plan.nodes import Node, Relation, Table, Unknown
from cube_duck.querying.sql.expressions import Expression, Name, chain


@dataclass(frozen=True, eq=False)
class Leaf:
    """A leaf is one use of a table, or of rows that no model describes."""

    alias: str  # unique in the query
    table: Table | None
    node: Node

    @property
    def name(self) -> TableName:
        assert self.table
        return self.table.name


@dataclass(slots=True, unsafe_hash=True)
class LeafColumn(Expression):
    leaf: Leaf
    name: str

    def sql(self) -> str:
        return quote(self.leaf.alias, self.name)


@dataclass(eq=False, kw_only=True)
class OpaqueValue(Unknown):
    leaf: Leaf


class LeafValue(NamedTuple):
    """Each side of a join equality is a column of a leaf, or an expression of its columns."""

    leaf: Leaf
    value: Expression


class Restriction(NamedTuple):
    leaf: Leaf
    condition: Expression


class Edge(NamedTuple):
    left: LeafValue
    right: LeafValue

    @property
    def leaves(self) -> set[Leaf]:
        return {self.left.leaf, self.right.leaf}

    @property
    def equality(self) -> Expression:
        return chain("=", [self.left.value, self.right.value])

    @property
    def sql(self) -> str:
        return f"{self.left.value.operand_sql()} = {self.right.value.operand_sql()}"


class Match(NamedTuple):
    """A match is a semi join or, if negated, an anti join. Right keys are the subquery's."""

    term: Term
    edges: tuple[Edge, ...]
    negated: bool


class Guess(NamedTuple):
    """A guess is a condition that no model covers, with the reason why not."""

    error: CubeError
    condition: Expression


Bindings = Mapping[Relation, Sequence[Expression]]  # what each column of some relations stands for


class Term(NamedTuple):
    leaves: tuple[Leaf, ...] = ()
    restrictions: tuple[Restriction, ...] = ()
    edges: tuple[Edge, ...] = ()
    matches: tuple[Match, ...] = ()
    guesses: tuple[Guess, ...] = ()  # about its rows, or once it is grouped, about its groups
    earlier_guesses: tuple[Guess, ...] = ()  # about the rows that were grouped
    # What tells its rows apart: a leaf's own row, a key of a grouping, or a branch of a union.
    identity: tuple[tuple[Hashable, Leaf | Expression], ...] = ()
    is_grouped: bool = False  # if so, rows of one identity count once, across terms too
    values: Bindings = MappingProxyType({})
    outputs: Sequence[Expression] = ()

    @property
    def is_plain(self) -> bool:
        """Tell whether it is nothing but tables, filters and edges."""
        has_more = self.matches or self.all_guesses or self.is_grouped
        return bool(self.leaves) and not has_more and all(leaf.table for leaf in self.leaves)

    @property
    def all_guesses(self) -> tuple[Guess, ...]:
        return self.guesses + self.earlier_guesses

    def conditions_on(self, leaf: Leaf) -> list[Expression]:
        return [condition for owner, condition in self.restrictions if owner is leaf]

    def without(self, leaf: Leaf) -> Term:
        """Leave out a leaf, with its filters and edges."""
        return self._replace(
            leaves=tuple(other for other in self.leaves if other is not leaf),
            restrictions=tuple(test for test in self.restrictions if test.leaf is not leaf),
            edges=tuple(edge for edge in self.edges if leaf not in edge.leaves),
        )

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
            return self._replace(restrictions=(*self.restrictions, item))
        if isinstance(item, Edge):
            return self._replace(edges=(*self.edges, item))
        if isinstance(item, Match):
            return self._replace(matches=(*self.matches, item))
        return self._replace(guesses=(*self.guesses, item))


def by_pair(edges: Sequence[Edge]) -> list[list[Edge]]:
    """Return the edges between each two leaves."""
    found: dict[frozenset[Leaf], list[Edge]] = {}
    for edge in edges:
        found.setdefault(frozenset(edge.leaves), []).append(edge)
    return list(found.values())


def columns_in(value: Expression) -> list[LeafColumn]:
    return list(dict.fromkeys(value.find(LeafColumn)))


def leaves_in(value: Expression) -> list[Leaf] | None:
    """Return the leaves that a value reads, or None if part of it is unknown."""
    leaves = []
    for node in value.walk():
        if isinstance(node, Unknown):
            return None
        if isinstance(node, LeafColumn) and node.leaf not in leaves:
            leaves.append(node.leaf)
    return leaves


def unqualified(value: Expression) -> Expression:
    """Return a value of one leaf as an expression of that leaf's own table."""
    return value.map_leaves(
        lambda node: Name((node.name,)) if isinstance(node, LeafColumn) else node
    )
