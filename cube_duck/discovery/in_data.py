"""Find the joins that the names and values of columns suggest.

No two columns are compared unless an index of names, of sampled values or of bounds has paired
them, so the work grows with the number of columns and not with its square.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.connection import batches, scalar
from cube_duck.database.names import TableName, quote
from cube_duck.discovery import naming
from cube_duck.discovery.found import FoundJoin
from cube_duck.discovery.profiles import Profile, is_unique
from cube_duck.sources.tables import TableScan

_CONTAINED = 0.9  # of a column's values, where nothing else speaks for a join
_OVERLAPPING = 0.5  # of either column's values, where their names do
_COINCIDENCE = 1e-6
_FEWEST_VALUES = 5
_FEWEST_COUNTED = 500  # values, for two ranges that coincide to mean anything
_MOST_RIVALS = 16  # a name or value that more keys have tells nothing
_LONGEST_KEY = 4
_CHECKED_KEYS = 1_000


class _Evidence:
    def __init__(self, connection: Connection, profiles: Sequence[Profile]) -> None:
        self._connection = connection
        self._columns = {
            (profile.table, profile.words, profile.kind): profile for profile in profiles
        }
        self._keys = [profile for profile in profiles if profile.is_key]
        self._by_name: dict[str, list[tuple[Profile, bool]]] = defaultdict(list)
        self._by_bounds: dict[object, list[Profile]] = defaultdict(list)
        self._by_value: dict[int, list[Profile]] = defaultdict(list)
        self._held: dict[Profile, np.ndarray] = {}  # the sampled values that each key has
        self._sampled = np.unique(
            np.concatenate([np.zeros(0, np.uint64), *(p.sample for p in profiles)])
        )
        for key in self._keys:
            for name, is_own in naming.names_of_key(key.table.name, key.words).items():
                self._by_name[name].append((key, is_own))
            self._by_bounds[key.kind, key.bounds].append(key)
            if key.density < _OVERLAPPING:
                for value in self._values_held(key).tolist():
                    self._by_value[value].append(key)

    def best_key(self, column: Profile) -> tuple[Profile, str] | None:
        searches = {"names match": self._named, "values match": self._containing}
        for cause, search in (searches | {"ranges match": self._coinciding}).items():
            ranked = [(self._share(column, key), -key.distinct, key) for key in search(column)]
            if ranked:
                share, _, key = max(ranked, key=lambda item: item[:2])
                # A history table repeats the id that others refer to, beside a key of its own.
                twin = self._columns.get((key.table, column.words, column.kind), key)
                if (
                    twin is not key
                    and column.table != key.table
                    and self._share(column, twin) >= min(share, _CONTAINED)
                ):
                    key, share = twin, self._share(column, twin)
                return key, f"{cause}; {share:.0%} of its values are in that key"
        return None

    def _named(self, column: Profile) -> Iterator[Profile]:
        for ending in naming.endings(column.words):
            rivals = self._by_name.get(ending, [])
            owners = [key for key, is_own in rivals if is_own][:_MOST_RIVALS]
            if column in owners and ending == "".join(column.words):
                return  # it is the key that this name stands for
            others = [key for key, _ in rivals] if len(rivals) <= _MOST_RIVALS else []
            for keys, is_own in (owners, True), (others, False):
                found = [key for key in keys if self._fits(column, key, is_own, ending)]
                if found:
                    yield from found
                    return

    def _fits(self, column: Profile, key: Profile, is_own: bool, ending: str) -> bool:
        if not _can_refer(column, key, is_own):
            return False
        is_exact = ending == "".join(column.words)
        if is_exact and column.table == key.table:
            return False
        says_key = naming.sounds_like_a_key(column.words)
        if key.density >= _OVERLAPPING and not (is_own and (is_exact or says_key)):
            counts_from_one = bool(key.bounds and key.bounds[0] in (0, 1))
            if (counts_from_one and not says_key) or not (is_exact or says_key):
                return False
        share = self._share(column, key)
        covered = share * column.distinct / key.distinct
        return share >= _CONTAINED or (is_exact and max(share, covered) >= _OVERLAPPING)

    def _containing(self, column: Profile) -> Iterator[Profile]:
        """Yield sparse keys that have more of its values than chance would explain."""
        holders = (self._by_value.get(value, ()) for value in column.sample.tolist())
        counts = Counter(key for keys in holders if len(keys) <= _MOST_RIVALS for key in keys)
        for key, count in counts.items():
            is_contained = count >= max(_CONTAINED * len(column.sample), _FEWEST_VALUES)
            if is_contained and _can_refer(column, key, False):
                spread = _span(column) / _span(key)  # a key may be dense in places
                if min(key.density / min(spread, 1), 1) ** count < _COINCIDENCE:
                    yield key

    def _coinciding(self, column: Profile) -> Iterator[Profile]:
        """Yield the one dense key whose values it uses from the first to the last, and repeats."""
        keys = self._by_bounds.get((column.kind, column.bounds), []) if column.bounds else []
        is_repeating = not column.is_key and column.distinct >= _FEWEST_COUNTED
        if is_repeating and len(keys) == 1 and keys[0].table != column.table:
            yield from (key for key in keys if self._share(column, key) >= _CONTAINED)

    def _share(self, column: Profile, key: Profile) -> float:
        return float(np.isin(column.sample, self._values_held(key)).mean())

    def _values_held(self, key: Profile) -> np.ndarray:
        if key not in self._held:
            query = f"SELECT {key.hash_sql} AS h FROM {key.table.sql} WHERE h IS NOT NULL"
            held = [np.zeros(0, np.uint64)]
            for batch in batches(self._connection, query):
                hashes = batch[0].to_numpy()
                held.append(
                    hashes[
                        self._sampled.take(self._sampled.searchsorted(hashes), mode="clip")
                        == hashes
                    ]
                )
            self._held[key] = np.unique(np.concatenate(held))
        return self._held[key]


def joins_in_data(
    connection: Connection,
    scans: Mapping[TableName, TableScan],
    profiles: Sequence[Profile],
    known: Sequence[FoundJoin],
) -> list[FoundJoin]:
    """Find joins by names and values, for the columns that have no `known` one."""
    evidence, taken = _Evidence(connection, profiles), {(j.child, j.columns) for j in known}
    found = [
        FoundJoin(column.table, (column.name,), best[0].table, (best[0].name,), best[1])
        for column in profiles
        if (column.table, (column.name,)) not in taken and (best := evidence.best_key(column))
    ]
    return [*found, *_composites(connection, scans, profiles, [*known, *found])]


def _composites(
    connection: Connection,
    scans: Mapping[TableName, TableScan],
    profiles: Sequence[Profile],
    singles: Sequence[FoundJoin],
) -> Iterator[FoundJoin]:
    """Find a table's first columns, or two of its references, as a key that another shares."""
    parents = {(j.child, *j.columns): (j.parent, j.key) for j in singles if len(j.key) == 1}
    by_table: dict[TableName, list[Profile]] = defaultdict(list)
    by_role: dict[object, dict[TableName, Profile]] = defaultdict(dict)
    for column in profiles:
        by_table[column.table].append(column)
        for role in "".join(column.words), parents.get((column.table, column.name)):
            by_role[column.kind, role].setdefault(column.table, column)

    def holders(column: Profile) -> list[dict[TableName, Profile]]:
        roles = [*naming.names_of_key(column.table.name, column.words)]
        parent = parents.get((column.table, column.name))
        return [
            by_role[column.kind, r]
            for r in [*roles, *[parent] * bool(parent)]
            if (column.kind, r) in by_role
        ]

    for table, columns in by_table.items():
        if columns[0].is_key:
            continue
        references = [column for column in columns if (table, column.name) in parents]
        leading = [columns[:size] for size in range(2, min(_LONGEST_KEY, len(columns)) + 1)]
        for key in [*leading, *map(list, combinations(references[:_LONGEST_KEY], 2))]:
            if math.prod(c.distinct for c in key) < scans[table].row_count / 2 or any(
                c.is_key for c in key
            ):
                continue
            options = list(map(holders, key))
            fewest = min(options, key=lambda candidates: sum(map(len, candidates)))
            if sum(map(len, fewest)) > _MOST_RIVALS**2:
                continue
            children = {
                child: [
                    next(holder[child] for holder in each if child in holder).name
                    for each in options
                ]
                for child in sorted({child for holder in fewest for child in holder} - {table})
                if all(any(child in holder for holder in each) for each in options)
            }
            names = [column.name for column in key]
            if children and is_unique(connection, scans[table], names):
                for child, referring in list(children.items())[:_MOST_RIVALS]:
                    if (
                        share := _contained(connection, child, referring, table, names)
                    ) >= _CONTAINED:
                        cause = f"names match; {share:.0%} of its values are in that composite key"
                        yield FoundJoin(child, tuple(referring), table, tuple(names), cause)
                break


def _contained(
    connection: Connection,
    child: TableName,
    columns: Sequence[str],
    parent: TableName,
    key: Sequence[str],
) -> float:
    left, right = (
        ", ".join(f"{quote(n)} AS k{i}" for i, n in enumerate(side)) for side in (columns, key)
    )
    keys = ", ".join(f"k{number}" for number in range(len(key)))
    query = f"""
        WITH drawn AS MATERIALIZED (
            FROM (SELECT DISTINCT {left} FROM {child.sql}) WHERE COLUMNS(*) IS NOT NULL
            ORDER BY hash({keys}) LIMIT {_CHECKED_KEYS})
        SELECT count(*) / greatest((SELECT count(*) FROM drawn), 1)::DOUBLE
        FROM drawn SEMI JOIN (SELECT {right} FROM {parent.sql}) USING ({keys})"""
    return float(scalar(connection, query))


def _can_refer(column: Profile, key: Profile, is_own: bool) -> bool:
    """Tell whether a column could refer to a key.

    Of two unique columns, the one with fewer values refers to the other.
    """
    if column is key or column.kind != key.kind:
        return False
    if is_own:
        return not column.is_key or column.table != key.table
    if key.distinct < _FEWEST_VALUES and not naming.sounds_like_a_key(key.words):
        return False  # in so few rows, any column is unique
    if not column.is_key:
        return True
    is_smaller = (column.distinct, key.table) < (key.distinct, column.table)
    is_its_own = column.words != key.words and naming.names_its_table(
        column.table.name, column.words
    )
    return is_smaller and not is_its_own and column.table != key.table


def _span(column: Profile) -> int:
    return column.bounds[1] - column.bounds[0] + 1 if column.bounds else 1
