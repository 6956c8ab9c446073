"""Generate five styles of test query, which between them ask about the empty regions too.

The paper's recipe takes all its literals from one row, so it never does.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.names import quote
from cube_duck.database.types import TEXTS, ColumnType
from cube_duck.database.values import Values
from cube_duck.learning.scanning.tables import TEST_ROWS, TableScan, read_rows
from cube_duck.learning.workloads.recipe import literal_sql
from cube_duck.support.lazy import pa

# The fewest and the most filters of each.
STYLES = {
    "anchored": (2, 5),  # <= or >=, with literals from one row
    "crossed": (2, 4),  # the same, but each literal from another row
    "tails": (2, 3),  # columns cut to their top or bottom
    "windows": (2, 3),  # narrow ranges around one row's values
    "lookups": (2, 3),  # equalities from one row
}

_MOST_UNORDERED_VALUES = 8
_TAIL_SHARES = (0.01, 0.02, 0.05, 0.1, 0.25, 0.5)
_WINDOW_SHARES = (0.001, 0.1)


class StyledFilter(NamedTuple):
    """A filter passes a range of a column's codes, with both ends in it."""

    column: int
    operator: str
    low: int
    high: int


class SampledColumn:
    """A column's values in some random rows suggest filters on it."""

    def __init__(self, codes: np.ndarray, null: int, has_order: bool) -> None:
        """Take codes that number the values in order. `null` is the code after the last."""
        self.codes = codes
        self._null = int(null)
        self._sorted = np.sort(codes[codes < null])
        self.is_ordered = has_order and len(np.unique(self._sorted)) > _MOST_UNORDERED_VALUES

    def filter(self, style: str, row: int, random: np.random.Generator) -> tuple[str, int, int]:
        code, is_upper = int(self.codes[row]), random.random() < 0.5
        if style == "tails" and self.is_ordered:
            share = random.choice(_TAIL_SHARES)
            code = self._quantile(1 - share if is_upper else share)
        if code >= self._null:
            return "IS NULL", code, code
        if style == "lookups" or not self.is_ordered:
            return "=", code, code
        if style == "windows":
            middle = self._sorted.searchsorted([code, code + 1]).mean() / len(self._sorted)
            reach = np.exp(random.uniform(*np.log(_WINDOW_SHARES))) / 2
            return "BETWEEN", self._quantile(middle - reach), self._quantile(middle + reach)
        return (">=", code, self._null - 1) if is_upper else ("<=", 0, code)

    def _quantile(self, share: float) -> int:
        return int(self._sorted.take(int(share * len(self._sorted)), mode="clip"))


class WrittenFilter(NamedTuple):
    column: int
    sql: str


class NamedColumn(SampledColumn):
    """This sampled column has a name and a type, so its filters can be written as SQL."""

    def __init__(self, name: str, kind: ColumnType, exported: pa.ChunkedArray) -> None:
        values = Values.decode(exported, kind)
        super().__init__(values.codes, len(values.keys), kind.family not in TEXTS)
        self._name, self._kind, self._keys = quote(name), kind, values.keys.tolist()

    def written(self, chosen: StyledFilter) -> WrittenFilter:
        codes = {"IS NULL": [], "BETWEEN": [chosen.low, chosen.high], "<=": [chosen.high]}
        literals = [
            literal_sql(self._kind, self._keys[c]) for c in codes.get(chosen.operator, [chosen.low])
        ]
        sql = f"{self._name} {chosen.operator} {' AND '.join(literals)}"
        return WrittenFilter(chosen.column, sql.rstrip())


def in_turn(styles: Sequence[str], count: int) -> list[str]:
    return [styles[number % len(styles)] for number in range(count)]


def styled_filters(
    columns: Sequence[SampledColumn], style: str, random: np.random.Generator
) -> list[StyledFilter]:
    """Return the filters of one query. The columns come from the same rows."""
    if not columns or not (rows := len(columns[0].codes)):
        return []
    fewest, most = STYLES[style]
    chosen = random.permutation(len(columns)).tolist()
    if style == "tails" and sum(column.is_ordered for column in columns) >= fewest:
        chosen = [number for number in chosen if columns[number].is_ordered]
    filters, row = [], int(random.integers(rows))
    for number in chosen[: random.integers(fewest, most + 1)]:
        row = int(random.integers(rows)) if style == "crossed" else row
        filters.append(StyledFilter(number, *columns[number].filter(style, row, random)))
    return filters


def written_filters(
    columns: Sequence[NamedColumn], style: str, random: np.random.Generator
) -> list[WrittenFilter]:
    return [
        columns[chosen.column].written(chosen) for chosen in styled_filters(columns, style, random)
    ]


def table_filters(
    connection: Connection, scan: TableScan, styles: Sequence[str], seed: int
) -> list[list[WrittenFilter]]:
    """Return a query in each of these styles."""
    exports = [kind.export_sql(quote(name)) for name, kind in scan.types.items()]
    # Another seed than the training sample's, or a small sample would be tested on its own rows.
    rows = read_rows(connection, scan, exports, max(len(styles), TEST_ROWS), seed ^ 0x5EED)
    return filters_from(scan, rows, styles, seed)


def filters_from(
    scan: TableScan, rows: pa.Table, styles: Sequence[str], seed: int
) -> list[list[WrittenFilter]]:
    columns = list(map(NamedColumn, scan.types, scan.types.values(), rows.columns))
    random = np.random.default_rng(seed)
    return [written_filters(columns, style, random) for style in styles]


def conjunction(filters: Sequence[WrittenFilter]) -> str:
    return " AND ".join(item.sql for item in filters) or "true"
