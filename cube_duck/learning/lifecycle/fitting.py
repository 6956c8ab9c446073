"""Fit the model of one table, either afresh or by counting with the tree of an earlier model."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.connection import registered, thread_count
from cube_duck.database.names import TableName, quote
from cube_duck.errors import InvalidOption
from cube_duck.learning.lifecycle.examples import ExampleReader, Row, read_workload
from cube_duck.learning.lifecycle.jobs import Job
from cube_duck.learning.lifecycle.records import Training, plan_delta, record_source, with_delta
from cube_duck.learning.lifecycle.self_test import (
    FittedModel,
    query_styles,
    report_on,
    score_table,
    with_error,
)
from cube_duck.learning.scanning.cluster import ClusterScanner
from cube_duck.learning.scanning.reader import SampledTable, draw_sample
from cube_duck.learning.scanning.scanners import LocalScanner, Scanner
from cube_duck.learning.scanning.tables import TableScan, default_sample_rows, plan_source
from cube_duck.learning.training.appending import count_appended
from cube_duck.learning.training.budget import Budget
from cube_duck.learning.training.compressing import with_networks
from cube_duck.learning.training.methods import fit_by_method, is_as_good
from cube_duck.learning.training.refreshing import (
    can_count_again,
    count_again,
    has_same_columns,
)
from cube_duck.learning.training.run import TrainingRun, start_run
from cube_duck.learning.training.table import JoinKeys
from cube_duck.model.description import Report
from cube_duck.model.joins.keys import KeysModel
from cube_duck.model.region import Box
from cube_duck.model.table import Column, TableModel
from cube_duck.querying.sources.changes import Delta
from cube_duck.querying.sources.lakes import Lake, find_lake, require_like_types

_ReadWorkload = Callable[[TableScan, list[str], Sequence[Column]], list[tuple[list[Box], int]]]


def fit_one_table(
    training: Training, job: Job, table: TableName, data: Any, cluster: Any
) -> FittedModel | None:
    """Fit the model of one table. None means that the earlier one is still current."""
    recipe, call = training.recipe, training.call.detached()
    workload = training.catalog.readable(recipe.workload) if recipe.workload is not None else None
    tables = filter(None, [table if data is None else None, workload])
    with job.reader(*tables) as connection, _readable(connection, table, data) as table_sql:
        earlier, lake = training.earlier, _lake(connection, table, is_remote=bool(cluster))
        changes = earlier.changes(connection, [table]) if earlier else {}
        if earlier and earlier.is_current(connection, [table], changes):
            return None
        run = start_run(recipe, job.report, thread_count(connection))
        scanner: Scanner = LocalScanner(connection, job.report)
        scanner = ClusterScanner(cluster, connection, job.report) if cluster else scanner
        steps = _Steps(replace(training, call=call), connection, scanner, run, table, lake)
        old = earlier.model.mixtures[0] if earlier and changes and recipe.method == "data" else None
        if earlier and earlier.entry.described().recipe.columns != recipe.columns:
            old = None
        fitted = None
        if old and old.splits and not old.axes and (delta := changes[0].delta):
            fitted = steps.appended(old, delta)
        rows = read_workload(connection, workload) if workload else []
        fitted = fitted or steps.whole(table_sql, old, partial(steps.examples, rows, job))
    return replace(fitted, changes=[change.reason for change in changes.values() if change.reason])


@dataclass(frozen=True)
class _Steps:
    """Each way to a table's model samples, learns or keeps a tree, counts, and scores."""

    training: Training
    connection: Connection
    scanner: Scanner
    run: TrainingRun
    table: TableName
    lake: Lake | None

    def appended(self, old: TableModel, delta: Delta) -> FittedModel | None:
        """Count the new rows alone, unless their columns differ."""
        earlier = self.training.earlier
        assert earlier
        source = earlier.source(self.table)
        if not (scan := plan_delta(self.connection, source, self.table, delta, self.lake)):
            return None
        sampled = self._sample(scan, old, ())
        if not has_same_columns(old, sampled.sample):
            return None
        counted = count_appended(old, sampled, self._budget, self.run, JoinKeys())
        sources = (with_delta(source, scan, counted.census, self.lake),)
        return FittedModel(
            KeysModel.of(counted.model), sources, earlier.entry.described().report, [0]
        )

    def whole(self, table_sql: str, old: TableModel | None, read: _ReadWorkload) -> FittedModel:
        """Count all rows: by an old tree if that holds up, and else by a new one."""
        training, recipe, run = self.training, self.training.recipe, self.run
        scan = plan_source(self.connection, self.table, table_sql, recipe.columns, self.lake)
        sampled, notes = self._sample(scan, old, query_styles(scan.row_count)), list[str]()
        score = None
        if old and old.splits and can_count_again(old, sampled.sample, self._budget):
            model, census = count_again(old, sampled, self._budget, run, JoinKeys())
            score = score_table(training.call, model, sampled, census.test_counts)
        if not (score and old and old.splits and score.holds_up(old.splits.error)):
            model, census = fit_by_method(sampled, partial(read, sampled.scan, notes), recipe, run)
            score = score_table(training.call, model, sampled, census.test_counts)
        # Rows that are added later can add their counts, but not to networks.
        may_grow = scan.files or old or recipe.is_automatic
        if (
            recipe.method == "data"
            and not may_grow
            and (neural := with_networks(model, run)) is not model
        ):
            other = score_table(training.call, neural, sampled, census.test_counts)
            model, score = (
                (neural, other) if is_as_good(other.errors, score.errors) else (model, score)
            )
        whole = KeysModel.of(with_error(model, score))
        given = self.connection, sampled.scan, self.table, training.home, census.fingerprint
        sources = (record_source(*given, self.lake),)
        every_note = *run.notes, *sampled.scan.notes, *notes
        facts = Report(sample_rows=sampled.sample.size, device=run.device, notes=every_note)
        return FittedModel(
            whole, sources, report_on(training.name, recipe, whole, sources, score, facts), [0]
        )

    def examples(
        self,
        rows: Sequence[Row],
        job: Job,
        scan: TableScan,
        notes: list[str],
        columns: Sequence[Column],
    ) -> list[tuple[list[Box], int]]:
        call = self.training.call
        examples, notes[:] = ExampleReader(call, call.catalog(), self.table, scan, columns).read(
            rows, job
        )
        return examples

    @property
    def _budget(self) -> Budget:
        return Budget(self.training.recipe.bytes_for(1), self.training.recipe.components)

    def _sample(
        self, scan: TableScan, old: TableModel | None, styles: Sequence[str]
    ) -> SampledTable:
        recipe = self.training.recipe
        rows, like = recipe.sample_rows or default_sample_rows(scan), old.columns if old else None
        return draw_sample(
            self.connection, self.scanner, scan, rows, recipe.seed, styles, like=like
        )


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
