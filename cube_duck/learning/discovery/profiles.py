"""Summarise each column that could be a key, or could refer to one."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.catalog import collation
from cube_duck.database.connection import scalar
from cube_duck.database.names import TableName, quote
from cube_duck.database.types import ColumnType, Family
from cube_duck.learning.discovery.naming import words_of
from cube_duck.learning.scanning.tables import TableScan

CONTAINED = 0.9  # of a column's values in a key, where nothing else speaks for a join
MOST_RIVALS = 16  # a name or value that more keys have tells nothing
_SAMPLED_VALUES = 256
_NEARLY_ALL = 0.99  # of the rows; a key may have a few duplicates by mistake
_MAY_BE_ALL = 0.75  # for a count from such a sample, which is good to a sixteenth
_HASHES = 2.0**64


@dataclass(frozen=True, eq=False)
class Profile:
    table: TableName
    name: str
    words: tuple[str, ...]
    kind: str  # which a column shares with those that it can join
    hash_sql: str
    sample: np.ndarray  # the least hashes of its distinct values, which are a fair sample
    distinct: float
    is_key: bool
    bounds: tuple[int, int] | None  # of integers and days

    @property
    def density(self) -> float:
        """Return the chance that a number within its bounds is one of its values."""
        return min(self.distinct / (self.bounds[1] - self.bounds[0] + 1), 1) if self.bounds else 0


def key_kind(kind: ColumnType) -> str | None:
    if kind.family is Family.INTEGER or (kind.family is Family.DECIMAL and not kind.scale):
        return "integer"
    if kind.family in (Family.TEXT, Family.ENUM):
        return "text"
    return kind.family.name if kind.family in (Family.UUID, Family.DATE) else None


def is_collated(connection: Connection, scan: TableScan, name: str) -> bool:
    return scan.types[name].family is Family.TEXT and bool(collation(connection, scan.sql, name))


def profile_table(connection: Connection, table: TableName, scan: TableScan) -> list[Profile]:
    """Profile a table, in one scan, and one more for each column that may be unique."""
    stored = (name for name in scan.types if name not in scan.computed)
    kinds = {name: kind for name in stored if (kind := key_kind(scan.types[name]))}
    words, profiles = words_of(scan.column_names), []
    for name, least, bounds in _sketches(connection, scan, kinds):
        if least:
            hash_sql = _hash_sql(quote(name), kinds[name])
            distinct = _distinct_values(connection, scan, hash_sql, least)
            is_key = distinct >= _NEARLY_ALL * scan.row_count
            summary = np.array(least, np.uint64), distinct, is_key, bounds
            profiles.append(Profile(table, name, words[name], kinds[name], hash_sql, *summary))
    return profiles


def _sketches(
    connection: Connection, scan: TableScan, kinds: Mapping[str, str]
) -> Iterator[tuple[str, list[int] | None, tuple[int, int] | None]]:
    """Yield each column's name, the least hashes of its values, and its bounds."""
    aggregates = ["count(*)"]  # so that there is one, even without columns
    for name, kind in kinds.items():
        column, number = quote(name), _number_sql(quote(name), kind)
        aggregates += [
            f"min(DISTINCT {_hash_sql(column, kind)}, {_SAMPLED_VALUES})",
            f"if(count({number}) = count({column}), [min({number}), max({number})], NULL)",
        ]
    [row] = connection.execute(f"SELECT {', '.join(aggregates)} FROM {scan.sql}").fetchall()
    bounds = [ends and (ends[0], ends[1]) for ends in row[2::2]]
    return zip(kinds, row[1::2], bounds, strict=True)


def _distinct_values(
    connection: Connection, scan: TableScan, hash_sql: str, least: Sequence[int]
) -> float:
    """Estimate a column's distinct values from its least hashes. One near a key's is counted."""
    if len(least) < _SAMPLED_VALUES:
        return len(least)
    distinct = (len(least) - 1) * _HASHES / max(least)
    if distinct <= _MAY_BE_ALL * scan.row_count:
        return distinct
    return scalar(connection, f"SELECT count(DISTINCT {hash_sql}) FROM {scan.sql}")


def is_unique(connection: Connection, scan: TableScan, names: Sequence[str]) -> bool:
    query = f"SELECT count(DISTINCT hash({', '.join(map(quote, names))})) FROM {scan.sql}"
    return bool(scalar(connection, query) >= _NEARLY_ALL * scan.row_count)


def _hash_sql(column: str, kind: str) -> str:
    value = f"{column}::HUGEINT" if kind == "integer" else f"encode({column}::VARCHAR)"
    value = column if kind in ("DATE", "UUID") else value
    return f"if({column} IS NULL, NULL, hash(hash({value})))"


def _number_sql(column: str, kind: str) -> str:
    if kind == "DATE":
        return f"if(isfinite({column}), {column} - DATE '1970-01-01', NULL)"
    if kind == "text":  # as in codes that count from '1'
        return f"TRY_CAST(if(strlen({column}::VARCHAR) < 10, {column}::VARCHAR, NULL) AS BIGINT)"
    return f"TRY_CAST({column} AS BIGINT)" if kind == "integer" else "NULL::INTEGER"
