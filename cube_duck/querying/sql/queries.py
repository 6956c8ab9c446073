"""A query's syntax tree keeps each node's place in the text, so that it can be rearranged."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from cube_duck.querying.sql.expressions import Expression

Span = tuple[int, int]  # from one offset in the text to before another


@dataclass(eq=False, slots=True)
class Nested(Expression):
    """This is a subquery within an expression."""

    query: Query
    text: str

    def sql(self) -> str:
        return self.text


@dataclass(eq=False, slots=True)
class Star(Expression):
    """A star stands for columns without naming them: `*`, `t.*`, `COLUMNS(...)` or `#1`."""

    text: str
    start: int
    qualifiers: tuple[str, ...] | None = None  # None unless it is a star of a form that is known
    # By folded name: the column's new name and new value, either of which may be None; or None if
    # the column is excluded.
    changes: dict[str, tuple[str | None, Expression | None] | None] = field(default_factory=dict)

    def sql(self) -> str:
        return self.text


class Placed(NamedTuple):
    """This is an expression with its place in the text, without any brackets around it."""

    expression: Expression
    span: Span


class Item(NamedTuple):
    """This is an item of a select list."""

    expression: Expression
    alias: str | None
    span: Span


@dataclass(eq=False)
class FromItem:
    """An item of FROM is a table, a file, a table function or a subquery."""

    span: Span
    name: tuple[str, ...] = ()
    arguments: Expression | None = None  # the call, if it is a function
    query: Query | None = None
    alias: str | None = None
    columns: Sequence[str] = ()
    unparsed: str = ""  # what follows that no rule names, such as a sample or PIVOT


@dataclass(eq=False)
class JoinClause:
    kind: str  # "inner", "left", "right", "full", "semi", "anti", "asof left", ...
    left: From
    right: From
    on: Sequence[Placed] = ()
    using: Sequence[str] = ()
    is_natural: bool = False
    is_comma: bool = False


From = FromItem | JoinClause


@dataclass(eq=False)
class Select:
    items: Sequence[Item] = ()  # empty if the query has only FROM
    distinct: Sequence[Expression] | None = None  # what it is ON; empty for all the items
    source: From | None = None
    source_span: Span = (0, 0)
    where: Sequence[Placed] = ()
    where_span: Span = (0, 0)  # with the keyword; without one, empty and where it would stand
    key_sets: list[list[Expression]] | None = None  # of GROUP BY, with ROLLUP written out
    groups_by_all: bool = False
    having: Sequence[Placed] = ()
    windows: Sequence[Expression] = ()  # within the definitions of named windows
    qualify: Sequence[Placed] = ()
    sample: str = ""
    span: Span = (0, 0)
    written: Mapping[int, Placed] = field(default_factory=dict)  # its expressions, by their id


@dataclass(eq=False)
class Compound:
    kind: str  # "union", "intersect" or "except"
    sides: tuple[Query, Query]
    keeps_duplicates: bool
    by_name: bool


class ValuesList(NamedTuple):
    rows: Sequence[Expression]


class Cte(NamedTuple):
    name: str
    columns: Sequence[str]
    query: Query


@dataclass(eq=False)
class Query:
    body: Select | Compound | ValuesList | Query | None  # None if no rule names it
    span: Span
    ctes: Sequence[Cte] = ()
    with_span: Span = (0, 0)
    may_recur: bool = False
    order: Sequence[Expression] = ()
    orders_by_all: bool = False
    limit: Expression | None = None
    offset: Expression | None = None
    is_percent: bool = False
