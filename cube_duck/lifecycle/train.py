"""Train on one table: read it, fit a model, score that, and store it."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

import duckdb
import numpy as np
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.callers import PythonCaller
from cube_duck.database.catalog import Catalog
from cube_duck.database.connection import registered, thread_count
from cube_duck.database.names import FILES, TEMPORARY, TableName, quote
from cube_duck.errors import CubeWarning, InvalidOption
from cube_duck.lifecycle.examples import ExampleReader, read_workload
from cube_duck.lifecycle.self_test import SelfTest
from cube_duck.model.description import Description, Recipe, Report
from cube_duck.model.region import Box
from cube_duck.model.structure import describe_structure
from cube_duck.model.table import Column
from cube_duck.scanning.cluster import require_client
from cube_duck.session import options
from cube_duck.session.background import Job, run_job
from cube_duck.session.loaded import LoadedModel
from cube_duck.session.state import Call
from cube_duck.storage import store
from cube_duck.storage.format import Model, stored_bytes
from cube_duck.support.lazy import pa

_BYTES_TOLERANCE = 1.1


@dataclass(frozen=True)
class FittedModel:
    """A fitted model is yet to be scored and stored."""

    model: Model
    test: SelfTest
    sample_rows: int
    device: str
    notes: tuple[str, ...]
    reused: Sequence[int] = ()  # the tables of a join model that were not fitted again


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
    home = catalog.search_path.database
    data = None if isinstance(source, str) else _rereadable(call, source)
    fit_and_store(
        call,
        home,
        name,
        recipe,
        lambda job: fit(call, job, catalog, table, home, recipe, data, cluster),
    )
    return name


def fit(
    call: Call,
    job: Job,
    catalog: Catalog,
    table: TableName,
    home: str,
    recipe: Recipe,
    data: Any = None,
    cluster: Any = None,
    earlier: LoadedModel | None = None,
) -> FittedModel:
    """Fit the model of one table.

    With an `earlier` model of the same table, its tree of splits is kept if it holds up.
    """
    # Only training needs these, which take a while to import.
    from cube_duck.lifecycle.fitting import TableFitter
    from cube_duck.training.run import start_run

    workload = catalog.readable(recipe.workload) if recipe.workload is not None else None
    call, tables = call.detached(), filter(None, [table if data is None else None, workload])
    notes: list[str] = []
    with job.reader(*tables) as connection, _readable(connection, table, data) as table_sql:
        run = start_run(recipe, job.report, thread_count(connection))
        counted = read_workload(connection, workload) if workload else []
        fitter = TableFitter(call, connection, table, table_sql, home, recipe, run, cluster)

        def read_examples(columns: Sequence[Column]) -> list[tuple[list[Box], int]]:
            reader = ExampleReader(call, call.catalog(), table, fitter.scan, columns)
            examples, notes[:] = reader.read(counted, job)
            return examples

        model = fitter.fit(earlier, read_examples)
    every_note = *run.notes, *fitter.scan.notes, *notes
    return FittedModel(model, fitter.test, fitter.sample_rows, str(run.device), every_note)


def fit_and_store(
    call: Call, home: str, name: str, recipe: Recipe, fitting: Callable[[Job], FittedModel]
) -> FittedModel:
    """Run a fitting, and store its model.

    Nothing is written until the model is complete, so a failure leaves the old one whole.
    """

    def work(job: Job) -> tuple[Description, FittedModel]:
        fitted = fitting(job)
        job.report("scoring")
        report = _report(name, recipe, fitted)
        report = replace(report, train_seconds=time.monotonic() - job.started)
        return Description(name, fitted.test.sources, recipe, report), fitted

    with call.caller.cursor() as cursor:
        store.require_writable(cursor, home)
        description, fitted = run_job(f"Training {name}", call.caller, work)
        store.save(cursor, home, description, fitted.model)
    for note in description.report.notes:
        warnings.warn(note, CubeWarning, stacklevel=4)
    return fitted


def _report(name: str, recipe: Recipe, fitted: FittedModel) -> Report:
    model, sources = fitted.model, fitted.test.sources
    median, tail = np.percentile(fitted.test.errors(model), [50, 95]).tolist()
    notes = [*fitted.notes, *fitted.test.warnings(model, name, _limits(recipe, fitted))]
    if recipe.max_bytes and (size := stored_bytes(model)) > _BYTES_TOLERANCE * recipe.max_bytes:
        notes.append(
            f"Model {name!r} takes {size:,} bytes, though max_bytes is {recipe.max_bytes:,}. "
            "To make it smaller, model fewer columns."
        )
    structure = describe_structure(model, [source.name for source in sources])
    return Report(
        trained_at=datetime.now(UTC).replace(tzinfo=None),
        q_error_p50=median,
        q_error_p95=tail,
        sample_rows=fitted.sample_rows,
        device=fitted.device,
        notes=tuple(notes),
        **structure._asdict(),
    )


def _limits(recipe: Recipe, fitted: FittedModel) -> list[str]:
    """Return the options that may have held a model back."""
    is_sampled = fitted.sample_rows < sum(source.row_count for source in fitted.test.sources)
    applies = {
        "components": recipe.components,
        "max_seconds": recipe.max_seconds,
        "sample_rows": is_sampled or recipe.strategy == "global",
        "max_bytes": True,
    }
    return [option for option, value in applies.items() if value]


@contextmanager
def _readable(connection: Connection, table: TableName, data: Any) -> Iterator[str]:
    if data is None:
        yield table.sql
        return
    with registered(connection, data) as name:
        yield quote(name)


def _rereadable(call: Call, data: Any) -> Any:
    """Return data that can be read several times.

    A stream can be read once, and a relation only on its own connection.
    """
    if isinstance(data, duckdb.DuckDBPyRelation) and isinstance(call.caller, PythonCaller):
        with call.caller.borrowed():
            return data.to_arrow_table()
    return data.read_all() if isinstance(data, pa.RecordBatchReader) else data
