"""Fit the model of one table, either afresh or by counting with the tree of an earlier model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.connection import registered, thread_count
from cube_duck.database.names import TableName, quote
from cube_duck.errors import InvalidOption
from cube_duck.learning.lifecycle.examples import ExampleReader, KnownTable, Row, read_workload
from cube_duck.learning.lifecycle.jobs import Job
from cube_duck.learning.lifecycle.records import Training, plan_delta, record_source, with_delta
from cube_duck.learning.lifecycle.self_test import (
    NO_FOCUS,
    FittedModel,
    Score,
    focus_pays,
    query_styles,
    report_on,
    score_table,
    with_error,
)
from cube_duck.learning.scanning.cluster import ClusterScanner
from cube_duck.learning.scanning.reader import Census, SampledTable, draw_sample
from cube_duck.learning.scanning.scanners import LocalScanner, Scanner
from cube_duck.learning.scanning.tables import TableScan, default_sample_rows, plan_source
from cube_duck.learning.training.appending import count_appended
from cube_duck.learning.training.budget import Budget
from cube_duck.learning.training.focus import PLAIN_SHARE, Example
from cube_duck.learning.training.methods import fit_by_method, is_as_good, smaller_model
from cube_duck.learning.training.refreshing import (
    can_count_again,
    count_again,
    has_same_columns,
)
from cube_duck.learning.training.run import TrainingRun, start_run
from cube_duck.learning.training.table import JoinKeys
from cube_duck.model.description import Report
from cube_duck.model.joins.keys import KeysModel
from cube_duck.model.table import TableModel
from cube_duck.options import NEURAL_METHODS
from cube_duck.querying.sources.changes import Delta
from cube_duck.querying.sources.lakes import Lake, find_lake, require_like_types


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
        fitted = fitted or steps.whole(table_sql, old, rows)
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

    def whole(self, table_sql: str, old: TableModel | None, workload: Sequence[Row]) -> FittedModel:
        """Count all rows: by an old tree if that holds up, and else by a new one."""
        training, recipe, run = self.training, self.training.recipe, self.run
        scan = plan_source(self.connection, self.table, table_sql, recipe.columns, self.lake)
        sampled = self._sample(scan, old, query_styles(scan.row_count))
        examples, notes = list[Example](), list[str]()
        if recipe.workload is not None:
            known = KnownTable(self.table, sampled.scan, sampled.sample.columns)
            examples, notes = ExampleReader(training.call, recipe, [known]).read(workload, run)
        score = None
        if old and old.splits and can_count_again(old, sampled.sample, self._budget):
            model, census = count_again(old, sampled, self._budget, run, JoinKeys())
            score = score_table(training.call, model, sampled, census.test_counts)
        if not (score and old and old.splits and score.holds_up(old.splits.error)):
            model, census, score = self._fitted(sampled, examples, notes)
        # Rows that are added later can add their counts, but not to networks.
        may_grow = scan.files or old or recipe.is_automatic
        is_counted = recipe.method not in NEURAL_METHODS and not may_grow
        if is_counted and (neural := smaller_model(model, examples, run)) is not model:
            other = score_table(training.call, neural, sampled, census.test_counts)
            model, score = (
                (neural, other) if is_as_good(other.errors, score.errors) else (model, score)
            )
        whole = KeysModel.of(with_error(model, score))
        given = self.connection, sampled.scan, self.table, training.home, census.fingerprint
        sources = (record_source(*given, self.lake),)
        every_note = *run.placement.notes, *sampled.scan.notes, *notes
        facts = Report(sample_rows=sampled.sample.size, device=run.placement.used, notes=every_note)
        return FittedModel(
            whole, sources, report_on(training.name, recipe, whole, sources, score, facts), [0]
        )

    def _fitted(
        self, sampled: SampledTable, examples: Sequence[Example], notes: list[str]
    ) -> tuple[TableModel, Census, Score]:
        """Fit by the recipe's method. For `hybrid`, the default model is the one to beat."""

        def fit(given: Sequence[Example], run: TrainingRun) -> tuple[TableModel, Census, Score]:
            model, census = fit_by_method(sampled, given, self.training.recipe, run)
            return (
                model,
                census,
                score_table(self.training.call, model, sampled, census.test_counts),
            )

        if self.training.recipe.method != "hybrid":
            return fit(examples, self.run)
        both = fit((), self.run.part("", PLAIN_SHARE)), fit(examples, self.run.part("hybrid", 1))
        plain, focused = ((KeysModel.of(model), score) for model, _, score in both)
        notes += [] if (pays := focus_pays(plain, focused, examples)) else [NO_FOCUS]
        return both[pays]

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
