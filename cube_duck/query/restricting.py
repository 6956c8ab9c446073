"""Applying a condition to a term, which may split it into several that share no row.

SQL's logic has three values, so four things can be wanted of a condition: that it is true, that
it is false, and that it is not either of those.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from cube_duck.errors import CubeError, LimitExceeded, UnsupportedSQL, excerpt
from cube_duck.query import syntax
from cube_duck.query.filters import is_null
from cube_duck.query.relational import Condition, Expression, Merged, Node, Ref, Relation, Unknown
from cube_duck.query.terms import (
    NULL,
    Blank,
    Edge,
    Guess,
    Match,
    Restriction,
    Term,
    Value,
    as_column,
    blanks_in,
    columns_in,
    value_sql,
)

Values = Mapping[Relation, Sequence[Value]]

MAX_TERMS = 512
OPEN_SHARE = 1 / 3  # of the rows, for a condition of which nothing is known
_NULL_SHARE = 0.01
_MOST_PIECES = 10_000
_TOP_RANKS = re.compile(r"(?<![>!])(<=|<|=)\s*([0-9]{1,9})\s*$")


class TooManyTerms(LimitExceeded):
    def __init__(self) -> None:
        super().__init__(
            f"The query's outer joins, unions and ORs across tables split into more than the limit "
            f"of {MAX_TERMS} inner joins. Estimate its parts one by one."
        )


class Wanted(NamedTuple):
    truth: bool = True
    holds: bool = True

    def of(self, value: Value) -> Value:
        value = value if self.truth else ("NOT (", *value, ")")
        return value if self.holds else ("(", *value, ") IS NOT TRUE")


class Restrictor:
    def __init__(
        self, is_true: Callable[[str], bool], expand: Callable[[Node, Values], list[Term]]
    ) -> None:
        self.has_decided = False  # any condition that names no column
        self._is_true = is_true
        self._expand = expand

    def apply(self, terms: list[Term], conditions: Sequence[Condition]) -> list[Term]:
        for condition in conditions:
            for own in [*_common_edges(condition), condition]:
                terms = bounded(t for term in terms for t in self._assume(term, own, Wanted()))
        return terms

    def matched(self, term: Term, subqueries: Sequence[Term]) -> list[Term]:
        """The term's rows that have a row in one of the subquery's terms."""
        found, left = list[Term](), [term]
        for number, subquery in enumerate(subqueries, start=1):
            found += [_split(own, subquery, False)[-1] for own in left]
            if number < len(subqueries):
                left = bounded(t for own in left for t in self.unmatched(own, [subquery]))
        return found

    def unmatched(self, term: Term, subqueries: Sequence[Term]) -> list[Term]:
        terms = [term]
        for subquery in subqueries:
            is_certain = not subquery.leaves and not subquery.guesses and not subquery.matches
            splits = (_split(own, subquery, True) for own in terms)
            terms = bounded(t for split in splits for t in split[: len(split) - is_certain])
        return terms

    def _assume(self, term: Term, condition: Condition, wanted: Wanted) -> list[Term]:
        columns = [resolve(column, term.values) for column in condition.columns]
        test = condition.syntax if isinstance(condition.syntax, syntax.Test) else None
        is_null_test = bool(test and test.operator == "is" and is_null(test.constants[0]))
        if NULL in columns and (is_null_test or not test or test.operator != "is"):
            value = not test.negated if test and is_null_test else None
            return [term] if (value == wanted.truth) == wanted.holds else []
        if len(columns) == 2 and (edge := _edge(*columns)):
            if edge in term.edges or edge[::-1] in term.edges:
                return [term] if wanted.truth == wanted.holds else []
            if wanted == Wanted():
                return [term.plus(edge)]
        value_ = resolve(condition.expression, term.values)
        if _is_plain(value_):
            return self._restrict(term, value_, wanted)
        if isinstance(condition.syntax, syntax.Not) and condition.terms:
            opposite = wanted._replace(truth=not wanted.truth)
            return self._assume(term, condition.terms[0], opposite)
        if condition.terms:
            return self._combine(term, condition, wanted)
        if condition.subquery and (found := self._member(term, condition, wanted)) is not None:
            return found
        guess = _guess(condition, value_)
        if test and is_null_test:
            guess = guess._replace(share=1 - _NULL_SHARE if test.negated else _NULL_SHARE)
        return [term.plus(guess._replace(negated=wanted.truth != wanted.holds))]

    def _restrict(self, term: Term, value: Value, wanted: Wanted) -> list[Term]:
        value = wanted.of(value)
        if columns := columns_in(value):
            return [term.plus(Restriction(columns[0].leaf, value))]
        self.has_decided = True
        try:
            return [term] if self._is_true(value_sql(value)) else []
        except UnsupportedSQL as error:
            return [term.plus(Guess(error, OPEN_SHARE))]

    def _combine(self, term: Term, condition: Condition, wanted: Wanted) -> list[Term]:
        is_and = isinstance(condition.syntax, syntax.And)
        parts = _by_table(condition, " AND " if is_and else " OR ", term.values)
        needs_all = (is_and == wanted.truth) == wanted.holds
        passing_on = wanted if needs_all else wanted._replace(holds=not wanted.holds)
        found, left = list[Term](), [term]
        for part in parts:
            if not needs_all:
                found += [t for own in left for t in self._assume(own, part, wanted)]
            if needs_all or part is not parts[-1]:
                left = bounded(t for own in left for t in self._assume(own, part, passing_on))
        return left if needs_all else found

    def _member(self, term: Term, condition: Condition, wanted: Wanted) -> list[Term] | None:
        """EXISTS and IN. None where NULLs make the answer too intricate."""
        assert condition.subquery
        truth = wanted.truth != condition.subquery.negated
        operands = [resolve(operand, term.values) for operand in condition.subquery.operands]
        if operands and not truth and (len(operands) > 1 or not wanted.holds):
            return None
        rows = equal = self._expand(condition.subquery.node, term.values)
        for place, operand in enumerate(operands):
            equal = [
                t
                for own in equal
                for t in self._equate(own, operand, own.outputs[place], condition)
            ]
        if truth == wanted.holds:
            return self.matched(term, equal)
        if truth or not operands:
            return self.unmatched(term, equal)
        # NOT IN passes nothing if the subquery has a NULL, and a NULL only if it has no row.
        nulls = [t for own in rows for t in self._null(own, own.outputs[0], True)]
        return [
            found
            for is_null_, others in ((False, [*equal, *nulls]), (True, rows))
            for own in self._null(term, operands[0], is_null_)
            for found in self.unmatched(own, others)
        ]

    def _equate(self, term: Term, left: Value, right: Value, membership: Condition) -> list[Term]:
        if NULL in (left, right):
            return []
        if edge := _edge(left, right):
            return [term.plus(edge)]
        if _is_plain(value := ("(", *left, ") = (", *right, ")")):
            return self._restrict(term, value, Wanted())
        return [term.plus(Guess(_cause(membership, value), equal=(value,)))]

    def _null(self, term: Term, value: Value, is_null_: bool) -> list[Term]:
        if not _is_plain(value):  # taken for never NULL; comparing it is a guess already
            return [] if is_null_ else [term]
        test = "IS NULL" if is_null_ else "IS NOT NULL"
        return self._restrict(term, ("(", *value, f") {test}"), Wanted())


def resolve(expression: Expression, values: Values) -> Value:
    """The expression in terms of the leaves' columns."""
    pieces: list[Value] = []
    for piece in expression:
        if isinstance(piece, Ref):
            value = (
                values[piece.relation][piece.place] if piece.relation in values else _outer(piece)
            )
        elif isinstance(piece, Merged):
            value = resolve(piece.left, values)
            value = resolve(piece.right, values) if value == NULL else value
        else:
            pieces.append((Blank(piece) if isinstance(piece, Unknown) else piece,))
            continue
        is_bare = len(expression) == 1 or (len(value) == 1 and not isinstance(value[0], str))
        pieces.append(value if is_bare else ("(", *value, ")"))
    if sum(map(len, pieces)) > _MOST_PIECES:
        raise LimitExceeded(
            f"An expression has over {_MOST_PIECES:,} parts once its aliases are written out. "
            "Train on a view that has it as a column."
        )
    return tuple(piece for value in pieces for piece in value)


def bounded(terms: Iterable[Term]) -> list[Term]:
    kept: list[Term] = []
    for term in terms:
        kept.append(term)
        if len(kept) > MAX_TERMS:
            raise TooManyTerms
    return kept


def _outer(ref: Ref) -> Value:
    error = UnsupportedSQL(
        f"Cannot estimate with {ref.name!r}, which is the outer query's. Estimate that query."
    )
    return (Blank(Unknown(error, ref.name)),)


def _is_plain(value: Value) -> bool:
    return not blanks_in(value) and len({column.leaf for column in columns_in(value)}) <= 1


def _edge(left: Value, right: Value) -> Edge | None:
    first, second = as_column(left), as_column(right)
    return Edge(first, second) if first and second and first.leaf is not second.leaf else None


def _common_edges(condition: Condition) -> list[Condition]:
    """The join equalities that every branch of an OR repeats."""
    if not isinstance(condition.syntax, syntax.Or):
        return []
    branches = [t.terms if isinstance(t.syntax, syntax.And) else [t] for t in condition.terms]
    edges = [{frozenset(c.edge) for c in branch if c.edge} for branch in branches]
    return [c for c in branches[0] if c.edge and all(frozenset(c.edge) in own for own in edges)]


def _by_table(condition: Condition, word: str, values: Values) -> list[Condition]:
    """Its terms, with those on one table merged. Subqueries come last, where less is asked."""
    merged: dict[object, list[Condition]] = {}
    for term in sorted(condition.terms, key=lambda term: bool(term.subquery)):
        value = resolve(term.expression, values)
        columns = columns_in(value)
        merged.setdefault(columns[0].leaf if columns and _is_plain(value) else term, []).append(
            term
        )
    return [
        terms[0]
        if len(terms) == 1
        else Condition("", tuple(p for t in terms for p in (word, "(", *t.expression, ")"))[1:])
        for terms in merged.values()
    ]


def _split(term: Term, subquery: Term, negated: bool) -> list[Term]:
    """The rows that fail the subquery's filters on the outer tables; last, those that pass them."""
    own, terms = set(subquery.leaves), []
    for outer in (r for r in subquery.restrictions if r.leaf not in own):
        terms.append(term.plus(outer._replace(value=Wanted(holds=False).of(outer.value))))
        term = term.plus(outer)
    inner = [edge for edge in subquery.edges if {edge.left.leaf, edge.right.leaf} <= own]
    outward = [
        Edge(edge.right, edge.left) if edge.left.leaf in own else edge
        for edge in subquery.edges
        if edge not in inner
    ]
    restrictions = tuple(r for r in subquery.restrictions if r.leaf in own)
    subquery = replace(subquery, restrictions=restrictions, edges=tuple(inner))
    return [*terms, term.plus(Match(subquery, tuple(outward), negated))]


def _guess(condition: Condition, value: Value) -> Guess:
    guess = Guess(_cause(condition, value), OPEN_SHARE)
    blanks = [blank.unknown for blank in blanks_in(value)]
    if blanks and blanks[0].ranking and (top := _TOP_RANKS.search(condition.text)):
        ranks = {"=": 1, "<": int(top[2]) - 1, "<=": int(top[2])}[top[1]]
        return guess._replace(share=ranks, part=blanks[0].ranking)
    if not condition.syntax:
        return (
            guess._replace(equal=(value,), share=None)
            if condition.columns
            else guess._replace(share=1)
        )
    words = [token.word for token in condition.syntax.tokens]
    if "=" in words and not any(blank.refs for blank in blanks):
        return guess._replace(share=None, equal=(value,))
    return guess._replace(share=1 - _NULL_SHARE) if "<>" in words or "!=" in words else guess


def _cause(condition: Condition, value: Value) -> CubeError:
    if condition.subquery and not any(map(_has_blank, condition.subquery.operands)):
        return UnsupportedSQL(
            f"Cannot estimate {excerpt(condition.text)}: this subquery is not matched on plain "
            "columns, or its NULLs count. Write it as EXISTS, on a trained edge."
        )
    if blanks := blanks_in(value):
        return blanks[0].unknown.error
    return UnsupportedSQL(
        f"Cannot estimate {excerpt(condition.text)}: between tables, only an equality of two "
        "columns is supported. Leave it out for an upper bound."
    )


def _has_blank(expression: Expression) -> bool:
    return any(isinstance(piece, Unknown) for piece in expression)
