"""The handle is the Python interface, with one method for each SQL function."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, overload

import duckdb
import numpy as np

from cube_duck.database.callers import Caller, PythonCaller
from cube_duck.errors import InvalidOption
from cube_duck.estimating import estimate, selectivity
from cube_duck.estimating.analysis import analyse
from cube_duck.session import options
from cube_duck.session.state import Call, Session
from cube_duck.sql.parameters import Parameters
from cube_duck.support.lazy import LazyModule

if TYPE_CHECKING:
    from cube_duck.estimating import bounds
    from cube_duck.estimating.bounds import BoundsRow
    from cube_duck.lifecycle import analyze, models, refresh, train
    from cube_duck.lifecycle.analyze import AnalyzeRow
    from cube_duck.lifecycle.models import ModelRow
    from cube_duck.optimizer import execute, planner
    from cube_duck.reports import compare, explain, predicates, subplans
    from cube_duck.reports.compare import CompareRow
    from cube_duck.reports.explain import ExplainRow
    from cube_duck.reports.predicates import EdgeRow, PredicateRow
    from cube_duck.reports.subplans import SubplanRow
else:
    bounds = LazyModule("cube_duck.estimating.bounds")
    compare, explain, predicates, subplans = (
        LazyModule(f"cube_duck.reports.{name}")
        for name in ("compare", "explain", "predicates", "subplans")
    )
    analyze, models, refresh, train = (
        LazyModule(f"cube_duck.lifecycle.{name}")
        for name in ("analyze", "models", "refresh", "train")
    )
    execute, planner = (
        LazyModule(f"cube_duck.optimizer.{name}") for name in ("execute", "planner")
    )


class Cube:
    """A handle trains and queries the models of one connection. `cube_duck.register` gives one."""

    def __init__(self, session: Session, new_caller: Callable[[], Caller], device: str) -> None:
        self._session = session
        self._new_caller = new_caller
        self._device = device

    @property
    def _call(self) -> Call:
        return Call(self._session, self._new_caller())

    def train(
        self,
        source: Any,
        name: str | None = None,
        *,
        columns: Sequence[str] | None = None,
        components: int | None = None,
        sample_rows: int | None = None,
        max_seconds: float | None = None,
        seed: int | None = None,
        device: str | None = None,
        method: str | None = None,
        workload: str | None = None,
        max_bytes: int | None = None,
        cluster: Any = None,
    ) -> str:
        """Learn a table, store the model in place of any other of its name, and return the name.

        Args:
            source: a table's or view's name, a path or glob; or a frame, Arrow table or relation.
            name: by default the source's.
            columns: by default every column of a supported type.
            components: the size of the mixture; by default up to 8,192.
            sample_rows: how many rows the splits are learned from; all rows are counted.
            max_seconds: stop fitting after about this long.
            seed: the same seed and data give the same model.
            device: 'auto', 'cpu', 'cuda', 'cuda:N' or 'mps'.
            method: 'data', 'query', 'hybrid' or 'paper'.
            workload: for 'query' and 'hybrid', a table with the columns query and true_count.
            max_bytes: about the most that the stored model may take; by default under 10 MB.
            cluster: a `dask.distributed.Client`, whose workers then scan the Parquet files.
        """
        recipe = options.make_recipe(
            columns=columns,
            components=components,
            sample_rows=sample_rows,
            max_seconds=max_seconds,
            seed=seed,
            device=device or self._device,
            method=method,
            workload=workload,
            max_bytes=max_bytes,
        )
        return train.train(self._call, source, name, recipe, cluster)

    def train_join(
        self,
        name: str,
        joins: Sequence[str] | None = None,
        *,
        strategy: str | None = None,
        columns: Sequence[str] | None = None,
        components: int | None = None,
        sample_rows: int | None = None,
        max_seconds: float | None = None,
        seed: int | None = None,
        device: str | None = None,
        max_bytes: int | None = None,
    ) -> str:
        """Learn several tables and the joins between them. Other options are as in `train`.

        Args:
            joins: equalities such as 'a.x = b.y'; by default the declared foreign keys.
            strategy: 'keys', a model per table; or 'global', one of the full outer join.
            columns: written 'table.column'. The keys are always included.
            max_bytes: for the whole model; by default under 10 MB for each table.
        """
        recipe = options.make_join_recipe(
            joins,
            strategy,
            columns=columns,
            components=components,
            sample_rows=sample_rows,
            max_seconds=max_seconds,
            seed=seed,
            device=device or self._device,
            max_bytes=max_bytes,
        )
        return train.train_join(self._call, name, recipe)

    def analyze(
        self,
        tables: Sequence[str] | None = None,
        *,
        queries: str | Sequence[str] | None = None,
        max_seconds: float | None = None,
        max_bytes: int | None = None,
        seed: int | None = None,
        device: str | None = None,
    ) -> list[AnalyzeRow]:
        """Find the database's joins, and train or refresh whatever is due. A row for each model.

        Args:
            tables: by default those that the queries read, or else all of the current database.
            queries: a table with a column `query`, or the queries themselves.
            max_seconds: like `max_bytes`, for all the models together.
        """
        recipe = options.make_recipe(
            max_seconds=max_seconds, max_bytes=max_bytes, seed=seed, device=device or self._device
        )
        return analyze.analyze(self._call, tables, queries, recipe)

    def refresh(
        self,
        name: str,
        *,
        max_bytes: int | None = None,
        device: str | None = None,
        cluster: Any = None,
    ) -> str:
        """Bring a model up to date with what its tables now hold, keeping its settings."""
        name = options.text("name", name)
        chosen = options.device_name(device or self._device)
        is_chosen = device is not None or chosen != "auto"
        return refresh.refresh(
            self._call, name, options.byte_limit(max_bytes), chosen if is_chosen else None, cluster
        )

    @overload
    def selectivity(self, model: str, predicate: str) -> float: ...  # type: ignore[overload-overlap]
    @overload
    def selectivity(self, model: str, predicate: Iterable[str | None]) -> np.ndarray: ...
    def selectivity(self, model: str, predicate: Any) -> Any:
        """Return the share of rows that pass a WHERE clause's text, or an array for many."""
        return self._estimate_filters(model, predicate, as_share=True)

    @overload
    def cardinality(self, model: str, predicate: str) -> float: ...  # type: ignore[overload-overlap]
    @overload
    def cardinality(self, model: str, predicate: Iterable[str | None]) -> np.ndarray: ...
    def cardinality(self, model: str, predicate: Any) -> Any:
        """Return the rows that pass, like `selectivity`.

        They are neither rounded nor floored at 1.
        """
        return self._estimate_filters(model, predicate, as_share=False)

    def estimate(
        self,
        query: str,
        parameters: Parameters = None,
        *,
        model: str | None = None,
        check_stale: bool = False,
        strict: bool = True,
    ) -> float:
        """Return the rows that a SELECT's FROM and WHERE produce.

        Args:
            model: the one to use; by default it is found from the tables.
            check_stale: warn if the tables have changed since training. This scans them.
            strict: if false, guess what no model covers, with a warning, instead of refusing.
        """
        strict = options.flag("strict", strict)
        return estimate.estimate(self._call, query, parameters, model, bool(check_stale), strict)

    def result_rows(
        self,
        query: str,
        parameters: Parameters = None,
        *,
        model: str | None = None,
        check_stale: bool = False,
        strict: bool = True,
    ) -> float:
        """Return a query's rows after GROUP BY, DISTINCT, set operations and LIMIT."""
        strict = options.flag("strict", strict)
        return estimate.result_rows(self._call, query, parameters, model, bool(check_stale), strict)

    def bounds(
        self,
        query: str,
        parameters: Parameters = None,
        *,
        model: str | None = None,
        strict: bool = True,
    ) -> list[BoundsRow]:
        """Return one row: the `estimate`, and the least and most rows of the tables as trained."""
        return bounds.bounds(
            analyse(self._call, query, parameters, model), options.flag("strict", strict)
        )

    def join_cardinality(self, model: str, relations: str, predicate: str) -> float:
        """Return the rows of a FROM clause's text under a WHERE clause's, by the model named."""
        return self.estimate(estimate.join_query(relations, predicate), model=model)

    def rewrite(
        self, query: str, parameters: Parameters = None, *, model: str | None = None
    ) -> str:
        """Return SQL that returns `estimate(query)` through explicit cube_* calls."""
        return estimate.rewrite(analyse(self._call, query, parameters, model))

    def predicates(
        self, query: str, parameters: Parameters = None, *, model: str | None = None
    ) -> list[PredicateRow]:
        """Return a row for each filter anywhere in the query, modelled or not."""
        return predicates.list_predicates(analyse(self._call, query, parameters, model))

    def edges(self, query: str, parameters: Parameters = None) -> list[EdgeRow]:
        """Return a row for each equality that joins two of the query's relations."""
        return predicates.list_edges(analyse(self._call, query, parameters))

    def compare(
        self, query: str, parameters: Parameters = None, *, model: str | None = None
    ) -> list[CompareRow]:
        """Return CUBE's, DuckDB's and the true rows of each relation and join.

        This runs the join.
        """
        return compare.compare(analyse(self._call, query, parameters, model))

    def subplans(
        self, query: str, parameters: Parameters = None, *, model: str | None = None
    ) -> list[SubplanRow]:
        """Return a row for each relation and connected sub-join, with its estimate."""
        return subplans.list_subplans(analyse(self._call, query, parameters, model))

    def optimize(self, query: str, parameters: Parameters = None, *, force: bool = False) -> str:
        """Return the query in its cheapest form; unchanged if it cannot be rewritten safely.

        Args:
            force: aggregate before every join where that is safe, whatever the models say.
        """
        return planner.optimize(self._call, query, parameters, options.flag("force", force))

    def execute(
        self, query: str, parameters: Parameters = None, max_rows: int | None = None
    ) -> duckdb.DuckDBPyConnection:
        """Run a read as the connection's `execute` does, by a plan of ours if that is faster.

        Args:
            max_rows: raise `TooManyRows`, and run nothing, if a join is estimated at more rows.
        """
        runner = execute.in_scope_of(sys._getframe(1))
        return execute.execute(self._call, query, parameters, runner, max_rows)

    def explain(
        self, query: str, parameters: Parameters = None, *, analyze: bool = True
    ) -> list[ExplainRow]:
        """Return each join of DuckDB's plan and of ours, why any is large, and which is taken.

        Args:
            analyze: run the joins, to count their rows.
        """
        return explain.explain(self._call, query, parameters, options.flag("analyze", analyze))

    def models(self, name: str | None = None) -> list[ModelRow]:
        """Return a row for each model, or for the one named.

        Checking `stale` scans their tables.
        """
        return models.list_models(self._call, None if name is None else options.text("name", name))

    def drop(self, name: str) -> str:
        """Remove a model, and return its name."""
        return models.drop(self._call, options.text("name", name))

    def _estimate_filters(self, model: Any, predicate: Any, as_share: bool) -> Any:
        if model is None or predicate is None:
            return None  # NULL in, NULL out
        options.text("model", model)
        if isinstance(predicate, str):
            return selectivity.estimate_one(self._call.lagging(), model, predicate, as_share)
        if hasattr(predicate, "to_pylist"):  # an Arrow array
            predicate = predicate.to_pylist()
        if not isinstance(predicate, Iterable):
            raise InvalidOption(f"predicate must be text or a sequence of it, not {predicate!r}.")
        return selectivity.estimate_many(
            self._call.lagging(), model, predicate, as_share, self._device
        )


def call_of(cube: Cube) -> Call:
    """Begin a call, for commands and benchmarks that need an operation with no public method."""
    return cube._call


def without_sql_functions(connection: duckdb.DuckDBPyConnection) -> Cube:
    """Return a handle that skips creating the SQL functions, for a command that needs none."""
    session = Session()
    return Cube(session, partial(PythonCaller, connection, session.connection_lock), "auto")
