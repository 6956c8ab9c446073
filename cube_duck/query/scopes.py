"""Resolving the names in one block's expressions and conditions."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from cube_duck.database.names import fold
from cube_duck.errors import CubeError, UnknownColumn, UnsupportedSQL, excerpt, suggest
from cube_duck.query import syntax
from cube_duck.query.filters import open_end
from cube_duck.query.lexer import Token, word_at
from cube_duck.query.mentions import is_query, mentions
from cube_duck.query.predicates import parse_predicate
from cube_duck.query.relational import (
    ANY_NAME,
    Block,
    Condition,
    Expression,
    Node,
    Ref,
    Relation,
    Subquery,
    Unknown,
    Written,
    refs_in,
)
from cube_duck.query.selects import Tokens, row_items
from cube_duck.query.syntax import Predicate, Reference

# An operand of IN that holds one of these is more than an operand.
_LOOSER_THAN_IN = ("=", "==", "<", ">", "<=", ">=", "<>", "!=", "is", "between", "like", "in")


class Named(NamedTuple):
    name: str
    expression: Expression


class Scope:
    """What names mean in one block. It grows as the FROM clause is read."""

    def __init__(
        self,
        block: Block,
        outer: Scope | None,
        bind_subquery: Callable[[Token, Scope], Node],
        is_aggregate: Callable[[str], bool],
    ) -> None:
        self.block = block
        self.relations: list[Relation] = []
        self.columns: list[Named] = []  # that need no qualifier, with each USING column once
        self.aliases: dict[str, Tokens] = {}  # of the select list
        self.read: list[Ref] = []  # by the subqueries within
        self.misspelt: list[UnknownColumn] = outer.misspelt if outer else []
        self.rank: Callable[[Tokens], tuple[Node, Node] | None] = lambda _: None
        self.clause = ""  # that is being read, if messages should name it
        self._outer = outer
        self._bind_subquery = bind_subquery
        self._is_aggregate = is_aggregate
        self._subqueries: dict[Token, tuple[Node, tuple[Ref, ...]]] = {}

    def conditions(self, tokens: Tokens, has_aggregates: bool = False) -> list[Condition]:
        if not tokens:
            return []
        whole = parse_predicate(self.block.script, tokens, tokens[0].start)
        return [self._condition(term, has_aggregates) for term in syntax.conjuncts(whole)]

    def output(self, tokens: Tokens) -> Expression:
        """An expression that may aggregate, or use a window."""
        kinds = set(self._calls(tokens))
        if not kinds:
            return self.expression(tokens)
        text = self.block.script.slice(tokens)
        refs = [ref for group in mentions(tokens).subqueries for ref in self.subquery(group)[1]]
        what = "a window function" if "window" in kinds else "an aggregate"
        error = UnsupportedSQL(
            f"Cannot estimate with {self.clause}{excerpt(text)}: no model knows the values of "
            f"{what}. Train on a view of that query."
        )
        ranking = self.rank(tokens) if "window" in kinds else None
        return (Unknown(error, text, tuple(refs), "aggregate" in kinds, ranking),)

    def aggregates(self, tokens: Tokens) -> bool:
        return "aggregate" in self._calls(tokens)

    def expression(self, tokens: Tokens) -> Expression:
        found, script = mentions(tokens), self.block.script
        text = script.slice(tokens)
        if (found.has_parameter or found.has_wildcard) and (error := open_end(found, text)):
            return (Unknown(error, text),)
        spans: list[tuple[int, int, Expression]] = []
        for reference in found.columns:
            if resolved := self._column(reference, text):
                spans.append((reference.start, reference.end, resolved))
        for group in found.subqueries:
            error = UnsupportedSQL(
                f"Cannot estimate {excerpt(text)}: it has a scalar subquery. "
                "Run that first, and put in its result."
            )
            unknown = Unknown(error, script.slice([group]), self.subquery(group)[1])
            spans.append((group.start, group.end, (unknown,)))
        pieces: list[Expression] = []
        done = tokens[0].start
        for start, end, resolved in sorted(spans, key=lambda span: span[0]):
            pieces += (Written.of(script.text, done, start),), resolved
            done = end
        pieces.append((Written.of(script.text, done, tokens[-1].end),))
        whole = tuple(piece for part in pieces for piece in part if piece != "")
        is_column = len(spans) == 1 and not "".join(p for p in whole if isinstance(p, str)).strip(
            "() "
        )
        return spans[0][2] if is_column else whole

    def subquery(self, group: Token) -> tuple[Node, tuple[Ref, ...]]:
        """With the columns of this block, and of those around it, that it reads."""
        if group not in self._subqueries:
            earlier = len(self.read)
            node = self._bind_subquery(group, self)
            self._subqueries[group] = node, tuple(self.read[earlier:])
        return self._subqueries[group]

    @property
    def subqueries(self) -> list[Node]:
        return [node for node, _ in self._subqueries.values()]

    def named(self, qualifiers: Sequence[str]) -> list[Relation]:
        *homes, alias = map(fold, qualifiers)
        return [
            relation
            for relation in self.relations
            if fold(relation.alias) == alias
            and (not homes or (relation.table and {*homes} <= {*relation.table.name.folded()[:2]}))
        ]

    def _condition(self, predicate: Predicate, has_aggregates: bool) -> Condition:
        tokens = predicate.tokens
        text = self.block.script.slice(tokens)
        expression = self.output(tokens) if has_aggregates else self.expression(tokens)
        match predicate:
            case syntax.And() | syntax.Or():
                terms = [self._condition(term, has_aggregates) for term in predicate.terms]
                return Condition(text, expression, predicate, terms)
            case syntax.Not(term=term, takes_null=False):
                return Condition(
                    text, expression, predicate, [self._condition(term, has_aggregates)]
                )
            case syntax.Test(column=column):
                return Condition(text, expression, predicate, columns=[self._column(column, text)])
            case syntax.Equality(left=left, right=right):
                columns = [self._column(left, text), self._column(right, text)]
                return Condition(text, expression, predicate, columns=columns)
        return Condition(text, expression, predicate, subquery=self._membership(tokens))

    def _membership(self, tokens: Tokens) -> Subquery | None:
        """EXISTS, IN, and IN's other spellings."""
        if len(tokens) < 2 or not is_query(tokens[-1]):
            return None
        ending = [token.word for token in tokens[-3:-1]]
        if ending == ["exists"]:
            return Subquery(self.subquery(tokens[-1])[0], (), False)
        negated = ending in (["not", "in"], ["<>", "all"], ["!=", "all"])
        is_any = ending in (["=", "any"], ["=", "some"])
        operand = tokens[: -3 if negated or is_any else -2]
        if not (negated or is_any or ending[-1] == "in") or not operand:
            return None
        if any(token.word in _LOOSER_THAN_IN for token in operand):
            return None
        node, operands = self.subquery(tokens[-1])[0], list(map(self.output, row_items(operand)))
        return Subquery(node, operands, negated) if len(operands) == len(node.names) else None

    def _column(self, reference: Reference, text: str) -> Expression:
        """Empty if the name turns out to be a schema's."""
        if found := self._find(reference.parts, text):
            return found
        if reference.may_be_schema:
            return ()
        hint = suggest(reference.parts[-1], (name for name, _ in self.columns))
        error = UnknownColumn(f"No table in the query has a column {str(reference)!r}.{hint}")
        return self._unresolved(error, reference.parts)

    def _find(self, parts: Sequence[str], text: str) -> Expression:
        *qualifiers, name = parts
        relations = self.named(qualifiers) if qualifiers else []
        wanted = fold(name)
        found = self._called(wanted, relations if qualifiers else None)
        if len(found) > 1 and not qualifiers:
            options = (f"{ref.relation.alias}.{ref.name}" for e in found for ref in refs_in(e))
            error = UnknownColumn(f"Column {name!r} is ambiguous. Write {' or '.join(options)}.")
            return self._unresolved(error, parts)
        if found:
            return found[0]
        if not qualifiers and (aliased := self.aliases.pop(wanted, None)):
            value, self.aliases[wanted] = self.output(aliased), aliased  # popped against cycles
            return (
                value if len(value) == 1 and not isinstance(value[0], str) else ("(", *value, ")")
            )
        if self._outer and not relations and (outer := self._outer._find(parts, text)):
            self._outer.read += refs_in(outer)
            return outer
        if qualifiers and not relations and self._find(qualifiers, text):
            error_ = UnsupportedSQL(
                f"Cannot estimate {excerpt(text)}: it reads a field. Train on a view that has it."
            )
            return (Unknown(error_, ".".join(parts)),)
        return next(iter(self._called(ANY_NAME, relations if qualifiers else None)), ())

    def _called(self, folded: str, relations: Sequence[Relation] | None) -> list[Expression]:
        """The columns of that name: of these relations, or of those that need no qualifier."""
        if relations is None:
            return [expression for own, expression in self.columns if fold(own) == folded]
        return [(Ref(r, r.places[folded]),) for r in relations if folded in r.places]

    def _unresolved(self, error: CubeError, parts: Sequence[str]) -> Expression:
        if isinstance(error, UnknownColumn):
            self.misspelt.append(error)
        return (Unknown(error, ".".join(parts)),)

    def _calls(self, tokens: Tokens) -> Iterator[str]:
        """Whether each function outside subqueries is an "aggregate" or has a "window"."""
        for index, token in enumerate(tokens):
            if token.items and not is_query(token):
                yield from self._calls(token.items)
            elif token.word == "over" and index and tokens[index - 1].word == "(":
                yield "window"
            elif token.name and word_at(tokens, index + 1) == "(":
                end = index + 2 + 2 * (word_at(tokens, index + 2) == "filter")
                if word_at(tokens, end) != "over" and self._is_aggregate(fold(token.name)):
                    yield "aggregate"


def columns_of(relation: Relation) -> list[Named]:
    return [Named(name, (Ref(relation, place),)) for place, name in enumerate(relation.names)]
