"""Describe which columns hold the same keys, and arrange a query's joins as a tree of them."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any, NamedTuple

from cube_duck.errors import UnsupportedSQL
from cube_duck.model import region as regions
from cube_duck.model.region import Box, Region
from cube_duck.model.table import Selection
from cube_duck.support.graphs import equivalence_classes

Place = tuple[int, int]  # a relation of the query, and a column of its table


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


def find_shared_keys(
    keys: Sequence[JoinKey], tables: Sequence[int], equalities: Sequence[tuple[Place, Place]]
) -> list[SharedKey]:
    """Arrange a connected query's equalities, and those they imply, as a tree of trained keys."""
    variables = [dict(members) for members in equivalence_classes(equalities)]
    if sum(map(len, variables)) < len({place for pair in equalities for place in pair}):
        raise cyclic()  # two columns of one relation are equal

    # The query is acyclic if a heaviest spanning tree accounts for every equality.
    tree = _spanning_tree(keys, tables, variables)
    if sum(len(edge.columns) for edge in tree) < sum(len(v) - 1 for v in variables):
        raise cyclic()

    pairs = []
    for a, b, shared, trained in tree:
        if trained is None:
            raise UntrainedEdge([((a, first), (b, second)) for first, second in shared])
        pairs.append(((a, trained[0]), (b, trained[1])))
    classes = [dict(sorted(members)) for members in equivalence_classes(pairs)]
    return [SharedKey(keys[min(members.values())].link, members) for members in classes]


class _SharedColumns(NamedTuple):
    """Two relations have some columns equal, which the model may have as a pair of keys."""

    first: int
    second: int
    columns: list[tuple[int, int]]
    keys: tuple[int, int] | None


def _spanning_tree(
    keys: Sequence[JoinKey], tables: Sequence[int], variables: Sequence[dict[int, int]]
) -> list[_SharedColumns]:
    """Connect the relations by Kruskal's method: those that share most first, if it is trained."""
    edges, tree, part_of = [], [], list(range(len(tables)))
    for a, b in combinations(range(len(tables)), 2):
        if shared := sorted((v[a], v[b]) for v in variables if a in v and b in v):
            trained = trained_keys(keys, tables[a], tables[b], shared)
            edges.append(_SharedColumns(a, b, shared, trained))
    for edge in sorted(edges, key=lambda edge: (-len(edge.columns), edge.keys is None)):
        kept, merged = part_of[edge.first], part_of[edge.second]
        if kept != merged:
            part_of = [kept if part == merged else part for part in part_of]
            tree.append(edge)
    return tree


def take_filter(boxes: Sequence[Box], column: int) -> tuple[Sequence[Box], Region]:
    """Split off the filter on one column, if it applies to all the boxes alike."""
    found = {box.get(column) for box in boxes}
    if len(found) != 1 or (region := found.pop()) is None:
        return boxes, regions.EVERYTHING
    return [{c: r for c, r in box.items() if c != column} for box in boxes], region


def trained_keys(
    keys: Sequence[JoinKey], first: int, second: int, column_pairs: Sequence[tuple[int, int]]
) -> tuple[int, int] | None:
    lefts, rights = (
        [n for n, key in enumerate(keys) if key.table == table] for table in (first, second)
    )
    for left, right in product(lefts, rights):
        a, b = keys[left], keys[right]
        columns = sorted(zip(a.columns, b.columns, strict=False))
        if a.link == b.link and columns == list(column_pairs):
            return left, right
    return None


def cyclic() -> UnsupportedSQL:
    return UnsupportedSQL(
        "Cannot estimate a cyclic join: its equalities form a loop. "
        "Leave one of them out for an upper bound."
    )
