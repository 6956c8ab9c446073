"""Estimate the rows of every sub-join of a region, from one set of messages."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, reduce
from itertools import pairwise
from typing import NamedTuple

from cube_duck.database.callers import Caller
from cube_duck.estimating.bounds import part_bounds
from cube_duck.estimating.parts import Part
from cube_duck.estimating.rules import Rules
from cube_duck.model.joins.schema import JoinQuery
from cube_duck.model.table import Selection
from cube_duck.ordering.regions import JoinRegion
from cube_duck.ordering.trees import Subset
from cube_duck.plan.nodes import Condition, Join, Ref, Relation, Subquery
from cube_duck.plan.terms import Guess, Leaf, LeafColumn, LeafValue, Term, leaves_in
from cube_duck.sql.expressions import chain
from cube_duck.support.graphs import components, equivalence_classes


class KeyFacts(NamedTuple):
    """These statistics describe one column that a join is on, before any filter."""

    unit: int
    leaf: Leaf | None  # if a model covers its unit
    distinct: float
    table_rows: float
    skew: float  # the share of the rows that has its commonest value
    is_modelled: bool = True

    @property
    def is_unique(self) -> bool:
        return self.is_modelled and self.skew * self.table_rows < 2


class RegionEstimator:
    """An estimator has all that a region's sizes need, but for literals and the tables' growth.

    A unit that is an inner join of tables is estimated with the others. Any other is estimated on
    its own, and joins as the textbook has it: evenly, over the larger number of distinct keys.
    """

    def __init__(self, rules: Rules, region: JoinRegion, is_top: bool) -> None:
        self.region = region
        self.is_top = is_top  # of its block
        self.shares: list[tuple[Subset, float]] = []  # that the guesses on some units pass
        terms = {
            n: self._terms(rules, n) for n, u in enumerate(region.units) if isinstance(u, Relation)
        }
        edges = [c for c in region.conditions if c.edge and len(region.units_read(c)) > 1]
        self._join_units(rules, terms, edges)
        self._describe_keys(rules, terms, edges)
        self.table_rows = sum(sum(p.row_counts) for p in self.parts) + sum(self.alone.values())
        self.skew, self.pieces = cache(self._skew), cache(self._pieces)
        self.unfiltered = [cache(_unfiltered(part)) for part in self.parts]

    def _join_units(
        self, rules: Rules, terms: Mapping[int, list[Term]], edges: Sequence[Condition]
    ) -> None:
        """Find the models for the units that are inner joins of tables, and size the others."""
        joinable = {n: found[0] for n, found in terms.items() if _is_joinable(found)}
        self.owners = {leaf: n for n, term in joinable.items() for leaf in term.leaves}
        # The rows of the units, or parts of them, that no model covers.
        self.alone = {n: rules.total(found) for n, found in terms.items() if n not in joinable}
        whole = reduce(Term.times, joinable.values(), Term())
        self.values = whole.values
        inside = [edge for edge in edges if self.region.units_read(edge) <= joinable.keys()]
        whole, *_ = rules.expander.restrictor.apply([whole], inside) or [whole]
        resolved = rules.resolver.resolve(whole)
        self.parts = resolved.parts
        self.is_guessed = any(leaf.table for leaf in resolved.bare)
        for leaf in resolved.bare:
            unit = self.owners[leaf]
            self.alone[unit] = self.alone.get(unit, 1) * rules.counter.bare_rows(leaf)
        self._add_guesses(rules, [*whole.guesses, *resolved.guesses], joinable)

    def _describe_keys(
        self, rules: Rules, terms: Mapping[int, list[Term]], edges: Sequence[Condition]
    ) -> None:
        """Sort the join keys into classes of equal ones, each key with its statistics."""
        classes = equivalence_classes(filter(None, (edge.edge for edge in edges)))
        self._equal = [sorted(refs, key=Ref.sql) for refs in classes]
        self.keys = [[self._key(rules, ref, terms) for ref in refs] for refs in self._equal]
        self.classes = [frozenset(key.unit for key in equal) for equal in self.keys]
        self.is_guessed |= not all(key.is_modelled for equal in self.keys for key in equal)
        joined = self.region.keys_in_on() if len(self.region.units) == 1 else ()
        self._unique = {ref for ref in joined if self._key(rules, ref, terms).is_unique}

    def is_unique_on(self, join: Join) -> bool:
        """Tell whether each row of a join's left side has at most one partner in this region."""
        return any(
            not self._unique.isdisjoint(condition.edge or ()) for condition in join.conditions
        )

    def equalities(self, subset: Subset) -> list[Condition]:
        """Return the equalities that hold among some units, whether they are written or implied."""
        present = (
            [ref for ref in refs if self.region.unit_of[ref.relation] in subset]
            for refs in self._equal
        )
        return [Condition(chain("=", pair), "") for refs in present for pair in pairwise(refs)]

    def _skew(self, side: Subset, other: Subset) -> float:
        """Return the share of a side's rows that has its commonest key for joining another side."""
        shares = (
            max(key.skew for key in keys if key.unit in side)
            for keys, units in zip(self.keys, self.classes, strict=True)
            if units & side and units & other
        )
        return min(shares, default=0.0)

    def _pieces(self, subset: Subset) -> tuple[list[tuple[int, Subset]], float]:
        """Return each part's connected relations in a sub-join, and a divisor for their product.

        The divisor is for the equalities between pieces that no one model has joined.
        """
        pieces, piece_of, choices = [], dict[object, object](), dict[object, float]()
        for number, part in enumerate(self.parts):
            members = [n for n, leaf in enumerate(part.leaves) if self.owners[leaf] in subset]
            for piece in components(members, [shared.keys for shared in part.shared_keys]):
                pieces.append((number, piece))
                piece_of |= {part.leaves[n]: (number, piece) for n in piece}
        for keys in self.keys:
            present = {piece_of.get(k.leaf, k.unit): k for k in keys if k.unit in subset}
            for side, key in sorted(present.items(), key=lambda item: item[1].distinct)[1:]:
                earlier = choices.get(side, 1)
                choices[side] = min(earlier * key.distinct, max(key.table_rows, earlier))
        return pieces, math.prod(choices.values())

    def _terms(self, rules: Rules, unit: int) -> list[Term]:
        """Expand a unit under its own filters. Those with a subquery are left out."""
        region = self.region
        filters = [
            condition
            for condition in region.conditions
            if region.units_read(condition) == {unit} and not condition.expression.find(Subquery)
        ]
        return rules.expander.restrictor.apply(
            rules.expander.source(region.units[unit], {}), filters
        )

    def _add_guesses(
        self, rules: Rules, guesses: Sequence[Guess], terms: Mapping[int, Term]
    ) -> None:
        for guess in guesses:
            units = {
                n for n, term in terms.items() if any(guess is other for other in term.guesses)
            }
            units = units or {self.owners[leaf] for leaf in leaves_in(guess.condition) or ()}
            if len(units) == 1:  # any other is an equality, for which `keys` account
                self.shares.append((frozenset(units), rules.guesser.share([guess], ())))

    def _key(self, rules: Rules, ref: Ref, terms: Mapping[int, Sequence[Term]]) -> KeyFacts:
        unit = self.region.unit_of[ref.relation]
        expanded = terms.get(unit) or rules.expander.source(ref.relation, {})
        value = expanded[0].values[ref.relation][ref.place] if expanded else None
        marginal = isinstance(value, LeafColumn) and rules.statistics.marginal(
            LeafValue(value.leaf, value)
        )
        leaf = value.leaf if isinstance(value, LeafColumn) and value.leaf in self.owners else None
        if not marginal:
            rows = max(rules.total(expanded), 1)
            return KeyFacts(unit, leaf, rows, rows, 0, is_modelled=not leaf or not leaf.table)
        distinct = max(marginal.distinct_values, 1)
        return KeyFacts(unit, leaf, distinct, marginal.total_rows, marginal.commonest_share)


class Sizes:
    """Sizes are the rows of a region's sub-joins as its tables are now, estimated on demand."""

    def __init__(
        self,
        estimator: RegionEstimator,
        caller: Caller,
        queries: Sequence[JoinQuery],
        joins: Mapping[Join, float],
    ) -> None:
        """Take a query for each part, and in `joins` the rows of the units that are joins."""
        region = estimator.region
        self.classes, self.skew = estimator.classes, estimator.skew
        self.units = frozenset(range(len(region.units)))
        self.known: dict[Subset, float] = {}
        self._estimator = estimator
        self._alone = estimator.alone | {region.units.index(join): n for join, n in joins.items()}
        self._queries, self._growth = list[JoinQuery](), list[Sequence[float]]()
        for part, query in zip(estimator.parts, queries, strict=True):
            drifts = (part.candidate.loaded.drifts[table] for table in part.tables)
            pairs = [
                drift.adjusted(caller, s) for drift, s in zip(drifts, query.filters, strict=True)
            ]
            self._queries.append(JoinQuery(query.tables, [s for s, _ in pairs], query.shared_keys))
            self._growth.append([factor for _, factor in pairs])
        self._filtered = [
            part.candidate.loaded.subjoins(query)
            for part, query in zip(estimator.parts, self._queries, strict=True)
        ]

    def rows(self, subset: Subset) -> float:
        if subset not in self.known:
            shares = (share for units, share in self._estimator.shares if units <= subset)
            self.known[subset] = self._joined(subset, self._filtered) * math.prod(shares)
        return self.known[subset]

    def unfiltered_rows(self, subset: Subset) -> float:
        return self._joined(subset, self._estimator.unfiltered)

    def most_rows(self, subset: Subset) -> float:
        """Return the rows if every model's upper bound were met, and no guess dropped any."""
        bounds = [
            lambda members, part=part, query=query: part_bounds(part, query.of(members)).high
            for part, query in zip(self._estimator.parts, self._queries, strict=True)
        ]
        return self._joined(subset, bounds)

    def _joined(self, subset: Subset, sizers: Sequence[Callable[[Subset], float]]) -> float:
        pieces, choices = self._estimator.pieces(subset)
        rows = math.prod([size for unit, size in self._alone.items() if unit in subset]) / choices
        for part, piece in pieces:
            rows *= sizers[part](piece) * math.prod([self._growth[part][n] for n in piece])
        return rows


def _is_joinable(terms: Sequence[Term]) -> bool:
    return len(terms) == 1 and terms[0]._replace(guesses=()).is_plain


def _unfiltered(part: Part) -> Callable[[Subset], float]:
    query = JoinQuery(part.tables, [Selection([{}])] * len(part.tables), part.shared_keys)
    return lambda members: part.candidate.loaded.rows(query.of(members))
