"""Estimating every connected sub-join of a query."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache, reduce
from itertools import combinations, pairwise
from typing import TypedDict

from cube_duck.database.names import quote
from cube_duck.errors import UnknownModel, UnsupportedSQL
from cube_duck.estimating.analysis import Analysis
from cube_duck.estimating.estimate import only_term
from cube_duck.estimating.resolving import connected, within
from cube_duck.estimating.rules import Rules
from cube_duck.model.joins.schema import equivalence_classes
from cube_duck.query.join_trees import Subset, connected_subsets
from cube_duck.query.terms import Edge, Term


class SubplanRow(TypedDict):
    relations: list[str]
    cube_rows: float | None  # None if it joins on part of a composite key


class Subjoins:
    """The sub-joins of some relations, each estimated once and on demand.

    Raises if no model can answer the whole join.
    """

    def __init__(self, rules: Rules, relations: Sequence[Term], edges: Sequence[Edge]) -> None:
        self._rules = rules
        self._terms = relations
        self.relations = list(range(len(relations)))
        owners = {leaf: n for n, term in enumerate(relations) for leaf in term.leaves}
        self._equal = [
            sorted(((owners[c.leaf], c) for c in own), key=lambda pair: (pair[0], pair[1].name))
            for own in equivalence_classes(edges)
        ]
        self.classes = [frozenset(relation for relation, _ in own) for own in self._equal]
        parts = rules.resolver.resolve(self._term(frozenset(self.relations))).parts
        self.candidates = {leaf: part.candidate for part in parts for leaf in part.leaves}
        self._only = parts[0].candidate if len(parts) == 1 else None
        self._skews = [
            {r: self.candidates[c.leaf].marginal_of(c).commonest_share for r, c in own}
            for own in self._equal
        ]
        self._rows: dict[Subset, float] = {}
        self.skew = cache(self._skew)

    def rows(self, subset: Subset) -> float:
        """Infinite if the relations are not connected, or their join cannot be estimated."""
        if subset not in self._rows:
            self._rows[subset] = self._estimate(subset) if self.is_connected(subset) else math.inf
        return self._rows[subset]

    def _skew(self, side: Subset, other: Subset) -> float:
        """Judged on the unfiltered tables, by the key that tells the rows apart best."""
        return min(
            max([shares[relation] for relation in side if relation in shares])
            for shares in self._skews
            if not side.isdisjoint(shares) and not other.isdisjoint(shares)
        )

    @property
    def table_rows(self) -> list[int]:
        return [
            own.loaded.description.sources[own.table_of(leaf)].row_count
            for leaf, own in self.candidates.items()
        ]

    @property
    def is_grouped(self) -> bool:
        return any(term.is_grouped for term in self._terms)

    @property
    def can_multiply(self) -> bool:
        """Whether two relations meet on one column whose values repeat on both sides.

        A key of several columns, or of a grouping, is taken to be unique.
        """
        repeating = [
            {
                relation
                for relation, column in own
                if not self._terms[relation].is_grouped
                and self.candidates[column.leaf].marginal_of(column).rows.max(initial=0) > 1
            }
            for own in self._equal
        ]
        pairs = ({*pair} for own in repeating for pair in combinations(own, 2))
        return any(sum(pair <= linked for linked in self.classes) == 1 for pair in pairs)

    @property
    def most_rows_below_the_top(self) -> float:
        """Of the tables and sub-joins estimated so far, which are those that a plan could hash."""
        below = (rows for subset, rows in self._rows.items() if len(subset) < len(self.relations))
        return max(filter(math.isfinite, below), default=0.0)

    def is_connected(self, subset: Subset) -> bool:
        reached = {min(subset)}
        for _ in self.classes:
            reached.update(*(linked & subset for linked in self.classes if linked & reached))
        return reached == subset

    def _estimate(self, subset: Subset) -> float:
        statistics = self._rules.resolver.statistics
        try:
            statistics.only = self._only
            return self._rules.total([self._term(subset)])
        except (UnsupportedSQL, UnknownModel):
            return math.inf
        finally:
            statistics.only = None

    def _term(self, subset: Subset) -> Term:
        """Under every implied equality."""
        columns = ([c for relation, c in own if relation in subset] for own in self._equal)
        edges = tuple(Edge(*pair) for own in columns for pair in pairwise(own))
        return reduce(Term.times, (self._terms[r] for r in sorted(subset)), Term(edges=edges))


def list_subplans(analysis: Analysis) -> list[SubplanRow]:
    rules, term = only_term(analysis, "cube_subplans")
    found = []
    for leaves in connected(term.leaves, term.edges):
        relations = [within(term, [leaf]) for leaf in leaves]
        subjoins = Subjoins(rules, relations, within(term, leaves).edges)
        for subset in connected_subsets(subjoins.relations, subjoins.classes):
            places = sorted(term.leaves.index(leaves[relation]) for relation in subset)
            found.append((len(subset), places, subjoins.rows(subset)))
    return [
        SubplanRow(
            relations=[term.leaves[place].alias for place in places],
            cube_rows=rows if math.isfinite(rows) else None,
        )
        for _, places, rows in sorted(found)
    ]


def row_hints(subplans: Sequence[SubplanRow]) -> str:
    """A pg_hint_plan comment. Its `Rows` hint applies to joins only."""
    hints = [
        f"Rows({' '.join(map(_hinted_name, row['relations']))} #{max(round(row['cube_rows']), 1)})"
        for row in subplans
        if len(row["relations"]) > 1 and row["cube_rows"] is not None
    ]
    return "\n".join(["/*+", *hints, "*/"])


def _hinted_name(alias: str) -> str:
    if "*/" in alias or "/*" in alias:
        raise UnsupportedSQL(f"The alias {alias!r} cannot stand in a comment. Rename it.")
    return alias.lower() if alias.isascii() and alias.isidentifier() else quote(alias)
