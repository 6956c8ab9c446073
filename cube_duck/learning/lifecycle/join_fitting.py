"""Fit the model of several tables by either strategy, and give it test queries."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.connection import thread_count
from cube_duck.learning.lifecycle.examples import ExampleReader, KnownTable, Row, read_workload
from cube_duck.learning.lifecycle.jobs import Job
from cube_duck.learning.lifecycle.join_plan import JoinPlan, JoinRequest
from cube_duck.learning.lifecycle.records import Training, plan_delta, record_source, with_delta
from cube_duck.learning.lifecycle.self_test import (
    NO_FOCUS,
    FittedModel,
    Score,
    focus_pays,
    for_testing,
    query_styles,
    report_on,
    with_error,
)
from cube_duck.learning.scanning.join_keys import build_schema
from cube_duck.learning.scanning.join_reader import (
    KeyedSample,
    NumberedKeys,
    draw_keyed,
    number_keys,
)
from cube_duck.learning.scanning.reader import Census, draw_sample
from cube_duck.learning.scanning.scanners import LocalScanner
from cube_duck.learning.scanning.tables import TableScan, default_sample_rows
from cube_duck.learning.training.budget import Budget
from cube_duck.learning.training.compressing import with_networks
from cube_duck.learning.training.focus import PLAIN_SHARE, Example
from cube_duck.learning.training.joins.keeping import (
    Inheritance,
    kept_classes,
    with_same_keys,
)
from cube_duck.learning.training.joins.keys import fit_keys
from cube_duck.learning.training.methods import fit_outer_join, is_as_good
from cube_duck.learning.training.refreshing import has_same_columns
from cube_duck.learning.training.run import TrainingRun, start_run
from cube_duck.learning.workloads.joins import JoinTest, JoinWorkload
from cube_duck.learning.workloads.styles import STYLES
from cube_duck.model.description import Report, Source
from cube_duck.model.interface import Model
from cube_duck.model.joins.keys import KeysModel
from cube_duck.model.joins.outer_join import require_tree
from cube_duck.model.joins.schema import JoinQuery, arrange
from cube_duck.model.sample import JoinSample
from cube_duck.model.table import TableModel
from cube_duck.querying.models.loaded import LoadedModel
from cube_duck.querying.models.session import Call
from cube_duck.querying.sources.changes import Change, Delta
from cube_duck.querying.sources.lakes import Lake, find_lake, rows_of_files
from cube_duck.support.q_error import q_errors

M = TypeVar("M", bound=Model)

_JOIN_CHECKS = 10  # what a row costs a test query with joins, where one without costs 1


def fit_join(training: Training, job: Job, request: JoinRequest) -> FittedModel | None:
    """Fit a join model, keeping what an earlier one has. None means that it is still current."""
    training, earlier = replace(training, call=training.call.detached()), training.earlier
    named = training.recipe.workload
    workload = [] if named is None else [training.catalog.readable(named)]
    with job.reader(*request.tables, *workload) as connection:
        lakes = [find_lake(connection, table) for table in request.tables]
        changes = earlier.changes(connection, request.tables) if earlier else {}
        if earlier and earlier.is_current(connection, request.tables, changes):
            return None
        run = start_run(training.recipe, job.report, thread_count(connection))
        rows = [row for table in workload for row in read_workload(connection, table)]
        plan = request.plan(connection)
        schema = build_schema(connection, plan.scans, plan.edges)
        if training.recipe.strategy == "global":
            require_tree(schema.keys, len(plan.scans))
        steps = _Steps(
            training, connection, run, plan, number_keys(connection, schema), lakes, rows
        )
        changes = {} if workload else changes  # the workload may look elsewhere now
        fitted = steps.outer() if training.recipe.strategy == "global" else steps.by_keys(changes)
    return replace(fitted, changes=[change.reason for change in changes.values() if change.reason])


@dataclass(frozen=True)
class _Steps:
    """Each way to a join's model samples, learns or keeps trees, counts, and scores."""

    training: Training
    connection: Connection
    run: TrainingRun
    plan: JoinPlan
    keys: NumberedKeys
    lakes: Sequence[Lake | None]
    workload: Sequence[Row]
    notes: list[str] = field(default_factory=list)

    def outer(self) -> FittedModel:
        """Fit the `global` strategy, which samples the join, and so needs all rows."""
        samples = [self._sample(n, scan, scan.row_count) for n, scan in enumerate(self.plan.scans)]
        ids = {key: ids for sample in samples for key, ids in sample.key_ids.items()}
        tables, keys = tuple(sample.table.sample for sample in samples), self.keys
        joined = JoinSample(tables, keys.schema.keys, tuple(ids[n] for n in sorted(ids)), keys.rows)
        examples = self._examples(samples)
        fits = [
            fit_outer_join(joined, given, self.training.recipe, run)
            for given, run in self._attempts(examples)
        ]
        sources = tuple(
            self._record(n, s.table.scan, s.table.census()) for n, s in enumerate(samples)
        )
        del samples, ids, tables, joined  # scoring needs the room
        model, score = self._chosen([model for model, _ in fits], self._scorer(sources), examples)
        return self._reported(model, sources, score, fits[0][1], range(len(sources)))

    def by_keys(self, changes: Mapping[int, Change]) -> FittedModel:
        """Fit the `keys` strategy. Of the tables in `changes`, the earlier model's are kept.

        One that is unchanged is not read, and of one that has grown only the new rows are.
        """
        earlier, numbers = self.training.earlier, range(len(self.plan.tables))
        inherited, samples = self._inherited(changes)
        kept = {n for n in inherited.tables if changes[n] == Change()}
        for number in (n for n in numbers if n not in kept and n not in samples):
            samples[number] = self._sample(
                number, self.plan.scans[number], old=inherited.tables.get(number)
            )
        examples = self._examples([samples[number] for number in sorted(samples)])
        fits = [
            fit_keys(self.keys, samples, self._budget, run, inherited, given)
            for given, run in self._attempts(examples)
        ]
        model, censuses = fits[0]
        sources = tuple(
            self._source(n, samples.get(n), censuses.get(n), n in inherited.appended)
            for n in numbers
        )
        read, sampled = sorted(samples), sum(s.table.sample.size for s in samples.values())
        if earlier and earlier.suffices and kept | {*inherited.appended} == {*numbers}:
            return FittedModel(model, sources, earlier.entry.described().report, read)
        del samples  # scoring needs the room
        scorer = self._scorer(sources)
        model, score = self._chosen([model for model, _ in fits], scorer, examples)
        recounted = inherited.tables.keys() - kept - {*inherited.appended}
        if not all(score.holds_up(_error_of(inherited.tables[n])) for n in recounted):
            return self.by_keys({n: change for n, change in changes.items() if n not in recounted})
        if not earlier and not self.training.recipe.is_automatic:
            model, score = self._with_networks(model, score, scorer)
        model = replace(model, tables=tuple(with_error(table, score) for table in model.tables))
        return self._reported(model, sources, score, sampled, read)

    def _examples(self, samples: Sequence[KeyedSample]) -> list[Example]:
        if self.training.recipe.workload is None:
            return []
        pairs = zip(self.plan.tables, (sample.table for sample in samples), strict=True)
        known = [KnownTable(name, table.scan, table.sample.columns) for name, table in pairs]
        reader = ExampleReader(
            self.training.call, self.training.recipe, known, self.keys.schema.keys
        )
        examples, self.notes[:] = reader.read(self.workload, self.run)
        return examples

    def _attempts(self, examples: list[Example]) -> Iterator[tuple[list[Example], TrainingRun]]:
        """Yield what each fit learns from. For `hybrid`, the default model is the one to beat."""
        if self.training.recipe.method == "hybrid":
            yield [], self.run.part("", PLAIN_SHARE)
        yield examples, self.run

    def _chosen(
        self, models: Sequence[M], scorer: Callable[[Model], Score], examples: Sequence[Example]
    ) -> tuple[M, Score]:
        plain, *focused = ((model, scorer(model)) for model in models)
        if focused and focus_pays(plain, focused[0], examples):
            return focused[0]
        self.notes.extend([NO_FOCUS] if focused else [])
        return plain

    def _inherited(
        self, changes: Mapping[int, Change]
    ) -> tuple[Inheritance, dict[int, KeyedSample]]:
        """Return what the earlier model passes on, and samples of the rows that were appended."""
        earlier, tables = self.training.earlier, self.plan.tables
        if not earlier or not (model := earlier.model.by_table):
            return Inheritance(), {}
        places = {n: earlier.entry.source_tables.index(tables[n]) for n in changes}
        paired = with_same_keys(model, places, self.keys.schema)
        olds, deltas = {n: model.tables[places[n]] for n in paired}, {}
        old_rows: dict[int, np.ndarray] = {}
        for number, old in olds.items():
            if changes[number] == Change():
                old_rows |= {key: self.keys.rows[key] for key in paired[number]}
            elif sample := self._delta(number, old, changes[number].delta):
                deltas[number] = sample
                old_rows |= {
                    k: self.keys.rows[k] - sample.rows_by_id(self.keys, k) for k in paired[number]
                }
        pairs = {new: old for of_table in paired.values() for new, old in of_table.items()}
        links = kept_classes(model, self.keys, pairs, old_rows)
        return (
            (Inheritance(), {}) if links is None else (Inheritance(olds, {*deltas}, links), deltas)
        )

    def _delta(self, number: int, old: TableModel, delta: Delta | None) -> KeyedSample | None:
        table, earlier = self.plan.tables[number], self.training.earlier
        if not (delta and earlier) or old.axes:
            return None
        if delta.files:  # the tables of a join are read as DuckDB reads them, not file by file
            delta = Delta(rows_of_files(self.connection, table, delta.files))
        scan = delta.sql and plan_delta(self.connection, earlier.source(table), table, delta, None)
        sample = scan and self._sample(number, scan, old=old)
        return sample if sample and has_same_columns(old, sample.table.sample) else None

    def _sample(
        self,
        number: int,
        scan: TableScan,
        rows: int = 0,
        old: TableModel | None = None,
    ) -> KeyedSample:
        recipe, scanner = self.training.recipe, LocalScanner(self.connection, self.run.report)
        rows = rows or recipe.sample_rows or default_sample_rows(scan)
        given = self.connection, scanner, scan, rows, recipe.seed
        draw = partial(draw_sample, *given, like=old.columns if old else None)
        return draw_keyed(self.connection, self.keys, number, draw)

    def _source(
        self, number: int, sample: KeyedSample | None, census: Census | None, is_delta: bool
    ) -> Source:
        if sample and census and not is_delta:
            return self._record(number, sample.table.scan, census)
        assert self.training.earlier
        source = self.training.earlier.source(self.plan.tables[number])
        if sample and census:
            return with_delta(source, sample.table.scan, census, self.lakes[number])
        return replace(source, column_names=self.plan.scans[number].column_names)

    def _record(self, number: int, scan: TableScan, census: Census) -> Source:
        table, home = self.plan.tables[number], self.training.home
        return record_source(
            self.connection, scan, table, home, census.fingerprint, self.lakes[number]
        )

    def _with_networks(
        self, model: KeysModel, score: Score, scorer: Callable[[Model], Score]
    ) -> tuple[KeysModel, Score]:
        pairs = zip(model.tables, self.lakes, strict=True)
        tables = tuple(table if lake else with_networks(table, self.run) for table, lake in pairs)
        if tables == model.tables:
            return model, score
        other = scorer(neural := replace(model, tables=tables))
        return (neural, other) if is_as_good(other.errors, score.errors) else (model, score)

    def _scorer(self, sources: Sequence[Source]) -> Callable[[Model], Score]:
        """Make and count test queries, and return what scores a model on them."""
        self.run.report("counting test queries")
        workload = JoinWorkload(self.connection, self.plan.scans, self.plan.edges)
        styles = query_styles(_JOIN_CHECKS * sum(scan.row_count for scan in self.plan.scans))
        tests = workload.in_styles(styles, self.training.recipe.seed, len(STYLES), across=True)
        truths = [workload.count(test) for test in tests]

        def score(model: Model) -> Score:
            self.run.report("scoring")
            loaded = for_testing(model, sources)
            estimates = [_estimate(self.training.call, loaded, test) for test in tests]
            for table in model.mixtures:
                table.forget_layout()
            return Score(q_errors(estimates, truths), [test.columns for test in tests])

        return score

    def _reported(
        self,
        model: Model,
        sources: tuple[Source, ...],
        score: Score,
        sampled: int,
        read: Sequence[int],
    ) -> FittedModel:
        name, recipe = self.training.name, self.training.recipe
        notes = (
            *self.run.placement.notes,
            *self.notes,
            *(note for scan in self.plan.scans for note in scan.notes),
        )
        facts = Report(sample_rows=sampled, device=self.run.placement.used, notes=notes)
        return FittedModel(
            model, sources, report_on(name, recipe, model, sources, score, facts), read
        )

    @property
    def _budget(self) -> Budget:
        recipe = self.training.recipe
        return Budget(recipe.bytes_for(len(self.plan.tables)), recipe.components)


def _error_of(table: TableModel) -> float:
    return table.splits.error if table.splits else 0.0


def _estimate(call: Call, loaded: LoadedModel, test: JoinTest) -> float:
    tables = sorted(test.shape.tables)
    filters = [
        loaded.readers[t].selection(" AND ".join(test.filters[t]) or "true", call.evaluator)
        for t in tables
    ]
    equalities = [
        ((tables.index(a), i), (tables.index(b), j))
        for edge in test.shape.edges
        for (a, i), (b, j) in edge
    ]
    tree = arrange(loaded.model.keys, tables, equalities).shared_keys
    return loaded.model.join_rows(JoinQuery(tables, filters, tree))
