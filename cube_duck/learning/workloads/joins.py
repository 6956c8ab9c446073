"""Generate test queries over joins and count their rows, without running a whole join."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.connection import arrow_table, scalar
from cube_duck.database.names import quote
from cube_duck.database.types import ColumnType
from cube_duck.learning.scanning.join_keys import Equality
from cube_duck.learning.scanning.tables import TEST_ROWS, TableScan
from cube_duck.learning.workloads.recipe import decode_cells, random_filters
from cube_duck.learning.workloads.styles import NamedColumn, StyledFilter, written_filters
from cube_duck.support.lazy import pa

JoinStep = tuple[Equality, ...]  # from a table already joined to the next
SampledColumns = list[
    tuple[int, tuple[str, ColumnType, "pa.ChunkedArray"]]
]  # columns, with their tables

_MOST_TABLES = 4
_FILTERS = (1, 5)
_SPARE_DRAWS = 8  # rows drawn per query, since some find no partner
_TRIED_PAIRS = 40
_PARTNERS = 16  # rows kept per key to choose a partner from


@dataclass(frozen=True)
class JoinShape:
    """A join's shape is a tree of tables, each joined to an earlier one."""

    tables: tuple[int, ...]
    edges: tuple[JoinStep, ...]


@dataclass(frozen=True)
class JoinTest:
    shape: JoinShape
    filters: dict[int, list[str]]  # by table; each starts with its unqualified column
    columns: list[str]  # those filtered, as table.column


class JoinWorkload:
    def __init__(
        self,
        connection: Connection,
        scans: Sequence[TableScan],
        edges: Sequence[Sequence[Equality]],
    ) -> None:
        self._connection = connection
        self._scans = scans
        self._edges = [tuple(edge) for edge in edges]
        self._edges += [tuple((b, a) for a, b in edge) for edge in edges]
        self._keys = {place for edge in edges for equality in edge for place in equality}

    def generate(self, count: int, ranges_only: bool, seed: int) -> list[JoinTest]:
        """Generate the paper's queries: filters that one random row of a random join passes."""
        random = np.random.default_rng(seed)
        tests = []
        for shape, wanted in Counter(self._shape(random) for _ in range(count)).items():
            sampled = self._draw(shape, _SPARE_DRAWS * wanted, seed)
            columns = [decode_cells(*column) for _, column in sampled]
            rows = list(zip(*columns, strict=True)) or [()]
            for number in range(wanted):
                filters = random_filters(rows[number % len(rows)], _FILTERS, ranges_only, random)
                tests.append(self._test(shape, sampled, filters))
        return [tests[number] for number in random.permutation(count)]

    def in_styles(
        self, styles: Sequence[str], seed: int, per_join: int = 1, across: bool = False
    ) -> list[JoinTest]:
        """Generate a query in each of these styles, over random joins.

        Each join costs a scan to draw. With `across`, every other query tests what ties its tables.
        """
        random = np.random.default_rng(seed)
        joins = [self._shape(random) for _ in styles[::per_join]]
        shapes = [joins[number // per_join] for number in range(len(styles))]
        tests = {}
        for shape in dict.fromkeys(shapes):
            sampled = self._draw(shape, TEST_ROWS // 2, seed)
            columns = [NamedColumn(*column) for _, column in sampled]
            for number in (n for n, other in enumerate(shapes) if other == shape):
                owners = [table for table, _ in sampled]
                if across and number % 2 and len({*owners}) > 1 and len(columns[0].codes):
                    filters = [columns[f.column].written(f) for f in _tied(columns, owners, random)]
                else:
                    filters = written_filters(columns, styles[number], random)
                tests[number] = self._test(shape, sampled, filters)
        return [tests[number] for number in range(len(styles))]

    def count(self, test: JoinTest) -> int:
        """Count a query by summing up its tree, so that any join costs one scan of each table."""
        return int(scalar(self._connection, self._counting(test, test.shape.tables[0], [])) or 0)

    def sql(self, test: JoinTest, names: Sequence[str]) -> str:
        """Write a test's query. `names` has each table as the query should write it."""
        conditions = [
            " = ".join(f"{names[table]}.{self._column(table, column)}" for table, column in pair)
            for edge in test.shape.edges
            for pair in edge
        ]
        conditions += [f"{names[t]}.{text}" for t, texts in test.filters.items() for text in texts]
        tables = ", ".join(names[table] for table in test.shape.tables)
        return f"SELECT count(*) FROM {tables} WHERE {' AND '.join(conditions) or 'true'}"

    def _test(
        self, shape: JoinShape, sampled: SampledColumns, chosen: Sequence[tuple[int, str]]
    ) -> JoinTest:
        test = JoinTest(shape, {table: [] for table in shape.tables}, [])
        for place, text in chosen:
            table, (name, _, _) = sampled[place]
            test.filters[table].append(text)
            test.columns.append(f"{self._scans[table].label}.{name}")
        return test

    def _shape(self, random: np.random.Generator) -> JoinShape:
        tables, edges = [int(random.integers(len(self._scans)))], []
        for _ in range(random.integers(min(_MOST_TABLES, len(self._scans)))):
            onward = [e for e in self._edges if e[0][0][0] in tables and e[0][1][0] not in tables]
            if onward:
                edges.append(onward[random.integers(len(onward))])
                tables.append(edges[-1][0][1][0])
        return JoinShape(tuple(tables), tuple(edges))

    def _draw(self, shape: JoinShape, count: int, seed: int) -> SampledColumns:
        """Return rows of the join, by a random walk from its first table."""
        first = shape.tables[0]
        walk = (
            "SELECT row_number() OVER (ORDER BY luck) AS draw, * EXCLUDE (luck) "
            f"FROM ({self._renamed(first, seed)} ORDER BY luck LIMIT {count})"
        )
        for table, edge in zip(shape.tables[1:], shape.edges, strict=True):
            on = " AND ".join(f"c{a}_{i} = c{b}_{j}" for (a, i), (b, j) in edge)
            keys = ", ".join(f"c{b}_{j}" for _, (b, j) in edge)
            walk = f"""
                WITH walked AS MATERIALIZED ({walk}), partners AS (
                    FROM ({self._renamed(table, seed)}) SEMI JOIN walked ON {on}
                    QUALIFY row_number() OVER (PARTITION BY {keys} ORDER BY luck) <= {_PARTNERS})
                SELECT * EXCLUDE (luck) FROM walked JOIN partners ON {on}
                QUALIFY row_number() OVER (PARTITION BY draw ORDER BY hash(hash(luck, draw))) = 1"""
        columns = [
            (table, name, kind, kind.export_sql(f"c{table}_{column}"))
            for table in shape.tables
            for column, (name, kind) in enumerate(self._scans[table].types.items())
            if (table, column) not in self._keys
        ]
        if not columns:
            return []
        exports = ", ".join(f"{sql} AS e{number}" for number, (*_, sql) in enumerate(columns))
        arrays = arrow_table(self._connection, f"SELECT {exports} FROM ({walk}) ORDER BY draw")
        pairs = zip(columns, arrays.columns, strict=True)
        return [(table, (name, kind, array)) for (table, name, kind, _), array in pairs]

    def _renamed(self, table: int, seed: int) -> str:
        scan = self._scans[table]
        names = list(map(quote, scan.types))
        columns = ", ".join(f"{name} AS c{table}_{column}" for column, name in enumerate(names))
        return f"SELECT {columns}, hash(hash({', '.join(names)}, {seed})) AS luck FROM {scan.sql}"

    def _counting(self, test: JoinTest, table: int, keys: Sequence[int]) -> str:
        """Return the rows of the join at and below a table, for each value of its key columns."""
        where = " AND ".join(test.filters[table]) or "true"
        joins, weights = f"(FROM {self._scans[table].sql} WHERE {where}) AS t", ["1::HUGEINT"]
        for number, edge in enumerate(test.shape.edges):
            if edge[0][0][0] == table:
                below = self._counting(test, edge[0][1][0], [column for _, (_, column) in edge])
                on = (f"t.{self._column(*a)} = b{number}.k{n}" for n, (a, _) in enumerate(edge))
                joins += f" JOIN ({below}) AS b{number} ON {' AND '.join(on)}"
                weights.append(f"b{number}.weight")
        grouped = "".join(f"t.{self._column(table, c)} AS k{n}, " for n, c in enumerate(keys))
        return f"SELECT {grouped}sum({' * '.join(weights)}) AS weight FROM {joins} GROUP BY ALL"

    def _column(self, table: int, column: int) -> str:
        return quote(list(self._scans[table].types)[column])


def _tied(
    columns: Sequence[NamedColumn], owners: Sequence[int], random: np.random.Generator
) -> list[StyledFilter]:
    """Return the least independent of some random pairs of filters on two tables."""
    size = len(columns[0].codes)

    def pair() -> list[StyledFilter]:
        first = int(random.integers(len(columns)))
        second = random.choice([n for n, owner in enumerate(owners) if owner != owners[first]])
        style = "lookups" if random.random() < 0.5 else "tails"
        return [
            StyledFilter(n, *columns[n].filter(style, int(random.integers(size)), random))
            for n in (first, int(second))
        ]

    def surprise(filters: Sequence[StyledFilter]) -> float:
        a, b = (
            (f.low <= columns[f.column].codes) & (columns[f.column].codes <= f.high)
            for f in filters
        )
        return float(abs(np.sqrt((a & b).sum()) - np.sqrt(a.sum() * b.sum() / size)))

    return max((pair() for _ in range(_TRIED_PAIRS)), key=surprise)
