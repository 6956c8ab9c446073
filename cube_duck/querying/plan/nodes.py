"""A bound query is a tree of relational operators, in which every name is resolved.

Estimates, reports and join ordering all read this one tree.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from cube_duck.database.names import FILES, TableName, fold, quote
from cube_duck.errors import CubeError, UnsupportedSQL
from cube_duck.querying.sql.expressions import Expression
from cube_duck.querying.sql.queries import FromItem, Query, Select, Span

ANY_NAME = "*"  # of an output that stands for columns whose names are not known


class Table(NamedTuple):
    name: TableName
    types: Mapping[str, str]  # of every column, by name; empty where it is not known
    is_readable: bool = True


@dataclass(slots=True, unsafe_hash=True)
class Ref(Expression):
    """A ref is a column of a relation in a FROM clause."""

    relation: Relation
    place: int

    @property
    def name(self) -> str:
        return self.relation.names[self.place]

    def sql(self) -> str:
        return quote(self.relation.alias, self.name)


@dataclass(slots=True, unsafe_hash=True)
class Padding(Expression):
    """Padding is the typed NULL that an outer join or a grouping set puts in for an output."""

    node: Node
    place: int

    def sql(self) -> str:
        return "NULL"


@dataclass(eq=False)
class Unknown(Expression):
    """No model describes this value. The error says so, and what to do about it."""

    error: CubeError
    text: str = "TRUE"
    refs: Sequence[Ref] = ()  # the columns of enclosing blocks that it reads

    def sql(self) -> str:
        return self.text


@dataclass(eq=False, kw_only=True)
class Aggregate(Unknown):
    call: Expression | None  # None for any other value that follows from its group
    block: Block


@dataclass(eq=False, kw_only=True)
class Rank(Unknown):
    """A rank is a row's number within its partition."""

    block: Block
    keys: Sequence[Expression]  # of the partitions


@dataclass(eq=False, kw_only=True)
class Subquery(Unknown):
    node: Node


@dataclass(eq=False, kw_only=True)
class RowFactor(Unknown):
    """This condition stands for a step that changes only the number of rows, as far as we know.

    It multiplies them by `factor` and, if there is a `ratio`, by that of these two nodes' rows.
    """

    factor: float = 1.0
    ratio: tuple[Node, Node] | None = None


class Recursion(RowFactor):
    """This stands for the further rounds of a recursive CTE."""


class NamedValue(NamedTuple):
    name: str
    expression: Expression


class Mention(NamedTuple):
    """A mention is an expression as it was written, where it stands, and what it stands for."""

    span: Span
    syntax: Expression
    bound: Expression


@dataclass(frozen=True, eq=False)
class Condition:
    """A condition is one of the expressions that AND connects."""

    expression: Expression
    text: str  # as it was written
    start: int = 0
    using: str | None = None  # the column's name, if USING or NATURAL stands for it

    @cached_property
    def relations(self) -> list[Relation]:
        return list(dict.fromkeys(ref.relation for ref in refs_in(self.expression)))

    @cached_property
    def edge(self) -> tuple[Ref, Ref] | None:
        """Return its two columns, if it sets those of two relations equal."""
        match self.expression.operator, self.expression.operands:
            case "=", (Ref() as left, Ref() as right) if left.relation is not right.relation:
                return left, right
        return None


@dataclass(eq=False)
class Relation:
    """A relation is one item of a FROM clause."""

    alias: str
    node: Node
    names: Sequence[str]
    syntax: FromItem
    text: str
    table: Table | None = None
    is_lateral: bool = False  # it reads the relations before it

    @property
    def is_files(self) -> bool:
        """Tell whether it is a path or a glob that has a model."""
        return self.table is not None and self.table.name.database == FILES

    @cached_property
    def places(self) -> dict[str, int]:
        """Return the place of each column, by its folded name."""
        return {fold(name): place for place, name in enumerate(self.names)}


@dataclass(frozen=True, eq=False)
class Join:
    kind: str  # "inner", "left", "right", "full", "semi", "anti", "asof left", ...
    left: FromTree
    right: FromTree
    conditions: Sequence[Condition] = ()
    is_natural: bool = False


FromTree = Relation | Join


@dataclass(eq=False)
class Block:
    """A block is the FROM and WHERE of one SELECT."""

    syntax: Select
    text: str  # of its query or its view's definition, in which its spans lie
    scope: str  # where in the query it stands
    ctes: Sequence[str]  # the WITH clauses around it, outermost first
    view: TableName | None = None  # in whose definition it stands
    parent: Block | None = None  # if it is a subquery in one of that block's clauses
    source: FromTree | None = None
    where: Sequence[Condition] = ()
    keys: Sequence[Expression] | None = None  # of all its groupings; None if it has none
    cte_names: Collection[str] = ()  # those that it sees, folded
    span: Span = (0, 0)  # of its SELECT, with any ORDER BY and LIMIT of its own
    order: Sequence[Expression] = ()
    # What each expression in its text stands for, but for the aliases of its own select list.
    mentions: list[Mention] = field(default_factory=list)
    # The columns that each `*` stands for, by its span. That is empty if there is no select list.
    stars: dict[Span, Sequence[NamedValue]] = field(default_factory=dict)
    doubts: list[RowFactor] = field(default_factory=list)  # of its outputs' number of rows
    # Its calls, windows, stars and unparsed syntax, which decide whether it can be reordered.
    seen: list[Expression] = field(default_factory=list)

    @property
    def relations(self) -> list[Relation]:
        return relations_in(self.source)

    @property
    def joins(self) -> list[Join]:
        return list(joins_in(self.source))

    @property
    def conditions(self) -> list[Condition]:
        return [*(c for join in self.joins for c in join.conditions), *self.where]


@dataclass(eq=False)
class Node:
    names: Sequence[str]  # of its outputs
    sql: str = field(default="", kw_only=True)  # that returns its rows, if it can stand alone
    size: int = field(default=1, kw_only=True)  # scans, once views and CTEs are written out
    depth: int = field(default=1, kw_only=True)
    # If it reads no table, the lists and series whose rows it reads instead.
    generators: Sequence[Node] | None = field(default=None, kw_only=True)


@dataclass(eq=False)
class Scan(Node):
    table: Table


@dataclass(eq=False)
class Opaque(Node):
    """Only DuckDB can produce these rows, as of a table function, VALUES or PIVOT."""

    error: CubeError


@dataclass(eq=False)
class Project(Node):
    block: Block
    outputs: Sequence[Expression]  # those beyond `names` are for a `Grouping` above


@dataclass(eq=False)
class Grouping(Node):
    """GROUP BY and DISTINCT give a row for each value of some outputs; without keys, one row."""

    input: Node
    keys: Sequence[int]


@dataclass(eq=False)
class Filter(Node):
    """HAVING and QUALIFY filter by conditions that name the relations of the block below."""

    input: Node
    conditions: Sequence[Condition]


@dataclass(eq=False)
class SetOperation(Node):
    """This is UNION, INTERSECT or EXCEPT in its ALL form. UNION is a `Grouping` above this."""

    kind: str  # "union", "intersect" or "except"
    inputs: tuple[Node, Node]
    # Of each output, in each input: None where the input lacks it, and -1 where that is not known.
    places: tuple[Sequence[int | None], Sequence[int | None]]
    is_distinct: bool = False  # for INTERSECT and EXCEPT
    needs_casts: bool = True  # unless both inputs are groupings of one block


@dataclass(eq=False)
class Limit(Node):
    input: Node
    count: Expression | None
    offset: Expression | None = None
    is_percent: bool = False


@dataclass(frozen=True)
class BoundQuery:
    text: str
    syntax: Query
    root: Node
    blocks: Sequence[Block]  # those in its own text, each after the blocks inside it
    view_blocks: Sequence[Block]
    views: Mapping[TableName, tuple[str, Span]]  # those seen through: definition, and its query

    @property
    def all_blocks(self) -> list[Block]:
        return [*self.view_blocks, *self.blocks]


def cannot_know(what: str) -> UnsupportedSQL:
    return UnsupportedSQL(f"Cannot estimate with {what}. Train on a view of that query.")


def refs_in(expression: Expression) -> Iterator[Ref]:
    for node in expression.walk():
        if isinstance(node, Ref):
            yield node
        elif isinstance(node, Unknown):
            yield from node.refs


def relations_in(source: FromTree | None) -> list[Relation]:
    if isinstance(source, Join):
        return relations_in(source.left) + relations_in(source.right)
    return [source] if source else []


def joins_in(source: FromTree | None) -> Iterator[Join]:
    if isinstance(source, Join):
        yield from joins_in(source.left)
        yield from joins_in(source.right)
        yield source


def blocks_of(node: Node) -> list[Block]:
    """Return the blocks whose rows a node returns, groups or combines."""
    if isinstance(node, Grouping | Filter | Limit):
        return blocks_of(node.input)
    if isinstance(node, SetOperation):
        return list(dict.fromkeys(block for side in node.inputs for block in blocks_of(side)))
    return [node.block] if isinstance(node, Project) else []


def known_types(node: Node) -> list[str]:
    """Return each output's type where it is that of a table's column, and else an empty text."""
    match node:
        case Scan(table=table):
            return list(table.types.values())
        case Grouping(input=rows) | Filter(input=rows) | Limit(input=rows):
            return known_types(rows)[: len(node.names)]
        case Project(outputs=outputs):
            inputs = {
                ref.relation: known_types(ref.relation.node)
                for ref in {r.relation: r for r in outputs if isinstance(r, Ref)}.values()
            }
            return [
                inputs[output.relation][output.place] if isinstance(output, Ref) else ""
                for output in outputs
            ]
        case SetOperation(inputs=(left, right), places=(first, second)) if (
            first == second and -1 not in first
        ):
            return [
                a if a == b else ""
                for a, b in zip(known_types(left), known_types(right), strict=False)
            ]
    return [""] * len(node.names)


def top_block(root: Node) -> Block | None:
    """Return the block whose FROM and WHERE stand for a query, if there is one."""
    blocks = blocks_of(root)
    return blocks[0] if len(blocks) == 1 else None
