"""Count the distinct values among a term's rows, on the models' synthetic rows."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from cube_duck.database.types import column_type
from cube_duck.database.values import mixed
from cube_duck.errors import CubeError
from cube_duck.model.synthetic import MOST_ROWS
from cube_duck.querying.estimating.bags import Bag, distinct
from cube_duck.querying.estimating.counting import Guesses, TermCounter, any_passing
from cube_duck.querying.estimating.joined_rows import (
    JoinedRows,
    RowJoiner,
    bind_to_rows,
)
from cube_duck.querying.estimating.parts import (
    FILTER_REFUSALS,
    Part,
    bind_to_parts,
    equal_values,
    owners_of,
)
from cube_duck.querying.estimating.resolving import ResolvedTerm, Resolver
from cube_duck.querying.filters.collations import has_lookalikes
from cube_duck.querying.filters.columns import Modelled
from cube_duck.querying.filters.synthetic import combined, hashes, null_hash
from cube_duck.querying.plan.nodes import Aggregate, Padding, Unknown
from cube_duck.querying.plan.terms import Guess, Leaf, LeafColumn, LeafValue, Term, columns_in
from cube_duck.querying.sql.expressions import NULL, Expression
from cube_duck.support.graphs import equivalence_classes

GroupKey = Leaf | Expression  # something that tells rows apart


_MOST_ROWS_FOR_A_GUESS = 6_000_000  # synthetic ones, which take a few seconds


class TooMuchWork(Exception):
    """An estimate that is a guess anyway has used up its synthetic rows."""


class Grouper:
    def __init__(self, resolver: Resolver, counter: TermCounter, guesses: Guesses) -> None:
        self._resolver = resolver
        self._counter = counter
        self._guesses = guesses
        self._slots: dict[Hashable, int] = {}
        self._rows_left = _MOST_ROWS_FOR_A_GUESS

    def count(self, terms: Sequence[Term]) -> float:
        """Return the groups of terms that are grouped."""
        return Bag.merged([self._groups(term, (), True)[0] for term in terms]).distinct().rows

    def bag(self, terms: Sequence[Term], may_skip: bool) -> Bag:
        """Return the terms' rows, by the values of their outputs. See `RowJoiner`."""
        bags, groups, labels = [], [], [np.zeros(0, np.uint64)]
        for term in terms:
            rows, codes = self._groups(term, term.outputs, may_skip and not term.is_grouped)
            if term.is_grouped:
                groups.append(rows)
                labels.append(codes)
            else:
                bags.append(rows._replace(codes=codes))
        firsts, _ = distinct(np.concatenate([labels[0], *(g.codes for g in groups)]))
        once_each = Bag.merged(groups).distinct()._replace(codes=np.concatenate(labels)[firsts])
        return Bag.merged([*bags, once_each])

    def _groups(
        self, term: Term, labels: Sequence[Expression], may_skip: bool
    ) -> tuple[Bag, np.ndarray]:
        """Return the rows by the term's identity and labels, and their codes by labels."""
        items, whole = _keys_of(term, labels)
        resolved = self._counter.resolve(term, _columns_of(items.values()))
        parts = owners_of(*resolved.parts)
        known, is_open = self._known(items, parts)
        if self._rows_left < 0 and self._resolver.guessed:
            raise TooMuchWork
        frame, scale, others = self._frame(resolved, list(known.values()), whole, may_skip)
        self._rows_left -= max(len(frame.counts), _synthetic_rows(resolved))
        codes = {
            slot: found
            for slot, item in known.items()
            if (found := self._codes(item, frame, parts)) is not None
        }
        every = np.zeros(len(frame.counts), np.uint64)
        for slot, found in codes.items():
            every += mixed(found + self._salt(slot))
        labelled = combined([codes[n] for n in range(len(labels)) if n in codes], len(every))
        frame, firsts = frame.merged(every)
        early, late = _before_and_after_grouping(resolved.term, resolved)
        share = self._counter.share(replace(resolved, guesses=[]), early) * math.prod(
            self._counter.residual_share(part)
            for part in resolved.parts
            if not frame.rows.keys().isdisjoint(part.leaves)
        )
        bag = _bag_of(frame, every[firsts], scale, others, share)
        bag = _split_further(bag) if is_open or len(codes) < len(known) else bag
        return bag.times(self._guesses.share(late)), labelled[firsts]

    def _frame(
        self,
        resolved: ResolvedTerm,
        items: Sequence[GroupKey],
        whole: Sequence[Leaf],
        may_skip: bool,
    ) -> tuple[JoinedRows, float, float]:
        """Join the synthetic rows that the items read.

        The leaves that are left out give two factors: one for the groups, and one for their rows.
        """
        values = [item for item in items if isinstance(item, Expression)]
        needed = {leaf for item in items for leaf in _leaves_of(item)}
        frame, scale, others = JoinedRows.of_one_row(), 1.0, 1.0
        for part in resolved.parts:
            if needed.isdisjoint(part.leaves):
                others *= self._counter.part_rows(part)
            else:
                query = self._counter.join_query(part)
                frame = frame.crossed(RowJoiner(part, query, values, whole, may_skip).frame())
        for leaf in resolved.bare:
            scale *= self._counter.bare_rows(leaf) if leaf in whole else 1
            others *= 1 if leaf in whole else self._counter.bare_rows(leaf)
        return frame, scale, others

    def _known(
        self, items: Mapping[Hashable, GroupKey], parts: Mapping[Leaf, Part]
    ) -> tuple[dict[Hashable, GroupKey], bool]:
        """Return the items that the models can tell, and whether another may split the groups."""
        known, is_open = dict[Hashable, GroupKey](), False
        for slot, item in items.items():
            unknowns = [] if isinstance(item, Leaf) else item.find(Unknown)
            leaves = _leaves_of(item)
            try:
                if unknowns:
                    raise unknowns[0].error
                for leaf in filter(parts.__contains__, leaves):
                    parts[leaf].candidate.loaded.synthetic.require_possible()
                if not all(leaf in parts for leaf in leaves):
                    is_open |= isinstance(item, Expression)
                    continue
                if isinstance(item, Expression):
                    bind_to_parts(item, parts)
                known[slot] = item
            except CubeError as error:
                self._resolver.note(error)
                # An aggregate mostly comes with the keys that it follows from.
                is_open |= not unknowns or not all(
                    isinstance(unknown, Aggregate) for unknown in unknowns
                )
        return known, is_open or (bool(items) and not known)

    def _codes(
        self, item: GroupKey, frame: JoinedRows, parts: Mapping[Leaf, Part]
    ) -> np.ndarray | None:
        """Return a hash of the item's value in each row of the frame."""
        if isinstance(item, Leaf):
            return mixed(frame.rows[item])
        if item == NULL or isinstance(item, Padding):
            return np.full(len(frame.counts), null_hash())
        columns, bound = bind_to_rows(item, frame.rows, parts)
        evaluator = self._resolver.statistics.evaluator
        is_collated = any(
            column.collation
            or (
                column.type == "VARCHAR"
                and has_lookalikes(column.marginal)
                and evaluator.has_default_collation()
            )
            for column, _ in columns
        ) or any(node.operator == "collate" for node in item.walk())
        if isinstance(bound, Modelled) and not is_collated:
            return hashes(columns[0].values, column_type(bound.column.type))
        try:
            codes = hashes(*evaluator.values(columns, bound, is_collated))
        except FILTER_REFUSALS as error:
            self._resolver.note(error)
            return None
        return codes if columns else np.repeat(codes, len(frame.counts))

    def _salt(self, slot: Hashable) -> np.uint64:
        return np.uint64(self._slots.setdefault(slot, len(self._slots) + 1) << 32)


def _keys_of(
    term: Term, labels: Sequence[Expression]
) -> tuple[dict[Hashable, GroupKey], list[Leaf]]:
    """Return what tells a term's groups apart, and the leaves whose every row is a group."""
    identity = dict(term.identity if term.is_grouped else ())
    whole = [item for item in identity.values() if isinstance(item, Leaf)]
    keys = {slot: _moved(item, whole, term) for slot, item in identity.items()}
    return keys | dict(enumerate(labels)), whole


def _columns_of(keys: Iterable[GroupKey]) -> list[LeafValue]:
    values = (key for key in keys if isinstance(key, Expression))
    return [LeafValue(column.leaf, column) for value in values for column in columns_in(value)]


def _leaves_of(key: GroupKey) -> list[Leaf]:
    return [key] if isinstance(key, Leaf) else [column.leaf for column in columns_in(key)]


def _bag_of(
    groups: JoinedRows, codes: np.ndarray, scale: float, others: float, share: float
) -> Bag:
    """Scale synthetic groups up to the real ones.

    The tables that were left out multiply the groups by `scale`, and their rows by `others`.
    Then a `share` of the rows passes the guessed conditions.
    """
    per_group = groups.scale * _unseen_values(groups)
    counts = groups.counts * others / per_group
    chances = any_passing(groups.chances * min(others, 1), counts, share)
    return Bag(codes, chances, counts * share, np.full(len(codes), scale * per_group))


def _split_further(bag: Bag) -> Bag:
    """Guess what unknown keys make of some groups: halfway, in ratio, to a group for each row."""
    if not bag.chances.sum():
        return bag
    spread = math.sqrt(max(bag.counts.sum() / bag.chances.sum(), 1))
    return bag._replace(counts=bag.counts / spread, scales=bag.scales * spread)


def _before_and_after_grouping(
    term: Term, resolved: ResolvedTerm
) -> tuple[list[Guess], list[Guess]]:
    """Divide a term's guesses. One that reads only keys passes or fails whole groups."""
    if not term.is_grouped:
        return [*term.guesses, *resolved.guesses], []
    early, late = list(term.earlier_guesses), list(term.guesses)
    keys = {key for _, key in term.identity}
    for guess in resolved.guesses:
        is_on_keys = all(column in keys for column in columns_in(guess.condition))
        (late if is_on_keys else early).append(guess)
    return early, late


def _synthetic_rows(resolved: ResolvedTerm) -> int:
    largest = max((rows for part in resolved.parts for rows in part.row_counts), default=0)
    return min(largest, MOST_ROWS) // 4  # to filter them costs less than to group


def _moved(item: GroupKey, whole: Sequence[Leaf], term: Term) -> GroupKey:
    """Replace a key by an equal column of a leaf whose rows are distinct anyway."""
    if not isinstance(item, LeafColumn):
        return item
    equal = equal_values(LeafValue(item.leaf, item), equivalence_classes(term.edges))
    for leaf in whole if len(equal) > 1 else ():
        if found := [key.value for key in equal if key.leaf is leaf]:
            return min(found, key=lambda value: value.sql())
    return item


def _unseen_values(frame: JoinedRows) -> float:
    """Return all values per value that was drawn: the jackknife of Haas and Stokes (1998)."""
    draws = (frame.draws * frame.chances).sum()
    singles = frame.chances[frame.draws == 1].sum()
    return 1 / (1 - (1 - frame.drawn_share) * singles / draws) if draws else 1.0
