"""Train a model of one table or of a join: fit it, score it and store it."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import duckdb

from cube_duck import options
from cube_duck.database.callers import Caller, PythonCaller
from cube_duck.database.catalog import Catalog
from cube_duck.database.names import FILES, TEMPORARY, TableName
from cube_duck.errors import InvalidOption
from cube_duck.learning.discovery.found import declared
from cube_duck.learning.lifecycle.jobs import Job, run_job
from cube_duck.learning.lifecycle.join_plan import JoinRequest
from cube_duck.learning.lifecycle.records import Training
from cube_duck.learning.lifecycle.self_test import FittedModel, with_structure
from cube_duck.learning.scanning.cluster import require_client
from cube_duck.model.description import Description, Recipe
from cube_duck.querying.models.session import Call
from cube_duck.storage import store
from cube_duck.support.lazy import pa


def fit_and_store(
    training: Training, tables: Sequence[TableName] = (), data: Any = None, cluster: Any = None
) -> FittedModel | None:
    """Fit a model and store it, unless the earlier one is still current.

    Nothing is written until the model is complete, so a failure leaves the old one whole.
    """
    # numba is slow to import
    from cube_duck.learning.lifecycle import fitting, join_fitting
    from cube_duck.model.warm_up import compiling_the_kernel

    call, recipe = training.call, training.recipe
    request = JoinRequest(training.catalog, recipe, tables) if recipe.strategy else None

    def fit(job: Job) -> FittedModel | None:
        with compiling_the_kernel():
            if request:
                return join_fitting.fit_join(training, job, request)
            return fitting.fit_one_table(training, job, tables[0], data, cluster)

    with call.caller.cursor() as cursor:
        store.require_writable(cursor, training.home)
        started = time.monotonic()
        if not (fitted := run_job(f"Training {training.name}", call.caller, fit)):
            return None
        report = replace(
            with_structure(fitted.report, fitted.model, fitted.sources),
            trained_at=datetime.now(UTC).replace(tzinfo=None),
            train_seconds=time.monotonic() - started,
        )
        description = Description(training.name, fitted.sources, recipe, report)
        store.save(cursor, training.home, description, fitted.model, training.may_replace)
    is_new = not training.earlier or fitted.report is not training.earlier.entry.described().report
    for note in report.notes if is_new else ():
        call.caller.warn(note)
    return fitted


def train(call: Call, source: Any, name: str | None, recipe: Recipe, cluster: Any = None) -> str:
    """Train and store the model of one source.

    `source` is a path, the name of a table or view, or anything that DuckDB can register.
    """
    require_client(cluster)
    catalog = call.catalog()
    if isinstance(source, str):
        table = catalog.readable(source)
        default_name = source if table.database == FILES else table.short(catalog.search_path)
        name = options.model_name(default_name if name is None else name)
    elif name is None:
        raise InvalidOption(
            f"source must name a table or view, not {type(source).__name__}. "
            "A frame, Arrow table or relation also needs a name for its model."
        )
    else:
        name = options.model_name(name)
        table = TableName(TEMPORARY, "", name)
    data = None if isinstance(source, str) else _rereadable(call, source)
    training = Training(call, catalog, catalog.search_path.database, name, recipe)
    fit_and_store(training, [table], data, cluster)
    return name


def train_join(call: Call, name: str, recipe: Recipe) -> str:
    """Train and store the model of a recipe's joins, or else of the schema's foreign keys."""
    name, catalog = options.model_name(name), call.catalog()
    if recipe.joins is None:
        recipe = replace(recipe, joins=_foreign_keys(call.caller, catalog))
    fit_and_store(Training(call, catalog, catalog.search_path.database, name, recipe))
    return name


def _foreign_keys(caller: Caller, catalog: Catalog) -> tuple[str, ...]:
    with caller.borrowed() if isinstance(caller, PythonCaller) else caller.cursor() as connection:
        keys = [key for key in declared(connection) if key.child[:2] == catalog.search_path[:2]]
    if not keys:
        raise InvalidOption(
            "This schema declares no foreign keys. List the joins, as in ['a.x = b.y']."
        )
    return tuple(key.sql(catalog.qualifier) for key in keys)


def _rereadable(call: Call, data: Any) -> Any:
    """Return data that can be read several times.

    A stream can be read once, and a relation only on its own connection.
    """
    if isinstance(data, duckdb.DuckDBPyRelation) and isinstance(call.caller, PythonCaller):
        with call.caller.borrowed():
            return data.to_arrow_table()
    return data.read_all() if isinstance(data, pa.RecordBatchReader) else data
