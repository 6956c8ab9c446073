"""Finding columns of different tables that hold the same value for the same join key.

An employee's hire date is often the first day of their first title, salary and department. Such
columns form a family, and the value that most of them share for a key is that key's *anchor*.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np
import pyarrow as pa

from cube_duck.database.marginals import summarise
from cube_duck.database.reader import TableScan
from cube_duck.database.types import INSTANTS, NUMBERS, ColumnType
from cube_duck.database.values import Values
from cube_duck.model.joins.anchors import Anchor
from cube_duck.model.joins.schema import Key, equivalence_classes
from cube_duck.model.sample import ABSENT, AnchorSample
from cube_duck.model.table import Column

Member = tuple[int, int]  # a key of the schema, and a column of that key's table

_FEWEST_KEYS = 2_000  # with fewer, each key has a group to itself
_MOST_KEYS = 2_000_000  # estimates with anchors take time in proportion to the keys
_LEAST_SHARE = 0.25  # of the keys; a rarer anchor does not repay that time
_COMMON_VALUE = 0.005  # of a column's rows; such values coincide by chance, and have own cells
_CONTRAST = 5  # times the matches that unrelated keys show


def anchor_candidates(
    scan: TableScan, key_columns: Collection[int]
) -> dict[int, tuple[str, ColumnType]]:
    return {
        column: (name, kind)
        for column, (name, kind) in enumerate(scan.types.items())
        if kind.family in INSTANTS | NUMBERS and column not in key_columns
    }


def find_anchors(
    keys: Sequence[Key],
    key_ids: Mapping[int, np.ndarray],
    key_rows: Mapping[int, np.ndarray],
    candidates: Mapping[int, Mapping[int, tuple[ColumnType, pa.ChunkedArray]]],
) -> Iterator[AnchorSample]:
    """`candidates` has, by table and column, the values in the sampled rows."""
    taken: set[tuple[int, int]] = set()  # a column follows at most one anchor
    for link in sorted({key.link for key in keys}):
        own = [number for number, key in enumerate(keys) if key.link == link]
        key_count = len(key_rows[own[0]])
        if not _FEWEST_KEYS < key_count <= _MOST_KEYS:
            continue
        first_keys = {keys[number].table: number for number in reversed(own)}
        by_type: dict[ColumnType, dict[Member, pa.ChunkedArray]] = {}
        for table, number in sorted(first_keys.items()):
            for column, (kind, array) in candidates[table].items():
                if (table, column) not in taken:
                    alike = (
                        k for k in by_type if k.has_keys_like(kind) and k.is_wide == kind.is_wide
                    )
                    by_type.setdefault(next(alike, kind), {})[number, column] = array
        for kind, arrays in by_type.items():
            if len({number for number, _ in arrays}) < 2:
                continue
            values = Values.decode_all(list(arrays.values()), kind)
            ends = np.cumsum([len(array) for array in arrays.values()])[:-1]
            codes = dict(zip(arrays, np.split(values.codes, ends), strict=True))
            for family in _families(codes, key_ids, len(values.keys), key_count):
                taken.update((keys[number].table, column) for number, column in family)
                members = {member: codes[member] for member in sorted(family)}
                yield _anchor(link, kind, values.keys, members, key_ids, key_count)


def _pairs(ids: np.ndarray, codes: np.ndarray, value_count: int) -> np.ndarray:
    """Each distinct (key, value) as one number."""
    present = (ids != ABSENT) & (codes < value_count)
    return np.unique(ids[present] * value_count + codes[present])


def _families(
    codes: Mapping[Member, np.ndarray],
    key_ids: Mapping[int, np.ndarray],
    value_count: int,
    key_count: int,
) -> list[set[Member]]:
    pairs = {}
    for member, column in codes.items():
        is_rare = (np.bincount(column) <= _COMMON_VALUE * len(column))[column]
        pairs[member] = _pairs(key_ids[member[0]][is_rare], column[is_rare], value_count)
    related = []
    for a, b in combinations(pairs, 2):
        if a[0] != b[0]:
            shared = len(np.intersect1d(pairs[a], pairs[b], assume_unique=True))
            next_keys = pairs[b] + value_count
            chance = len(np.intersect1d(pairs[a], next_keys, assume_unique=True))
            if shared >= max(_LEAST_SHARE * key_count, _CONTRAST * chance):
                related.append((shared, a, b))
    # Strongest first, and never two columns of one table: a start and an end are two anchors.
    accepted: list[tuple[Member, Member]] = []
    for _, a, b in sorted(related, reverse=True):
        families = equivalence_classes([*accepted, (a, b)])
        if all(len({number for number, _ in family}) == len(family) for family in families):
            accepted.append((a, b))
    return equivalence_classes(accepted)


def _anchor(
    link: int,
    kind: ColumnType,
    distinct: np.ndarray,
    members: Mapping[Member, np.ndarray],
    key_ids: Mapping[int, np.ndarray],
    key_count: int,
) -> AnchorSample:
    listed = [_pairs(key_ids[key], codes, len(distinct)) for (key, _), codes in members.items()]
    pairs, votes = np.unique(np.concatenate(listed), return_counts=True)
    winners = pairs[np.argsort(votes, kind="stable")]
    anchors = np.full(key_count, len(distinct))
    anchors[winners // len(distinct)] = winners % len(distinct)  # the last, with most votes, stays
    marginal = summarise(*Values(distinct, anchors).tally())
    ranks = np.argsort(np.argsort(anchors, kind="stable"))
    matches = {
        (key, column): (key_ids[key] != ABSENT)
        & (anchors[key_ids[key]] == codes)
        & (codes < len(distinct))
        for (key, column), codes in members.items()
    }
    return AnchorSample(link, Anchor(Column("anchor", kind.sql, "", marginal), ranks), matches)
