"""Fit the model of several tables by either strategy, and give it test queries."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.connection import thread_count
from cube_duck.database.names import TableName
from cube_duck.lifecycle.fitted import FittedModel
from cube_duck.lifecycle.join_plan import JoinPlan, JoinRequest
from cube_duck.lifecycle.self_test import SelfTest, query_styles
from cube_duck.model.description import Recipe, Source
from cube_duck.model.joins.keys import KeysModel
from cube_duck.model.joins.outer import GlobalModel
from cube_duck.model.joins.outer_join import require_tree
from cube_duck.model.joins.schema import JoinQuery
from cube_duck.scanning.join_reader import JoinReader
from cube_duck.scanning.scanners import LocalScanner
from cube_duck.session.background import Job
from cube_duck.session.loaded import LoadedModel
from cube_duck.session.state import Call
from cube_duck.sources.changes import record_source
from cube_duck.sources.join_keys import build_schema
from cube_duck.sources.lakes import find_lake
from cube_duck.sources.tables import default_sample_rows
from cube_duck.storage.store import source_table
from cube_duck.training.budget import Budget
from cube_duck.training.compressing import with_networks
from cube_duck.training.joins.keeping import KeptTables, keep_tables
from cube_duck.training.joins.keys import fit_keys
from cube_duck.training.joins.outer import fit_global
from cube_duck.training.methods import neural_if_as_good
from cube_duck.training.run import TrainingRun, start_run
from cube_duck.workloads.joins import JoinTest, JoinWorkload
from cube_duck.workloads.styles import STYLES

_GLOBAL_SAMPLE_ROWS = 1_000_000
_JOIN_CHECKS = 10  # what a row costs a test query with joins, where one without costs 1


def fit_join(
    call: Call,
    job: Job,
    request: JoinRequest,
    home: str,
    recipe: Recipe,
    earlier: LoadedModel | None,
    unchanged: Sequence[TableName],
) -> FittedModel:
    """Fit a join model, in which the tables `unchanged` since an `earlier` one are kept."""
    call, budget = call.detached(), Budget(recipe.bytes_for(len(request.tables)), recipe.components)
    model: KeysModel | GlobalModel
    with job.reader(*request.tables) as connection:
        run = start_run(recipe, job.report, thread_count(connection))
        plan = request.plan(connection)
        lakes = [find_lake(connection, table) for table in plan.tables]
        reader = _read(connection, job, plan, recipe)
        kept = _kept_tables(earlier, unchanged, home, plan, reader)
        if recipe.strategy == "global":
            rows = recipe.sample_rows or _GLOBAL_SAMPLE_ROWS
            model, sampled = fit_global(reader.sample, rows, budget, run)
            for table in reader.tables:
                table.count_tests()
        else:
            sampled = sum(table.size for table in reader.sample.tables)
            model = fit_keys(reader, budget, run, kept, bool(recipe.is_automatic))
        sources = tuple(
            record_source(connection, read.scan, table, home, read.fingerprint, lake)
            for read, table, lake in zip(reader.tables, plan.tables, lakes, strict=True)
        )
        del reader  # scoring needs the room
        job.report("counting test queries")
        self_test = _self_test(call, connection, plan, sources, recipe.seed)
    if isinstance(model, KeysModel):
        model = neural_if_as_good(model, _with_networks(model, kept, run), self_test.errors)
    notes = (*run.notes, *(note for scan in plan.scans for note in scan.notes))
    return FittedModel(model, self_test, sampled, str(run.device), notes, reused=list(kept.tables))


def _read(connection: Connection, job: Job, plan: JoinPlan, recipe: Recipe) -> JoinReader:
    schema = build_schema(connection, plan.scans, plan.edges)
    if recipe.strategy == "global":  # which samples the join, and so needs every row of its tables
        require_tree(schema.keys, len(plan.scans))
        rows = [scan.row_count for scan in plan.scans]
    else:
        rows = [recipe.sample_rows or default_sample_rows(scan) for scan in plan.scans]
    return JoinReader(connection, LocalScanner(connection, job.report), schema, rows, recipe.seed)


def _kept_tables(
    earlier: LoadedModel | None,
    unchanged: Sequence[TableName],
    home: str,
    plan: JoinPlan,
    reader: JoinReader,
) -> KeptTables:
    if not earlier or not isinstance(earlier.model, KeysModel):
        return KeptTables()
    before = [source_table(source, home) for source in earlier.description.sources]
    places = {n: before.index(table) for n, table in enumerate(plan.tables) if table in unchanged}
    return keep_tables(earlier.model, places, reader.sample)


def _with_networks(model: KeysModel, kept: KeptTables, run: TrainingRun) -> KeysModel:
    tables = tuple(
        table if number in kept.tables else with_networks(table, run)
        for number, table in enumerate(model.tables)
    )
    return model if tables == model.tables else replace(model, tables=tables)


def _self_test(
    call: Call, connection: Connection, plan: JoinPlan, sources: tuple[Source, ...], seed: int
) -> SelfTest:
    workload = JoinWorkload(connection, plan.scans, plan.edges)
    styles = query_styles(_JOIN_CHECKS * sum(scan.row_count for scan in plan.scans))
    tests = workload.in_styles(styles, seed, per_join=len(STYLES))
    truths = [workload.count(test) for test in tests]

    def estimate(loaded: LoadedModel) -> list[float]:
        return [_estimate(call, loaded, test) for test in tests]

    return SelfTest(sources, truths, [test.columns for test in tests], estimate)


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
    return loaded.rows(JoinQuery(tables, filters, loaded.shared_keys(tables, equalities)))
