"""Turn a query's syntax into its relational tree, with views and CTEs seen through."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from pathlib import PurePath
from typing import Protocol

from cube_duck.database.names import TableName, fold, quote
from cube_duck.errors import CubeError, LimitExceeded, UnknownColumn, excerpt
from cube_duck.querying.plan import from_items
from cube_duck.querying.plan.nodes import (
    ANY_NAME,
    Block,
    BoundQuery,
    Condition,
    FromTree,
    Grouping,
    Join,
    Limit,
    Node,
    Opaque,
    Project,
    Recursion,
    Relation,
    Scan,
    SetOperation,
    Table,
    blocks_of,
    cannot_know,
)
from cube_duck.querying.plan.projection import project, resized
from cube_duck.querying.plan.scopes import Scope, columns_of
from cube_duck.querying.plan.writing import standalone
from cube_duck.querying.sql.expressions import Expression, Unparsed, row_fields
from cube_duck.querying.sql.lexer import MAX_NESTING, Script, within_stack
from cube_duck.querying.sql.parser import parse_query, parse_view
from cube_duck.querying.sql.queries import (
    Compound,
    Cte,
    From,
    FromItem,
    Nested,
    Query,
    Select,
    Span,
    ValuesList,
)

MAX_SCANS = 1_000


class Names(Protocol):
    """The binder looks tables, views and functions up through this interface."""

    def table(self, parts: Sequence[str], view: TableName | None) -> Table:
        """Find a table or view. `view` is the one in whose definition the name stands."""

    def files(self, path: str) -> Table | None:
        """Return the files at a path as a table, if they have a model."""

    def view_sql(self, table: Table) -> str | None:
        """Return its CREATE statement, if it is a view to see through."""

    def function_kind(self, name: str) -> str: ...


@dataclass(frozen=True)
class _Enclosure:
    """An enclosure is the text, CTEs, views and outer block around some syntax."""

    text: str
    scope: str = "main"
    ctes: Mapping[str, Node] = field(default_factory=dict)
    withs: tuple[str, ...] = ()
    outer: Scope | None = None
    views: tuple[TableName, ...] = ()  # being expanded, outermost first


@within_stack
def bind(
    script: Script, names: Names, parameters: Mapping[str, Expression] | None = None
) -> tuple[BoundQuery, list[UnknownColumn]]:
    """Return a query's tree, and an error for each name that may be misspelt."""
    binder, syntax = _Binder(names), parse_query(script, parameters)
    root = binder.query(syntax, _Enclosure(script.text))
    written, viewed = (
        [b for b in binder.blocks if bool(b.view) == wanted] for wanted in (False, True)
    )
    return BoundQuery(
        script.text, syntax, root, written, viewed, binder.view_texts
    ), binder.misspelt


class _Binder:
    def __init__(self, names: Names) -> None:
        self.blocks: list[Block] = []
        self.misspelt: list[UnknownColumn] = []
        self.view_texts: dict[TableName, tuple[str, Span]] = {}
        self.function_kind = names.function_kind
        self._names = names
        self._views: dict[TableName, Node] = {}
        self._subqueries = count(1)

    def query(self, query: Query, place: _Enclosure, branches: count[int] | None = None) -> Node:
        sql = standalone(place.withs, place.text[slice(*query.span)])
        outer_reads = len(place.outer.read) if place.outer else 0
        if query.ctes:
            place = self._with(query, place)
        node = self._body(query, place, sql, branches or count(1))
        if query.limit or query.offset:
            node = _sized(
                Limit(node.names, node, query.limit, query.offset, query.is_percent), [node]
            )
        if place.outer and len(place.outer.read) > outer_reads:  # it cannot stand alone
            return replace(node, sql="", generators=None)
        return replace(node, sql=sql)

    def _with(self, query: Query, place: _Enclosure) -> _Enclosure:
        withs = (*place.withs, place.text[slice(*query.with_span)])
        for cte in query.ctes:
            node = self._cte(
                cte, query.may_recur, replace(place, scope=f"CTE {cte.name}", withs=withs)
            )
            node = replace(node, sql=node.sql and standalone(withs, f"FROM {quote(cte.name)}"))
            place = replace(place, ctes={**place.ctes, fold(cte.name): node})
        return replace(place, withs=withs)

    def _cte(self, cte: Cte, may_recur: bool, place: _Enclosure) -> Node:
        body = cte.query.body
        pattern = re.compile(rf"(?<!\w){re.escape(cte.name)}(?!\w)", re.IGNORECASE)
        if not (
            may_recur
            and isinstance(body, Compound)
            and pattern.search(place.text, *body.sides[1].span)
        ):
            node = self.query(cte.query, place)
            return replace(node, names=from_items.renamed(node.names, cte.columns))
        listed = len(self.blocks)
        doubt = Recursion(cannot_know(f"{excerpt(cte.name)}, which is a recursive CTE"))

        def recurring(rows: Node) -> Node:
            return replace(_sized(resized(rows, [doubt]), [rows]), generators=None)

        anchor = recurring(self._cte(cte._replace(query=body.sides[0]), False, place))
        del self.blocks[listed:]
        ctes = {**place.ctes, fold(cte.name): anchor}
        return recurring(self._cte(cte, False, replace(place, ctes=ctes)))

    def _body(self, query: Query, place: _Enclosure, sql: str, branches: count[int]) -> Node:
        match body := query.body:
            case Select():
                return self._select(body, query, place)
            case Query():
                node = self.query(body, place)
                for block in blocks_of(node) if query.order else ():  # its names are not bound
                    block.seen.append(Unparsed("ORDER BY after a query in brackets"))
                return node
            case Compound():
                return self._compound(body, place, branches)
            case ValuesList(rows=rows):
                names = [f"col{number}" for number in range(len(row_fields(rows[0])))]
                return from_items.generator(names, sql, rows)
        return Opaque(
            [ANY_NAME], cannot_know(f"the rows of {excerpt(place.text[slice(*query.span)])}")
        )

    def _compound(self, compound: Compound, place: _Enclosure, branches: count[int]) -> Node:
        left, right = (
            self.query(side, place, branches)
            if isinstance(side.body, Compound)
            else self.query(side, replace(place, scope=f"{place.scope}, branch {next(branches)}"))
            for side in compound.sides
        )
        names = list(left.names)
        if compound.by_name:
            names += [name for name in right.names if fold(name) not in map(fold, left.names)]
            places = _places(names, left.names), _places(names, right.names)
        else:
            is_known = len(names) == len(right.names) and ANY_NAME not in (*names, *right.names)
            names = names if is_known else [ANY_NAME]
            places = (same := [*range(len(names))] if is_known else [-1]), same
        node: Node = SetOperation(
            names, compound.kind, (left, right), places, not compound.keeps_duplicates
        )
        text = place.text[compound.sides[0].span[0] : compound.sides[1].span[1]]
        node.sql = left.sql and right.sql and standalone(place.withs, text)
        if compound.kind == "union" and not compound.keeps_duplicates:
            node = Grouping(names, node, range(len(names)))
        return _sized(node, [left, right])

    def _select(self, select: Select, query: Query, place: _Enclosure) -> Node:
        block = Block(
            select, place.text, place.scope, place.withs, place.views[-1] if place.views else None
        )
        block.cte_names, block.span = place.ctes.keys(), (select.span[0], query.span[1])
        block.parent = place.outer.block if place.outer else None
        scope = Scope(block, place.outer, self, partial(self._subquery, place))
        block.source = self._source(select.source, scope, place) if select.source else None
        scope.show_aliases()
        block.where = scope.conditions(select.where)
        if select.sample:
            rows = Project([], replace(block, where=()), [])
            block.where = [
                *block.where,
                Condition(from_items.sample(rows, select.sample), "USING SAMPLE"),
            ]
        node = project(scope, query)
        self.blocks.append(block)
        inputs = [
            *(relation.node for relation in block.relations),
            *(subquery.node for subquery in scope.subqueries.values()),
        ]
        node = _sized(node, inputs)
        if block.source is None and scope.doubts and not inputs:  # such as `SELECT unnest([1, 2])`
            node.generators = []
        elif scope.doubts or select.sample:
            node.generators = None
        return node

    def _subquery(self, place: _Enclosure, nested: Nested, scope: Scope) -> Node:
        name = place.scope if place.views else f"subquery {next(self._subqueries)}"
        return self.query(nested.query, replace(place, scope=name, outer=scope))

    def _source(self, syntax: From, scope: Scope, place: _Enclosure) -> FromTree:
        if isinstance(syntax, FromItem):
            return self._relation(syntax, scope, place)
        start, left = len(scope.columns), self._source(syntax.left, scope, place)
        middle, relations = len(scope.columns), len(scope.relations)
        right, conditions = self._source(syntax.right, scope, place), scope.conditions(syntax.on)
        if syntax.using or syntax.is_natural:
            sides = scope.columns[start:middle], scope.columns[middle:]
            conditions, scope.columns[start:] = from_items.using(syntax, *sides, self.misspelt)
        if syntax.kind in ("semi", "anti"):
            del scope.columns[middle:], scope.relations[relations:]
        return Join(syntax.kind, left, right, conditions, syntax.is_natural)

    def _relation(self, item: FromItem, scope: Scope, place: _Enclosure) -> Relation:
        text, earlier = place.text[slice(*item.span)], len(scope.read)
        sql = standalone(place.withs, f"FROM {text}")
        alias, path = item.name[-1] if item.name else "unnamed_subquery", from_items.file_path(item)
        if path and (table := self._names.files(path)):
            node: Node = Scan(list(table.types), table)
            is_named = item.arguments or set(path) & set("*?[")
            alias = alias if is_named else PurePath(path).name.split(".")[0]
        else:
            node, table = self._rows_of(item, scope, place, sql)
        if item.unparsed:
            node, table = from_items.with_suffix(node, item.unparsed, text, sql), None
        names = from_items.renamed(node.names, item.columns)
        relation = Relation(item.alias or alias, node, names, item, text, table)
        relation.is_lateral = any(ref.relation in scope.relations for ref in scope.read[earlier:])
        scope.relations.append(relation)
        scope.columns += columns_of(relation)
        return relation

    def _rows_of(
        self, item: FromItem, scope: Scope, place: _Enclosure, sql: str
    ) -> tuple[Node, Table | None]:
        """Bind a subquery, a table function, a CTE, or a table or view, which is returned too."""
        text, path = place.text[slice(*item.span)], from_items.file_path(item)
        if item.query:
            return self._subquery(place, Nested(item.query, text), scope), None
        if path or item.arguments or not item.name:
            for nested in item.arguments.find(Nested) if item.arguments else ():
                scope.bind(nested)
            return from_items.function(item, text, sql, path), None
        if len(item.name) == 1 and fold(item.name[0]) in place.ctes:
            return place.ctes[fold(item.name[0])], None
        table = self._names.table(item.name, place.views[-1] if place.views else None)
        return self._table(table, place), table

    def _table(self, table: Table, place: _Enclosure) -> Node:
        scan = Scan(list(table.types), table, sql=f"FROM {table.name.sql}")
        if not (sql := self._names.view_sql(table)):
            return scan
        if table.name in place.views or len(place.views) >= MAX_NESTING:
            raise _too_large()
        if table.name not in self._views:
            self._views[table.name] = self._view(sql, scan, place)
        return self._views[table.name]

    def _view(self, sql: str, scan: Scan, place: _Enclosure) -> Node:
        """Return the view's tree. One that cannot be seen through can have a model of its own."""
        misspelt, listed = len(self.misspelt), len(self.blocks)
        try:
            text, query = parse_view(sql)
            node = self.query(query, _Enclosure(text, views=(*place.views, scan.table.name)))
        except LimitExceeded:
            raise
        except CubeError:
            node = Node([])
        del self.misspelt[misspelt:]
        relations = [relation for block in blocks_of(node) for relation in block.relations]
        if len(node.names) != len(scan.names) or all(isinstance(r.node, Opaque) for r in relations):
            del self.blocks[listed:]
            return scan
        self.view_texts[scan.table.name] = text, query.span
        return replace(node, names=scan.names, sql=scan.sql)


def _places(wanted: Sequence[str], names: Sequence[str]) -> list[int | None]:
    known = {fold(name): place for place, name in enumerate(names)}
    return [known.get(fold(name), -1 if ANY_NAME in known else None) for name in wanted]


def _sized(node: Node, inputs: Sequence[Node]) -> Node:
    node.size = max(sum(source.size for source in inputs), 1)
    node.depth = 1 + max((source.depth for source in inputs), default=0)
    if node.size > MAX_SCANS or node.depth > MAX_NESTING + 1:
        raise _too_large()
    if inputs and all(source.generators is not None for source in inputs):
        node.generators = [found for source in inputs for found in source.generators or [source]]
    return node


def _too_large() -> LimitExceeded:
    return LimitExceeded(
        f"The query's views, CTEs and set operations expand past the limit of {MAX_SCANS:,} tables "
        f"or {MAX_NESTING} levels. Store a part of it as a table, and train on that."
    )
