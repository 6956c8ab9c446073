"""Draw the rows of a join from its tables' synthetic rows, one relation at a time.

Each step finds the partners of the rows so far on all the keys that they share, so it closes any
cycle that it can. A step that would give too many rows keeps an even sample of them, which is the
same every time. So the work depends on the rows that are wanted, not on the size of the join.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cube_duck.model.joins.links import Link, Message
from cube_duck.model.synthetic import KeyIndex, SyntheticRows, seeded

_SPARSE = 1 / 8  # if fewer of a table's rows pass, they get an index of their own


@dataclass(eq=False)
class Drawable:
    """A drawable is one relation: its table's rows, those that pass, and what each weighs."""

    table: SyntheticRows
    passing: np.ndarray | None  # None if all do
    messages: list[tuple[KeyEnd, Message]] = field(default_factory=list)

    def receive(self, end: KeyEnd, message: Message) -> None:
        """Weigh each row by what the relations that are not drawn say of its key."""
        self.messages.append((end, message))
        if np.count_nonzero(message.rows) < _SPARSE * len(message.rows):
            matched = (message.by_key(end.link) > 0)[end.ids]
            self.passing = matched if self.passing is None else self.passing & matched

    @property
    def size(self) -> int:
        return self.table.size if self.passing is None else int(np.count_nonzero(self.passing))

    def factors(self, rows: np.ndarray) -> np.ndarray:
        factors = np.ones(len(rows)) if self.passing is None else self.passing[rows].astype(float)
        for end, message in self.messages:
            ids = end.ids[rows]
            factors *= message.rows[ids if message.per_key else end.link.classes_and_null[ids]]
        return factors

    def index(self, ends: Sequence[KeyEnd]) -> KeyIndex:
        if self.passing is None or self.size > _SPARSE * self.table.size:
            return self.table.index([(end.hidden, end.link) for end in ends])
        rows = np.flatnonzero(self.passing)
        return KeyIndex.of(rows, [end.ids[rows] for end in ends])


class KeyEnd(NamedTuple):
    """This is one relation's key, as the hidden column of its table's model."""

    relation: Drawable
    hidden: int
    link: Link

    @property
    def ids(self) -> np.ndarray:
        return self.relation.table.key_ids(self.hidden, self.link)


EqualKeys = Sequence[Collection[KeyEnd]]


@dataclass(frozen=True)
class Draw:
    """A draw has some rows of a join, each of which counts for its scale times its factor."""

    rows: Mapping[Drawable, np.ndarray]
    scales: np.ndarray  # how many synthetic rows of the join it stands for
    factors: np.ndarray  # from the messages
    origins: np.ndarray  # the row of an earlier draw that it extends
    is_whole: bool = True  # or else it is a sample

    @classmethod
    def of(cls, rows: Mapping[Drawable, np.ndarray], size: int) -> Draw:
        return cls(rows, np.ones(size), np.ones(size), np.arange(size))

    def __len__(self) -> int:
        return len(self.origins)

    def take(self, places: np.ndarray) -> Draw:
        rows = {relation: picked[places] for relation, picked in self.rows.items()}
        kept = self.scales[places], self.factors[places], self.origins[places]
        return Draw(rows, *kept, self.is_whole)


def extended(
    draw: Draw,
    relations: Sequence[Drawable],
    equal: EqualKeys,
    most: int,
    tried: np.ndarray | None = None,
) -> Draw:
    """Join further relations to a draw, keeping at most about so many rows at each step.

    With `tried`, a flag for each origin, an origin keeps all its rows or else loses its flag.
    """
    for relation in _in_order(relations, set(draw.rows), equal):
        pairs = list(_equalities(relation, draw.rows.keys(), equal))
        lookups = [(own, other) for own, other in pairs if other.relation is not relation]
        wanted = [other.ids[draw.rows[other.relation]] for _, other in lookups]
        if lookups:
            index = relation.index([own for own, _ in lookups])
            rows, (firsts, counts) = index.rows, index.find(wanted)
        else:
            passing = relation.passing
            rows = np.arange(relation.table.size) if passing is None else np.flatnonzero(passing)
            firsts, counts = np.zeros(len(draw), int), np.full(len(draw), len(rows))
        if tried is not None and (total := counts.sum()) > most:
            tried[np.flatnonzero(tried)[max(int(tried.sum() * most / total), 1) :]] = False
            counts = counts * tried[draw.origins]
        draw = _with_partners(draw, relation, rows, firsts, counts, most, tried is None, pairs)
    return draw


def _with_partners(
    draw: Draw,
    relation: Drawable,
    rows: np.ndarray,
    firsts: np.ndarray,
    counts: np.ndarray,
    most: int,
    may_sample: bool,
    pairs: Sequence[tuple[KeyEnd, KeyEnd]],
) -> Draw:
    """Pair each row with its run of `rows`, and keep the pairs whose keys really are equal."""
    matched = np.flatnonzero(counts)
    firsts, counts = firsts[matched], counts[matched]
    is_whole = not may_sample or counts.sum() <= most
    if is_whole:
        left = np.arange(len(matched)).repeat(counts)
        places = np.arange(len(left)) + (firsts - counts.cumsum() + counts)[left]
        left, step = matched[left], 0.0
    else:
        each = (draw.scales * draw.factors)[matched]
        ends = (each * counts).cumsum()
        step = ends[-1] / most
        points = (np.arange(most) + seeded(7, len(draw.rows)).random(most)) * step
        left = ends.searchsorted(points).clip(max=len(ends) - 1)
        turns = ((ends[left] - points) / each[left]).astype(int).clip(0, counts[left] - 1)
        left, places = matched[left], firsts[left] + turns
    partners = rows[places]
    factors = relation.factors(partners)
    is_kept = factors > 0
    for own, other in pairs:
        theirs = partners if other.relation is relation else draw.rows[other.relation][left]
        is_kept &= ((ids := own.ids[partners]) == other.ids[theirs]) & (ids >= 0)
    kept = np.flatnonzero(is_kept)
    draw = draw.take(left[kept])
    return replace(
        draw,
        rows={**draw.rows, relation: partners[kept]},
        scales=draw.scales if is_whole else step / draw.factors,
        factors=draw.factors * factors[kept],
        is_whole=draw.is_whole and is_whole,
    )


def _equalities(
    relation: Drawable, reached: Collection[Drawable], equal: EqualKeys
) -> Iterator[tuple[KeyEnd, KeyEnd]]:
    """Yield each of a relation's keys with one that it must equal, and that has been drawn."""
    for ends in equal:
        own = sorted((end for end in ends if end.relation is relation), key=lambda end: end.hidden)
        others = [end for end in ends if end.relation in reached] or own[:1]
        yield from ((end, others[0]) for end in own if end != others[0])


def _in_order(
    relations: Sequence[Drawable], reached: set[Drawable], equal: EqualKeys
) -> Iterator[Drawable]:
    """Take the relation that closes a cycle, or lets the next one do so, or else the smallest."""
    sizes = {relation: relation.size for relation in relations}
    members = [{end.relation for end in ends} for ends in equal]

    def ties(relation: Drawable, others: set[Drawable]) -> int:
        return sum(relation in equals and not equals.isdisjoint(others) for equals in members)

    def merit(relation: Drawable) -> tuple[int, int, int]:
        later = (ties(other, reached | {relation}) for other in sizes if other is not relation)
        return ties(relation, reached), max(later, default=0) if reached else 0, -sizes[relation]

    while sizes:
        del sizes[relation := max(sizes, key=merit)]
        yield relation
        reached.add(relation)
