"""The handle is the Python interface, with one method for each SQL function."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, overload

import duckdb
import numpy as np

from cube_duck import options
from cube_duck.database.callers import Caller, PythonCaller
from cube_duck.errors import InvalidOption
from cube_duck.querying.estimating import estimate, selectivity
from cube_duck.querying.estimating.analysis import analyse
from cube_duck.querying.models.session import Call, Session
from cube_duck.querying.sql.parameters import Parameters
from cube_duck.support.lazy import LazyModule

if TYPE_CHECKING:
    from cube_duck.learning.lifecycle import analyze, learner, models, refresh, train
    from cube_duck.learning.lifecycle.analyze import AnalyzeRow
    from cube_duck.learning.lifecycle.learner import Learner
    from cube_duck.learning.lifecycle.models import ModelRow
    from cube_duck.querying.estimating import bounds
    from cube_duck.querying.estimating.bounds import BoundsRow
    from cube_duck.querying.optimizer import execute, planner
    from cube_duck.querying.reports import compare, explain, predicates, subplans
    from cube_duck.querying.reports.compare import CompareRow
    from cube_duck.querying.reports.explain import ExplainRow
    from cube_duck.querying.reports.predicates import EdgeRow, PredicateRow
    from cube_duck.querying.reports.subplans import SubplanRow
else:
    bounds = LazyModule("cube_duck.querying.estimating.bounds")
    compare, explain, predicates, subplans = (
        LazyModule(f"cube_duck.querying.reports.{name}")
        for name in ("compare", "explain", "predicates", "subplans")
    )
    analyze, learner, models, refresh, train = (
        LazyModule(f"cube_duck.learning.lifecycle.{name}")
        for name in ("analyze", "learner", "models", "refresh", "train")
    )
    execute, planner = (
        LazyModule(f"cube_duck.querying.optimizer.{name}") for name in ("execute", "planner")
    )


class Cube:
    """A handle trains and queries the models of one connection. `cube_duck.register` gives one."""

    def __init__(
        self,
        session: Session,
        new_caller: Callable[[], Caller],
        device: str,
        learner: Learner | None = None,
    ) -> None:
        self._learner = learner
        self._session = session
        self._new_caller = new_caller
        self._device = device

    @property
    def _call(self) -> Call:
        return Call(self._session, self._new_caller())

    def _asking(self, query: str, model: str | None = None) -> Call:
        """Begin a call that estimates a query, once any learning that it needs is done."""
        call = self._call
        if self._learner and model is None:
            self._learner.before_queries(call, [query])
        return call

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
        depth: int | None = None,
        width: int | None = None,
        learning_rate: float | None = None,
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
            depth: the hidden layers of each network; by default 2, as in the paper.
            width: the units in each of them; by default 3.
            learning_rate: Adam's first rate, from which it falls.
        """
        recipe = options.make_recipe(locals(), self._device)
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
        method: str | None = None,
        workload: str | None = None,
        depth: int | None = None,
        width: int | None = None,
        learning_rate: float | None = None,
    ) -> str:
        """Learn several tables and the joins between them. Other options are as in `train`.

        Args:
            joins: equalities such as 'a.x = b.y'; by default the declared foreign keys.
            strategy: 'keys', a model per table; or 'global', one of the full outer join.
            columns: written 'table.column'. The keys are always included.
            max_bytes: for the whole model; by default under 10 MB for each table.
            method: 'paper' and 'query' need the strategy 'global', and choose it.
        """
        recipe = options.make_recipe(locals(), self._device)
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
        recipe = options.make_recipe(locals(), self._device)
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
        asked = options.make_recipe(locals(), self._device)
        chosen = asked.device if device is not None or asked.device != "auto" else None
        return refresh.refresh(
            self._call, options.text("name", name), asked.max_bytes, chosen, cluster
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
        return estimate.estimate(
            self._asking(query, model), query, parameters, model, bool(check_stale), strict
        )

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
        return estimate.result_rows(
            self._asking(query, model), query, parameters, model, bool(check_stale), strict
        )

    def bounds(
        self,
        query: str,
        parameters: Parameters = None,
        *,
        model: str | None = None,
        strict: bool = True,
        check_stale: bool = False,
    ) -> list[BoundsRow]:
        """Return one row: the `estimate`, and the least and the most rows that there can be."""
        return bounds.bounds(
            self._asking(query, model),
            query,
            parameters,
            model,
            options.flag("strict", strict),
            bool(check_stale),
        )

    def join_cardinality(self, model: str, relations: str, predicate: str) -> float:
        """Return the rows of a FROM clause's text under a WHERE clause's, by the model named."""
        return self.estimate(estimate.join_query(relations, predicate), model=model)

    def rewrite(
        self, query: str, parameters: Parameters = None, *, model: str | None = None
    ) -> str:
        """Return SQL that returns `estimate(query)` through explicit cube_* calls."""
        return estimate.rewrite(analyse(self._asking(query, model), query, parameters, model))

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
        return compare.compare(analyse(self._asking(query, model), query, parameters, model))

    def subplans(
        self, query: str, parameters: Parameters = None, *, model: str | None = None
    ) -> list[SubplanRow]:
        """Return a row for each relation and connected sub-join, with its estimate."""
        return subplans.list_subplans(analyse(self._asking(query, model), query, parameters, model))

    def optimize(self, query: str, parameters: Parameters = None, *, force: bool = False) -> str:
        """Return the query in its cheapest form; unchanged if it cannot be rewritten safely.

        Args:
            force: aggregate before every join where that is safe, whatever the models say.
        """
        return planner.optimize(
            self._asking(query), query, parameters, options.flag("force", force)
        )

    def execute(
        self, query: str, parameters: Parameters = None, max_rows: int | None = None
    ) -> duckdb.DuckDBPyConnection:
        """Run a read as the connection's `execute` does, by a plan of ours if that is faster.

        Args:
            max_rows: raise `TooManyRows`, and run nothing, if a join is estimated at more rows.
        """
        return execute_by(self, query, parameters, execute.in_scope_of(sys._getframe(1)), max_rows)

    def wait(self) -> None:
        """Return once the automatic models are up to date, and no learning is due."""
        call = self._call
        with call.caller.cursor() as cursor:
            waited = self._learner or learner.learner_of(cursor)
        waited.wait(call)

    def explain(
        self, query: str, parameters: Parameters = None, *, analyze: bool = True
    ) -> list[ExplainRow]:
        """Return each join of DuckDB's plan and of ours, why any is large, and which is taken.

        Args:
            analyze: run the joins, to count their rows.
        """
        return explain.explain(
            self._asking(query), query, parameters, options.flag("analyze", analyze)
        )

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
        call = self._call
        if isinstance(predicate, str):
            if self._learner:
                self._learner.before_queries(call, [predicate], model)
            return selectivity.estimate_one(call.allow_lag(), model, predicate, as_share)
        if hasattr(predicate, "to_pylist"):  # an Arrow array
            predicate = predicate.to_pylist()
        if not isinstance(predicate, Iterable):
            raise InvalidOption(f"predicate must be text or a sequence of it, not {predicate!r}.")
        if self._learner:
            self._learner.before_queries(call, predicate := list(predicate), model)
        return selectivity.estimate_many(call.allow_lag(), model, predicate, as_share, self._device)


def execute_by(
    cube: Cube, query: str, parameters: Parameters, runner: execute.Runner, max_rows: int | None
) -> Any:
    """Do what `Cube.execute` does, with a `runner` in place of the connection's own `execute`."""
    call = cube._call
    result = execute.execute(call, query, parameters, runner, max_rows)
    if cube._learner:
        cube._learner.after_query(call, query)
    return result


def call_of(cube: Cube) -> Call:
    """Begin a call, for commands and benchmarks that need an operation with no public method."""
    return cube._call


def without_sql_functions(connection: duckdb.DuckDBPyConnection) -> Cube:
    """Return a handle that skips creating the SQL functions, for a command that needs none."""
    session = Session()
    return Cube(session, partial(PythonCaller, connection, session.connection_lock), "auto")
