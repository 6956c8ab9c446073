"""Have DuckDB evaluate the relations that read no table, such as VALUES and series."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, reduce
from typing import Any

from cube_duck.database.bind_only import tables_in
from cube_duck.database.catalog import collation
from cube_duck.database.names import quote, quote_text
from cube_duck.errors import CubeError
from cube_duck.querying.filters.evaluation import explained_errors
from cube_duck.querying.models.session import Call
from cube_duck.querying.plan.nodes import Node
from cube_duck.querying.plan.terms import Leaf, LeafValue, Match, Restriction, Term, columns_in
from cube_duck.querying.sql.cursor import RESERVED
from cube_duck.querying.sql.expressions import (
    NULL,
    ConstantQuery,
    Expression,
    Literal,
    among,
    among_rows,
    cast,
    collated,
    is_true,
    listed,
    negation,
)
from cube_duck.querying.sql.lexer import tokenize

MOST_COUNTED_ROWS = 10_000_000
MOST_LISTED_ROWS = 100_000
_MOST_WRITTEN_OUT = 500  # values of a list that one column is tested against
_ALIASED = (")", "as")  # what stands before an alias with a list of columns
_COLLATED = re.compile('"collation":"[^"]')


class Constants:
    def __init__(self, call: Call) -> None:
        self._call = call
        self._run = cache(self._fetch)

    def count(self, node: Node) -> int | None:
        """Return the rows of a node that reads no table, unless it or its inputs have too many."""
        if node.generators is None or not node.sql:
            return None
        sizes = [self.count(generator) for generator in node.generators]
        if None in sizes or math.prod(filter(None, sizes)) > MOST_COUNTED_ROWS:
            return None
        found = self._run(f"SELECT count(*) FROM (FROM ({node.sql}) LIMIT {MOST_COUNTED_ROWS + 1})")
        return found[0][0] if found and found[0][0] <= MOST_COUNTED_ROWS else None

    def rows(self, node: Node) -> list[list[Expression]] | None:
        """Return those rows as literals, unless they are too many to list."""
        if (count := self.count(node)) is None or count > MOST_LISTED_ROWS:
            return None
        rows = self._literals(f"FROM ({node.sql})")
        return rows if all(len(row) == len(node.names) for row in rows or ()) else None

    def long_list(self, query: str) -> ConstantQuery | None:
        """Return a query of one column as it is, if DuckDB had better read its rows than we."""
        summary = f"SELECT count(*), bit_xor(hash(v)) FROM (SELECT DISTINCT * FROM ({query})) t(v)"
        [(count, digest)] = self._run(summary) or [(0, 0)]
        return ConstantQuery(query, f"{count} {digest}") if count > _MOST_WRITTEN_OUT else None

    def replace_leaf(self, term: Term) -> list[tuple[float, Term]] | None:
        """Write a term that has a long list among its leaves as a weighted sum of terms without.

        A join with the list becomes an IN list for each number of times that a key occurs in it.
        """
        for match in term.matches:
            if (weighted := self._replace_match(term, match)) is not None:
                return weighted
        leaf = first_list(term)
        if leaf is None or _is_needed(leaf, term) or self.count(leaf.node) is None:
            return None
        keys, partners = keys_and_partners(leaf, term)
        if len({partner.leaf for partner in partners}) > 1:
            return None
        rest, counted = term.without(leaf), _counted_keys(leaf, term.conditions_on(leaf), keys)
        if not partners:
            found = self._run(counted)
            return None if found is None else [(count, rest) for (count,) in found]
        tests: list[tuple[int, Expression]] | None
        tested = _as_row([partner.value for partner in partners])
        if len(keys) == len(columns_in(tested)) == 1 and self.long_list(
            f"SELECT k0 FROM ({counted})"
        ):
            tests = self._tests_by_query(tested, counted)
        else:
            tests = self._tests_by_literals(tested, counted)
        if tests is None:
            return None
        return [(count, rest.plus(Restriction(partners[0].leaf, test))) for count, test in tests]

    def _replace_match(self, term: Term, match: Match) -> list[tuple[float, Term]] | None:
        """Write a semi or anti join with a long list as filters."""
        inner = match.term
        if len(inner.leaves) != 1 or inner.matches or inner.all_guesses or not match.edges:
            return None
        if (weighted := self.replace_leaf(inner._replace(edges=match.edges))) is None:
            return None
        tests = [rest.restrictions[-1] for _, rest in weighted]
        term = term._replace(matches=tuple(other for other in term.matches if other is not match))
        if not match.negated:
            return [(1, term.plus(test)) for test in tests]
        failed = (Restriction(leaf, negation(is_true(test))) for leaf, test in tests)
        return [(1, reduce(Term.plus, failed, term))]

    def _tests_by_query(self, tested: Expression, counted: str) -> list[tuple[int, Expression]]:
        """Return a test for the keys that occur each number of times."""
        found = self._run(f"SELECT n, bit_xor(hash(k0)) FROM ({counted}) GROUP BY n ORDER BY n")
        query = f"SELECT k0 FROM ({counted}) WHERE n = "
        return [
            (count, among_rows(tested, ConstantQuery(f"{query}{count}", str(digest))))
            for count, digest in found or ()
        ]

    def _tests_by_literals(
        self, tested: Expression, counted: str
    ) -> list[tuple[int, Expression]] | None:
        rows = self._literals(f"{counted} LIMIT {MOST_LISTED_ROWS + 1}")
        if rows is None or len(rows) > MOST_LISTED_ROWS:
            return None
        by_count: dict[int, list[Expression]] = defaultdict(list)
        for *values, count in rows:
            by_count[int(count.sql().split("'")[1])].append(_as_row(values))
        return [(count, among(tested, values)) for count, values in sorted(by_count.items())]

    def _literals(self, query: str) -> list[list[Expression]] | None:
        types = self._run(f"SELECT column_type FROM (DESCRIBE {query})")
        rows = self._run(f"SELECT COLUMNS(*)::VARCHAR FROM ({query})")
        if types is None or rows is None or any("\0" in (t or "") for row in rows for t in row):
            return None  # no literal can hold that character
        collations = self._collations(query, [kind for (kind,) in types])
        return [
            [
                collated(cast(NULL if text is None else Literal(quote_text(text)), kind), name)
                for text, (kind,), name in zip(row, types, collations, strict=True)
            ]
            for row in rows
        ]

    def _collations(self, query: str, types: Sequence[str]) -> list[str]:
        caller, names = self._call.caller, [f"c{number}" for number in range(len(types))]
        if not _COLLATED.search(caller.plans([query])[0]):
            return [""] * len(types)
        with caller.reader(query, rows=False) as connection:
            return [collation(connection, f"({query}) t({', '.join(names)})", n) for n in names]

    def _fetch(self, query: str) -> list[Any] | None:
        words, caller = tokenize(query).words, self._call.caller
        with suppress(CubeError):
            calls = zip(words, words[1:], words[2:], strict=False)
            functions = {w for before, w, after in calls if after == "(" and before not in _ALIASED}
            self._call.evaluator.require_deterministic(functions - RESERVED - {"values"}, query)
            if not tables_in(*caller.plans([query])):  # as a macro may read them
                with caller.reader(query, rows=False) as connection, explained_errors(query):
                    return list(connection.execute(query).fetchall())
        return None


def first_list(term: Term) -> Leaf | None:
    return next((leaf for leaf in term.leaves if leaf.node.generators is not None), None)


def keys_and_partners(leaf: Leaf, term: Term) -> tuple[list[Expression], list[LeafValue]]:
    """Return the leaf's side of each of its edges, and the other side."""
    edges = [e if e.left.leaf is leaf else e[::-1] for e in term.edges if leaf in e.leaves]
    return [key.value for key, _ in edges], [partner for _, partner in edges]


def _counted_keys(leaf: Leaf, conditions: Sequence[Expression], keys: Sequence[Expression]) -> str:
    """Return a query of the keys of a list's passing rows, with how many times each occurs."""
    names = ", ".join(f"c{number}" for number in range(len(leaf.node.names)))
    filters = [condition.operand_sql() for condition in conditions]
    filters += [f"{key.operand_sql()} IS NOT NULL" for key in keys]
    return (
        f"SELECT {''.join(f'{key.sql()} AS k{n}, ' for n, key in enumerate(keys))} count(*) AS n "
        f"FROM ({leaf.node.sql}) AS {quote(leaf.alias)}({names}) "
        f"WHERE {' AND '.join(filters) or 'true'} GROUP BY ALL"
    )


def _is_needed(leaf: Leaf, term: Term) -> bool:
    """Tell whether more than the term's own filters and edges reads a leaf."""
    values = [guess.condition for guess in term.all_guesses]
    is_read = any(column.leaf is leaf for value in values for column in columns_in(value))
    return (
        term.is_grouped
        or is_read
        or any(e.left.leaf is leaf for match in term.matches for e in match.edges)
    )


def _as_row(values: Sequence[Expression]) -> Expression:
    return values[0] if len(values) == 1 else listed("row", "row(", values, ")")
