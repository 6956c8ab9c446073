"""From a query's tokens to its relational tree, with views and CTEs seen through."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from pathlib import PurePath
from typing import Protocol

from cube_duck.database.names import TableName, fold, quote_text
from cube_duck.errors import CubeError, LimitExceeded, UnknownColumn, UnsupportedSQL, excerpt
from cube_duck.query import selects
from cube_duck.query.lexer import MAX_NESTING, Script, Token, split, tokenize, walk, word_at
from cube_duck.query.mentions import is_query, mentions
from cube_duck.query.projecting import guessed, project
from cube_duck.query.relational import (
    ANY_NAME,
    Block,
    Condition,
    Group,
    Join,
    Limit,
    Merged,
    Node,
    Opaque,
    Query,
    Relation,
    Scan,
    SetOperation,
    Source,
    Table,
    Unknown,
    blocks_of,
)
from cube_duck.query.scopes import Named, Scope, columns_of
from cube_duck.query.selects import Cte, FromItem, Operand, Tokens, Unreadable
from cube_duck.query.writing import standalone

MAX_SCANS = 1_000


class Names(Protocol):
    """What the binder needs to know of the database."""

    def table(self, parts: Sequence[str], view: TableName | None) -> Table:
        """`view` is the one in whose definition the name stands."""

    def files(self, path: str) -> Table | None:
        """None unless they have a model."""

    def view_sql(self, table: Table) -> str | None:
        """Its CREATE statement, if it is a view to see through."""

    def is_aggregate(self, function: str) -> bool: ...


@dataclass(frozen=True)
class _Place:
    """Where some tokens stand."""

    script: Script
    scope: str = "main"
    ctes: Mapping[str, Node] = field(default_factory=dict)
    withs: tuple[str, ...] = ()
    outer: Scope | None = None
    views: tuple[TableName, ...] = ()  # being expanded, outermost first


def bind(script: Script, names: Names) -> tuple[Query, list[UnknownColumn]]:
    """Also returns an error for each name that may be misspelt."""
    binder = _Binder(names)
    root = binder.query([token for token in script.tokens if token.word != ";"], _Place(script))
    return Query(script, root, binder.blocks), binder.misspelt


class _Binder:
    def __init__(self, names: Names) -> None:
        self.blocks: list[Block] = []
        self.misspelt: list[UnknownColumn] = []
        self._names = names
        self._views: dict[TableName, Node] = {}
        self._subqueries = count(1)

    def query(self, tokens: Tokens, place: _Place) -> Node:
        try:
            if word_at(tokens, 0) == "with":
                tokens, place = self._with(tokens, place)
            body, modifiers = selects.cut_modifiers(tokens)
            return _limited(self._body(body, modifiers, place), modifiers, place.script)
        except Unreadable as remedy:
            text = place.script.slice(tokens)
            error = UnsupportedSQL(f"Cannot read {excerpt(text)}. {remedy}.")
            return Opaque([ANY_NAME], error, standalone(place.withs, text))

    def _with(self, tokens: Tokens, place: _Place) -> tuple[Tokens, _Place]:
        ctes, may_recur, rest = selects.cut_ctes(tokens)
        withs = (*place.withs, place.script.slice(tokens[: len(tokens) - len(rest)]))
        for cte in ctes:
            node = self._cte(cte, may_recur, replace(place, scope=f"CTE {cte.name}", withs=withs))
            place = replace(place, ctes={**place.ctes, fold(cte.name): node})
        return rest, replace(place, withs=withs)

    def _cte(self, cte: Cte, may_recur: bool, place: _Place) -> Node:
        sides = selects.cut_set_operation(cte.body) if may_recur else None
        if not sides or all(fold(token.name or "") != fold(cte.name) for token in walk(sides[2])):
            node = self.query(cte.body, place)
            return replace(node, names=_renamed(node.names, cte.columns))
        listed = len(self.blocks)
        anchor = self._cte(cte._replace(body=sides[0]), False, place)
        del self.blocks[listed:]
        once = self._cte(cte, False, replace(place, ctes={**place.ctes, fold(cte.name): anchor}))
        node = guessed(once, cte.name, "it is a recursive CTE. Train on a view of it")
        return _sized(node, [once])

    def _body(self, tokens: Tokens, modifiers: dict[str, Tokens], place: _Place) -> Node:
        if selects.cut_set_operation(tokens):
            return self._set_operation(tokens, place, count(1))
        if word_at(tokens, 0) == "(":
            return self.query(tokens[0].items, place)
        if word_at(tokens, 0) == "table":
            return self._select({"from": tokens[1:], **modifiers}, place)
        if word_at(tokens, 0) in ("select", "from"):
            return self._select(selects.cut_clauses(tokens) | modifiers, place)
        text, kind = place.script.slice(tokens), word_at(tokens, 0).upper()
        error = UnsupportedSQL(f"Cannot estimate with the rows of {kind}. Train on a view of it.")
        rows = sum(token.word == "(" for token in tokens) if kind == "VALUES" else None
        return Opaque([ANY_NAME], error, standalone(place.withs, text), rows)

    def _set_operation(self, tokens: Tokens, place: _Place, branches: count[int]) -> Node:
        if not (sides := selects.cut_set_operation(tokens)):
            return self.query(
                tokens, replace(place, scope=f"{place.scope}, branch {next(branches)}")
            )
        if sum(token.word in ("union", "intersect", "except") for token in tokens) > MAX_NESTING:
            raise _too_large()
        (kind, *options), inputs = sides[1], (sides[0], sides[2])
        left, right = (self._set_operation(side, place, branches) for side in inputs)
        names = list(left.names)
        if "name" in options:
            names += [name for name in right.names if fold(name) not in map(fold, left.names)]
            places = _places(names, left.names), _places(names, right.names)
        else:
            is_known = len(names) == len(right.names) and ANY_NAME not in (*names, *right.names)
            names = names if is_known else [ANY_NAME]
            places = (own := [*range(len(names))] if is_known else [-1]), own
        node: Node = SetOperation(names, kind, (left, right), places, "all" not in options)
        if kind == "union" and "all" not in options:
            node = Group(names, node, range(len(names)))
        return _sized(node, [left, right])

    def _select(self, clauses: dict[str, Tokens], place: _Place) -> Node:
        block = Block(place.script, place.scope, clauses, place.withs)
        block.parent = place.outer.block if place.outer else None
        scope = Scope(block, place.outer, partial(self._subquery, place), self._names.is_aggregate)
        scope.misspelt = self.misspelt
        for item in filter(None, split(clauses.get("from", []), ",")):
            source = self._joined(item, scope, place)
            block.source = Join("inner", block.source, source) if block.source else source
        for item in selects.cut_select_list(clauses.get("select", []))[1]:
            tokens, alias = selects.cut_alias(item)
            if alias and tokens is not item:
                scope.aliases[fold(alias)] = tokens
        block.where = scope.conditions(clauses.get("where", []))
        if "sample" in clauses:
            error = UnsupportedSQL("Cannot estimate USING SAMPLE. Estimate the query without it.")
            block.where = [*block.where, Condition("USING SAMPLE", (Unknown(error, "true"),))]
        node = project(scope)
        for group in mentions(clauses.get("order", []) + clauses.get("limit", [])).subqueries:
            scope.subquery(group)
        if not place.views:
            self.blocks.append(block)
        return _sized(node, [*(relation.node for relation in block.relations), *scope.subqueries])

    def _subquery(self, place: _Place, group: Token, scope: Scope) -> Node:
        name = place.scope if place.views else f"subquery {next(self._subqueries)}"
        return self.query(group.items, replace(place, scope=name, outer=scope))

    def _joined(self, tokens: Tokens, scope: Scope, place: _Place) -> Source:
        start = len(scope.columns)
        first, *others = selects.cut_joins(tokens)
        source = self._relation(first.tokens, scope, place)
        for operand in others:
            middle, relations = len(scope.columns), len(scope.relations)
            right = self._relation(operand.tokens, scope, place)
            conditions = scope.conditions(operand.on or [])
            columns = scope.columns[start:middle], scope.columns[middle:]
            shared, scope.columns[start:] = _using(operand, *columns)
            if operand.kind in ("semi", "anti"):
                del scope.columns[middle:], scope.relations[relations:]
            source = Join(operand.kind, source, right, conditions + shared, operand.is_natural)
        return source

    def _relation(self, tokens: Tokens, scope: Scope, place: _Place) -> Source:
        item = selects.read_from_item(tokens)
        group, table, earlier = item.group, None, len(scope.read)
        is_subquery = bool(group and not item.name and is_query(group))
        if group and group.word == "(" and not item.name and not is_subquery and len(tokens) == 1:
            return self._joined(group.items, scope, place)
        if (path := selects.file_path(item)) and (table := self._names.files(path)):
            node: Node = Scan(list(table.types), table)
            stem = path if set(path) & set("*?[") else PurePath(path).name.split(".")[0]
            is_call = item.name and group
            item = item._replace(
                alias=item.alias or (item.name[0] if is_call else stem), name=table.name
            )
        elif item.rest or (group and not is_subquery):
            node = self._opaque(item, tokens, scope, place)
        elif group:
            node = self._subquery(place, group, scope)
        elif len(item.name) == 1 and fold(item.name[0]) in place.ctes:
            node = place.ctes[fold(item.name[0])]
        else:
            table = self._names.table(item.name, place.views[-1] if place.views else None)
            node = self._table(table, place)
        relation = Relation(
            item.alias or (item.name[-1] if item.name else "unnamed_subquery"),
            node,
            _renamed(node.names, item.columns),
            tokens,
            item.name,
            table,
            is_lateral=any(ref.relation in scope.relations for ref in scope.read[earlier:]),
        )
        scope.relations.append(relation)
        scope.columns += columns_of(relation)
        return relation

    def _opaque(self, item: FromItem, tokens: Tokens, scope: Scope, place: _Place) -> Node:
        for group in mentions(tokens).subqueries:
            self._subquery(place, group, scope)
        if item.rest:
            kind = f"table with {excerpt(place.script.slice(item.rest))}"
        else:
            is_join = item.group and item.group.word == "("
            kind = "table function" if item.name else "join with an alias" if is_join else "file"
        text, path = place.script.slice(tokens), selects.file_path(item)
        remedy = (
            f"Train a model with cube_train({quote_text(path)})"
            if path
            else "Train on a view of it"
        )
        error = UnsupportedSQL(f"Cannot estimate {excerpt(text)}: it is a {kind}. {remedy}.")
        return Opaque([ANY_NAME], error, standalone(place.withs, f"FROM {text}"))

    def _table(self, table: Table, place: _Place) -> Node:
        scan = Scan(list(table.types), table)
        if not (sql := self._names.view_sql(table)):
            return scan
        if table.name in place.views or len(place.views) >= MAX_NESTING:
            raise _too_large()
        if table.name not in self._views:
            self._views[table.name] = self._view(sql, scan, place)
        return self._views[table.name]

    def _view(self, sql: str, scan: Scan, place: _Place) -> Node:
        """One that cannot be seen through can still be given a model of its own."""
        misspelt = len(self.misspelt)
        try:
            script = tokenize(sql)
            tokens = [token for token in script.tokens if token.word != ";"]
            start = [token.word for token in tokens].index("as")
            tokens[start + 1].word = tokens[start + 1].text.lower()  # after AS, a name otherwise
            inside = _Place(script, views=(*place.views, scan.table.name))
            node = self.query(tokens[start + 1 :], inside)
        except LimitExceeded:
            raise
        except (CubeError, ValueError, IndexError):
            return scan
        finally:
            del self.misspelt[misspelt:]
        relations = [relation for block in blocks_of(node) for relation in block.relations]
        if len(node.names) != len(scan.names) or all(isinstance(r.node, Opaque) for r in relations):
            return scan
        return replace(node, names=scan.names)


def _using(
    operand: Operand, left: list[Named], right: list[Named]
) -> tuple[list[Condition], list[Named]]:
    """The conditions of USING or NATURAL, and the columns of the join."""
    names = operand.using
    if operand.is_natural:
        known = {fold(name) for name, _ in left}
        is_open = any(name == ANY_NAME for name, _ in left + right)
        names = [ANY_NAME] if is_open else [name for name, _ in right if fold(name) in known]
    conditions = []
    for name in names:
        text = f"USING ({name})"
        sides = [_column_named(side, name) for side in (left, right)]
        if not (sides[0] and sides[1]):
            error = UnknownColumn(f"{text} needs that column in a table on each side.")
            conditions.append(Condition(text, (Unknown(error, "true"),)))
            continue
        first, second = sides[0].expression, sides[1].expression
        conditions.append(Condition(text, (*first, " = ", *second), columns=[first, second]))
        if ANY_NAME not in (sides[0].name, sides[1].name):
            merged = {"right": second, "full": (Merged(first, second),)}.get(operand.kind, first)
            left = [Named(c.name, merged) if c is sides[0] else c for c in left]
            right = [column for column in right if column is not sides[1]]
    return conditions, left + right


def _column_named(columns: Sequence[Named], name: str) -> Named | None:
    found = (c for wanted in (fold(name), ANY_NAME) for c in columns if fold(c.name) == wanted)
    return next(found, None)


def _limited(node: Node, modifiers: Mapping[str, Tokens], script: Script) -> Node:
    def number(tokens: Tokens) -> str | None:
        words = "first", "next", "row", "rows", "only", "percent", "all"
        tokens = tokens[:-1] if tokens and tokens[-1].word == "%" else tokens
        return script.slice([token for token in tokens if token.word not in words]) or None

    if not modifiers.keys() & {"limit", "offset", "fetch"}:
        return node
    limit = modifiers.get("limit", [])
    most = number(modifiers["fetch"]) or "1" if "fetch" in modifiers else number(limit)
    is_percent = word_at(limit, len(limit) - 1) in ("%", "percent")
    limited = Limit(node.names, node, most, number(modifiers.get("offset", [])), is_percent)
    return _sized(limited, [node])


def _renamed(names: Sequence[str], given: Sequence[str]) -> list[str]:
    """As DuckDB names a subquery's columns: the given ones first, and none twice."""
    if given and ANY_NAME in names:
        return list(names) if len(names) == 1 else [ANY_NAME] * len(names)
    renamed: dict[str, str] = {}
    for name in [*given, *names[len(given) :]][: len(names)]:
        unique, number = name, 0
        while (folded := fold(unique)) in renamed:
            unique = f"{name}_{(number := number + 1)}"
        renamed[folded] = unique
    return list(renamed.values())


def _places(wanted: Sequence[str], names: Sequence[str]) -> list[int | None]:
    known = {fold(name): place for place, name in enumerate(names)}
    return [known.get(fold(name), -1 if ANY_NAME in known else None) for name in wanted]


def _sized(node: Node, inputs: Sequence[Node]) -> Node:
    node.size = max(sum(own.size for own in inputs), 1)
    node.depth = 1 + max((own.depth for own in inputs), default=0)
    if node.size > MAX_SCANS or node.depth > MAX_NESTING + 1:
        raise _too_large()
    return node


def _too_large() -> LimitExceeded:
    return LimitExceeded(
        f"The query's views, CTEs and set operations expand past the limit of {MAX_SCANS:,} tables "
        f"or {MAX_NESTING} levels. Store a part of it as a table, and train on that."
    )
