"""Reading one source for training: all of it, or only the files that its model does not know."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.names import FILES, TableName
from cube_duck.errors import InvalidOption, TrainingError
from cube_duck.lazy import pa
from cube_duck.lifecycle.appending import Appending, find_appending
from cube_duck.lifecycle.self_test import query_styles
from cube_duck.model.description import Recipe, Source
from cube_duck.model.sample import TableSample
from cube_duck.sampling.lakes import Lake, disagreement, find_lake
from cube_duck.sampling.pieces import LocalScanner, Scanner
from cube_duck.sampling.reader import TableScan, default_sample_rows, plan_scan
from cube_duck.sampling.samples import Reading, read_sample
from cube_duck.sampling.sources import record_source
from cube_duck.session.loaded import Loaded
from cube_duck.workloads.styles import Filter, conjunction, filters_from

Test = tuple[str, int, Sequence[str]]  # a predicate, its rows, and the columns that it filters


@dataclass(frozen=True)
class Read:
    scan: TableScan
    sample: TableSample
    source: Source
    tests: Sequence[Test]
    components: np.ndarray | None  # for each row of the sample, if some keep theirs


def read_source(
    connection: Connection,
    table: TableName,
    table_sql: str,
    home: str,
    recipe: Recipe,
    scanner: Scanner,
    earlier: Loaded | None,
) -> Read:
    lake = _lake(connection, table, is_remote=not isinstance(scanner, LocalScanner))
    scan = plan_scan(connection, table_sql, table.name, recipe.columns, lake=lake)
    rows = recipe.sample_rows or default_sample_rows(scan)
    appending = find_appending(earlier, scan, lake, rows) if earlier and lake else None
    if appending and recipe.method == "data":
        reading, tests = _read_new(connection, appending, recipe.seed, scanner)
        reading = replace(reading, scan=replace(reading.scan, row_count=scan.row_count))
        components = appending.components(reading.sample.size)
    else:
        (reading, tests), components = _read_all(connection, scan, rows, recipe.seed, scanner), None
    lake = replace(lake, tests=tests) if lake else None
    source = record_source(reading.scan, table, home, reading.fingerprint, lake)
    return Read(reading.scan, reading.sample, source, tests, components)


def _lake(connection: Connection, table: TableName, is_remote: bool) -> Lake | None:
    lake = find_lake(connection, table)
    if lake and (problem := disagreement(connection, lake)):
        if is_remote or table.database == FILES:
            raise TrainingError(problem)
        return None  # DuckDB may still read the view, by casting
    if is_remote and not lake:
        raise InvalidOption(
            f"A cluster scans Parquet files, or a view that only selects their columns, and "
            f"{table.name!r} is neither. Leave out the cluster."
        )
    return lake


def _read_all(
    connection: Connection, scan: TableScan, rows: int, seed: int, scanner: Scanner
) -> tuple[Reading, list[Test]]:
    queries: list[list[Filter]] = []

    def make_tests(scan: TableScan, drawn: pa.Table) -> list[str]:
        queries.extend(filters_from(scan, drawn, query_styles(scan.row_count), seed))
        return list(map(conjunction, queries))

    reading = read_sample(connection, scan, rows, seed, (), make_tests, scanner)
    names = list(reading.scan.types)
    return reading, [
        (conjunction(query), count, [names[item.column] for item in query])
        for query, count in zip(queries, reading.test_counts, strict=True)
    ]


def _read_new(
    connection: Connection, appending: Appending, seed: int, scanner: Scanner
) -> tuple[Reading, list[Test]]:
    scan, tests = appending.scan, appending.lake.tests
    predicates = [sql for sql, *_ in tests]
    rows = appending.share * scan.row_count
    reading = read_sample(
        connection, scan, rows, seed, (), lambda *_: predicates, scanner, appending.encode
    )
    pairs = zip(tests, reading.test_counts, strict=True)
    reading = replace(reading, fingerprint=appending.fingerprint(reading.fingerprint))
    return reading, [(sql, old + new, names) for (sql, old, names), new in pairs]
