"""Follow the paper's recipe for test queries (section 5.1): filters that one random row passes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.names import quote, quote_text
from cube_duck.database.types import TEXTS, ColumnType, Family, key_as_float
from cube_duck.database.values import Values
from cube_duck.learning.scanning.tables import TableScan, read_rows
from cube_duck.model.region import Key
from cube_duck.support.lazy import pa

RowValue = tuple[str, ColumnType, Key | None]  # a column's SQL, its type, and its value in one row

TABLE_FILTERS = (2, 8)
_LONGEST_PLAIN_FLOAT = 15


def random_filters(
    row: Sequence[RowValue], counts: tuple[int, int], ranges_only: bool, random: np.random.Generator
) -> list[tuple[int, str]]:
    """Choose from `counts[0]` to `counts[1]` filters, each with its own place in the row."""
    fewest, most = (min(count, len(row)) for count in counts)
    filters = []
    for place in random.permutation(len(row))[: random.integers(fewest, most + 1)]:
        column, kind, key = row[place]
        if key is None:
            filters.append((place, f"{column} IS NULL"))
            continue
        unordered = kind.family in TEXTS or kind.family is Family.BOOLEAN
        operators = ["="] if unordered else ["<=", ">="] if ranges_only else ["=", "<=", ">="]
        filters.append((place, f"{column} {random.choice(operators)} {literal_sql(kind, key)}"))
    return filters


def table_predicates(
    connection: Connection,
    scan: TableScan,
    count: int,
    ranges_only: bool,
    seed: int,
    filters: tuple[int, int] = TABLE_FILTERS,
) -> list[str]:
    exports = [kind.export_sql(quote(name)) for name, kind in scan.types.items()]
    rows = read_rows(connection, scan, exports, max(count, 100), seed)
    columns = list(map(decode_cells, scan.types, scan.types.values(), rows.columns))
    random = np.random.default_rng(seed)
    predicates = []
    for pick in np.resize(random.permutation(len(rows)), count if len(rows) else 0):
        chosen = random_filters([cells[pick] for cells in columns], filters, ranges_only, random)
        predicates.append(" AND ".join(text for _, text in chosen))
    return predicates


def decode_cells(name: str, kind: ColumnType, exported: pa.ChunkedArray) -> list[RowValue]:
    values = Values.decode(exported, kind)
    keys = [*values.keys.tolist(), None]
    return [(quote(name), kind, keys[code]) for code in values.codes]


def literal_sql(kind: ColumnType, key: Key) -> str:
    """Return the value as a person would write it in a filter."""
    text = kind.text(key)
    if kind.family in TEXTS:
        return " || chr(0) || ".join(map(quote_text, text.split("\0")))  # SQL text ends at a NUL
    if kind.family is Family.FLOAT and math.isfinite(key_as_float(key)):
        is_plain = "e" in text or (kind.sql == "DOUBLE" and len(text) <= _LONGEST_PLAIN_FLOAT)
        return text if is_plain else text + "e0"  # as a DECIMAL, it would be rounded twice
    if kind.family in (Family.INTEGER, Family.DECIMAL, Family.BOOLEAN) and not kind.is_wide:
        return text
    if kind.sql in ("DATE", "TIME", "TIMESTAMP"):
        return f"{kind.sql} {quote_text(text)}"
    return f"CAST({quote_text(text)} AS {kind.sql})"
