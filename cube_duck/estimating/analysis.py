"""From a query's text to its tree, with names resolved against the caller's tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from cube_duck.database.catalog import Catalog
from cube_duck.database.names import TEMPORARY, TableName, file_table, fold, quote
from cube_duck.database.peeking import error_in
from cube_duck.errors import CubeError, UnknownColumn, UnknownTable
from cube_duck.model.description import Source
from cube_duck.query.binding import bind
from cube_duck.query.evaluation import explained_errors
from cube_duck.query.grammar import require_one_select
from cube_duck.query.lexer import Script, tokenize, walk
from cube_duck.query.parameters import Parameters, bind_parameters
from cube_duck.query.relational import Query, Table
from cube_duck.session import options
from cube_duck.session.state import Call
from cube_duck.sources.changes import source_table


@dataclass(frozen=True)
class Analysis:
    call: Call
    catalog: Catalog
    query: Query
    model: str | None  # the one to use, if the caller has chosen
    misspelt: Sequence[UnknownColumn]
    uses_view_models: bool

    def require_known_columns(self) -> None:
        """Tell a misspelt column from what we merely cannot resolve."""
        if self.misspelt:
            self.require_valid(self.misspelt[0])

    def require_valid(self, error: CubeError) -> None:
        """Raise the error unless DuckDB accepts the query."""
        if error_in(*self.call.caller.plans([f"DESCRIBE {self.query.script.text}"])):
            raise error

    def through_all_views(self) -> Analysis:
        """Without preferring a view's own model, which may not cover the query's joins."""
        return analyse_in(self.catalog, self.call, self.query.script, self.model, see_through=True)


class _Outdated(Exception):
    """An earlier catalog cannot say what a name means now."""


def analyse(
    call: Call,
    sql: str,
    parameters: Parameters = None,
    model: str | None = None,
    fresh: bool = True,
) -> Analysis:
    """Unless `fresh`, names may be resolved as they were up to a second ago."""
    script = bind_parameters(read_select(sql), parameters)
    model = None if model is None else options.text("model", model)
    recent = None if fresh else analyse_known(call.recent_catalog(), call, script, model)
    return recent or analyse_in(call.catalog(), call, script, model)


def read_select(sql: str) -> Script:
    script = tokenize(options.text("query", sql))
    require_one_select(script, sql)
    return script


def analyse_known(
    catalog: Catalog | None, call: Call, script: Script, model: str | None
) -> Analysis | None:
    """With a catalog that was read earlier, if it knows the query's names unambiguously."""
    try:
        analysis = catalog and analyse_in(catalog, call, script, model, is_earlier=True)
    except _Outdated:
        return None
    return analysis if analysis and not analysis.misspelt else None


def analyse_in(
    catalog: Catalog,
    call: Call,
    script: Script,
    model: str | None,
    is_earlier: bool = False,
    see_through: bool = False,
) -> Analysis:
    catalog.check_likely(token.name for token in walk(script.tokens))
    names = _Names(call, catalog, model, is_earlier, see_through)
    query, misspelt = bind(script, names)
    return Analysis(call, catalog, query, model, misspelt, names.uses_view_models)


def require_readable(table: Table) -> None:
    if not table.is_readable:
        raise UnknownTable(
            f"{table.name.name!r} is a frame or TEMP table that cannot be read from here. "
            "Register it under that name, and use the Python handle."
        )


@dataclass
class _Names:
    call: Call
    catalog: Catalog
    model: str | None
    is_earlier: bool
    see_through: bool
    uses_view_models: bool = False

    def table(self, parts: Sequence[str], view: TableName | None) -> Table:
        catalog, name = self.catalog, None
        if view and len(parts) < len(view):  # a view looks beside itself first
            name = catalog.find([*view[: len(view) - len(parts)], *parts])
        name = name or catalog.find(parts)
        if self.is_earlier and (name is None or catalog.is_shared(name.name)):
            raise _Outdated
        if name is None or (name.database == TEMPORARY and self.call.caller.is_udf):
            if remembered := self._remembered(name, parts):
                return remembered
            name = catalog.readable(quote(*parts), label=".".join(parts))
        with explained_errors(name.sql):
            return Table(name, catalog.columns(name))

    def files(self, path: str) -> Table | None:
        """With the columns that their model knows, which saves opening any."""
        name = file_table(path)
        for entry in self.call.session.library.entries(self.call.caller):
            if name in entry.tables:
                return _as_recorded(name, entry.described().sources[entry.tables.index(name)], True)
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

    def is_aggregate(self, function: str) -> bool:
        return self.call.session.memory.functions.is_aggregate(self.call.caller, function)

    def _remembered(self, name: TableName | None, parts: Sequence[str]) -> Table | None:
        """What a model knows of a frame or TEMP table that cannot be read from here."""
        for entry in self.call.session.library.entries(self.call.caller):
            for source in entry.description.sources if entry.description else ():
                table = source_table(source, entry.database)
                is_frame = not table.schema and [fold(table.name)] == list(map(fold, parts))
                if table == name or (name is None and is_frame):
                    return _as_recorded(table, source, is_readable=False)
        return None


def _as_recorded(name: TableName, source: Source, is_readable: bool) -> Table:
    types = dict(zip(source.modelled, source.types, strict=False))
    return Table(name, dict.fromkeys(source.column_names, "") | types, is_readable)
