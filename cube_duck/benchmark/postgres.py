"""A real PostgreSQL's planner as an estimator. All that it creates is temporary."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from duckdb import DuckDBPyConnection as Connection

from cube_duck.benchmark.baselines import Estimator
from cube_duck.benchmark.cases import Case, Cases
from cube_duck.database.catalog import describe
from cube_duck.database.names import TableName, quote
from cube_duck.database.types import Family, column_type
from cube_duck.errors import CubeError, first_line

_MOST_STATISTICS_COLUMNS = 8  # PostgreSQL's limit
_CONNECT_SECONDS = 10
_BATCH_ROWS = 50_000
_TYPES = {
    Family.BOOLEAN: "boolean",
    Family.DATE: "date",
    Family.DECIMAL: "numeric",
    Family.FLOAT: "double precision",
    Family.INTEGER: "bigint",
    Family.TIME: "time",
    Family.TIMESTAMP: "timestamp",
    Family.TIMESTAMPTZ: "timestamptz",
    Family.UUID: "uuid",
}


class Postgres:
    def __init__(self, server: Any, connection: Connection, cases: Cases) -> None:
        self._server = server
        self._columns = cases.columns
        self._copies = {table: f"pg_temp.cube_duck_{n}" for n, table in enumerate(cases.columns)}
        for table in self._copies:
            self._copy(connection, table)

    def estimators(self) -> Iterator[Estimator]:
        """Use each before asking for the next, which changes the statistics."""
        self._analyse()
        yield Estimator("PostgreSQL", self._rows, rounds=True)
        for table, copy in self._copies.items():
            if len(names := self._columns[table][:_MOST_STATISTICS_COLUMNS]) > 1:
                listed = ", ".join(map(quote, names))
                self._server.execute(f"CREATE STATISTICS {copy}_joint ON {listed} FROM {copy}")
        self._analyse()
        yield Estimator("PostgreSQL, CREATE STATISTICS", self._rows, rounds=True)

    def _analyse(self) -> None:
        self._server.execute(f"ANALYZE {', '.join(self._copies.values())}")

    def _rows(self, case: Case) -> float:
        import psycopg

        query = f"EXPLAIN (FORMAT JSON) {case.sql(source=self._copies.__getitem__)}"
        try:
            # Asking for binary results makes the server refuse more than one statement.
            [(plans,)] = self._server.execute(query, binary=True).fetchall()
        except (psycopg.ProgrammingError, psycopg.DataError, psycopg.NotSupportedError):
            return math.nan  # written in DuckDB's dialect
        return float(plans[0]["Plan"]["Plan Rows"])

    def _copy(self, connection: Connection, table: TableName) -> None:
        declared, names = describe(connection, table.sql), self._columns[table]
        kinds = [column_type(declared[name]) for name in names]
        types = [
            "numeric" if k.is_wide else _TYPES.get(k.family, 'text COLLATE "C"') for k in kinds
        ]
        columns = [f"{quote(name)} {kind}" for name, kind in zip(names, types, strict=True)]
        self._server.execute(
            f"CREATE TABLE {self._copies[table]} ({', '.join(columns or ['x text'])})"
        )
        texts = ", ".join(f"CAST({quote(name)} AS VARCHAR)" for name in names) or "NULL"
        result = connection.execute(f"SELECT {texts} FROM {table.sql}")
        with self._server.cursor().copy(f"COPY {self._copies[table]} FROM STDIN") as sink:
            while rows := result.fetchmany(_BATCH_ROWS):
                for row in rows:
                    sink.write_row(row)


@contextmanager
def postgres(dsn: str, connection: Connection, cases: Cases) -> Iterator[Postgres]:
    try:
        import psycopg
    except ImportError as error:
        raise CubeError("--postgres needs psycopg: install cube-duck's postgres extra.") from error
    try:
        with psycopg.connect(dsn, autocommit=True, connect_timeout=_CONNECT_SECONDS) as server:
            yield Postgres(server, connection, cases)
    except psycopg.Error as error:
        raise CubeError(f"PostgreSQL: {first_line(error)}") from error
