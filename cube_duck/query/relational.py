"""A query as a tree of relational operators, with every name resolved.

Expressions stay SQL text, since DuckDB evaluates them. Only their columns are picked out.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from cube_duck.database.names import TableName, fold
from cube_duck.errors import CubeError
from cube_duck.query.lexer import Script, Token
from cube_duck.query.syntax import Predicate

ANY_NAME = "*"  # of an output that stands for columns whose names are not known


class Table(NamedTuple):
    name: TableName
    types: Mapping[str, str]  # of every column, by name; empty where it is not known
    is_readable: bool = True


class Written(str):
    """A piece of a query's text that knows where it stood."""

    source: str
    start: int

    @classmethod
    def of(cls, source: str, start: int, end: int) -> Written:
        piece = cls(source[start:end])
        piece.source, piece.start = source, start
        return piece


class Ref(NamedTuple):
    """A column of a relation in a FROM clause."""

    relation: Relation
    place: int

    @property
    def name(self) -> str:
        return self.relation.names[self.place]


class Merged(NamedTuple):
    """The USING column of a FULL JOIN: the left one, or the right where no row matched."""

    left: Expression
    right: Expression


@dataclass(frozen=True, eq=False)
class Unknown:
    """A value that no model describes, such as an aggregate or a scalar subquery."""

    error: CubeError
    sql: str
    refs: tuple[Ref, ...] = ()  # the columns of enclosing blocks that it reads
    is_aggregate: bool = False
    ranking: tuple[Node, Node] | None = None  # of a rank: its partitions, and the rows it ranks


Expression = tuple[str | Ref | Merged | Unknown, ...]


@dataclass(frozen=True, eq=False)
class Subquery:
    """`operands IN (node)` or, without operands, `EXISTS (node)`."""

    node: Node
    operands: Sequence[Expression]
    negated: bool


@dataclass(frozen=True, eq=False)
class Condition:
    text: str  # as it was written
    expression: Expression
    syntax: Predicate | None = None  # None for USING
    terms: Sequence[Condition] = ()  # of AND, OR and NOT
    columns: Sequence[Expression] = ()  # one that is tested against constants, or two that equal
    subquery: Subquery | None = None

    @property
    def start(self) -> int:
        return self.syntax.tokens[0].start if self.syntax else 0

    @cached_property
    def relations(self) -> list[Relation]:
        return list(dict.fromkeys(ref.relation for ref in refs_in(self.expression)))

    @cached_property
    def edge(self) -> tuple[Ref, Ref] | None:
        """Its two columns, if it sets those of two relations equal."""
        match self.columns:
            case [(Ref() as left,), (Ref() as right,)] if left.relation is not right.relation:
                return left, right
        return None


@dataclass(eq=False)
class Relation:
    """One item of a FROM clause."""

    alias: str
    node: Node
    names: Sequence[str]
    tokens: list[Token]
    written: tuple[str, ...] = ()  # the name of its table or view
    table: Table | None = None
    is_lateral: bool = False  # it reads the relations before it

    @cached_property
    def places(self) -> dict[str, int]:
        """Of the first column of each name, folded."""
        return {fold(name): place for place, name in reversed([*enumerate(self.names)])}


@dataclass(frozen=True, eq=False)
class Join:
    kind: str  # "inner", "left", "right", "full", "semi", "anti", "asof left", ...
    left: Source
    right: Source
    conditions: Sequence[Condition] = ()
    is_natural: bool = False

    @cached_property
    def relations(self) -> list[Relation]:
        return relations_in(self.left) + relations_in(self.right)


Source = Relation | Join


@dataclass(eq=False)
class Block:
    """The FROM and WHERE of one SELECT."""

    script: Script
    scope: str  # where in the query it stands
    clauses: Mapping[str, list[Token]]  # by keyword, which the tokens leave out
    ctes: Sequence[str]  # the WITH clauses around it, outermost first
    source: Source | None = None
    where: Sequence[Condition] = ()
    parent: Block | None = None  # if it is a subquery in one of that block's clauses

    @property
    def relations(self) -> list[Relation]:
        return relations_in(self.source)

    @property
    def joins(self) -> list[Join]:
        return list(_joins(self.source))

    @property
    def conditions(self) -> list[Condition]:
        return [*(c for join in self.joins for c in join.conditions), *self.where]


@dataclass(eq=False)
class Node:
    names: Sequence[str]  # of its outputs
    size: int = field(default=1, kw_only=True)  # scans, once views and CTEs are written out
    depth: int = field(default=1, kw_only=True)


@dataclass(eq=False)
class Scan(Node):
    table: Table


@dataclass(eq=False)
class Opaque(Node):
    """Rows of unknown values: a table function, VALUES, PIVOT and the like."""

    error: CubeError
    query: str  # that returns them
    rows: int | None = None  # if the text tells


@dataclass(eq=False)
class Project(Node):
    block: Block
    outputs: Sequence[Expression]  # those beyond `names` are for a `Group` above


@dataclass(eq=False)
class Group(Node):
    """A row for each distinct value of some outputs: GROUP BY and DISTINCT. Without keys, one."""

    input: Node
    keys: Sequence[int]


@dataclass(eq=False)
class Filter(Node):
    """HAVING and QUALIFY, whose conditions name the relations of the block below."""

    input: Node
    conditions: Sequence[Condition]


@dataclass(eq=False)
class SetOperation(Node):
    """Each of the three in its ALL form; UNION is a `Group` above this."""

    kind: str  # "union", "intersect" or "except"
    inputs: tuple[Node, Node]
    places: tuple[Sequence[int | None], Sequence[int | None]]  # of each output, in each input
    is_distinct: bool = False  # for INTERSECT and EXCEPT


@dataclass(eq=False)
class Limit(Node):
    input: Node
    count: str | None  # these two are SQL for a number
    offset: str | None
    is_percent: bool = False


@dataclass(frozen=True)
class Query:
    script: Script
    root: Node
    blocks: Sequence[Block]  # those in its own text, each after the blocks inside it


def refs_in(expression: Expression) -> Iterator[Ref]:
    for piece in expression:
        if isinstance(piece, Ref):
            yield piece
        elif isinstance(piece, Merged):
            yield from refs_in((*piece.left, *piece.right))
        elif isinstance(piece, Unknown):
            yield from piece.refs


def relations_in(source: Source | None) -> list[Relation]:
    if isinstance(source, Join):
        return source.relations.copy()
    return [source] if source else []


def blocks_of(node: Node) -> list[Block]:
    """Those whose rows a node returns, groups or combines."""
    if isinstance(node, Group | Filter | Limit):
        return blocks_of(node.input)
    if isinstance(node, SetOperation):
        return list(dict.fromkeys(block for side in node.inputs for block in blocks_of(side)))
    return [node.block] if isinstance(node, Project) else []


def _joins(source: Source | None) -> Iterator[Join]:
    if isinstance(source, Join):
        yield from _joins(source.left)
        yield from _joins(source.right)
        yield source
