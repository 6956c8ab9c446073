"""Fit the model of one table, either afresh or by counting with the tree of an earlier model."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.catalog import Catalog
from cube_duck.database.connection import registered, thread_count
from cube_duck.database.names import TableName, quote
from cube_duck.database.types import ColumnType
from cube_duck.errors import CubeError, InvalidOption
from cube_duck.lifecycle.examples import ExampleReader, read_workload
from cube_duck.lifecycle.fitted import FittedModel
from cube_duck.lifecycle.self_test import SelfTest, query_styles
from cube_duck.model.counts import number_tuples
from cube_duck.model.description import Recipe, Source
from cube_duck.model.region import Box
from cube_duck.model.table import Column, TableModel
from cube_duck.scanning.cluster import ClusterScanner
from cube_duck.scanning.reader import TableReader
from cube_duck.scanning.scanners import LocalScanner, Scanner
from cube_duck.session.background import Job
from cube_duck.session.loaded import LoadedModel
from cube_duck.session.state import Call
from cube_duck.sources.changes import record_source
from cube_duck.sources.fingerprints import Fingerprint
from cube_duck.sources.lakes import Lake, find_lake, require_like_types
from cube_duck.sources.tables import TableScan, default_sample_rows, plan_source
from cube_duck.sql.expressions import FunctionCall, Unparsed
from cube_duck.sql.lexer import tokenize
from cube_duck.sql.parser import parse_expression
from cube_duck.sql.queries import Nested, Star
from cube_duck.support.lazy import pa
from cube_duck.training.budget import Budget
from cube_duck.training.methods import ReadExamples, finished, fit_by_method
from cube_duck.training.refreshing import count_again, count_appended
from cube_duck.training.run import TrainingRun, start_run
from cube_duck.training.table import component_count
from cube_duck.workloads.styles import conjunction, filters_from

# A refresh splits again when the mean logarithm of the test queries' q-errors has grown by both.
_WORSE_FACTOR, _WORSE_MARGIN = 1.25, 0.01


def fit_one_table(
    call: Call,
    job: Job,
    catalog: Catalog,
    table: TableName,
    home: str,
    recipe: Recipe,
    data: Any,
    cluster: Any,
    earlier: LoadedModel | None,
) -> FittedModel:
    """Fit the model of one table.

    With an `earlier` model of the same table, its tree of splits is kept if it holds up.
    """
    workload = catalog.readable(recipe.workload) if recipe.workload is not None else None
    call, tables = call.detached(), filter(None, [table if data is None else None, workload])
    notes: list[str] = []
    with job.reader(*tables) as connection, _readable(connection, table, data) as table_sql:
        run = start_run(recipe, job.report, thread_count(connection))
        counted = read_workload(connection, workload) if workload else []
        fitter = _TableFitter(call, connection, table, table_sql, home, recipe, run, cluster)

        def read_examples(columns: Sequence[Column]) -> list[tuple[list[Box], int]]:
            reader = ExampleReader(call, call.catalog(), table, fitter.scan, columns)
            examples, notes[:] = reader.read(counted, job)
            return examples

        model = fitter.fit(earlier, read_examples)
        test = fitter.test
    every_note = *run.notes, *fitter.scan.notes, *notes
    return FittedModel(model, test, fitter.sample_rows, str(run.device), every_note)


@dataclass
class _TableFitter:
    """A fitter fits one table's model, and then has its self-test, scan and sample size."""

    call: Call
    connection: Connection
    table: TableName
    table_sql: str
    home: str
    recipe: Recipe
    run: TrainingRun
    cluster: Any

    def __post_init__(self) -> None:
        connection, report = self.connection, self.run.report
        self._scanner: Scanner = (
            ClusterScanner(self.cluster, connection, report)
            if self.cluster
            else LocalScanner(connection, report)
        )
        self._lake = _lake(connection, self.table, is_remote=bool(self.cluster))
        self.scan = plan_source(
            connection, self.table, self.table_sql, self.recipe.columns, self._lake
        )
        self._sample_rows = self.recipe.sample_rows or default_sample_rows(self.scan)
        self._budget = Budget(self.recipe.bytes_for(1), self.recipe.components)
        self._filtered: Sequence[Sequence[str]] = ()  # the columns of each test query
        self._test: SelfTest | None = None

    def fit(self, earlier: LoadedModel | None, read_examples: ReadExamples) -> TableModel:
        old = earlier.model if earlier and self.recipe.method == "data" else None
        old = old if isinstance(old, TableModel) and old.splits else None
        if earlier and old and (appended := self._appended(earlier, old)):
            if self._holds_up(appended, old):
                return appended
            old = None
        self._read(self.scan, self._sample_rows, self._new_tests, old)
        self.scan = self._reader.scan
        if old and self._can_count_again(old):
            counted = count_again(old, self._reader, self._budget, self.run)
            if self._holds_up(counted, old):
                return finished(counted, self._reader, self.run, self._errors)
        model = fit_by_method(self._reader, read_examples, self.recipe, self.run, self._errors)
        if not model.splits:
            return model
        error = float(np.log(self._errors(model)).mean())
        return self.test.scored_alike(
            model, replace(model, splits=replace(model.splits, error=error))
        )

    @property
    def sample_rows(self) -> int:
        return self._reader.sample.size

    @property
    def test(self) -> SelfTest:
        """Return the self-test, whose counts are known once the second pass has run."""
        if self._test is None:
            self._test = self._self_test(self._reader.test_counts, self._reader.fingerprint)
        return self._test

    def _read(
        self,
        scan: TableScan,
        rows: float,
        make_tests: Callable[[TableScan, pa.Table], Sequence[str]],
        old: TableModel | None,
    ) -> None:
        by_length = {c.name for c in old.columns if c.marginal.by_length} if old else None
        given = self.connection, self._scanner, scan, rows, self.recipe.seed
        self._reader, self._test = TableReader(*given, make_tests, by_length=by_length), None

    def _new_tests(self, scan: TableScan, random_rows: pa.Table) -> list[str]:
        queries = filters_from(scan, random_rows, query_styles(scan.row_count), self.recipe.seed)
        names = list(scan.types)
        self._filtered = [[names[item.column] for item in query] for query in queries]
        return list(map(conjunction, queries))

    def _self_test(self, truths: Sequence[int], fingerprint: Fingerprint) -> SelfTest:
        call, predicates = self.call, self._reader.tests
        tests = list(zip(predicates, truths, self._filtered, strict=True))
        lake = self._lake and replace(self._lake, tests=tests)
        source = record_source(self.connection, self.scan, self.table, self.home, fingerprint, lake)

        def estimate(loaded: LoadedModel) -> list[float]:
            selections = (loaded.readers[0].selection(sql, call.evaluator) for sql in predicates)
            return list(map(loaded.table.selected_rows, selections))

        return SelfTest((source,), truths, self._filtered, estimate)

    def _errors(self, model: TableModel) -> np.ndarray:
        return self.test.errors(model)

    def _holds_up(self, model: TableModel, old: TableModel) -> bool:
        assert old.splits
        return (
            np.log(self._errors(model)).mean() <= _WORSE_FACTOR * old.splits.error + _WORSE_MARGIN
        )

    def _can_count_again(self, old: TableModel) -> bool:
        """Tell whether the columns are as they were, and no new tree would make the model exact."""
        sample = self._reader.sample
        if [(c.name, c.type) for c in sample.columns] != [(c.name, c.type) for c in old.columns]:
            return False
        distinct = number_tuples(sample.ranks)[1].shape[1] if sample.is_whole else np.inf
        return distinct > component_count(sample.size, 1, self._budget)

    def _appended(self, earlier: LoadedModel, old: TableModel) -> TableModel | None:
        """Count the new files alone, if they are all that has changed."""
        [source], scan = earlier.description.sources, self.scan
        then, types = Lake.from_json(source.lake), _types_as_recorded(scan, source)
        if not (then and types and self._lake) or old.axes or not _has_plain_tests(then):
            return None
        files = then.appended(self._lake)
        if not (rows := sum(sum(file.group_rows) for file in files)):
            return None
        predicates, counts, self._filtered = zip(*then.tests, strict=True)
        new = replace(scan, row_count=rows, files=files, types=types)
        sampled = max(self._sample_rows / scan.row_count * rows, min(self._sample_rows, 1_000))
        self._read(new, sampled, lambda *_: predicates, old)
        if self._reader.scan.types != types:
            return None
        model = count_appended(old, self._reader, self._budget, self.run)
        before, added = Fingerprint.read(source.fingerprint), self._reader.fingerprint
        both = before.merged(added) if before.version == added.version else Fingerprint("", 0)
        self.scan = replace(scan, types=types)
        self._test = self._self_test(np.add(counts, self._reader.test_counts).tolist(), both)
        return model


@contextmanager
def _readable(connection: Connection, table: TableName, data: Any) -> Iterator[str]:
    if data is None:
        yield table.sql
        return
    with registered(connection, data) as name:
        yield quote(name)


def _lake(connection: Connection, table: TableName, is_remote: bool) -> Lake | None:
    lake = find_lake(connection, table)
    if lake:
        require_like_types(connection, lake)
    if is_remote and not lake:
        raise InvalidOption(
            f"A cluster scans Parquet files, or a view that only selects their columns, and "
            f"{table.name!r} is neither. Leave out the cluster."
        )
    return lake


def _types_as_recorded(scan: TableScan, source: Source) -> dict[str, ColumnType] | None:
    """Return the types of a model's columns, unless the source's columns have changed."""
    types = {name: scan.types[name] for name in source.modelled if name in scan.types}
    is_alike = tuple(kind.sql for kind in types.values()) == source.types
    return types if is_alike and scan.column_names == source.column_names else None


def _has_plain_tests(lake: Lake) -> bool:
    return bool(lake.tests) and all(_is_plain(sql) for sql, *_ in lake.tests)


def _is_plain(predicate: str) -> bool:
    """Tell whether a stored test query is safe to run.

    It is data, so it may hold nothing but columns and literals.
    """
    try:
        nodes = list(parse_expression(script := tokenize(predicate)).walk())
    except CubeError:
        return False
    calls = {node.operator for node in nodes if isinstance(node, FunctionCall)}
    is_known = not any(isinstance(node, Nested | Star | Unparsed) for node in nodes)
    return script.text == predicate and is_known and calls <= {"chr"}
