"""Turn a query's text into its tree, with names resolved against the caller's tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import duckdb

from cube_duck import options
from cube_duck.database.bind_only import error_in
from cube_duck.database.catalog import Catalog
from cube_duck.database.names import TEMPORARY, TableName, fold, quote
from cube_duck.errors import CubeError, UnknownColumn, UnknownTable
from cube_duck.model.description import Source
from cube_duck.querying.filters.evaluation import explained_errors
from cube_duck.querying.models.session import Call
from cube_duck.querying.plan.binder import bind
from cube_duck.querying.plan.nodes import BoundQuery, Table
from cube_duck.querying.sql.expressions import Expression
from cube_duck.querying.sql.lexer import Script
from cube_duck.querying.sql.parameters import Parameters, bind_parameters
from cube_duck.querying.sql.statements import read_select
from cube_duck.storage.store import source_table


@dataclass(frozen=True)
class Analysis:
    call: Call
    catalog: Catalog
    script: Script
    query: BoundQuery
    model: str | None  # the one to use, if the caller has chosen
    misspelt: Sequence[UnknownColumn]
    uses_view_models: bool

    def require_known_columns(self) -> None:
        """Tell a misspelt column from what we merely cannot resolve."""
        if self.misspelt:
            self.require_valid(self.misspelt[0])

    def require_valid(self, error: CubeError) -> None:
        """Raise the error unless DuckDB accepts the query."""
        if error_in(*self.call.caller.plans([f"DESCRIBE {self.query.text}"])):
            raise error

    def through_all_views(self) -> Analysis:
        """Bind it again without the views' own models, which may not cover its joins."""
        return analyse_script(self.call, self.script, self.model, see_through=True)


def analyse(
    call: Call, sql: str, parameters: Parameters = None, model: str | None = None
) -> Analysis:
    script = bind_parameters(read_select(options.text("query", sql)), parameters)
    return analyse_script(call, script, None if model is None else options.text("model", model))


def analyse_script(
    call: Call,
    script: Script,
    model: str | None = None,
    see_through: bool = False,
    parameters: Mapping[str, Expression] | None = None,
    opens_files: bool = False,
) -> Analysis:
    """Bind a query. Where an earlier reading of the catalog leaves a doubt, it is read again."""
    catalog = call.catalog()
    catalog.check_likely(script.words)
    names = _CatalogNames(call, catalog, model, see_through, opens_files)
    with suppress(_Outdated):
        query, misspelt = bind(script, names, parameters)
        if not misspelt or not call.caller.lag:
            return Analysis(call, catalog, script, query, model, misspelt, names.uses_view_models)
    return analyse_script(call.allow_lag(0), script, model, see_through, parameters, opens_files)


class _Outdated(Exception):
    """An earlier catalog cannot say what a name means now."""


def require_readable(table: Table) -> None:
    if not table.is_readable:
        raise UnknownTable(
            f"{table.name.name!r} is a frame or TEMP table that cannot be read from here. "
            "Register it under that name, and use the Python handle."
        )


@dataclass
class _CatalogNames:
    call: Call
    catalog: Catalog
    model: str | None
    see_through: bool
    opens_files: bool  # if so, files without a model are tables too
    uses_view_models: bool = False

    def table(self, parts: Sequence[str], view: TableName | None) -> Table:
        catalog, name = self.catalog, None
        if view and len(parts) < len(view):  # a view looks beside itself first
            name = catalog.find([*view[: len(view) - len(parts)], *parts])
        name = name or catalog.find(parts)
        if self.call.caller.lag and (name is None or catalog.is_shared(name.name)):
            raise _Outdated
        if name is None or (name.database == TEMPORARY and self.call.caller.is_udf):
            if remembered := self._remembered(name, parts):
                return remembered
            name = catalog.readable(quote(*parts), label=".".join(parts))
        with explained_errors(".".join(parts)):
            return Table(name, catalog.columns(name))

    def files(self, path: str) -> Table | None:
        """Return files with the columns that their model knows, which saves opening any."""
        name = self.catalog.files(path)
        for entry in self.call.session.library.entries(self.call.caller):
            if name in entry.tables:
                return _as_recorded(name, entry.described().sources[entry.tables.index(name)], True)
        with suppress(duckdb.Error, CubeError):
            return Table(name, self.catalog.columns(name)) if self.opens_files else None
        return None

    def view_sql(self, table: Table) -> str | None:
        sql = self.catalog.view_sql(table.name)
        if not sql or self.see_through:
            return sql
        library, caller = self.call.session.library, self.call.caller
        entries = [library.named(caller, self.model)] if self.model else library.entries(caller)
        has_model = any(table.name.folded() in entry.tables for entry in entries)
        self.uses_view_models |= has_model
        return None if has_model else sql

    def function_kind(self, name: str) -> str:
        return self.call.session.memory.functions.kind(self.call.caller, name)

    def _remembered(self, name: TableName | None, parts: Sequence[str]) -> Table | None:
        """Return what a model knows of a frame or TEMP table that cannot be read from here."""
        for entry in self.call.session.library.entries(self.call.caller):
            for source in entry.description.sources if entry.description else ():
                table = source_table(source, entry.database)
                is_frame = not table.schema and [fold(table.name)] == list(map(fold, parts))
                if table == name or (name is None and is_frame):
                    return _as_recorded(table, source, is_readable=False)
        return None


def _as_recorded(name: TableName, source: Source, is_readable: bool) -> Table:
    types = dict(zip(source.modelled, source.types, strict=False))
    return Table(
        name, {column: types.get(column, "") for column in source.column_names}, is_readable
    )
