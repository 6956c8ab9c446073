"""Read a workload table as examples to learn from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.catalog import Catalog, describe
from cube_duck.database.names import TableName, fold
from cube_duck.errors import CubeError, TrainingError, UnsupportedSQL
from cube_duck.learning.lifecycle.jobs import Job
from cube_duck.learning.scanning.tables import TableScan, resolve_columns
from cube_duck.model.region import Box
from cube_duck.model.table import Column
from cube_duck.querying.filters.columns import ColumnIndex
from cube_duck.querying.filters.functions import SCALAR
from cube_duck.querying.filters.reading import FilterReader
from cube_duck.querying.models.session import Call
from cube_duck.querying.plan.binder import bind
from cube_duck.querying.plan.expansion import Expander, NoFacts
from cube_duck.querying.plan.nodes import Table, top_block
from cube_duck.querying.plan.terms import Term, unqualified
from cube_duck.querying.sql.statements import read_select

MAX_WORKLOAD_ROWS = 100_000

Row = tuple[str | None, int | None]


def read_workload(connection: Connection, workload: TableName) -> list[Row]:
    """Read a workload's rows, sorted so that their order does not change the model."""
    known = list(describe(connection, workload.sql))
    resolve_columns(["query", "true_count"], known, workload.name)
    rows = connection.execute(
        f"SELECT CAST(query AS VARCHAR), TRY_CAST(true_count AS BIGINT) FROM {workload.sql} "
        f"ORDER BY ALL LIMIT {MAX_WORKLOAD_ROWS + 1}"
    ).fetchall()
    if len(rows) > MAX_WORKLOAD_ROWS:
        raise TrainingError(
            f"The workload {workload.name!r} is over the limit of {MAX_WORKLOAD_ROWS:,} rows. "
            "Train on a sample of it."
        )
    return rows


@dataclass(frozen=True)
class ExampleReader:
    """An example reader binds a workload's queries to the one table that they may read."""

    call: Call
    catalog: Catalog
    name: TableName
    scan: TableScan
    columns: Sequence[Column]

    def read(self, rows: Sequence[Row], job: Job) -> tuple[list[tuple[list[Box], int]], list[str]]:
        """Return each usable row's filter and count, and a note on the others."""
        examples, causes = [], []
        index = ColumnIndex(self.name.name, self.columns, self.scan.column_names)
        reader = FilterReader(index, _without_rows, {})
        for query, count in rows:
            job.report("reading the workload")
            try:
                if query is None or count is None or count < 0:
                    raise UnsupportedSQL("Its query or count is missing or invalid.")
                examples.append((self._filter(query, reader), count))
            except CubeError as error:
                causes.append(str(error))
        first = f" The first: {causes[0]}" if causes else ""
        if not examples:
            raise TrainingError(f"None of the workload's {len(rows):,} rows can be used.{first}")
        note = f"Skipped {len(causes):,} of the workload's {len(rows):,} rows.{first}"
        return examples, [note] if causes else []

    def _filter(self, sql: str, reader: FilterReader) -> list[Box]:
        if not (terms := self._terms(sql)):  # its filter is never true
            return []
        conditions = [unqualified(test.condition) for test in terms[0].restrictions]
        return list(reader.read(conditions, self.call.evaluator).boxes)

    def _terms(self, sql: str) -> list[Term]:
        block = top_block(bind(read_select(sql), self)[0].root)
        refusal = UnsupportedSQL("A workload query reads one table, without subqueries.")
        if not block or len(block.relations) != 1:
            raise refusal
        terms = Expander(NoFacts(self.call.evaluator.is_true)).block(block, {})
        if guesses := [guess for term in terms for guess in term.guesses]:
            raise guesses[0].error
        if len(terms) > 1 or not all(term.is_plain and not term.edges for term in terms):
            raise refusal
        return terms

    def table(self, parts: Sequence[str], view: TableName | None) -> Table:
        is_frame = not self.name.schema and fold(parts[-1]) == fold(self.name.name)
        if not is_frame and self.catalog.find(parts) != self.name:
            raise UnsupportedSQL(f"It reads {parts[-1]!r}, not {self.name.name!r}.")
        return Table(self.name, dict.fromkeys(self.scan.column_names, ""))

    def files(self, path: str) -> Table | None:
        return self.table(self.name, None) if self.catalog.files(path) == self.name else None

    def view_sql(self, table: Table) -> None:
        return None

    def function_kind(self, name: str) -> str:
        return SCALAR  # only FROM and WHERE count


def _without_rows() -> NoReturn:
    raise UnsupportedSQL("A workload query relates several columns, which cannot be learned from.")
