"""Reading a workload table as examples to learn from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.catalog import Catalog, describe
from cube_duck.database.names import TableName, fold
from cube_duck.errors import CubeError, TrainingError, UnsupportedSQL
from cube_duck.model.region import Box
from cube_duck.model.table import Column
from cube_duck.query import boxes
from cube_duck.query.binding import Table, bind
from cube_duck.query.filters import FilterReader
from cube_duck.query.grammar import require_one_select
from cube_duck.query.lexer import tokenize
from cube_duck.query.selects import Relation, parse_query
from cube_duck.query.shapes import ColumnIndex
from cube_duck.sampling.reader import TableScan, resolve_columns
from cube_duck.session.background import Job
from cube_duck.session.state import Call

MAX_WORKLOAD_ROWS = 100_000

Row = tuple[str | None, int | None]


def read_workload(connection: Connection, workload: TableName) -> list[Row]:
    """Sorted, so that the order of the table's rows does not change the model."""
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
    call: Call
    catalog: Catalog
    table: TableName
    scan: TableScan
    columns: Sequence[Column]

    def read(self, rows: Sequence[Row], job: Job) -> tuple[list[tuple[list[Box], int]], list[str]]:
        """Each usable row's filter and count, and a note on the others."""
        examples, causes = [], []
        index = ColumnIndex(self.table.name, self.columns, self.scan.column_names)
        for query, count in rows:
            job.report("reading the workload")
            try:
                if query is None or count is None or count < 0:
                    raise UnsupportedSQL("Its query or count is missing or invalid.")
                examples.append((self._filter(query, index), count))
            except CubeError as error:
                causes.append(str(error))
        first = f" The first: {causes[0]}" if causes else ""
        if not examples:
            raise TrainingError(f"None of the workload's {len(rows):,} rows can be used.{first}")
        note = f"Skipped {len(causes):,} of the workload's {len(rows):,} rows.{first}"
        return examples, [note] if causes else []

    def _filter(self, sql: str, index: ColumnIndex) -> list[Box]:
        script = tokenize(sql)
        require_one_select(script, sql)
        query = parse_query(script)
        if len(query.selects) != 1 or not query.top or len(query.top.relations) != 1:
            raise UnsupportedSQL("A workload query reads one table, without subqueries.")
        [block] = bind(query, self._table)
        block.require_no_obstacle()
        reader = FilterReader(
            script, self.columns, lambda column: index.place(column.parts[-1]), self.call.evaluator
        )
        return boxes.all_of(reader.boxes(c.predicate) for c in block.filters if c.predicate)

    def _table(self, relation: Relation) -> Table:
        is_frame = not self.table.schema and fold(relation.name[-1]) == fold(self.table.name)
        if not is_frame and self.catalog.find(relation.name) != self.table:
            raise UnsupportedSQL(f"It reads {relation.name[-1]!r}, not {self.table.name!r}.")
        return Table(self.table, {fold(name): name for name in self.scan.column_names}, {})
