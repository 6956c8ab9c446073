"""Guess the selectivity of a condition that no model covers. Every guess is made here.

docs/estimates.md has the same table in words.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Protocol

import numpy as np

from cube_duck.errors import CubeError
from cube_duck.querying.estimating.bags import Bag
from cube_duck.querying.estimating.counting import TermCounter
from cube_duck.querying.estimating.resolving import Resolver
from cube_duck.querying.filters.columns import Modelled
from cube_duck.querying.filters.synthetic import whole_numbers
from cube_duck.querying.plan.nodes import Aggregate, Block, Node, Rank, RowFactor, Subquery, Unknown
from cube_duck.querying.plan.projection import groups_of
from cube_duck.querying.plan.terms import (
    Guess,
    Leaf,
    LeafValue,
    Match,
    OpaqueValue,
    Restriction,
    Term,
    columns_in,
    leaves_in,
)
from cube_duck.querying.sql.expressions import Expression

OPEN_SHARE = 1 / 3  # for a condition of which nothing is known
EQUAL_SHARE = 0.1  # for an equality of values of which nothing is known
NULL_SHARE = 0.01
_MOST_RANKS = 100_000  # that are tried one by one


class RowEstimates(Protocol):
    resolver: Resolver
    counter: TermCounter

    def rows(self, node: Node) -> float: ...
    def group_sizes(self, block: Block, keys: Sequence[Expression]) -> Bag: ...


class Guesser:
    """A guesser gives selectivities. If `is_quick`, it does without the slow synthetic rows."""

    def __init__(self, estimator: RowEstimates, is_quick: bool) -> None:
        self._estimator = estimator
        self._statistics = estimator.resolver.statistics
        self._is_quick = is_quick

    def share(self, guesses: Sequence[Guess]) -> float:
        return math.prod(self._share(guess.condition) for guess in guesses)

    def match_share(self, match: Match) -> float:
        share = rows = self._estimator.counter.rows(match.term)
        if match.edges:
            # The subquery's values are taken to be among the outer ones, as far as there is room.
            outer, inner = (
                self.distinct([[edge[side].value] for edge in match.edges]) for side in (0, 1)
            )
            # But never all of them, since no one knows that.
            share = min(-inner * math.expm1(-rows / inner) / outer, 1 - NULL_SHARE)
        return 1 - min(share, 1) if match.negated else min(share, 1)

    def distinct(self, equalities: Sequence[Sequence[Expression]]) -> float:
        """Return among how many values some equalities choose. Each is given as its sides."""
        each = [self._choices(sides) for sides in equalities]
        columns = (column for sides in equalities for side in sides for column in columns_in(side))
        fewest_rows = min(map(self._leaf_rows, {c.leaf for c in columns}), default=math.inf)
        return max(min(math.prod(each), fewest_rows), *each, 1)

    def _share(self, condition: Expression) -> float:
        for measure in self._by_model, self._by_group_sizes:
            with suppress(CubeError):
                if (share := measure(condition)) is not None:
                    return share
        operands = condition.operands
        match condition.operator:
            case "not":
                return max(1 - self._share(operands[0]), 0)
            case "is true":
                return self._share(operands[0])
            case "and" if any(operand.operator != "=" for operand in operands):
                return math.prod(self._share(operand) for operand in operands)
            case "or":
                return 1 - math.prod(1 - self._share(operand) for operand in operands)
        return self._by_operator(condition)

    def _by_operator(self, test: Expression) -> float:
        match test.operator:
            case "and":  # of equalities, which may be those of one composite key
                return 1 / self.distinct([equality.operands for equality in test.operands])
            case "=" | "is":
                return 1 / self.distinct([test.operands])
            case "in":
                return min((len(test.operands) - 1) / self.distinct([test.operands[:1]]), 1)
            case "is null":
                return NULL_SHARE
        return self._resizing(test) if isinstance(test, RowFactor) else OPEN_SHARE

    def _resizing(self, step: RowFactor) -> float:
        part, whole = map(self._estimator.rows, step.ratio) if step.ratio else (1, 1)
        return step.factor * (min(part / whole, 1) if whole else 0)

    def _by_model(self, condition: Expression) -> float | None:
        """Measure a part of a condition that a table's model does cover."""
        match leaves_in(condition):
            case [leaf] if self._statistics.has_model(leaf):
                term = Term((leaf,), (Restriction(leaf, condition),))
                [part] = Resolver(self._statistics, strict=True).resolve(term).parts
                return self._estimator.counter.part_rows(part) / self._leaf_rows(leaf)
        return None

    def _by_group_sizes(self, condition: Expression) -> float | None:
        """Measure a condition on nothing but a group's count, or a row's number."""
        unknowns = set(condition.find(Unknown))
        if len(unknowns) != 1 or columns_in(condition) or self._is_quick:
            return None
        match unknown := unknowns.pop():
            case Rank(block=block, keys=keys):
                bag = self._estimator.group_sizes(block, keys)
                values, weights = _ranks(bag)
            case Aggregate(call=call, block=block) if call and call.operator == "count":
                bag = self._estimator.group_sizes(block, block.keys or ())
                values, weights = bag.sizes(), bag.chances * bag.scales
            case _:
                return None
        if not weights.sum():
            return None
        column = whole_numbers(values)
        bound = condition.map_leaves(
            lambda leaf: Modelled(0, column.column) if leaf is unknown else leaf
        )
        return float(
            weights[self._statistics.evaluator.passing([column], bound)].sum() / weights.sum()
        )

    def _choices(self, sides: Sequence[Expression]) -> float:
        """Return among how many values an equality of these sides chooses."""
        for guess in self._choices_of_subquery, self._choices_of_extreme:
            if (choices := guess(sides)) is not None:
                return choices
        keys = [LeafValue(column.leaf, column) for side in sides for column in columns_in(side)]
        if marginals := list(filter(None, map(self._statistics.marginal, keys))):
            return max(marginal.distinct_values for marginal in marginals)
        opaque = [value for side in sides for value in side.find(OpaqueValue)]
        bare = {value.leaf for value in keys} | {value.leaf for value in opaque}
        # Joined to another without a model, the smaller table is taken to hold the key.
        return min(map(self._leaf_rows, bare)) if len(bare) > 1 else 1 / EQUAL_SHARE

    def _choices_of_subquery(self, sides: Sequence[Expression]) -> float | None:
        for subquery in (side for side in sides if isinstance(side, Subquery)):
            if subquery.refs:  # it follows from the row, mostly as the extreme of a few like it
                return 1 / OPEN_SHARE
            for side in sides:
                if isinstance(side, Aggregate) and side.block.keys:  # one group has that value
                    return self._estimator.rows(groups_of(side.block, side.block.keys))
        return None

    def _choices_of_extreme(self, sides: Sequence[Expression]) -> float | None:
        """Return the mean size of a group, since about one of its rows has its min or max."""
        for aggregate in (aggregate for side in sides for aggregate in side.find(Aggregate)):
            call, block = aggregate.call, aggregate.block
            if call and call.operator in ("min", "max") and block.keys and not self._is_quick:
                grouping = groups_of(block, block.keys)
                rows, groups = self._estimator.rows(grouping.input), self._estimator.rows(grouping)
                return rows / groups if groups else 1
        return None

    def _leaf_rows(self, leaf: Leaf) -> float:
        if self._statistics.has_model(leaf):
            candidate = next(self._statistics.candidates([leaf], ()))
            return candidate.loaded.description.sources[candidate.table_of(leaf)].row_count
        return self._estimator.counter.bare_rows(leaf)


def _ranks(partitions: Bag) -> tuple[np.ndarray, np.ndarray]:
    """Return some row numbers, and for how many rows each stands."""
    sizes, order = partitions.sizes(), np.argsort(partitions.sizes())
    most = int(sizes.max(initial=0))
    tried = min(most, _MOST_RANKS)
    ranks = np.union1d(np.arange(1, tried + 1), np.linspace(1, most, tried).astype(int))
    at_least = np.append((partitions.chances * partitions.scales)[order][::-1].cumsum()[::-1], 0)
    return ranks, at_least[sizes[order].searchsorted(ranks)] * np.diff(ranks, prepend=0)
