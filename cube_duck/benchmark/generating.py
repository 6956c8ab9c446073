"""Generate queries with exact counts, for a table or for the tables of a model."""

from __future__ import annotations

from dataclasses import replace

from cube_duck.benchmark.workload_files import Workload
from cube_duck.database.catalog import Catalog
from cube_duck.database.names import TableName
from cube_duck.errors import UnknownModel, UnknownTable
from cube_duck.learning.lifecycle.jobs import Job, run_job
from cube_duck.learning.lifecycle.join_plan import JoinRequest
from cube_duck.learning.scanning.tables import (
    exact_counts,
    plan_scan,
)
from cube_duck.learning.workloads.joins import JoinWorkload
from cube_duck.learning.workloads.recipe import table_predicates
from cube_duck.learning.workloads.styles import STYLES, conjunction, in_turn, table_filters
from cube_duck.model.description import Recipe
from cube_duck.querying.models.session import Call


def generate_workload(
    call: Call, name: str, count: int, ranges_only: bool, seed: int, style: str | None = None
) -> Workload:
    """Generate queries on a model's columns and joins, or else on the table of that name.

    `style` is one of the five, or "all". Without it, the queries follow the paper's recipe.
    """
    styles = in_turn(list(STYLES) if style == "all" else [style], count) if style else []
    catalog = call.catalog()
    tables, recipe = _subject(call, catalog, name)
    names = [catalog.written(table) for table in tables]

    def for_table(job: Job) -> Workload:
        with job.reader(*tables) as connection:
            scan = plan_scan(connection, tables[0].sql, tables[0].name, recipe.columns)
            if styles:
                predicates = list(map(conjunction, table_filters(connection, scan, styles, seed)))
            else:
                predicates = table_predicates(connection, scan, count, ranges_only, seed)
            job.report("counting")
            counts = exact_counts(connection, scan.sql, predicates)
        queries = [
            f"SELECT count(*) FROM {scan.sql if scan.computed else names[0]} WHERE {p}"
            for p in predicates
        ]
        return Workload(queries, counts, {}, styles)

    def for_join(job: Job) -> Workload:
        request = JoinRequest(catalog, replace(recipe, strategy="keys"), tables)
        with job.reader(*tables) as connection:
            plan = request.plan(connection)
            joins = JoinWorkload(connection, plan.scans, plan.edges)
            tests = (
                joins.in_styles(styles, seed)
                if styles
                else joins.generate(count, ranges_only, seed)
            )
            job.report("counting")
            counts = list(map(joins.count, tests))
        written = [s.sql if s.computed else name for s, name in zip(plan.scans, names, strict=True)]
        return Workload([joins.sql(test, written) for test in tests], counts, {}, styles)

    return run_job(f"Workload for {name}", call.caller, for_join if recipe.joins else for_table)


def only_model(call: Call) -> str:
    names = [entry.name for entry in call.session.library.entries(call.caller)]
    if not names:
        raise UnknownModel("The database holds no model. Train one with `cube-duck train`.")
    if len(names) > 1:
        raise UnknownModel(
            f"Name a workload file, or one of these with --model: {', '.join(names)}."
        )
    return names[0]


def _subject(call: Call, catalog: Catalog, name: str) -> tuple[list[TableName], Recipe]:
    try:
        entry = call.session.library.find(call.caller, name)
    except UnknownModel:
        return [catalog.readable(name)], Recipe()
    recipe, tables = entry.described().recipe, entry.source_tables
    if not tables[0].schema:
        raise UnknownTable(f"Model {name!r} was trained on a frame, which cannot be found again.")
    return [catalog.again(table) for table in tables], recipe
