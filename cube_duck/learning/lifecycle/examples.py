"""Read a workload table as examples to learn from."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, NoReturn

from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.catalog import describe
from cube_duck.database.names import TableName, fold
from cube_duck.errors import CubeError, TrainingError, UnsupportedSQL
from cube_duck.learning.scanning.tables import TableScan, resolve_columns
from cube_duck.learning.training.focus import Example
from cube_duck.learning.training.run import TrainingRun
from cube_duck.model.description import Recipe
from cube_duck.model.joins.outer import subset_of
from cube_duck.model.joins.schema import JoinKey, JoinQuery, Place, arrange
from cube_duck.model.table import Column, Selection
from cube_duck.querying.filters.columns import ColumnIndex
from cube_duck.querying.filters.functions import SCALAR
from cube_duck.querying.filters.reading import FilterReader
from cube_duck.querying.models.session import Call
from cube_duck.querying.plan.binder import bind
from cube_duck.querying.plan.expansion import Expander, NoFacts
from cube_duck.querying.plan.nodes import Table, top_block
from cube_duck.querying.plan.terms import LeafValue, Term, unqualified
from cube_duck.querying.sql.statements import read_select
from cube_duck.support.graphs import components

MAX_WORKLOAD_ROWS = 100_000
_HYBRID_ROWS = 2_000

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


class KnownTable(NamedTuple):
    name: TableName
    scan: TableScan
    columns: Sequence[Column]


class ExampleReader:
    """An example reader binds a workload's queries to the tables and keys that they may read."""

    def __init__(
        self, call: Call, recipe: Recipe, tables: Sequence[KnownTable], keys: Sequence[JoinKey] = ()
    ) -> None:
        self._call, self._catalog, self._recipe = call, call.catalog(), recipe
        self._tables, self._names, self._keys = tables, [table.name for table in tables], keys
        indexes = (ColumnIndex(t.name.name, t.columns, t.scan.column_names) for t in tables)
        self._readers = [FilterReader(index, _without_rows, {}) for index in indexes]

    def read(self, rows: Sequence[Row], run: TrainingRun) -> tuple[list[Example], list[str]]:
        """Return each usable row as an example, and a note on the others."""
        examples, causes = [], []
        if self._recipe.method == "hybrid":  # which only needs to know where the workload looks
            rows = rows[:: len(rows) // _HYBRID_ROWS + 1]
        for query, count in rows:
            run.report("reading the workload")
            try:
                if query is None or count is None or count < 0:
                    raise UnsupportedSQL("Its query or count is missing or invalid.")
                examples.append(Example(self._query(query), count))
            except CubeError as error:
                causes.append(str(error))
        first = f" The first: {causes[0]}" if causes else ""
        if not examples:
            raise TrainingError(f"None of the workload's {len(rows):,} rows can be used.{first}")
        note = f"Skipped {len(causes):,} of the workload's {len(rows):,} rows.{first}"
        return examples, [note] if causes else []

    def _query(self, sql: str) -> JoinQuery:
        if not (term := self._term(sql)):  # its filter is never true
            return JoinQuery([0], [Selection([])], [])
        tables = [self._names.index(leaf.name) for leaf in term.leaves]
        filters = [
            self._readers[table].read(
                map(unqualified, term.conditions_on(leaf)), self._call.evaluator
            )
            for table, leaf in zip(tables, term.leaves, strict=True)
        ]

        def place(key: LeafValue) -> Place:
            relation = term.leaves.index(key.leaf)
            return relation, self._readers[tables[relation]].index.place(unqualified(key.value))

        found = arrange(self._keys, tables, [(place(a), place(b)) for a, b in term.edges])
        is_connected = len(components(range(len(tables)), (k.keys for k in found.shared_keys))) == 1
        if found.closing or found.unkeyed or not is_connected:
            raise UnsupportedSQL("A workload query joins its tables along a tree of the joins.")
        query = JoinQuery(tables, filters, found.shared_keys)
        if self._recipe.strategy == "global":
            subset_of(query)  # which refuses a self-join
        return query

    def _term(self, sql: str) -> Term | None:
        block = top_block(bind(read_select(sql), self)[0].root)
        allowed = "has inner joins" if self._keys else "reads one table"
        refusal = UnsupportedSQL(f"A workload query {allowed}, without subqueries.")
        if not block or not block.relations or (len(block.relations) > 1 and not self._keys):
            raise refusal
        terms = Expander(NoFacts(self._call.evaluator.is_true)).block(block, {})
        if guesses := [guess for term in terms for guess in term.guesses]:
            raise guesses[0].error
        if len(terms) > 1 or not all(term.is_plain for term in terms):
            raise refusal
        return terms[0] if terms else None

    def table(self, parts: Sequence[str], view: TableName | None) -> Table:
        for name, scan, _ in self._tables:
            is_frame = not name.schema and fold(parts[-1]) == fold(name.name)
            if is_frame or self._catalog.find(parts) == name:
                return Table(name, dict.fromkeys(scan.column_names, ""))
        known = " or ".join(repr(name.name) for name in self._names)
        raise UnsupportedSQL(f"It reads {parts[-1]!r}, not {known}.")

    def files(self, path: str) -> Table | None:
        name = self._catalog.files(path)
        return self.table(name, None) if name and name in self._names else None

    def view_sql(self, table: Table) -> None:
        return None

    def function_kind(self, name: str) -> str:
        return SCALAR  # only FROM and WHERE count


def _without_rows() -> NoReturn:
    raise UnsupportedSQL("A workload query relates several columns, which cannot be learned from.")
