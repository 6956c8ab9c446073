"""Training on several tables, for the joins between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from cube_duck.database.callers import PythonCaller
from cube_duck.database.names import TableName
from cube_duck.discovery.found import declared
from cube_duck.errors import InvalidOption
from cube_duck.lifecycle.join_plan import JoinRequest
from cube_duck.lifecycle.self_test import SelfTest, query_styles
from cube_duck.lifecycle.train import Fitted, fit_and_store
from cube_duck.model.description import Recipe
from cube_duck.model.joins.keys import KeysModel
from cube_duck.model.joins.outer import GlobalModel
from cube_duck.model.joins.outer_join import require_tree
from cube_duck.sampling import reader
from cube_duck.sampling.join_keys import build_schema
from cube_duck.sampling.join_reader import read_join
from cube_duck.sampling.lakes import find_lake
from cube_duck.sampling.sources import record_source
from cube_duck.session import options
from cube_duck.session.background import Job
from cube_duck.session.loaded import Loaded
from cube_duck.session.state import Call
from cube_duck.storage.format import Model
from cube_duck.workloads.joins import JoinTest, JoinWorkload
from cube_duck.workloads.styles import STYLES

GLOBAL_SAMPLE_ROWS = 1_000_000
_JOIN_CHECKS = 10  # what a row costs a test query with joins, where one without costs 1


class Earlier(NamedTuple):
    """The model that a training replaces, whose unchanged tables need no fitting."""

    model: Model
    tables: Sequence[TableName]
    unchanged: Sequence[TableName]


def train_join(call: Call, name: str, recipe: Recipe) -> str:
    name = options.model_name(name)
    catalog, caller = call.catalog(), call.caller
    if recipe.joins is None:
        with (
            caller.borrowed() if isinstance(caller, PythonCaller) else caller.cursor()
        ) as connection:
            keys = [key for key in declared(connection) if key.child[:2] == catalog.search_path[:2]]
        recipe = replace(recipe, joins=tuple(key.sql(catalog.written) for key in keys))
        if not recipe.joins:
            raise InvalidOption(
                "This schema declares no foreign keys. List the joins, as in ['a.x = b.y']."
            )
    request, home = JoinRequest(catalog, recipe), catalog.search_path.database
    fit_and_store(call, home, name, recipe, lambda job: fit_join(call, job, request, home, recipe))
    return name


def fit_join(
    call: Call,
    job: Job,
    request: JoinRequest,
    home: str,
    recipe: Recipe,
    earlier: Earlier | None = None,
) -> Fitted:
    from cube_duck.tensors.device import on_device
    from cube_duck.training.joins.keeping import Kept, keep_tables
    from cube_duck.training.joins.keys import fit_keys
    from cube_duck.training.joins.outer import fit_global
    from cube_duck.training.methods import neural_unless_worse
    from cube_duck.training.run import start_run
    from cube_duck.training.table import Budget

    run = start_run(recipe, job.report)
    is_global, call = recipe.strategy == "global", call.detached()
    with job.reader(*request.tables) as connection:
        plan = request.plan(connection)
        schema = build_schema(connection, plan.scans, plan.edges)
        if is_global:
            require_tree(schema.keys, len(plan.scans))
        rows = [
            scan.row_count if is_global else recipe.sample_rows or reader.default_sample_rows(scan)
            for scan in plan.scans
        ]
        lakes = [find_lake(connection, table) for table in plan.tables]
        sample, fingerprints = read_join(connection, schema, rows, recipe.seed)
        sources = tuple(
            record_source(scan, table, home, held, lake)
            for scan, table, held, lake in zip(
                plan.scans, plan.tables, fingerprints, lakes, strict=True
            )
        )
        job.report("counting test queries")
        workload = JoinWorkload(connection, plan.scans, plan.edges)
        styles = query_styles(_JOIN_CHECKS * sum(scan.row_count for scan in plan.scans))
        tests = workload.in_styles(styles, recipe.seed, per_join=len(STYLES))
        truths = [workload.count(test) for test in tests]

    def estimate(loaded: Loaded) -> list[float]:
        return [_estimate(call, loaded, test) for test in tests]

    self_test = SelfTest(sources, truths, [test.columns for test in tests], estimate)
    budget = Budget(recipe.bytes_for(len(sources)), recipe.components)
    model: KeysModel | GlobalModel
    kept = Kept()
    if earlier and isinstance(earlier.model, KeysModel):
        places = {
            n: earlier.tables.index(t) for n, t in enumerate(plan.tables) if t in earlier.unchanged
        }
        kept = keep_tables(earlier.model, places, sample)
    if is_global:
        model, sampled = fit_global(sample, recipe.sample_rows or GLOBAL_SAMPLE_ROWS, budget, run)
    else:
        sampled = sum(table.size for table in sample.tables)
        with on_device(run.device):
            counted, neural = fit_keys(sample, budget, run, kept, bool(recipe.is_automatic))
            del sample  # scoring needs the room
            model = neural_unless_worse(counted, neural, self_test.errors)
    notes = (*run.notes, *(note for scan in plan.scans for note in scan.notes))
    return Fitted(model, self_test, sampled, str(run.device), notes, reused=list(kept.tables))


def _estimate(call: Call, loaded: Loaded, test: JoinTest) -> float:
    tables = sorted(test.shape.tables)
    filters = [
        loaded.readers[t].read(" AND ".join(test.filters[t]), call.evaluator) for t in tables
    ]
    equalities = [
        ((tables.index(a), i), (tables.index(b), j))
        for edge in test.shape.edges
        for (a, i), (b, j) in edge
    ]
    return loaded.rows(tables, filters, loaded.meetings(tables, equalities))
