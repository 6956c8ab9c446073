"""Parse a whole query, or one expression.

DuckDB has checked a query's syntax by now. So a part that no rule names is valid, and is kept as
unparsed text: it is refused only if an answer depends on it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from itertools import combinations, product

from cube_duck.errors import InvalidSQL
from cube_duck.querying.sql.cursor import T, balanced, word_set
from cube_duck.querying.sql.expressions import (
    TRUE,
    Expression,
    Literal,
    Unparsed,
    row_fields,
    terms_of,
)
from cube_duck.querying.sql.lexer import MAX_NESTING, NUMBER, STRING, Script, tokenize, too_deep
from cube_duck.querying.sql.operands import SORT_WORDS
from cube_duck.querying.sql.operators import OperatorParser
from cube_duck.querying.sql.queries import (
    Compound,
    Cte,
    From,
    FromItem,
    Item,
    JoinClause,
    Placed,
    Query,
    Select,
    ValuesList,
)

_JOIN_WORDS = word_set("natural inner cross left right full outer semi anti asof positional")
_QUERY_ENDS = word_set(") ;")
_CLAUSE_ENDS = _QUERY_ENDS | word_set("""
    select from where group having window qualify using order limit offset fetch union intersect
    except""")
_ITEM_ENDS = _CLAUSE_ENDS | {","}
_TABLE_ENDS = _ITEM_ENDS | _JOIN_WORDS | {"join", "on"}
_MOST_KEY_SETS = 256


def parse_query(script: Script, parameters: Mapping[str, Expression] | None = None) -> Query:
    parser = _Parser(script, parameters or {})
    parser.accept_any((";",))
    return parser.query()


def parse_view(definition: str) -> tuple[str, Query]:
    """Read a CREATE VIEW statement. Returns its text without comments, and its query."""
    parser = _Parser(tokenize(definition), {})
    while not parser.accept("as"):
        parser.skip()
    return parser.text, parser.query()


def parse_expression(script: Script) -> Expression:
    """Read a script that is one expression; an empty one is true.

    >>> parse_expression(tokenize("a+1<>b::int")).sql()
    'NOT (("a" + 1) = CAST("b" AS INT))'
    """
    parser = _Parser(script, {})
    try:
        expression = TRUE if parser.is_at_end else parser.expression()
        if not parser.is_at_end:
            raise parser.unexpected()
    except InvalidSQL:
        balanced(script.text)  # an unmatched bracket explains more
        raise
    return expression


class _Parser(OperatorParser):
    def query(self) -> Query:
        first = self.at
        try:
            query = self._query()
            self._require_end(_QUERY_ENDS)
        except InvalidSQL:
            self._skip_from(first, _QUERY_ENDS)
            query = Query(None, self.span_from(first))
        return query

    def _query(self) -> Query:
        first, query = self.at, Query(None, (0, 0))
        if self.accept("with"):
            query.may_recur = self.words[self.at + 1] not in ("as", "(") and self.accept(
                "recursive"
            )
            query.ctes = [self._cte()]
            while self.accept(","):
                query.ctes.append(self._cte())
            query.with_span = self.span_from(first)
        query.body = self._compound(("union", "except")).body
        if self.accept_phrase("order by"):
            query.orders_by_all = self.accept("all")
            query.order = [] if query.orders_by_all else self._sort_keys()
            self.accept_any(SORT_WORDS)
        while (word := self.words[self.at]) in ("limit", "offset", "fetch"):
            self.at += 1
            self._limit(word, query)
        query.span = self.span_from(first)
        return query

    def _cte(self) -> Cte:
        name = self.name()
        columns = self.list_of(self.name, ")") if self.accept("(") else []
        self.expect("as")
        self.accept_any(("not", "materialized"))
        return Cte(name, columns, self.nested().query)

    def _compound(self, kinds: tuple[str, ...]) -> Query:
        def side() -> Query:
            return self._branch() if "intersect" in kinds else self._compound(("intersect",))

        def joined(left: Query, right: Query) -> Query:
            compound = Compound(kind, (left, right), "all" in options, "name" in options)
            return Query(compound, (left.span[0], right.span[1]))

        left = side()
        for _ in range(MAX_NESTING):
            if (kind := self.words[start := self.at]) not in kinds:
                return left
            self.at += 1
            options = self.accept_any(("all", "distinct", "by", "name"))
            operator, sides = self.words[start : self.at], [left, side()]
            while kind == "union" and self._accept_again(operator):
                sides.append(side())
            *sides, last = sides  # which stays apart, as the step of a recursive CTE must
            while len(sides) > 1:  # in pairs, so that a long run makes a shallow tree
                pairs = map(joined, sides[::2], sides[1::2])
                sides = [*pairs, *sides[len(sides) // 2 * 2 :]]
            left = joined(sides[0], last)
        raise too_deep()

    def _accept_again(self, operator: list[str]) -> bool:
        end = self.at + len(operator)
        is_same = self.words[self.at : end] == operator
        if is_same := is_same and self.words[end] not in ("all", "distinct", "by"):
            self.at = end
        return is_same

    def _branch(self) -> Query:
        first = self.at
        body: Query | ValuesList | Select | None
        if self.words[first] == "(":
            body = self.nested().query
        elif self.accept("values"):
            body = ValuesList(self._items_of(self.expression))
        elif self.accept("table"):
            body = Select(source=self._table(), span=self.span_from(first))
        elif self.words[first] in ("select", "from"):
            body = self._select()
        else:
            raise self.unexpected()
        return Query(body, self.span_from(first))

    def _select(self) -> Select:
        start, select = self.at, Select(written=self.written)
        while self.words[self.at] in ("select", "from"):
            if self.accept("from"):
                first, select.source = self.at, self._from()
                select.source_span = self.span_from(first)
                continue
            self.expect("select")
            if self.accept("distinct"):
                select.distinct = (
                    self.list_of(self.expression, ")") if self.accept_phrase("on (") else []
                )
            self.accept("all")
            select.items = self._items_of(self._item)
        self._later_clauses(select)
        select.span = self.span_from(start)
        return select

    def _later_clauses(self, select: Select) -> None:
        before = self.ends[self.at - 1]
        if self.accept("where"):
            select.where = self._conditions(_CLAUSE_ENDS)
        select.where_span = before, self.ends[self.at - 1]
        if self.accept_phrase("group by"):
            select.groups_by_all = self.accept("all") or self.accept("*")
            select.key_sets = (
                None if select.groups_by_all else _crossed(self._items_of(self._key_sets))
            )
        if self.accept("having"):
            select.having = self._conditions(_CLAUSE_ENDS)
        if self.accept("window"):
            select.windows = [
                key for window in self._items_of(self._named_window) for key in window
            ]
        if self.accept("qualify"):
            select.qualify = self._conditions(_CLAUSE_ENDS)
        if self.accept_phrase("using sample"):
            select.sample = self._skip_from(self.at, _CLAUSE_ENDS)

    def _items_of(self, rule: Callable[[], T]) -> list[T]:
        """Read a clause's items. A comma may follow the last."""
        items = [rule()]
        while self.accept(",") and not self._is_at(_CLAUSE_ENDS):
            items.append(rule())
        return items

    def _item(self) -> Item:
        first = self.at
        try:
            alias = self._alias_before()
            item = Item(self.expression(), self._alias_after() or alias, self.span_from(first))
            self._require_end(_ITEM_ENDS)
        except InvalidSQL:
            # It may be any number of columns.
            return Item(Unparsed(self._skip_from(first, _ITEM_ENDS)), None, self.span_from(first))
        return item

    def _alias_before(self) -> str | None:
        if self.is_at_end or self.words[self.at + 1] != ":":
            return None
        alias = self.name()
        self.at += 1
        return alias

    def _alias_after(self) -> str | None:
        is_given = self.accept("as") or self.is_name(self.at) or self.kinds[self.at] is STRING
        return self.name() if is_given else None

    def _conditions(self, ends: frozenset[str]) -> list[Placed]:
        first = self.at
        try:
            whole = self.expression()
            self._require_end(ends)
        except InvalidSQL:
            return [Placed(Unparsed(self._skip_from(first, ends)), self.span_from(first))]
        return [self.written[id(term)] for term in terms_of("and", whole)]

    def _key_sets(self) -> list[list[Expression]]:
        """Read an item of GROUP BY, as the sets of keys that it stands for."""
        if self.accept_phrase("grouping sets ("):
            return [keys for sets in self.list_of(self._key_sets, ")") for keys in sets]
        if self.accept_phrase("rollup ("):
            parts = self.list_of(self.expression, ")")
            subsets = [parts[:size] for size in range(len(parts) + 1)]
        elif self.accept_phrase("cube ("):
            parts = self.list_of(self.expression, ")")
            _require_few(2 ** len(parts))
            subsets = [
                [*subset] for size in range(len(parts) + 1) for subset in combinations(parts, size)
            ]
        else:
            subsets = [[self.expression()]]
        return [[key for part in subset for key in row_fields(part)] for subset in subsets]

    def _named_window(self) -> list[Expression]:
        self.name()
        self.expect("as")
        return self.window()[0]

    def _sort_keys(self) -> list[Expression]:
        def key() -> Expression:
            expression = self.expression()
            self.accept_any(SORT_WORDS)
            return expression

        return self._items_of(key)

    def _limit(self, keyword: str, query: Query) -> None:
        self.accept_any(("first", "next"))
        amount: Expression | None = None
        if self.kinds[self.at] is NUMBER and self.words[self.at + 1] == "%":
            amount = Literal(self.take())
        elif keyword == "fetch" and self.words[self.at] in ("row", "rows"):
            amount = Literal("1")
        elif not self.accept("all"):
            amount = self.expression()
        endings = self.accept_any(("%", "percent", "row", "rows", "only"))
        query.is_percent |= "%" in endings or "percent" in endings
        setattr(query, "offset" if keyword == "offset" else "limit", amount)

    def _from(self) -> From:
        source, *others = self._items_of(self._joined)
        for other in others:
            source = JoinClause("inner", source, other, is_comma=True)
        return source

    def _joined(self) -> From:
        source = self._table()
        while (words := self.accept_any(_JOIN_WORDS)) or self.words[self.at] == "join":
            self.expect("join")
            kind = " ".join(w for w in words if w not in ("natural", "inner", "cross", "outer"))
            source = JoinClause(
                kind or "inner", source, self._table(), is_natural="natural" in words
            )
            if self.accept("on"):
                source.on = self._conditions(_TABLE_ENDS)
            elif self.accept_phrase("using ("):
                source.using = self.list_of(self.name, ")")
            elif not {"natural", "cross", "positional"} & {*words}:
                raise self.unexpected()  # its condition comes after another join
        return source

    def _table(self) -> From:
        first, item = self.at, FromItem((0, 0), alias=self._alias_before())
        self.accept("lateral")
        if self.starts_query():
            item.query = self.nested().query
        elif self.accept("("):
            joined = self._joined()
            self.expect(")")
            if self._is_at(_TABLE_ENDS) and not item.alias:
                return joined
            item.unparsed = "an alias for a join"
        elif self.words[self.at] == "values":
            item.query = self._branch()
        else:
            start, item.name = self.at, self.dotted_name()
            item.arguments = (
                self.call(item.name[-1:], start) if self.words[self.at] == "(" else None
            )
        if alias := self._alias_after():
            item.alias = alias
            item.columns = self.list_of(self.name, ")") if self.accept("(") else []
        if not self._is_at(_TABLE_ENDS):
            item.unparsed = self._skip_from(self.at, _TABLE_ENDS)
        item.span = self.span_from(first)
        return item

    def _is_at(self, ends: frozenset[str]) -> bool:
        return self.words[self.at] in ends or self.is_at_end

    def _require_end(self, ends: frozenset[str]) -> None:
        if not self._is_at(ends):
            raise self.unexpected()

    def _skip_from(self, first: int, ends: frozenset[str]) -> str:
        """Go back to a token, and step over all from there to one of these words."""
        self.at = first
        while not self._is_at(ends):
            self.skip()
        return self.text_from(first)


def _crossed(choices: list[list[list[Expression]]]) -> list[list[Expression]]:
    _require_few(math.prod(map(len, choices)))
    return [[key for keys in chosen for key in keys] for chosen in product(*choices)]


def _require_few(key_sets: int) -> None:
    if key_sets > _MOST_KEY_SETS:
        raise InvalidSQL(f"GROUP BY stands for over {_MOST_KEY_SETS} sets of keys.")
