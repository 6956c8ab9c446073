"""A *part* is a connected subterm, in the tables and keys of the model that answers it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations, pairwise, product
from typing import NamedTuple

from cube_duck.errors import InvalidSQL, UnknownColumn, UnsupportedSQL
from cube_duck.model.joins.links import KeyedTables
from cube_duck.model.joins.schema import (
    End,
    JoinQuery,
    Place,
    SharedKey,
    UntrainedEdge,
    arrange,
)
from cube_duck.model.table import Selection
from cube_duck.querying.estimating.statistics import Candidate, Statistics
from cube_duck.querying.filters.collations import has_lookalikes
from cube_duck.querying.filters.columns import Modelled, column_text
from cube_duck.querying.plan.nodes import cannot_know
from cube_duck.querying.plan.terms import (
    Edge,
    Leaf,
    LeafValue,
    Match,
    Term,
    by_pair,
    leaves_in,
    unqualified,
)
from cube_duck.querying.sql.expressions import Expression
from cube_duck.support.graphs import components, equivalence_classes

FILTER_REFUSALS = UnsupportedSQL, UnknownColumn, InvalidSQL


class SemiJoin(NamedTuple):
    """A semi or anti join attaches a subquery's part to an outer part, by a key of each."""

    relation: int
    key: int
    part: Part
    part_relation: int
    part_key: int
    negated: bool
    rest: Term  # of the subquery, which is not connected to that part


class CheckedMatch(NamedTuple):
    """This semi or anti join depends on more than one key, so it is checked on drawn rows."""

    part: Part
    keys: list[tuple[End, End]]  # of the outer part, and of its own
    conditions: list[Expression]  # which read both
    negated: bool
    rest: Term  # its filters


@dataclass(eq=False)
class Part:
    """A part is some connected leaves with their model. A *relation* is a place in these lists.

    Messages count its tree of keys. Its *residual* is all that only drawn rows can tell.
    """

    candidate: Candidate
    leaves: list[Leaf]
    tables: list[int]
    shared_keys: list[SharedKey]
    attached: list[SemiJoin] = field(default_factory=list)
    selections: list[Selection] = field(default_factory=list)
    equalities: Sequence[tuple[Place, Place]] = ()
    closing: list[tuple[End, End]] = field(default_factory=list)
    conditions: list[Expression] = field(default_factory=list)  # which read several leaves
    checked: list[CheckedMatch] = field(default_factory=list)

    @property
    def has_residual(self) -> bool:
        return bool(self.closing or self.conditions or self.checked)

    def trees(self) -> list[JoinQuery]:
        """Return its join along several spanning trees: for a single cycle, along all of them."""
        keys, trees = self.candidate.loaded.model.keys, [self.shared_keys]
        pairs = {pair for shared in self.shared_keys for pair in combinations(shared.keys, 2)}
        for pair in sorted(pairs) if self.closing else ():
            tree = arrange(keys, self.tables, self.equalities, pair).shared_keys
            trees += [tree] * (tree not in trees)
        return [JoinQuery(self.tables, self.selections, tree) for tree in trees]

    @property
    def query(self) -> JoinQuery:
        """Return its join, without the residual and the semi and anti joins."""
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
    """A builder makes parts. If `is_quick`, it refuses those that would have a residual."""

    def __init__(self, statistics: Statistics, is_quick: bool) -> None:
        self._statistics = statistics
        self._is_quick = is_quick

    def build(self, candidate: Candidate, term: Term) -> Part:
        """Return a connected term as a part, whose filters are yet to be read."""
        # The model's order, not the query's, so that the order of writing changes no bit.
        leaves = sorted(term.leaves, key=lambda leaf: (candidate.table_of(leaf), leaf.alias))
        part = Part(candidate, leaves, list(map(candidate.table_of, leaves)), [])
        if classes := equivalence_classes(term.edges):
            try:
                self._arrange(part, classes)
            except UnknownColumn:
                raise self._untrained(candidate, candidate.untrained(term.edges)) from None
        for match in term.matches:
            self._add_match(part, classes, match)
        joined = {key for shared in part.shared_keys for key in shared.keys.values()}
        pairs = [*part.closing, *(pair for match in part.checked for pair in match.keys)]
        joined |= {key for (_, key), _ in pairs} | {attached.key for attached in part.attached}
        for key in joined:
            self._require_binary(candidate, key)
        return part

    def can_check(self, condition: Expression, *parts: Part) -> bool:
        """Tell whether a condition reads several leaves, and these parts have all that it reads."""
        owners, leaves = owners_of(*parts), leaves_in(condition) or ()
        if self._is_quick or len(leaves) < 2 or not owners.keys() >= set(leaves):
            return False
        parts[0].candidate.loaded.synthetic.require_possible()
        self._statistics.evaluator.require_evaluable(bind_to_parts(condition, owners)[1])
        return True

    def _arrange(self, part: Part, classes: Sequence[set[LeafValue]]) -> None:
        """Find the model's keys for some classes of equal values."""
        candidate = part.candidate
        places = {
            key: (part.leaves.index(key.leaf), candidate.place_of(key))
            for key in set().union(*classes)
        }
        values = {place: key for key, place in places.items()}
        part.equalities = sorted(
            pair for equal in classes for pair in pairwise(sorted({places[key] for key in equal}))
        )
        try:
            found = arrange(candidate.loaded.model.keys, part.tables, part.equalities)
        except UntrainedEdge as error:
            edges = [Edge(values[a], values[b]) for a, b in error.pairs]
            raise self._untrained(candidate, edges) from None
        part.shared_keys, part.closing = found.shared_keys, found.closing
        part.conditions = [Edge(values[a], values[b]).equality for a, b in found.unkeyed]
        if part.has_residual and self._is_quick:
            raise cannot_know("a cyclic join in a hurry")
        if part.has_residual:
            candidate.loaded.synthetic.require_possible()

    def _add_match(self, part: Part, classes: Sequence[set[LeafValue]], match: Match) -> None:
        part.candidate.loaded.synthetic.require_possible()
        linked, rest = linked_and_rest(match)
        inner, correlated = self.build(part.candidate, linked), []
        for guess in rest.guesses:
            with suppress(*FILTER_REFUSALS):
                if self.can_check(guess.condition, inner):
                    inner.conditions.append(guess.condition)
                elif self.can_check(guess.condition, part, inner):
                    correlated.append(guess.condition)
        claimed = [*inner.conditions, *correlated]
        rest = rest._replace(guesses=tuple(g for g in rest.guesses if g.condition not in claimed))
        refusal = spanning()
        try:
            if not correlated:
                return part.attached.append(self._attach(part, classes, match, inner, rest))
        except UnsupportedSQL as error:
            refusal = error
        if self._is_quick or not (found := self._as_keys(part, match, inner)):
            raise self._untrained(part.candidate, match.edges) if correlated else refusal
        keys, equalities = found
        return part.checked.append(
            CheckedMatch(inner, keys, [*correlated, *equalities], match.negated, rest)
        )

    def _as_keys(
        self, part: Part, match: Match, inner: Part
    ) -> tuple[list[tuple[End, End]], list[Expression]] | None:
        """Divide a match's edges into trained keys, of which it needs one, and conditions."""
        candidate, keys, others = part.candidate, [], []
        for pair in by_pair(match.edges):
            if pair[0].right.leaf not in inner.leaves:
                return None
            a, b = part.leaves.index(pair[0].left.leaf), inner.leaves.index(pair[0].right.leaf)
            for edges in [pair] if candidate.keys_of(pair) else [[edge] for edge in pair]:
                if found := candidate.keys_of(edges):
                    keys.append(((a, found[0]), (b, found[1])))
                else:
                    others.append(edges[0].equality)
        with suppress(*FILTER_REFUSALS):
            if keys and all(self.can_check(equality, part, inner) for equality in others):
                return keys, others
        return None

    def _attach(
        self, part: Part, classes: Sequence[set[LeafValue]], match: Match, inner: Part, rest: Term
    ) -> SemiJoin:
        candidate = part.candidate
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
                if keys := candidate.keys_of(edges):
                    return SemiJoin(a, keys[0], inner, b, keys[1], match.negated, rest)
                refusal = self._untrained(candidate, edges)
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


def owners_of(*parts: Part) -> dict[Leaf, Part]:
    return {leaf: part for part in parts for leaf in part.leaves}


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
        "Cannot estimate a subquery or outer join that is matched with several tables, unless "
        "trained equalities join them all. Match it on one table's key."
    )


def bind_to_parts(
    value: Expression, parts: Mapping[Leaf, Part]
) -> tuple[list[tuple[Leaf, int]], Expression]:
    """Return the modelled columns that a value reads of these leaves, and the value in their terms.

    Raises if it reads others.
    """
    found: list[tuple[Leaf, int]] = []

    def numbered(leaf: Leaf, node: Expression) -> Expression:
        if not isinstance(node, Modelled):
            return node
        if (key := (leaf, node.place)) not in found:
            found.append(key)
        name = f"{leaf.alias}.{node.column.name}"
        return Modelled(found.index(key), replace(node.column, name=name))

    def bound(node: Expression) -> Expression:
        match leaves_in(node):
            case [leaf] if leaf in parts:
                index = parts[leaf].candidate.index_of(leaf)
                return index.bind(unqualified(node)).map_leaves(partial(numbered, leaf))
        return node.map(bound)

    return found, bound(value)
