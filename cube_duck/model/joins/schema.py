"""Describe which columns hold the same keys, and arrange a query's joins as a tree of them."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any, NamedTuple

from cube_duck.errors import UnsupportedSQL
from cube_duck.model import region as regions
from cube_duck.model.region import Box, Region
from cube_duck.model.table import Selection
from cube_duck.support.graphs import equivalence_classes

Place = tuple[int, int]  # a relation of the query, and a column of its table
End = tuple[int, int]  # a relation, and its key's place in the schema


class JoinKey(NamedTuple):
    """A key is some columns of one table. All keys of one *link* hold the same kind of value."""

    table: int
    columns: tuple[int, ...]
    link: int


class SharedKey(NamedTuple):
    """A query sets the keys of these relations equal."""

    link: int
    keys: dict[int, int]  # by relation, its key's place in the schema
    extra: tuple[Any, ...] = ()  # further messages, from semi and anti joins on these keys


@dataclass(frozen=True)
class JoinQuery:
    tables: Sequence[int]  # by relation, sorted so that the order of writing does not matter
    filters: Sequence[Selection]  # by relation
    shared_keys: Sequence[SharedKey]  # which, with the relations, form a tree

    def of(self, members: Collection[int]) -> JoinQuery:
        """Return the join of some relations that its tree connects."""
        places = {relation: place for place, relation in enumerate(sorted(members))}
        shared = (
            shared._replace(keys={places[r]: key for r, key in shared.keys.items() if r in places})
            for shared in self.shared_keys
        )
        tables, filters = [self.tables[r] for r in places], [self.filters[r] for r in places]
        return JoinQuery(tables, filters, [key for key in shared if len(key.keys) > 1])


class UntrainedEdge(UnsupportedSQL):
    def __init__(self, pairs: Sequence[tuple[Place, Place]]) -> None:
        super().__init__("The model was not trained on one of the query's equalities.")
        self.pairs = pairs  # of one key, which has several columns if it is composite


class Arrangement(NamedTuple):
    """An arrangement divides a query's equalities into a tree, and those that close cycles."""

    shared_keys: list[SharedKey]
    closing: list[tuple[End, End]]  # on trained keys
    unkeyed: list[tuple[Place, Place]]  # on other columns


def arrange(
    keys: Sequence[JoinKey],
    tables: Sequence[int],
    equalities: Sequence[tuple[Place, Place]],
    avoided: tuple[int, int] | None = None,
) -> Arrangement:
    """Connect the relations by Kruskal's method, taking the widest trained keys first.

    The tree joins the two `avoided` relations directly only if it has to.
    """
    equal = equivalence_classes(equalities)
    shared = {
        (a, b): sorted((x, y) for v in equal for r, x in v if r == a for s, y in v if s == b)
        for a, b in combinations(range(len(tables)), 2)
    }
    options = [
        (a, b, pair, columns)
        for (a, b), pairs in shared.items()
        for pair, columns in (_key_pairs(keys, tables[a], tables[b]) if pairs else ())
        if set(columns) <= set(pairs)
    ]
    options.sort(key=lambda o: (o[:2] == avoided, -len(o[3]), len(shared[o[:2]])))
    part_of, tree, others = list(range(len(tables))), options[:0], options[:0]
    for option in options:
        kept, merged = part_of[option[0]], part_of[option[1]]
        (others if kept == merged else tree).append(option)
        part_of = [kept if part == merged else part for part in part_of]
    for (a, b), pairs in sorted(shared.items(), key=lambda item: -len(item[1])):
        if pairs and part_of[a] != part_of[b]:
            raise UntrainedEdge([((a, first), (b, second)) for first, second in pairs])

    implied = _Implied()
    ends = [
        ((a, left), (b, right))
        for a, b, (left, right), columns in [*tree, *others]
        if sum(implied.add((a, x), (b, y)) for x, y in columns)
    ]
    classes = [dict(sorted(members)) for members in equivalence_classes(ends[: len(tree)])]
    return Arrangement(
        [SharedKey(keys[min(members.values())].link, members) for members in classes],
        ends[len(tree) :],
        [pair for pair in equalities if implied.add(*pair)],
    )


class _Implied:
    """This follows which columns the equalities so far have made equal."""

    def __init__(self) -> None:
        self._equal: dict[Place, frozenset[Place]] = {}

    def add(self, first: Place, second: Place) -> bool:
        """Add an equality, and tell whether it is news."""
        a, b = (self._equal.get(place, frozenset([place])) for place in (first, second))
        self._equal |= dict.fromkeys(a | b, a | b)
        return a != b


def take_filter(boxes: Sequence[Box], column: int) -> tuple[Sequence[Box], Region]:
    """Split off the filter on one column, if it applies to all the boxes alike."""
    found = {box.get(column) for box in boxes}
    if len(found) != 1 or (region := found.pop()) is None:
        return boxes, regions.EVERYTHING
    return [{c: r for c, r in box.items() if c != column} for box in boxes], region


def trained_keys(
    keys: Sequence[JoinKey], first: int, second: int, column_pairs: list[tuple[int, int]]
) -> tuple[int, int] | None:
    found = (pair for pair, columns in _key_pairs(keys, first, second) if columns == column_pairs)
    return next(found, None)


def _key_pairs(
    keys: Sequence[JoinKey], first: int, second: int
) -> Iterator[tuple[tuple[int, int], list[tuple[int, int]]]]:
    """Yield the keys on which two tables can be joined, with the columns that they pair."""
    lefts, rights = (
        [n for n, key in enumerate(keys) if key.table == table] for table in (first, second)
    )
    for left, right in product(lefts, rights):
        if (a := keys[left]).link == (b := keys[right]).link:
            yield (left, right), sorted(zip(a.columns, b.columns, strict=True))
