"""Apply a condition to a term, which may split it into several that share no row.

SQL's logic has three values, so four things can be wanted of a condition: that it is true, that
it is false, and that it is not either of those.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

from cube_duck.database.quirks import subqueries_ignore_time_zones
from cube_duck.database.types import Family, find_type
from cube_duck.errors import CubeError, LimitExceeded, UnsupportedSQL, excerpt
from cube_duck.querying.filters.literals import may_lose_digits
from cube_duck.querying.plan.nodes import Condition, Node, Padding, Ref, Subquery, Unknown
from cube_duck.querying.plan.terms import (
    Bindings,
    Edge,
    Guess,
    LeafColumn,
    LeafValue,
    Match,
    Restriction,
    Term,
    columns_in,
    leaves_in,
)
from cube_duck.querying.sql.expressions import (
    NULL,
    ConstantQuery,
    Expression,
    Literal,
    Operation,
    Parameter,
    among,
    among_rows,
    as_written,
    chain,
    is_null,
    is_true,
    negation,
    row_fields,
    terms_of,
)

MAX_TERMS = 512
_MOST_NODES = 10_000
_NULL_IF_FIRST_IS = ("=", "<", "<=", ">", ">=", "between", "in", "like")
_ZONED = "TIMESTAMP WITH TIME ZONE"


class TooManyTerms(LimitExceeded):
    def __init__(self) -> None:
        super().__init__(
            f"The query's outer joins, unions and ORs across tables split into more than the limit "
            f"of {MAX_TERMS} inner joins. Estimate its parts one by one."
        )


class Outcome(NamedTuple):
    truth: bool = True
    holds: bool = True

    def of(self, condition: Expression) -> Expression:
        condition = condition if self.truth else negation(condition)
        return condition if self.holds else negation(is_true(condition))


class Expansion(Protocol):
    """The restrictor asks the expander for these things."""

    def node(self, node: Node, outer: Bindings) -> list[Term]: ...
    def constant_rows(self, node: Node) -> Sequence[Sequence[Expression]] | None: ...
    def long_list(self, node: Node) -> ConstantQuery | None: ...
    def types_of(self, node: Node) -> Sequence[str] | None: ...
    def typed(self, value: Expression) -> Expression: ...
    def is_true(self, condition: Expression) -> bool: ...


class Restrictor:
    def __init__(self, expansion: Expansion) -> None:
        self._expansion = expansion

    def apply(self, terms: list[Term], conditions: Sequence[Condition]) -> list[Term]:
        for condition in conditions:
            for test in *_common_equalities(condition.expression), condition.expression:
                terms = bounded(
                    found
                    for term in terms
                    for found in self._assume(term, resolve(test, term.values), Outcome())
                )
        return terms

    def matched(self, term: Term, subqueries: Sequence[Term]) -> list[Term]:
        """Return the term's rows that have a row in one of the subquery's terms."""
        found, left = list[Term](), [term]
        for number, subquery in enumerate(subqueries, start=1):
            found += [_split(rest, subquery, False)[-1] for rest in left]
            if number < len(subqueries):
                left = bounded(t for rest in left for t in self.unmatched(rest, [subquery]))
        return found

    def unmatched(self, term: Term, subqueries: Sequence[Term]) -> list[Term]:
        terms = [term]
        for subquery in subqueries:
            is_certain = not subquery.leaves and not subquery.guesses and not subquery.matches
            splits = (_split(term, subquery, True) for term in terms)
            terms = bounded(t for split in splits for t in (split[:-1] if is_certain else split))
        return terms

    def _assume(self, term: Term, condition: Expression, wanted: Outcome) -> list[Term]:
        operator, operands = condition.operator, condition.operands
        if _tests_padding(condition):
            value = True if operator == "is null" else None
            return [term] if (value == wanted.truth) == wanted.holds else []
        leaves = leaves_in(condition)
        if leaves is not None and len(leaves) == 1 and not condition.find(Padding):
            return [term.plus(Restriction(leaves[0], wanted.of(condition)))]
        if operator == "not":
            return self._assume(term, operands[0], Outcome(not wanted.truth, wanted.holds))
        if operator == "is true":
            return self._assume(term, operands[0], Outcome(True, wanted.truth == wanted.holds))
        if operator in ("and", "or"):
            return self._combine(term, condition, wanted)
        if operator in ("exists", "in query"):
            return self._member(term, condition, wanted)
        return self._comparison(term, condition, wanted)

    def _comparison(self, term: Term, condition: Expression, wanted: Outcome) -> list[Term]:
        if condition.operator == "=" and (edge := self._edge(*condition.operands)):
            if edge in term.edges or edge[::-1] in term.edges:
                return [term] if wanted.truth == wanted.holds else []
            if wanted == Outcome():
                return [term.plus(edge)]
        return self._restrict(term, wanted.of(self._expansion.typed(condition)))

    def _restrict(self, term: Term, condition: Expression) -> list[Term]:
        leaves = leaves_in(condition)
        if leaves is None or len(leaves) > 1:
            return [term.plus(Guess(_cause(condition), condition))]
        if leaves:
            return [term.plus(Restriction(leaves[0], condition))]
        try:
            return [term] if self._expansion.is_true(condition) else []
        except UnsupportedSQL as error:
            return [term.plus(Guess(error, condition))]

    def _edge(self, left: Expression, right: Expression) -> Edge | None:
        match leaves_in(left), leaves_in(right):
            case [first], [second] if first is not second:
                typed = self._expansion.typed
                return Edge(LeafValue(first, typed(left)), LeafValue(second, typed(right)))
        return None

    def _combine(self, term: Term, condition: Expression, wanted: Outcome) -> list[Term]:
        parts = _by_table(condition)
        needs_all = ((condition.operator == "and") == wanted.truth) == wanted.holds
        passing_on = wanted if needs_all else Outcome(wanted.truth, not wanted.holds)
        found, left = list[Term](), [term]
        for number, part in enumerate(parts, start=1):
            if not needs_all:
                found += [t for rest in left for t in self._assume(rest, part, wanted)]
            if needs_all or number < len(parts):
                left = bounded(t for rest in left for t in self._assume(rest, part, passing_on))
        return left if needs_all else found

    def _member(self, term: Term, condition: Expression, wanted: Outcome) -> list[Term]:
        """Apply EXISTS, or IN with a subquery."""
        *tested, subquery = condition.operands
        assert isinstance(subquery, Subquery)
        fields = row_fields(tested[0]) if tested else ()
        fields = [self._in_zone(term, *pair, subquery.node) for pair in enumerate(fields)]
        if listed := self._as_list(fields, subquery.node):
            return self._assume(term, listed, wanted)
        is_paired = len(fields) in (0, len(subquery.node.names))
        nulls_count = bool(fields) and not wanted.truth
        # Where NULLs count, only plain NOT IN on one column is simple enough.
        if not is_paired or (nulls_count and (len(fields) > 1 or not wanted.holds)):
            return [term.plus(Guess(_cause(condition), wanted.of(condition)))]
        rows = self._expansion.node(subquery.node, term.values)
        equal = self._equal_to(rows, fields)
        if nulls_count:
            return self._not_in(term, fields[0], rows, equal)
        return (self.matched if wanted.truth == wanted.holds else self.unmatched)(term, equal)

    def _in_zone(self, term: Term, place: int, field: Expression, subquery: Node) -> Expression:
        """Read a time with a zone as DuckDB does against a subquery's constants without one."""
        own = (c.leaf.table and c.leaf.table.types.get(c.name) for c in columns_in(field))
        if _ZONED not in own or not subqueries_ignore_time_zones():
            return field
        types = self._expansion.types_of(subquery) or ()
        theirs = find_type(types[place]) if place < len(types) else None
        if not theirs or theirs.family not in (Family.DATE, Family.TIMESTAMP):
            return field
        rows = self._expansion.node(subquery, term.values) if subquery.generators is None else ()
        if any(row.leaves for row in rows):  # no model joins such keys
            return field
        form = "if(typeof(", f") = '{_ZONED}', timezone('UTC', ", "::TIMESTAMPTZ), ", ")"
        return Operation("if", form, (field,) * 3)

    def _as_list(self, fields: Sequence[Expression], subquery: Node) -> Expression | None:
        """Write IN with a subquery of constants as IN with a list."""
        if len(fields) == len(subquery.names) == 1:
            if len(columns_in(fields[0])) == 1 and (query := self._expansion.long_list(subquery)):
                return among_rows(fields[0], query)
            rows = self._expansion.constant_rows(subquery)
            if values := list(dict.fromkeys(row[0] for row in rows or ())):
                return among(_as_compared(fields[0], values), values)
        return None

    def _equal_to(self, rows: list[Term], fields: Sequence[Expression]) -> list[Term]:
        for place, field in enumerate(fields):
            tests = ((row, chain("=", [field, row.outputs[place]])) for row in rows)
            rows = [found for row, test in tests for found in self._assume(row, test, Outcome())]
        return rows

    def _not_in(
        self, term: Term, value: Expression, rows: list[Term], equal: list[Term]
    ) -> list[Term]:
        """Apply NOT IN. A NULL among the rows stops all, and a NULL passes only if none exist."""
        nulls = [found for row in rows for found in self._null(row, row.outputs[0], True)]
        return [
            found
            for lacks_value, obstacles in ((False, [*equal, *nulls]), (True, rows))
            for part in self._null(term, value, lacks_value)
            for found in self.unmatched(part, obstacles)
        ]

    def _null(self, term: Term, value: Expression, truth: bool) -> list[Term]:
        if leaves_in(value) is None:  # taken for never NULL; comparing it is a guess already
            return [] if truth else [term]
        return self._assume(term, is_null(value), Outcome(truth))


def resolve(expression: Expression, values: Bindings) -> Expression:
    """Return an expression in terms of the leaves' columns."""
    size = 0

    def resolved(node: Expression) -> Expression:
        nonlocal size
        if isinstance(node, Ref):
            value = values[node.relation][node.place] if node.relation in values else _outer(node)
            size += sum(1 for _ in value.walk()) if value.operands else 0
            return value
        if isinstance(node, Parameter):
            return node.value
        if node.operator == "using":  # of a FULL JOIN: the left column, unless no row matched
            left, right = map(resolved, node.operands)
            return right if isinstance(left, Padding) else left
        return node.map(resolved)

    value = resolved(expression)
    if size > _MOST_NODES:
        raise LimitExceeded(
            f"An expression has over {_MOST_NODES:,} parts once its aliases are written out. "
            "Train on a view that has it as a column."
        )
    return value


def bounded(terms: Iterable[Term]) -> list[Term]:
    kept: list[Term] = []
    for term in terms:
        kept.append(term)
        if len(kept) > MAX_TERMS:
            raise TooManyTerms
    return kept


def _as_compared(tested: Expression, values: Sequence[Expression]) -> Expression:
    """Round a value as DuckDB does to compare it with a subquery's, if no decimal holds both."""
    typed = next((value for value in values if isinstance(value, Literal) and value.cast), None)
    table = tested.leaf.table if isinstance(tested, LeafColumn) else None
    theirs = find_type(typed.cast) if typed else None
    own = (
        find_type(table.types.get(tested.name, ""))
        if table and isinstance(tested, LeafColumn)
        else theirs
    )
    if typed and own and theirs and may_lose_digits(own, theirs):
        return Operation("[", ("[", ", ", "][1]"), (tested, typed))
    return tested


def _outer(ref: Ref) -> Expression:
    message = f"Cannot estimate with {ref.name!r}, which is the outer query's. Estimate that query."
    return Unknown(UnsupportedSQL(message), ref.sql())


def _tests_padding(condition: Expression) -> bool:
    """Tell whether a NULL decides a test, whatever else it holds."""
    if condition.operator != "is null" and condition.operator not in _NULL_IF_FIRST_IS:
        return False
    tested = condition.operands[: 1 if condition.operator in ("between", "in") else 2]
    return any(isinstance(operand, Padding) or operand == NULL for operand in tested)


def _common_equalities(condition: Expression) -> list[Expression]:
    """Return the join equalities that every branch of an OR repeats."""
    if condition.operator != "or":
        return []
    branches = [terms_of("and", branch) for branch in condition.operands]
    edges = [
        {frozenset(test.operands): test for test in branch if Condition(test, "").edge}
        for branch in branches
    ]
    return [test for sides, test in edges[0].items() if all(sides in other for other in edges)]


def _by_table(condition: Expression) -> list[Expression]:
    """Return the terms of AND or OR, with those on one table merged.

    Subqueries come last, where less is asked of them.
    """
    merged: dict[object, list[Expression]] = {}
    for number, term in enumerate(
        sorted(condition.operands, key=lambda operand: bool(operand.find(Subquery)))
    ):
        leaves = None if term.find(Padding) else leaves_in(term)
        merged.setdefault(leaves[0] if leaves and len(leaves) == 1 else number, []).append(term)
    return [chain(condition.operator, terms) for terms in merged.values()]


def _split(term: Term, subquery: Term, negated: bool) -> list[Term]:
    """Return the rows that fail the subquery's filters on outer tables; last, those that pass."""
    inside, terms = set(subquery.leaves), []
    for leaf, condition in subquery.restrictions:
        if leaf not in inside:
            terms.append(term.plus(Restriction(leaf, Outcome(holds=False).of(condition))))
            term = term.plus(Restriction(leaf, condition))
    inner = [edge for edge in subquery.edges if edge.leaves <= inside]
    outward = [
        Edge(edge.right, edge.left) if edge.left.leaf in inside else edge
        for edge in subquery.edges
        if edge not in inner
    ]
    restrictions = tuple(r for r in subquery.restrictions if r.leaf in inside)
    subquery = subquery._replace(restrictions=restrictions, edges=tuple(inner))
    return [*terms, term.plus(Match(subquery, tuple(outward), negated))]


def _cause(condition: Expression) -> CubeError:
    text = excerpt(as_written(condition))
    if condition.operator == "in query":
        return UnsupportedSQL(
            f"Cannot estimate {text}: this subquery is not matched on plain columns, or its NULLs "
            "count. Write it as EXISTS, on a trained edge."
        )
    for unknown in condition.find(Unknown):
        return unknown.error
    return UnsupportedSQL(
        f"Cannot estimate {text}: no trained equality joins its tables. "
        "Train on one that does, or leave it out for an upper bound."
    )
