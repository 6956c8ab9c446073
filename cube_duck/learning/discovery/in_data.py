"""Find the joins that the names and values of columns suggest.

No two columns are compared unless an index of names, of sampled values or of bounds has paired
them, so the work grows with the number of columns and not with its square.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.connection import batches
from cube_duck.database.names import TableName
from cube_duck.learning.discovery import naming
from cube_duck.learning.discovery.composites import CompositeKeys
from cube_duck.learning.discovery.found import FoundJoin
from cube_duck.learning.discovery.profiles import CONTAINED, MOST_RIVALS, Profile
from cube_duck.learning.scanning.tables import TableScan

_OVERLAPPING = 0.5  # of either column's values, where their names do
_COINCIDENCE = 1e-6
_FEWEST_VALUES = 5
_FEWEST_COUNTED = 500  # values, for two ranges that coincide to mean anything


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
            for name, names_table in naming.names_of_key(key.table.name, key.words).items():
                self._by_name[name].append((key, names_table))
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
                    and self._share(column, twin) >= min(share, CONTAINED)
                ):
                    key, share = twin, self._share(column, twin)
                return key, f"{cause}; {share:.0%} of its values are in that key"
        return None

    def _named(self, column: Profile) -> Iterator[Profile]:
        for ending in naming.endings(column.words):
            rivals = self._by_name.get(ending, [])
            owners = [key for key, names_table in rivals if names_table][:MOST_RIVALS]
            if column in owners and ending == "".join(column.words):
                return  # it is the key that this name stands for
            others = [key for key, _ in rivals] if len(rivals) <= MOST_RIVALS else []
            for keys, names_table in (owners, True), (others, False):
                found = [key for key in keys if self._fits(column, key, names_table, ending)]
                if found:
                    yield from found
                    return

    def _fits(self, column: Profile, key: Profile, names_table: bool, ending: str) -> bool:
        if not _can_refer(column, key, names_table):
            return False
        is_exact = ending == "".join(column.words)
        if is_exact and column.table == key.table:
            return False
        if key.density >= _OVERLAPPING and not _names_dense_key(column, key, names_table, is_exact):
            return False
        share = self._share(column, key)
        covered = share * column.distinct / key.distinct
        return share >= CONTAINED or (is_exact and max(share, covered) >= _OVERLAPPING)

    def _containing(self, column: Profile) -> Iterator[Profile]:
        """Yield sparse keys that have more of its values than chance would explain."""
        holders = (self._by_value.get(value, ()) for value in column.sample.tolist())
        counts = Counter(key for keys in holders if len(keys) <= MOST_RIVALS for key in keys)
        for key, count in counts.items():
            is_contained = count >= max(CONTAINED * len(column.sample), _FEWEST_VALUES)
            if is_contained and _can_refer(column, key, False):
                spread = _span(column) / _span(key)  # a key may be dense in places
                if min(key.density / min(spread, 1), 1) ** count < _COINCIDENCE:
                    yield key

    def _coinciding(self, column: Profile) -> Iterator[Profile]:
        """Yield the one dense key whose values it uses from the first to the last, and repeats."""
        keys = self._by_bounds.get((column.kind, column.bounds), []) if column.bounds else []
        is_repeating = not column.is_key and column.distinct >= _FEWEST_COUNTED
        if is_repeating and len(keys) == 1 and keys[0].table != column.table:
            yield from (key for key in keys if self._share(column, key) >= CONTAINED)

    def _share(self, column: Profile, key: Profile) -> float:
        return float(np.isin(column.sample, self._values_held(key)).mean())

    def _values_held(self, key: Profile) -> np.ndarray:
        if key not in self._held:
            query = f"SELECT {key.hash_sql} AS h FROM {key.table.sql} WHERE h IS NOT NULL"
            held = [np.zeros(0, np.uint64)]
            for batch in batches(self._connection, query):
                hashes = batch[0].to_numpy()
                nearest = self._sampled.take(self._sampled.searchsorted(hashes), mode="clip")
                held.append(hashes[nearest == hashes])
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
    return [*found, *CompositeKeys(connection, scans, profiles, [*known, *found]).joins()]


def _names_dense_key(column: Profile, key: Profile, names_table: bool, is_exact: bool) -> bool:
    """Tell whether a name is evidence enough where values are none, as any number is in the key."""
    counts_from_one = bool(key.bounds and key.bounds[0] in (0, 1))
    return naming.sounds_like_a_key(column.words) or (
        is_exact and (names_table or not counts_from_one)
    )


def _can_refer(column: Profile, key: Profile, names_table: bool) -> bool:
    """Tell whether a column could refer to a key.

    Of two unique columns, the one with fewer values refers to the other.
    """
    if column is key or column.kind != key.kind:
        return False
    if names_table:
        return not column.is_key or column.table != key.table
    if key.distinct < _FEWEST_VALUES and not naming.sounds_like_a_key(key.words):
        return False  # in so few rows, any column is unique
    if not column.is_key:
        return True
    is_smaller = (column.distinct, key.table) < (key.distinct, column.table)
    is_its_key = column.words != key.words and naming.names_its_table(
        column.table.name, column.words
    )
    return is_smaller and not is_its_key and column.table != key.table


def _span(column: Profile) -> int:
    return column.bounds[1] - column.bounds[0] + 1 if column.bounds else 1
