"""Train a model of one table or of a join: fit it, score it and store it."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import duckdb

from cube_duck.database.callers import Caller, PythonCaller
from cube_duck.database.catalog import Catalog
from cube_duck.database.names import FILES, TEMPORARY, TableName
from cube_duck.discovery.found import declared
from cube_duck.errors import CubeWarning, InvalidOption
from cube_duck.lifecycle.fitted import FittedModel, report_on
from cube_duck.lifecycle.join_plan import JoinRequest
from cube_duck.model.description import Description, Recipe
from cube_duck.scanning.cluster import require_client
from cube_duck.session import options
from cube_duck.session.background import Job, run_job
from cube_duck.session.loaded import LoadedModel
from cube_duck.session.state import Call
from cube_duck.storage import store
from cube_duck.support.lazy import pa


@dataclass(frozen=True)
class Training:
    """A training fits a model by a recipe, and stores it under a name in the database `home`.

    Nothing is written until the model is complete, so a failure leaves the old one whole.
    """

    call: Call
    catalog: Catalog
    home: str
    name: str
    recipe: Recipe

    def of_table(
        self,
        table: TableName,
        data: Any = None,
        cluster: Any = None,
        earlier: LoadedModel | None = None,
    ) -> FittedModel:
        from cube_duck.lifecycle.fitting import fit_one_table  # numba is slow to import

        call, catalog, home, recipe = self.call, self.catalog, self.home, self.recipe
        return self._run(
            lambda job: fit_one_table(
                call, job, catalog, table, home, recipe, data, cluster, earlier
            )
        )

    def of_join(
        self,
        request: JoinRequest,
        earlier: LoadedModel | None = None,
        unchanged: Sequence[TableName] = (),
    ) -> FittedModel:
        from cube_duck.lifecycle.join_fitting import fit_join  # numba is slow to import

        call, home, recipe = self.call, self.home, self.recipe
        return self._run(lambda job: fit_join(call, job, request, home, recipe, earlier, unchanged))

    def _run(self, fit: Callable[[Job], FittedModel]) -> FittedModel:
        def fit_and_score(job: Job) -> tuple[Description, FittedModel]:
            fitted = fit(job)
            job.report("scoring")
            report = report_on(self.name, self.recipe, fitted)
            report = replace(report, train_seconds=time.monotonic() - job.started)
            return Description(self.name, fitted.test.sources, self.recipe, report), fitted

        with self.call.caller.cursor() as cursor:
            store.require_writable(cursor, self.home)
            description, fitted = run_job(f"Training {self.name}", self.call.caller, fit_and_score)
            store.save(cursor, self.home, description, fitted.model)
        for note in description.report.notes:
            warnings.warn(note, CubeWarning, stacklevel=5)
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
    Training(call, catalog, catalog.search_path.database, name, recipe).of_table(
        table, data, cluster
    )
    return name


def train_join(call: Call, name: str, recipe: Recipe) -> str:
    """Train and store the model of a recipe's joins, or else of the schema's foreign keys."""
    name, catalog = options.model_name(name), call.catalog()
    if recipe.joins is None:
        recipe = replace(recipe, joins=_foreign_keys(call.caller, catalog))
    training = Training(call, catalog, catalog.search_path.database, name, recipe)
    training.of_join(JoinRequest(catalog, recipe))
    return name


def _foreign_keys(caller: Caller, catalog: Catalog) -> tuple[str, ...]:
    with caller.borrowed() if isinstance(caller, PythonCaller) else caller.cursor() as connection:
        keys = [key for key in declared(connection) if key.child[:2] == catalog.search_path[:2]]
    if not keys:
        raise InvalidOption(
            "This schema declares no foreign keys. List the joins, as in ['a.x = b.y']."
        )
    return tuple(key.sql(catalog.written) for key in keys)


def _rereadable(call: Call, data: Any) -> Any:
    """Return data that can be read several times.

    A stream can be read once, and a relation only on its own connection.
    """
    if isinstance(data, duckdb.DuckDBPyRelation) and isinstance(call.caller, PythonCaller):
        with call.caller.borrowed():
            return data.to_arrow_table()
    return data.read_all() if isinstance(data, pa.RecordBatchReader) else data
