"""From a query's text to its blocks, with their names resolved against the caller's tables."""

from __future__ import annotations

from dataclasses import dataclass

from cube_duck.database.catalog import Catalog
from cube_duck.database.names import TEMPORARY, TableName, fold, quote
from cube_duck.database.peeking import error_in
from cube_duck.errors import UnknownColumn, UnknownTable, UnsupportedSQL, excerpt
from cube_duck.query.binding import Block, Table, bind
from cube_duck.query.evaluation import explained_errors
from cube_duck.query.grammar import require_one_select
from cube_duck.query.lexer import Script, tokenize
from cube_duck.query.parameters import Parameters, bind_parameters
from cube_duck.query.selects import Query, Relation, parse_query
from cube_duck.sampling.sources import source_table
from cube_duck.session import options
from cube_duck.session.state import Call


@dataclass(frozen=True)
class Analysis:
    call: Call
    catalog: Catalog
    query: Query
    blocks: list[Block]
    model: str | None = None  # the one to use, if the caller has chosen

    @property
    def top(self) -> Block:
        """The block whose FROM and WHERE stand for the query."""
        for block in self.blocks:
            if block.select is self.query.top and block.tables:
                return block
        raise UnsupportedSQL(
            f"Cannot estimate {excerpt(self.query.script.text)}: it is a set operation, such as "
            "UNION, or has no FROM clause. Estimate each SELECT on its own."
        )

    def require_known_columns(self) -> None:
        """Tell a misspelt column from what we merely cannot resolve, such as a select alias."""
        obstacles = [other.obstacle for block in self.blocks for other in block.others]
        unknown = [obstacle for obstacle in obstacles if isinstance(obstacle, UnknownColumn)]
        if unknown and error_in(*self.call.caller.plans([f"DESCRIBE {self.query.script.text}"])):
            raise unknown[0]


def analyse(
    call: Call,
    sql: str,
    parameters: Parameters = None,
    model: str | None = None,
    fresh: bool = True,
) -> Analysis:
    """Unless `fresh`, names may be resolved as they were up to a second ago."""
    query = parse_query(bind_parameters(read_select(sql), parameters))
    model = None if model is None else options.text("model", model)
    recent = None if fresh else analyse_known(call.recent_catalog(), call, query, model)
    if recent and not any(block.others for block in recent.blocks):  # else a column may be new
        return recent
    return analyse_in(call.catalog(), call, query, model)


def read_select(sql: str) -> Script:
    script = tokenize(options.text("query", sql))
    require_one_select(script, sql)
    return script


def analyse_known(
    catalog: Catalog | None, call: Call, query: Query, model: str | None
) -> Analysis | None:
    """With a catalog that was read earlier, if it knows the query's tables unambiguously."""
    relations = [r for select in query.selects for r in select.relations if r.kind == "table"]
    if catalog and all(
        catalog.find(r.name) and not catalog.is_shared(r.name[-1]) for r in relations
    ):
        return analyse_in(catalog, call, query, model)
    return None


def analyse_in(catalog: Catalog, call: Call, query: Query, model: str | None) -> Analysis:
    catalog.check(r.name for select in query.selects for r in select.relations if r.kind == "table")
    blocks = bind(query, lambda relation: _table(call, catalog, relation))
    return Analysis(call, catalog, query, blocks, model)


def _table(call: Call, catalog: Catalog, relation: Relation) -> Table:
    name = catalog.find(relation.name)
    if name is None or (name.database == TEMPORARY and call.caller.is_udf):
        if remembered := _remembered_table(call, name, relation):
            return remembered
        name = catalog.readable(quote(*relation.name), label=".".join(relation.name))
    with explained_errors(name.sql):
        types = catalog.columns(name)
    return Table(name, {fold(column): column for column in types}, types)


def _remembered_table(call: Call, name: TableName | None, relation: Relation) -> Table | None:
    """What a model knows of a frame or TEMP table that cannot be read from here."""
    for entry in call.session.library.entries(call.caller):
        for source in entry.description.sources if entry.description else ():
            table = source_table(source, entry.database)
            is_frame = not table.schema and [fold(table.name)] == list(map(fold, relation.name))
            if table == name or (name is None and is_frame):
                columns = {fold(column): column for column in source.column_names}
                types = dict(zip(source.modelled, source.types, strict=False))
                return Table(table, columns, types, is_readable=False)
    return None


def require_readable(table: Table) -> None:
    if not table.is_readable:
        raise UnknownTable(
            f"{table.name.name!r} is a frame or TEMP table that cannot be read from here. "
            "Register it under that name, and use the Python handle."
        )
