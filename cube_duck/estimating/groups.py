"""The distinct values among a term's rows, counted on the models' synthetic rows."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from cube_duck.database.names import quote
from cube_duck.database.types import column_type
from cube_duck.database.values import mixed
from cube_duck.errors import CubeError, InvalidSQL, UnknownColumn, UnsupportedSQL
from cube_duck.estimating.bags import Bag
from cube_duck.estimating.counting import Counter, any_passing
from cube_duck.estimating.frames import Frame, PartFrame
from cube_duck.estimating.resolving import Part, Resolver
from cube_duck.model.joins.schema import equivalence_classes
from cube_duck.query.collations import has_lookalikes
from cube_duck.query.drawn import DrawnColumn, combined, hashes, null_hash
from cube_duck.query.terms import (
    NULL,
    Blank,
    Column,
    Leaf,
    Term,
    Value,
    as_column,
    blanks_in,
    columns_in,
    unknown,
    value_sql,
)

Item = Leaf | Value  # something that tells rows apart


class Grouper:
    def __init__(self, resolver: Resolver, counter: Counter) -> None:
        self._resolver = resolver
        self._counter = counter
        self._slots: dict[Hashable, int] = {}

    def count(self, terms: Sequence[Term]) -> float:
        """Of terms that are grouped."""
        return Bag.merged([self._groups(term, ())[0] for term in terms]).distinct().rows

    def bag(self, terms: Sequence[Term], places: Sequence[int | None]) -> Bag:
        """The terms' rows, by their values in these outputs."""
        bags, groups, labels = [], [], [np.zeros(0, np.uint64)]
        for term in terms:
            blank = (Blank(unknown("a set operation on unknown columns")),)
            values = [NULL if n is None else blank if n < 0 else term.outputs[n] for n in places]
            own, codes = self._groups(term, values)
            if term.is_grouped:
                groups.append(own)
                labels.append(codes)
            else:
                bags.append(own._replace(codes=codes))
        _, firsts = np.unique(
            np.concatenate([labels[0], *(g.codes for g in groups)]), return_index=True
        )
        once_each = Bag.merged(groups).distinct()._replace(codes=np.concatenate(labels)[firsts])
        return Bag.merged([*bags, once_each])

    def _groups(self, term: Term, labels: Sequence[Value]) -> tuple[Bag, np.ndarray]:
        """By the term's identity and the labels, unsorted; and their codes by labels alone."""
        counter, identity = self._counter, dict(term.identity if term.is_grouped else ())
        early = counter.share([*term.earlier_guesses, *(() if term.is_grouped else term.guesses)])
        late = counter.share(term.guesses if term.is_grouped else ())
        whole = [item for item in identity.values() if isinstance(item, Leaf)]
        items = {slot: _moved(item, whole, term) for slot, item in identity.items()}
        items |= dict(enumerate(labels))
        wanted = {
            c for item in items.values() if not isinstance(item, Leaf) for c in columns_in(item)
        }
        resolved = self._resolver.resolve(term, wanted)
        parts = {leaf: part for part in resolved.parts for leaf in part.leaves}
        known, is_open = self._known(items, parts)
        columns = {
            c for item in known.values() if not isinstance(item, Leaf) for c in columns_in(item)
        }
        needed = {
            *(item for item in known.values() if isinstance(item, Leaf)),
            *(c.leaf for c in columns),
        }

        frame, scale, others = Frame.of_one_row(), 1.0, 1.0
        for part in resolved.parts:
            if needed.isdisjoint(part.leaves):
                others *= counter.part_rows(part)
            else:
                frame = frame.crossed(PartFrame(part, counter, columns, needed & {*whole}).frame())
        for leaf in resolved.bare:
            scale *= counter.bare_rows(leaf) if leaf in whole else 1
            others *= 1 if leaf in whole else counter.bare_rows(leaf)

        codes = {slot: self._codes(item, frame, parts) for slot, item in known.items()}
        is_open |= any(own is None for own in codes.values())
        size = len(frame.counts)
        every = sum(
            (
                mixed(own + np.uint64(self._slot(slot)))
                for slot, own in codes.items()
                if own is not None
            ),
            np.zeros(size, np.uint64),
        )
        labelled = combined(
            [own for n in range(len(labels)) if (own := codes.get(n)) is not None], size
        )
        frame, firsts = frame.merged(every)
        drawn = frame.scale * _unseen_values(frame)
        share = early * counter.loose_share(resolved)
        counts = frame.counts * others / drawn
        chances = any_passing(frame.chances * min(others, 1), counts, share)
        counts = counts * share
        if is_open and chances.sum():  # halfway, in ratio, from the known keys' groups to all rows
            spread = math.sqrt(max(counts.sum() / chances.sum(), 1))
            scale, counts = scale * spread, counts / spread
        scales = np.full(len(firsts), scale * drawn)
        return Bag(every[firsts], chances, counts, scales).times(late), labelled[firsts]

    def _known(
        self, items: Mapping[Hashable, Item], parts: Mapping[Leaf, Part]
    ) -> tuple[dict[Hashable, Item], bool]:
        """The items that the models can tell, and whether another may split the groups further."""
        known, is_open = dict[Hashable, Item](), False
        for slot, item in items.items():
            columns = [] if isinstance(item, Leaf) else columns_in(item)
            blanks = [] if isinstance(item, Leaf) else [blank.unknown for blank in blanks_in(item)]
            leaves = [item] if isinstance(item, Leaf) else [column.leaf for column in columns]
            try:
                if blanks:
                    raise blanks[0].error
                for leaf in filter(parts.__contains__, leaves):
                    parts[leaf].candidate.loaded.drawn.require_possible()
                if all(leaf in parts for leaf in leaves):
                    for column in columns:
                        parts[column.leaf].candidate.place_of(column)
                    known[slot] = item
                else:
                    is_open |= bool(columns)
            except CubeError as error:
                self._resolver.note(error)
                # An aggregate mostly comes with the keys that it follows from.
                is_open |= not blanks or not all(blank.is_aggregate for blank in blanks)
        return known, is_open or (bool(items) and not known)

    def _codes(self, item: Item, frame: Frame, parts: Mapping[Leaf, Part]) -> np.ndarray | None:
        """For each row of the frame, a hash of the item's value."""
        if isinstance(item, Leaf):
            return mixed(frame.rows[item])
        if item == NULL:
            return np.full(len(frame.counts), null_hash())
        columns, evaluator = columns_in(item), self._resolver.statistics.evaluator
        drawn = [
            _drawn(column, frame, parts[column.leaf], f"c{n}") for n, column in enumerate(columns)
        ]
        is_collated = any(
            own.column.collation
            or (
                own.column.type == "VARCHAR"
                and has_lookalikes(own.column.marginal)
                and evaluator.has_default_collation()
            )
            for own in drawn
        )
        if as_column(item) and not is_collated:
            return hashes(drawn[0].values, column_type(drawn[0].column.type))
        sql = value_sql(item, lambda column: quote(f"c{columns.index(column)}"))
        try:
            codes = hashes(*evaluator.values(drawn, sql, is_collated))
        except (UnsupportedSQL, UnknownColumn, InvalidSQL) as error:
            self._resolver.note(type(error)(str(error).replace(sql, value_sql(item))))
            return None
        return codes if drawn else np.repeat(codes, len(frame.counts))

    def _slot(self, slot: Hashable) -> int:
        return self._slots.setdefault(slot, len(self._slots) + 1) << 32


def _drawn(column: Column, frame: Frame, part: Part, name: str) -> DrawnColumn:
    table = part.candidate.loaded.drawn.get(part.candidate.table_of(column.leaf))
    return table.column(part.candidate.place_of(column), True).take(frame.rows[column.leaf], name)


def _moved(item: Item, whole: Sequence[Leaf], term: Term) -> Item:
    """A key that equals a column of a leaf whose rows are distinct anyway, as that column."""
    if not isinstance(item, Leaf) and (column := as_column(item)):
        equal = next((own for own in equivalence_classes(term.edges) if column in own), set())
        for leaf in whole:
            if found := [other for other in equal if other.leaf is leaf]:
                return (min(found, key=lambda other: other.name),)
    return item


def _unseen_values(frame: Frame) -> float:
    """All values per value that was drawn: the first-order jackknife of Haas and Stokes (1998)."""
    draws = (frame.draws * frame.chances).sum()
    singles = frame.chances[frame.draws == 1].sum()
    return 1 / (1 - (1 - frame.drawn_share) * singles / draws) if draws else 1.0
