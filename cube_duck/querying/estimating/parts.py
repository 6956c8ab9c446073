"""A *part* is a connected subterm, in the tables and keys of the model that answers it."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise, product
from typing import NamedTuple

from cube_duck.errors import UnknownColumn, UnsupportedSQL
from cube_duck.model.joins.links import KeyedTables
from cube_duck.model.joins.schema import (
    JoinQuery,
    SharedKey,
    UntrainedEdge,
    trained_keys,
)
from cube_duck.model.table import Selection
from cube_duck.querying.estimating.statistics import Candidate, Statistics
from cube_duck.querying.filters.collations import has_lookalikes
from cube_duck.querying.filters.columns import column_text
from cube_duck.querying.plan.terms import Edge, Leaf, LeafValue, Match, Term, unqualified
from cube_duck.support.graphs import components, equivalence_classes


class SemiJoin(NamedTuple):
    """A semi or anti join attaches a subquery's part to an outer part, by a key of each."""

    relation: int
    key: int
    part: Part
    part_relation: int
    part_key: int
    negated: bool
    rest: Term  # of the subquery, which is not connected to that part


@dataclass(eq=False)
class Part:
    """A part is some connected leaves with their model. A *relation* is a place in these lists."""

    candidate: Candidate
    leaves: list[Leaf]
    tables: list[int]
    shared_keys: list[SharedKey]
    attached: list[SemiJoin] = field(default_factory=list)
    selections: list[Selection] = field(default_factory=list)

    @property
    def query(self) -> JoinQuery:
        """Return its join, without the semi and anti joins."""
        return JoinQuery(self.tables, self.selections, self.shared_keys)

    @property
    def row_counts(self) -> list[int]:
        """Return the rows that each relation's table had when it was trained on."""
        return [self.candidate.loaded.description.sources[n].row_count for n in self.tables]

    @property
    def keys_model(self) -> KeyedTables:
        model = self.candidate.loaded.model.by_table
        assert model
        return model


class PartBuilder:
    def __init__(self, statistics: Statistics) -> None:
        self._statistics = statistics

    def build(self, candidate: Candidate, term: Term) -> Part:
        """Return a connected term as a part, whose filters are yet to be read."""
        # The model's order, not the query's, so that the order of writing changes no bit.
        leaves = sorted(term.leaves, key=lambda leaf: (candidate.table_of(leaf), leaf.alias))
        tables, classes = list(map(candidate.table_of, leaves)), equivalence_classes(term.edges)
        try:
            shared_keys = self._shared_keys(candidate, leaves, classes)
        except UnknownColumn:
            raise self._untrained(candidate, candidate.untrained(term.edges)) from None
        part = Part(candidate, leaves, tables, shared_keys)
        part.attached = [self._attach(part, classes, match) for match in term.matches]
        joined = {key for shared in part.shared_keys for key in shared.keys.values()}
        for key in joined | {attached.key for attached in part.attached}:
            self._require_binary(candidate, key)
        return part

    def _shared_keys(
        self, candidate: Candidate, leaves: list[Leaf], classes: Sequence[set[LeafValue]]
    ) -> list[SharedKey]:
        """Find the model's keys for some classes of equal values."""
        places = {
            key: (leaves.index(key.leaf), candidate.place_of(key)) for key in set().union(*classes)
        }
        equalities = sorted(
            pair for equal in classes for pair in pairwise(sorted({places[key] for key in equal}))
        )
        try:
            return candidate.loaded.shared_keys(list(map(candidate.table_of, leaves)), equalities)
        except UntrainedEdge as error:
            keys = {place: key for key, place in places.items()}
            edges = [Edge(keys[a], keys[b]) for a, b in error.pairs]
            raise self._untrained(candidate, edges) from None

    def _attach(self, part: Part, classes: Sequence[set[LeafValue]], match: Match) -> SemiJoin:
        candidate = part.candidate
        candidate.loaded.synthetic.require_possible()
        linked, rest = linked_and_rest(match)
        inner = self.build(candidate, linked)
        equal = [*classes, *equivalence_classes(match.term.edges)]

        def on(leaf: Leaf, key: LeafValue) -> LeafValue | None:
            found = (other for other in equal_values(key, equal) if other.leaf is leaf)
            return min(found, key=lambda other: other.value.sql(), default=None)

        refusal = spanning()
        for (a, outer_leaf), (b, inner_leaf) in product(
            enumerate(part.leaves), enumerate(inner.leaves)
        ):
            ends = [(on(outer_leaf, edge.left), on(inner_leaf, edge.right)) for edge in match.edges]
            edges = [Edge(left, right) for left, right in ends if left and right]
            if len(edges) == len(ends):
                refusal = self._untrained(candidate, edges)
                with suppress(UnknownColumn):
                    pairs = sorted(
                        {(candidate.place_of(x), candidate.place_of(y)) for x, y in edges}
                    )
                    if keys := trained_keys(
                        part.keys_model.keys, part.tables[a], inner.tables[b], pairs
                    ):
                        return SemiJoin(a, keys[0], inner, b, keys[1], match.negated, rest)
        raise refusal

    def _require_binary(self, candidate: Candidate, number: int) -> None:
        """Refuse text keys, which were matched byte by byte, if a default collation differs."""
        model = candidate.loaded.model
        key = model.keys[number]
        if any(candidate.loaded.columns[key.table][c].type == "VARCHAR" for c in key.columns):
            values = model.by_table and model.by_table.links[key.link].values
            may_differ = not values or has_lookalikes(values.marginal)
            if may_differ and self._statistics.evaluator.has_default_collation():
                raise UnsupportedSQL(
                    "Cannot estimate a join on text under a default_collation. Reset that setting."
                )

    def _untrained(self, candidate: Candidate, edges: Sequence[Edge]) -> UnsupportedSQL:
        written = " AND ".join(
            " = ".join(column_text(unqualified(key.value), key.leaf.alias) for key in edge)
            for edge in edges
        )
        return UnsupportedSQL(
            f"Cannot estimate the join on {written}: model {candidate.entry.name!r} was not "
            f"trained on that edge. Add {self._statistics.joins_to_train(edges)} to the joins of "
            "cube_train_join."
        )


def equal_values(key: LeafValue, classes: Sequence[set[LeafValue]]) -> set[LeafValue]:
    return next((members for members in classes if key in members), {key})


def connected(term: Term) -> list[list[Leaf]]:
    """Return the leaves of a term, in sets that its edges connect."""
    subterms = components(term.leaves, (edge.leaves for edge in term.edges))
    return [[leaf for leaf in term.leaves if leaf in subterm] for subterm in subterms]


def within(term: Term, leaves: Sequence[Leaf]) -> Term:
    """Return some leaves as a term, with what concerns them alone."""
    return Term(
        tuple(leaves),
        tuple(test for test in term.restrictions if test.leaf in leaves),
        tuple(edge for edge in term.edges if edge.leaves.issubset(leaves)),
        tuple(m for m in term.matches if m.edges and all(e.left.leaf in leaves for e in m.edges)),
    )


def linked_and_rest(match: Match) -> tuple[Term, Term]:
    """Return what the edges reach of a subquery, and the rest with all the filters."""
    term, first = match.term, match.edges[0].right.leaf
    leaves = next((subterm for subterm in connected(term) if first in subterm), None)
    if not leaves:
        raise spanning()
    linked = within(term, leaves)
    others = tuple(leaf for leaf in term.leaves if leaf not in leaves)
    edges = tuple(edge for edge in term.edges if edge.left.leaf in others)
    matches = tuple(m for m in term.matches if not any(m is match for match in linked.matches))
    return linked, Term(others, term.restrictions, edges, matches, term.all_guesses)


def spanning() -> UnsupportedSQL:
    return UnsupportedSQL(
        "Cannot estimate a subquery or outer join that is matched on columns of several tables, "
        "which is cyclic. Match it on one table's key."
    )
