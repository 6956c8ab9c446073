"""Have DuckDB evaluate the relations that read no table, such as VALUES and series."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from itertools import pairwise
from typing import Any

from cube_duck.database.bind_only import tables_in
from cube_duck.database.catalog import collation
from cube_duck.database.names import quote, quote_text
from cube_duck.errors import CubeError
from cube_duck.querying.filters.evaluation import explained_errors
from cube_duck.querying.models.session import Call
from cube_duck.querying.plan.nodes import Node
from cube_duck.querying.plan.terms import Leaf, LeafValue, Restriction, Term, columns_in
from cube_duck.querying.sql.expressions import (
    NULL,
    Expression,
    Literal,
    among,
    cast,
    collated,
    listed,
)
from cube_duck.querying.sql.lexer import tokenize

MOST_COUNTED_ROWS = 10_000_000
MOST_LISTED_ROWS = 100_000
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

    def replace_leaf(self, term: Term) -> list[tuple[float, Term]] | None:
        """Write a term that has a long list among its leaves as a weighted sum of terms without.

        A join with the list becomes an IN list for each number of times that a key occurs in it.
        """
        leaf = first_list(term)
        if leaf is None or _is_needed(leaf, term) or self.count(leaf.node) is None:
            return None
        keys, partners = keys_and_partners(leaf, term)
        if len({partner.leaf for partner in partners}) > 1:
            return None
        if (by_count := self._keys_by_count(leaf, term.conditions_on(leaf), keys)) is None:
            return None
        rest = term.without(leaf)
        if not partners:
            return [(count, rest) for count in by_count]
        tested = _as_row([partner.value for partner in partners])
        return [
            (count, rest.plus(Restriction(partners[0].leaf, among(tested, values))))
            for count, values in sorted(by_count.items())
        ]

    def _keys_by_count(
        self, leaf: Leaf, conditions: Sequence[Expression], keys: Sequence[Expression]
    ) -> dict[int, list[Expression]] | None:
        """Return the keys of a list's passing rows, by how many times each occurs."""
        names = ", ".join(f"c{number}" for number in range(len(leaf.node.names)))
        filters = [condition.operand_sql() for condition in conditions]
        filters += [f"{key.operand_sql()} IS NOT NULL" for key in keys]
        counted = self._literals(
            f"SELECT {''.join(key.sql() + ', ' for key in keys)} count(*) "
            f"FROM ({leaf.node.sql}) AS {quote(leaf.alias)}({names}) "
            f"WHERE {' AND '.join(filters) or 'true'} GROUP BY ALL LIMIT {MOST_LISTED_ROWS + 1}"
        )
        if counted is None or len(counted) > MOST_LISTED_ROWS:
            return None
        by_count: dict[int, list[Expression]] = defaultdict(list)
        for *values, count in counted:
            by_count[int(count.sql().split("'")[1])].append(_as_row(values))
        return by_count

    def _literals(self, query: str) -> list[list[Expression]] | None:
        types = self._run(f"SELECT column_type FROM (DESCRIBE {query})")
        rows = self._run(f"SELECT COLUMNS(*)::VARCHAR FROM ({query})")
        if types is None or rows is None:
            return None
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
            functions = {word for word, following in pairwise(words) if following == "("}
            self._call.evaluator.require_deterministic(functions, query)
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
