"""Estimate the rows and the groups of any set of a graph's relations, in microseconds each.

A search asks for many sets, so each table sends one message for each of its keys, and all sets
share those. That is the model's own estimate for tables that meet on one key. Beyond that, it
takes two keys of one table for independent.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from functools import cache, reduce
from itertools import combinations
from operator import and_, attrgetter, itemgetter

import numpy as np

from cube_duck.model.joins.links import Link
from cube_duck.querying.estimating.guesses import OPEN_SHARE
from cube_duck.querying.estimating.rules import Rules
from cube_duck.querying.optimizer.graph import (
    JoinGraph,
    KeyClass,
    Mask,
    OuterJoin,
    Test,
    is_within,
    union,
)
from cube_duck.querying.optimizer.inputs import Input, Pace, TableInput, leaf_of
from cube_duck.querying.plan.nodes import Relation, Unknown, cannot_know
from cube_duck.querying.plan.restriction import resolve
from cube_duck.querying.plan.terms import Guess
from cube_duck.querying.sql.expressions import Expression
from cube_duck.support.caching import lazy_attribute
from cube_duck.support.graphs import equivalence_classes

_FEW = 0.1  # the least share of rows that a join is taken to keep, where that is a guess
_CLOSING, _LARGEST_CYCLE = 0.25, 8  # the share of the paths that a last relation closes


class Key:
    """A key is what one input is joined on: a value, or several for a composite key."""

    def __init__(self, bit: Mask, source: Input, values: Sequence[Expression]) -> None:
        self.bit, self.input, self.values = bit, source, values
        self.distinct = source.distinct(values)
        marginal = source.marginal(values[0])
        self.commonest_share = marginal.commonest_share if marginal else 1 / source.table_rows
        self.is_unique = bool(marginal) and self.commonest_share * source.table_rows < 2
        self.number, self.link = source.trained_key(values)


class Inputs:
    """This describes each relation once for each set of filters, for all branches of a block."""

    def __init__(self, rules: Rules, relations: Sequence[Relation], pace: Pace) -> None:
        self.rules = rules
        self.pace = pace
        self._tables = [leaf for leaf in map(leaf_of, relations) if leaf.table]
        self.get = cache(self._describe)

    def _describe(self, relation: Relation, *filters: Expression) -> Input:
        leaf = leaf_of(relation)
        if leaf.table and (model := self.rules.statistics.widest(leaf, self._tables)):
            return TableInput(self.rules, relation, filters, model)
        return Input(self.rules, relation, filters)


class Sizes:
    """Sizes count the rows of the joins as the query has them, with nothing grouped."""

    def __init__(self, graph: JoinGraph, inputs: Inputs) -> None:
        self.graph = graph
        self.inputs = {bit: inputs.get(r, *graph.filters(r)) for r, bit in graph.bits.items()}
        self._rules, self._pace = inputs.rules, inputs.pace
        tests = list(graph.tests)
        for join in graph.outer_joins:
            tests += (test._replace(needs=join.left | join.right) for test in join.on)
        pairs = [test.condition.operands for test in tests if _is_between_two(test)]
        equal = equivalence_classes([*(each.columns for each in graph.classes), *pairs])
        self._equal = [self._keys(values) for values in equal]
        self._class_keys = {
            each: [key for key in keys if key.bit & each.mask]
            for each in graph.classes
            for values, keys in zip(equal, self._equal, strict=True)
            if each.columns[0] in values
        }
        self._masks = [union(key.bit for key in keys) for keys in self._equal]
        self._has_cycle = bool(self._cyclic_core(graph.everything))
        self._shares = [
            (test.needs, self._guess(test.condition))
            for test in tests
            if not _is_between_two(test) and test.needs not in self.inputs
        ]
        self.known: dict[Mask, float] = {}
        self._inner_rows = cache(self._as_inner_join)
        self._matching, self._product = cache(self._match_share), cache(self._multiplied)
        self.skew = cache(self._skew)

    def rows(self, mask: Mask) -> float:
        if (rows := self.known.get(mask)) is None:
            rows = self.known[mask] = self._rows(mask)
        return rows

    def groups(self, values: Sequence[Expression], mask: Mask, rows: float) -> float:
        """Return how many combinations of some values there are in so many joined rows."""
        by_input = self._by_input(values, mask)
        if by_input is None:
            return rows
        each = [(source.filtered_distinct(own), source, own) for source, own in by_input.items()]
        if not each:
            return 1
        *others, (groups, *_) = sorted(each, key=itemgetter(0))
        for distinct, source, own in others:  # whose rare values seldom make a group of their own
            groups *= min(distinct, source.common_values(own))
        is_sparse = bool(others) and rows < math.inf
        return max(-groups * math.expm1(-rows / groups) if is_sparse else min(groups, rows), 1)

    def count_groups(self, values: Sequence[Expression], mask: Mask) -> bool:
        """Count what `groups` has guessed of single tables, and tell whether there was any."""
        by_input = self._by_input(values, mask) or {}
        return sum(source.count_distinct(own, self._pace) for source, own in by_input.items()) > 0

    def multiplies(self) -> bool:
        """Tell whether the join has more rows than any table. On keys it cannot, which is quick."""
        is_connected = len(equivalence_classes([k.bit for k in keys] for keys in self._equal)) == 1
        is_connected &= union(self._masks) == self.graph.everything
        if is_connected and all(sum(not key.is_unique for key in keys) < 2 for keys in self._equal):
            return False
        largest = max(source.table_rows for source in self.inputs.values())
        return self.rows(self.graph.everything) > 2 * largest

    def passing_share(self, first: Mask, second: Mask) -> float:
        """Return the share of a join's matches that passes its conditions beyond the equalities."""
        shares = (
            share
            for needs, share in self._shares
            if needs & first and needs & second and is_within(needs, first | second)
        )
        return max(math.prod(shares), _FEW)

    def keys_between(self, first: Mask, second: Mask) -> Iterator[tuple[Key, Key]]:
        """Yield a pair of keys for each class of equal ones that two sets of relations share."""
        for keys, mask in zip(self._equal, self._masks, strict=True):
            if mask & first and mask & second:
                left, right = ([key for key in keys if key.bit & side] for side in (first, second))
                yield max(left, key=_commonest_share), max(right, key=_commonest_share)

    def _rows(self, mask: Mask) -> float:
        joins = self._outermost_joins(mask)
        joined = mask & ~union(join.right for join in joins)
        rows = self._inner_rows(joined)
        for join in joins:
            partners = self._inner_rows(joined | join.right) / self._inner_rows(joined)
            matched = min(partners, self._room(joined, join.right))
            rows *= {"semi": matched, "anti": max(1 - matched, _FEW)}.get(
                join.kind, partners + 1 - matched
            )
            joined |= 0 if join.kind in ("semi", "anti") else join.right
        return max(rows, 1)

    def _outermost_joins(self, mask: Mask) -> list[OuterJoin]:
        done = [j for j in self.graph.outer_joins if is_within(j.left | j.right, mask)]
        return [j for j in done if not any(is_within(j.left | j.right, o.right) for o in done)]

    def _room(self, left: Mask, right: Mask) -> float:
        """Return the share of the left keys that the right ones are enough to match."""
        shares = (
            partner.input.filtered_distinct(partner.values) / key.distinct
            for key, partner in self.keys_between(left, right)
        )
        return min([1.0, *shares])

    def _as_inner_join(self, mask: Mask) -> float:
        """Return the rows of some relations, taking a cycle to close often.

        In a real graph, friends of friends are friends far more often than chance would have it.
        """
        rows, core = self._if_independent(mask), self._has_cycle and self._cyclic_core(mask)
        if not core or core.bit_count() > _LARGEST_CYCLE:
            return rows
        if core != mask:
            return rows * (self._inner_rows(core) / self._if_independent(core))
        return max(
            rows, _CLOSING * min(self._inner_rows(mask ^ b) for b in self.inputs if b & mask)
        )

    def _cyclic_core(self, mask: Mask) -> Mask:
        """Strip off each relation whose shared keys one other has all of, until none is left."""
        while True:
            shared = [members & mask for members in self._masks if (members & mask).bit_count() > 1]
            ears = (
                bit
                for bit in self.inputs
                if bit & mask and reduce(and_, (m for m in shared if m & bit), -1) != bit
            )
            if not (ear := next(ears, 0)):
                return mask
            mask ^= ear

    def _if_independent(self, mask: Mask) -> float:
        # Logarithms, since the product of many tables' rows is too large for a float.
        factors = [source.rows for bit, source in self.inputs.items() if bit & mask]
        factors += (share for needs, share in self._shares if is_within(needs, mask))
        for keys, members in zip(self._equal, self._masks, strict=True):
            if (members & mask).bit_count() > 1:
                factors.append(self._matching(*(key for key in keys if key.bit & mask)))
        reached = 0
        for pair, correction in self._composites:
            if is_within(pair, mask) and not is_within(pair, reached):
                factors.append(correction)
                reached |= pair
        return math.exp(min(max(sum(math.log(max(f, 1e-300)) for f in factors), -600), 600))

    def _match_share(self, *keys: Key) -> float:
        """Return the chance that a row of each input has the same key."""
        by_link: dict[Hashable, list[Key]] = {}
        for key in keys:
            by_link.setdefault(key.link or key, []).append(key)
        share, distinct = 1.0, []
        for link, linked in by_link.items():
            distinct.append(max(key.distinct for key in linked))
            if isinstance(link, Link) and len(linked) > 1:
                share *= self._joined_rows(link, linked) / math.prod(map(_selected, linked))
        # Untrained keys join as the textbook has it: evenly, over the larger number of values.
        return share / math.prod(sorted(distinct)[1:])

    def _joined_rows(self, link: Link, keys: Sequence[Key]) -> float:
        if len(keys) > 2:
            return float(self._product(link, *keys)[1].sum())
        sizes = () if link.is_plain else (link.class_sizes[:-1],)
        return float(np.einsum("i,i" + ",i" * len(sizes), *map(self._key_rows, keys), *sizes))

    def _multiplied(self, link: Link, *keys: Key) -> tuple[np.ndarray, np.ndarray]:
        """Return the classes in which all these keys have rows, and their joined rows."""
        last = self._key_rows(keys[-1])
        if len(keys) == 1:
            classes = np.flatnonzero(last > 0)
            return classes, last[classes] * link.class_sizes[classes]
        classes, rows = self._product(link, *keys[:-1])
        found = np.flatnonzero((rows := rows * last[classes]) > 0)
        return classes[found], rows[found]

    def _key_rows(self, key: Key) -> np.ndarray:
        assert isinstance(key.input, TableInput)
        return key.input.key_rows(key.number, self._pace)

    @lazy_attribute
    def _composites(self) -> list[tuple[Mask, float]]:
        """Return the pairs that share several keys, with a factor for those being one key."""
        shared: dict[Mask, list[tuple[Key, Key]]] = {}
        for first, second in (pair for keys in self._equal for pair in combinations(keys, 2)):
            shared.setdefault(first.bit | second.bit, []).append((first, second))
        found = []
        for mask, pairs in shared.items():
            if len(pairs) > 1:
                whole = (
                    Key(keys[0].bit, keys[0].input, [key.values[0] for key in keys])
                    for keys in zip(*pairs, strict=True)
                )
                apart = math.prod(self._matching(*pair) for pair in pairs)
                found.append((mask, self._matching(*whole) / apart if apart else 1))
        return found

    def _skew(self, probe: Mask, build: Mask) -> tuple[float, float]:
        """Return the share of each side's rows that has its commonest join key."""
        shares = [list(map(_commonest_share, pair)) for pair in self.keys_between(probe, build)]
        return math.prod(pair[0] for pair in shares), math.prod(pair[1] for pair in shares)

    def _keys(self, values: set[Expression]) -> list[Key]:
        by_bit = {self.graph.reads(v): v for v in sorted(values, key=lambda value: value.sql())}
        return [Key(bit, self.inputs[bit], (by_bit[bit],)) for bit in sorted(by_bit)]

    def _by_input(
        self, values: Sequence[Expression], mask: Mask
    ) -> dict[Input, list[Expression]] | None:
        """Sort values by the input that they read. None means that one of them reads several."""
        by_input: dict[Input, list[Expression]] = {}
        classes = [value for value in values if isinstance(value, KeyClass)]
        plain = [value for value in values if not isinstance(value, KeyClass)]
        for value in plain:
            if (reads := self.graph.reads(value)) not in self.inputs:
                return None
            by_input.setdefault(self.inputs[reads], []).append(value)
        for equal in classes:
            if not plain or not any(column in plain for column in equal.columns):
                keys = (key for key in self._class_keys[equal] if key.bit & mask)
                key = min(keys, key=lambda key: (key.input not in by_input, key.distinct))
                by_input.setdefault(key.input, []).extend(key.values)
        return by_input

    def _guess(self, condition: Expression) -> float:
        if not self.graph.is_local(condition):
            return 1.0
        values = {source.relation: source.outputs for source in self.inputs.values()}
        resolved = resolve(condition, values)
        if resolved.find(Unknown):
            return OPEN_SHARE
        return self._rules.guesser.share([Guess(cannot_know("this condition"), resolved)])


_commonest_share = attrgetter("commonest_share")


def _selected(key: Key) -> float:
    assert isinstance(key.input, TableInput)
    return max(key.input.selected, 1e-9)


def _is_between_two(test: Test) -> bool:
    return test.sides is not None and all(side.bit_count() == 1 for side in test.sides)
