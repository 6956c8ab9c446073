"""Use a real PostgreSQL's planner as an estimator. All that this creates there is temporary."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from duckdb import DuckDBPyConnection as Connection

from cube_duck.benchmark.baselines import Estimator
from cube_duck.benchmark.cases import Case, Cases
from cube_duck.database.catalog import collation, describe
from cube_duck.database.names import TableName, quote, quote_text
from cube_duck.database.types import ColumnType, Family, column_type
from cube_duck.errors import CubeError, first_line

_MOST_STATISTICS_COLUMNS = 8  # PostgreSQL's limit
_CONNECT_SECONDS = 10
_BATCH_ROWS = 50_000
_STRENGTHS = {  # of an ICU collation, by whether it ignores case and accents
    (False, False): "ks-level3",
    (True, False): "ks-level2",
    (False, True): "ks-level1-kc-true",
    (True, True): "ks-level1",
}
_TYPES = {
    Family.BOOLEAN: "boolean",
    Family.DATE: "date",
    Family.DECIMAL: "numeric",
    Family.FLOAT: "double precision",
    Family.INTEGER: "bigint",
    Family.INTERVAL: "interval",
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
                listed = ", ".join(f"c{number}" for number in range(len(names)))
                self._server.execute(f"CREATE STATISTICS {copy}_joint ON {listed} FROM {copy}")
        self._analyse()
        yield Estimator("PostgreSQL, CREATE STATISTICS", self._rows, rounds=True)

    def _analyse(self) -> None:
        self._server.execute(f"ANALYZE {', '.join(self._copies.values())}")

    def _rows(self, case: Case) -> float:
        import psycopg

        query = f"EXPLAIN (FORMAT JSON) {case.sql(source=self._source)}"
        try:
            # Asking for binary results makes the server refuse more than one statement.
            [(plans,)] = self._server.execute(query, binary=True).fetchall()
        except (psycopg.ProgrammingError, psycopg.DataError, psycopg.NotSupportedError):
            return math.nan  # written in DuckDB's dialect
        return float(plans[0]["Plan"]["Plan Rows"])

    def _source(self, table: TableName) -> str:
        """Write a table's copy as a FROM item.

        The copy's columns are numbered, since PostgreSQL keeps names such as xmin to itself.
        """
        names = [f"c{n} AS {quote(name)}" for n, name in enumerate(self._columns[table])]
        return f"(SELECT {', '.join(names)} FROM {self._copies[table]})"

    def _type(self, connection: Connection, table: TableName, name: str, kind: ColumnType) -> str:
        if kind.is_wide or kind.family in _TYPES:
            return "numeric" if kind.is_wide else _TYPES[kind.family]
        declared = collation(connection, table.sql, name).lower() if kind.sql == "VARCHAR" else ""
        if not (parts := set(declared.split(".")) - {""}):
            return 'text COLLATE "C"'
        strength = _STRENGTHS["nocase" in parts, "noaccent" in parts]
        language = min(parts - {"nocase", "noaccent", "nfc"}, default="und").replace("_", "-")
        created = "pg_temp." + quote(f"cube_duck_{declared}")
        self._server.execute(
            f"CREATE COLLATION IF NOT EXISTS {created} (provider = icu, deterministic = false, "
            f"locale = {quote_text(f'{language}-u-{strength}')})"
        )
        return f"text COLLATE {created}"

    def _copy(self, connection: Connection, table: TableName) -> None:
        declared, names = describe(connection, table.sql), self._columns[table]
        types = [self._type(connection, table, name, column_type(declared[name])) for name in names]
        columns = [f"c{number} {kind}" for number, kind in enumerate(types)]
        self._server.execute(
            f"CREATE TABLE {self._copies[table]} ({', '.join(columns or ['x text'])})"
        )
        texts = ", ".join(f"CAST({quote(name)} AS VARCHAR)" for name in names) or "NULL"
        copied = connection.sql(f"SELECT {texts} FROM {table.sql}").to_arrow_table()
        with self._server.cursor().copy(f"COPY {self._copies[table]} FROM STDIN") as sink:
            for batch in copied.to_batches(_BATCH_ROWS):
                for row in zip(*(column.to_pylist() for column in batch.columns), strict=True):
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
