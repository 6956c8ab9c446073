"""Parsing a query into its SELECT blocks: their relations, joins and WHERE clauses.

DuckDB has checked the syntax by now, so this only has to find its way around valid text.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import count

from cube_duck.database.names import fold
from cube_duck.errors import UnsupportedSQL, excerpt
from cube_duck.query.lexer import Script, Token, split, word_at
from cube_duck.query.mentions import RESERVED, dotted_name, is_query, mentions, words
from cube_duck.query.predicates import parse_predicate
from cube_duck.query.syntax import Predicate

_CLAUSES = words("select from where group having window qualify order limit offset fetch")
_SET_OPERATORS = words("union intersect except")
_JOIN_WORDS = words("natural inner cross left right full outer semi anti asof positional")
_PLAIN_JOIN_WORDS = words("natural inner cross outer")


@dataclass(frozen=True, eq=False)
class Relation:
    alias: str
    kind: str  # "table", or what it is instead: "CTE", "subquery", ...
    name: tuple[str, ...]  # as written, for a table
    tokens: list[Token]


@dataclass(frozen=True, eq=False)
class Join:
    kind: str  # "inner", "left", "semi", "asof left", ...
    left: range  # places in the block's relations
    right: range
    on: Predicate | None = None
    using: tuple[str, ...] = ()
    natural: bool = False


@dataclass(eq=False)
class Select:
    scope: str  # where in the query this block stands
    parent: Select | None
    clauses: dict[str, list[Token]]  # by keyword, which the tokens leave out
    relations: list[Relation] = field(default_factory=list)
    joins: list[Join] = field(default_factory=list)  # inner ones first
    where: Predicate | None = None


@dataclass(frozen=True)
class Query:
    script: Script
    selects: list[Select]  # each after the blocks inside it
    top: Select | None  # None for a set operation, VALUES and the like


def parse_query(script: Script) -> Query:
    parser = _Parser(script)
    tokens = [token for token in script.tokens if token.word != ";"]
    return Query(script, parser.selects, parser.query(tokens, "main", None, frozenset()))


class _Parser:
    def __init__(self, script: Script) -> None:
        self._script = script
        self._subqueries = count(1)
        self.selects: list[Select] = []

    def query(
        self, tokens: list[Token], scope: str, parent: Select | None, ctes: frozenset[str]
    ) -> Select | None:
        if word_at(tokens, 0) == "with":
            tokens, ctes = self._with(tokens, parent, ctes)
        branches: list[list[Token]] = [[]]
        for token in tokens:
            if token.word in _SET_OPERATORS:
                branches.append([])
            elif branches[-1] or token.word not in ("all", "distinct", "by", "name"):
                branches[-1].append(token)
        if len(branches) == 1:
            return self._branch(tokens, scope, parent, ctes)
        for number, branch in enumerate(branches, start=1):
            self._branch(branch, f"{scope}, branch {number}", parent, ctes)
        return None

    def _with(
        self, tokens: list[Token], parent: Select | None, ctes: frozenset[str]
    ) -> tuple[list[Token], frozenset[str]]:
        is_recursive = word_at(tokens, 1) == "recursive" and word_at(tokens, 2) not in ("as", "(")
        index = 1 + is_recursive
        while True:
            name = self._name(tokens, index)
            while word_at(tokens, index) != "as":
                index = self._step(tokens, index)
            while word_at(tokens, index) != "(":
                index = self._step(tokens, index)
            visible = ctes | {fold(name)}
            self.query(
                tokens[index].items, f"CTE {name}", parent, visible if is_recursive else ctes
            )
            ctes = visible
            if word_at(tokens, index + 1) != ",":
                return tokens[index + 1 :], ctes
            index += 2

    def _branch(
        self, tokens: list[Token], scope: str, parent: Select | None, ctes: frozenset[str]
    ) -> Select | None:
        if word_at(tokens, 0) == "(":
            self._subqueries_in(tokens[1:], parent, ctes)
            return self.query(tokens[0].items, scope, parent, ctes)
        if word_at(tokens, 0) == "table":
            return self._select({"from": tokens[1:]}, scope, parent, ctes)
        if word_at(tokens, 0) not in ("select", "from"):
            self._subqueries_in(tokens, parent, ctes)
            return None
        return self._select(_clauses(tokens), scope, parent, ctes)

    def _select(
        self,
        clauses: dict[str, list[Token]],
        scope: str,
        parent: Select | None,
        ctes: frozenset[str],
    ) -> Select:
        select = Select(scope, parent, clauses)
        for item in split(clauses.get("from", []), ","):
            if item:
                self._joined(item, select, ctes)
        if clauses.get("where"):
            select.where = parse_predicate(self._script, clauses["where"], 0)
        for keyword, tokens in clauses.items():
            if keyword != "from":
                self._subqueries_in(tokens, select, ctes)
        self.selects.append(select)
        return select

    def _joined(self, tokens: list[Token], select: Select, ctes: frozenset[str]) -> None:
        first = len(select.relations)
        for kinds, operand in _split_joins(tokens):
            conditions = [i for i, token in enumerate(operand) if token.word in ("on", "using")]
            if len(conditions) > (kinds is not None):
                raise self._unsupported(tokens, "Put its nested joins in parentheses")
            end = conditions[0] if conditions else len(operand)
            middle = len(select.relations)
            self._relation(operand[:end], select, ctes)
            if kinds is None:
                continue
            on = None
            using: tuple[str, ...] = ()
            if word_at(operand, end) == "on":
                on = parse_predicate(self._script, operand[end + 1 :], operand[end].end)
                self._subqueries_in(operand[end + 1 :], select, ctes)
            elif conditions:
                using = tuple(token.name for token in operand[-1].items if token.name)
            kind = " ".join(word for word in kinds if word not in _PLAIN_JOIN_WORDS) or "inner"
            sides = range(first, middle), range(middle, len(select.relations))
            select.joins.append(Join(kind, *sides, on, using, "natural" in kinds))

    def _relation(self, tokens: list[Token], select: Select, ctes: frozenset[str]) -> None:
        alias, rest = None, tokens
        if word_at(rest, 1) == ":":
            alias, rest = self._name(rest, 0), rest[2:]
        if word_at(rest, 0) == "lateral":
            rest = rest[1:]
        if not rest:
            raise self._unsupported(tokens, "Name a table")
        name, end = dotted_name(rest, 0)
        if rest[0].word == "(" and not is_query(rest[0]):
            if len(tokens) == 1:
                return self._joined(rest[0].items, select, ctes)
            kind, end = "aliased join", 1
            self._select({"from": rest[0].items}, self._next_scope(), select, ctes)
        elif not name or word_at(rest, end) == "(":
            kind = "table function" if name else "subquery" if rest[0].word == "(" else "file"
            end += 1
            self._subqueries_in(rest[:end], select, ctes)
        else:
            kind = "CTE" if len(name) == 1 and fold(name[0]) in ctes else "table"
        end += word_at(rest, end) == "as"
        if end < len(rest) and rest[end].word not in RESERVED and rest[end].kind != "group":
            alias, end = rest[end].name or rest[end].text.strip("'"), end + 1
        if end < len(rest):
            self._subqueries_in(rest[end:], select, ctes)
            kind = (
                f"table with {excerpt(self._script.slice(rest[end:]))}" if kind == "table" else kind
            )
        alias = alias or (name[-1] if name else "unnamed_subquery")
        select.relations.append(Relation(alias, kind, tuple(name), tokens))
        return None

    def _subqueries_in(
        self, tokens: list[Token], parent: Select | None, ctes: frozenset[str]
    ) -> None:
        if any(token.items for token in tokens):
            for group in mentions(tokens).subqueries:
                self.query(group.items, self._next_scope(), parent, ctes)

    def _next_scope(self) -> str:
        return f"subquery {next(self._subqueries)}"

    def _name(self, tokens: list[Token], index: int) -> str:
        if index >= len(tokens) or (name := tokens[index].name) is None:
            raise self._unsupported(tokens, "Write its names as identifiers")
        return name

    def _step(self, tokens: list[Token], index: int) -> int:
        if index >= len(tokens):
            raise self._unsupported(tokens, "Write its CTEs as name AS (...)")
        return index + 1

    def _unsupported(self, tokens: list[Token], remedy: str) -> UnsupportedSQL:
        return UnsupportedSQL(f"Cannot read {excerpt(self._script.slice(tokens))}. {remedy}.")


def _clauses(tokens: list[Token]) -> dict[str, list[Token]]:
    clauses: dict[str, list[Token]] = {}
    current: list[Token] = []
    for index, token in enumerate(tokens):
        keyword = token.word
        if keyword == "using" and word_at(tokens, index + 1) == "sample":
            keyword = "sample"
        elif keyword not in _CLAUSES or _continues_an_expression(tokens, index):
            current.append(token)
            continue
        current = clauses.setdefault(keyword, [])
    return clauses


def _continues_an_expression(tokens: list[Token], index: int) -> bool:
    previous = word_at(tokens, index - 1)
    if tokens[index].word == "group":
        return previous == "within"
    return previous == "distinct" and word_at(tokens, index - 2) in ("is", "not")


def _split_joins(tokens: list[Token]) -> list[tuple[list[str] | None, list[Token]]]:
    """Each operand with its condition, and the words of the JOIN before it; None for the first."""
    operands: list[tuple[list[str] | None, list[Token]]] = [(None, [])]
    for token in tokens:
        previous = operands[-1][1]
        if token.word != "join":
            previous.append(token)
            continue
        kinds: list[str] = []
        while previous and previous[-1].word in _JOIN_WORDS:
            kinds.insert(0, previous.pop().word)
        operands.append((kinds, []))
    return operands
