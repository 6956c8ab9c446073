"""Choosing a query's join order, and deciding whether it is worth taking over from DuckDB."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from cube_duck.database.catalog import Catalog
from cube_duck.database.names import TableName
from cube_duck.errors import CubeError, UnsupportedSQL
from cube_duck.estimating.analysis import (
    Analysis,
    analyse_in,
    analyse_known,
    read_select,
    require_readable,
)
from cube_duck.estimating.rules import Rules
from cube_duck.estimating.statistics import Statistics
from cube_duck.model.description import Source
from cube_duck.ordering.blocks import BlockOrder, order_block
from cube_duck.ordering.rewrite import reordered_sql
from cube_duck.ordering.safety import functions_called, require_blind_to_order
from cube_duck.query.evaluation import explained_errors
from cube_duck.query.lexer import Script
from cube_duck.query.parameters import Parameters, bind_parameters, number_parameters
from cube_duck.query.relational import Block, Opaque, Table, blocks_of
from cube_duck.sampling.sources import column_change, row_count_change
from cube_duck.session.staleness import stale_message
from cube_duck.session.state import Call
from cube_duck.storage.store import Entry

LEAST_GAIN_SECONDS = 0.002  # about what taking over costs
LEAST_GAIN_SHARE = 0.1  # of DuckDB's plan; the cost model is no better than this


@dataclass(frozen=True)
class Premises:
    """What a chosen order assumes of the database."""

    names: Sequence[tuple[tuple[str, ...], Table, str | None]]  # as written, as bound, a view's SQL
    sources: Sequence[tuple[Entry, TableName, Source]]

    def require_true(self, catalog: Catalog) -> None:
        """Columns and row counts only: a scan for changed values would cost more than the query."""
        for entry, name, source in self.sources:
            with explained_errors(name.sql):
                types, rows = catalog.columns(name), catalog.row_count(name)
            if change := column_change(source, types) or row_count_change(source, rows):
                raise UnsupportedSQL(stale_message(entry, change))
        for written, table, view_sql in self.names:
            with explained_errors(table.name.sql):
                now = catalog.find(written), [*catalog.columns(table.name).items()]
            if (
                now != (table.name, [*table.types.items()])
                or catalog.view_sql(table.name) != view_sql
            ):
                raise UnsupportedSQL(f"{table.name.name} has just changed.")


@dataclass(frozen=True)
class Choice:
    """The cheapest order of each block that is safe to reorder."""

    analysis: Analysis
    orders: Sequence[BlockOrder]
    refusals: Sequence[CubeError]  # for the other blocks that have joins
    script: Script  # with its parameters unbound

    def sql(self) -> str:
        analysis, query = self.analysis, self.analysis.query
        numbers = [query.blocks.index(order.block) for order in self.orders]
        if self.script.text != query.script.text:
            query = analyse_in(
                analysis.catalog, analysis.call, number_parameters(self.script), None
            ).query
        plans = [
            (query.blocks[n], order.plan) for n, order in zip(numbers, self.orders, strict=True)
        ]
        return reordered_sql(query.script, plans)

    def require_all_ordered(self) -> None:
        """When one join runs as written, all do: also those that we have not written."""
        for refusal in self.refusals:
            raise refusal
        for block in self.analysis.query.blocks:
            for reason in _hidden_joins(self.analysis.catalog, block):
                raise UnsupportedSQL(f"{reason}, whose order only DuckDB can choose.")

    def require_gain(self) -> None:
        self.require_all_ordered()
        known = [order for order in self.orders if math.isfinite(order.duckdb_seconds)]
        if not known:
            raise UnsupportedSQL("DuckDB's plan has a shape whose cost cannot be predicted.")
        gain = sum(order.duckdb_seconds - order.seconds(order.plan) for order in known)
        theirs = gain + sum(order.seconds(order.plan) for order in self.orders)
        if gain < max(LEAST_GAIN_SECONDS, LEAST_GAIN_SHARE * theirs):
            raise UnsupportedSQL("No order is predicted to be clearly faster than DuckDB's.")

    @cached_property
    def premises(self) -> Premises:
        relations = [r for block in self.analysis.query.blocks for r in block.relations]
        view_sql = self.analysis.catalog.view_sql
        return Premises(
            [(r.written, r.table, view_sql(r.table.name)) for r in relations if r.table],
            [
                (own.entry, leaf.name, own.loaded.description.sources[own.table_of(leaf)])
                for order in self.orders
                for leaf, own in order.subjoins.candidates.items()
            ],
        )


def optimize(call: Call, sql: str, parameters: Parameters) -> str:
    """The query in the cheapest order, or as it is if it cannot be reordered."""
    script = read_select(sql)
    try:
        choice = choose_order(call, script, parameters, fresh=True)
        choice.premises.require_true(choice.analysis.catalog)
    except CubeError:
        return sql
    return choice.sql()


def choose_order(call: Call, script: Script, parameters: Parameters, fresh: bool = False) -> Choice:
    """Raises the reason why a query is better left to DuckDB. `fresh` reads the catalog again."""
    require_blind_to_order(script)
    bound = bind_parameters(script, parameters)
    # An outdated catalog does no harm: an order's premises are checked before it runs.
    known = None if fresh else analyse_known(call.earlier_catalog(), call, bound, None)
    analysis = known or analyse_in(call.catalog(), call, bound, None)
    blocks = analysis.query.blocks
    for table in filter(None, (relation.table for block in blocks for relation in block.relations)):
        require_readable(table)
    if not call.evaluator.require_deterministic(functions_called(blocks), script.text):
        raise UnsupportedSQL("The query calls a macro or UDF, which may see the order of rows.")
    rules, orders, refusals = Rules(Statistics(analysis)), [], list[CubeError]()
    for block in filter(lambda block: block.joins, blocks):
        try:
            orders.append(order_block(call.caller, rules, block))
        except CubeError as refusal:
            refusals.append(refusal)
    if not orders:
        raise refusals[0] if refusals else UnsupportedSQL("The query has no join to reorder.")
    return Choice(analysis, orders, refusals, script)


def _hidden_joins(catalog: Catalog, block: Block) -> Iterator[str]:
    if block.parent and not any(block in blocks_of(r.node) for r in block.parent.relations):
        yield "A subquery in an expression is a join too"
    for relation in block.relations:
        if relation.is_lateral or isinstance(relation.node, Opaque):
            yield f"{relation.alias} may hold joins"
        if relation.table and catalog.has_joins(relation.table.name):
            yield f"The view {relation.table.name.name} holds joins"
