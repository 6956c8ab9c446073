"""Find the joins on several columns that names and values suggest."""

from __future__ import annotations

from collections import ChainMap, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.connection import scalar
from cube_duck.database.names import TableName, quote
from cube_duck.learning.discovery import naming
from cube_duck.learning.discovery.found import FoundJoin
from cube_duck.learning.discovery.profiles import CONTAINED, MOST_RIVALS, Profile, is_unique
from cube_duck.learning.scanning.tables import TableScan

_LONGEST_KEY = 4
_CHECKED_KEYS = 1_000


class CompositeKeys:
    """This finds a table's first columns, or two of its references, as a key that others share."""

    def __init__(
        self,
        connection: Connection,
        scans: Mapping[TableName, TableScan],
        profiles: Sequence[Profile],
        singles: Sequence[FoundJoin],
    ) -> None:
        self._connection = connection
        self._scans = scans
        self._parents = {(j.child, *j.columns): (j.parent, j.key) for j in singles}
        self._by_table: dict[TableName, list[Profile]] = defaultdict(list)
        # A column's *roles* are its name, and the key that it refers to.
        self._by_role: dict[object, dict[TableName, Profile]] = defaultdict(dict)
        for column in profiles:
            self._by_table[column.table].append(column)
            for role in filter(None, ["".join(column.words), self._parent(column)]):
                self._by_role[column.kind, role].setdefault(column.table, column)

    def joins(self) -> Iterator[FoundJoin]:
        for table in self._by_table:
            for key in self._candidates(table):
                children, names = self._children(key), [column.name for column in key]
                if children and is_unique(self._connection, self._scans[table], names):
                    yield from self._confirmed(table, names, children)
                    break

    def _parent(self, column: Profile) -> object:
        return self._parents.get((column.table, column.name))

    def _candidates(self, table: TableName) -> Iterator[Sequence[Profile]]:
        """Yield the sets of columns that may be a key, though none of them is."""
        columns = self._by_table[table]
        if columns[0].is_key:
            return
        leading = [columns[:size] for size in range(2, min(_LONGEST_KEY, len(columns)) + 1)]
        references = list(filter(self._parent, columns))[:_LONGEST_KEY]
        for key in [*leading, *map(list, combinations(references, 2))]:
            if not any(column.is_key for column in key):
                yield key

    def _children(self, key: Sequence[Profile]) -> dict[TableName, list[str]]:
        """Return the other tables that have a column in the role of each of a key's."""
        counterparts = list(map(self._counterparts, key))
        fewest = min(counterparts, key=lambda chain: sum(map(len, chain.maps)))
        if sum(map(len, fewest.maps)) > MOST_RIVALS**2:
            return {}
        return {
            child: [found[child].name for found in counterparts]
            for child in sorted(fewest.keys() - {key[0].table})
            if all(child in found for found in counterparts)
        }

    def _counterparts(self, column: Profile) -> ChainMap[TableName, Profile]:
        roles = [*naming.names_of_key(column.table.name, column.words), self._parent(column)]
        return ChainMap(*(self._by_role.get((column.kind, role), {}) for role in roles))

    def _confirmed(
        self, table: TableName, key: Sequence[str], children: Mapping[TableName, Sequence[str]]
    ) -> Iterator[FoundJoin]:
        for child, columns in list(children.items())[:MOST_RIVALS]:
            if (share := _contained(self._connection, child, columns, table, key)) >= CONTAINED:
                cause = f"names match; {share:.0%} of its values are in that composite key"
                yield FoundJoin(child, tuple(columns), table, tuple(key), cause)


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
        WITH sampled AS MATERIALIZED (
            FROM (SELECT DISTINCT {left} FROM {child.sql}) WHERE COLUMNS(*) IS NOT NULL
            ORDER BY hash({keys}) LIMIT {_CHECKED_KEYS})
        SELECT count(*) / greatest((SELECT count(*) FROM sampled), 1)::DOUBLE
        FROM sampled SEMI JOIN (SELECT {right} FROM {parent.sql}) USING ({keys})"""
    return float(scalar(connection, query))
