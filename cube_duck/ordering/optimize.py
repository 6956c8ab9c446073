"""Choosing a query's join order, and deciding whether it is worth taking over from DuckDB."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from cube_duck.database.catalog import Catalog
from cube_duck.database.names import FILES, TableName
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
from cube_duck.ordering.safety import functions_called, obstacle, require_blind_to_order
from cube_duck.query.evaluation import explained_errors
from cube_duck.query.join_trees import Plan
from cube_duck.query.lexer import Script
from cube_duck.query.parameters import Parameters, bind_parameters, number_parameters
from cube_duck.query.relational import Block, Opaque, Table, blocks_of
from cube_duck.session.staleness import stale_message
from cube_duck.session.state import Call
from cube_duck.sources.changes import column_change, row_count_change
from cube_duck.storage.store import Entry

LEAST_GAIN_SECONDS = 0.002  # about what taking over costs
LEAST_GAIN_SHARE = 0.1  # of DuckDB's plan and scans; the cost model is no better than this
# The most to spend on estimates: where DuckDB seldom errs by much, and at least where it can.
_SAFE_PLANNING_SECONDS = 0.01
_RISKY_PLANNING_SECONDS = 0.25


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
    """The cheapest order of each block that is safe to reorder, found when it is first needed."""

    analysis: Analysis
    script: Script  # with its parameters unbound

    @cached_property
    def orders(self) -> list[BlockOrder]:
        orders = [o for o in self._blocks if isinstance(o, BlockOrder) and o.cheapest is not None]
        return orders or self._all_blocks()

    @cached_property
    def _obstacles(self) -> dict[Block, CubeError | None]:
        return {block: obstacle(block) for block in self.analysis.query.blocks if block.joins}

    @cached_property
    def _blocks(self) -> list[BlockOrder | CubeError]:
        call, blocks = self.analysis.call, self.analysis.query.blocks
        if not call.evaluator.require_deterministic(functions_called(blocks), self.script.text):
            raise UnsupportedSQL("The query calls a macro or UDF, which may see the order of rows.")
        rules, found = Rules(Statistics(self.analysis)), list[BlockOrder | CubeError]()
        for block, error in self._obstacles.items():
            try:
                found.append(error or order_block(call.caller, rules, block))
            except CubeError as refusal:
                found.append(refusal)
        return found

    def sql(self, plans: Sequence[Plan] = ()) -> str:
        """With these plans for its orders, if not the cheapest."""
        analysis, query = self.analysis, self.analysis.query
        numbers = [query.blocks.index(order.block) for order in self.orders]
        if self.script.text != query.script.text:
            query = analyse_in(
                analysis.catalog, analysis.call, number_parameters(self.script), None
            ).query
        plans = plans or [order.plan for order in self.orders]
        blocks = [query.blocks[number] for number in numbers]
        return reordered_sql(query.script, list(zip(blocks, plans, strict=True)))

    def require_all_ordered(self) -> list[BlockOrder]:
        """When one join runs as written, all do: also those that we have not written."""
        for error in filter(None, self._obstacles.values()):
            raise error
        for block in self.analysis.query.blocks:
            for reason in _hidden_joins(self.analysis.catalog, block):
                raise UnsupportedSQL(f"{reason}, whose order only DuckDB can choose.")
        return self._all_blocks()

    def require_gain(self) -> None:
        """The cheapest reasons to leave the query to DuckDB come first."""
        orders = self.require_all_ordered()
        self._require_worth_planning(orders)
        known = [order for order in orders if math.isfinite(order.duckdb_seconds)]
        if not known:
            raise UnsupportedSQL("DuckDB's plan has a shape whose cost cannot be predicted.")
        gain = sum(order.duckdb_seconds - order.seconds(order.plan) for order in known)
        theirs = gain + sum(order.seconds(order.plan) + order.scan_seconds for order in orders)
        if gain < max(LEAST_GAIN_SECONDS, LEAST_GAIN_SHARE * theirs):
            raise UnsupportedSQL("No order is predicted to be clearly faster than DuckDB's.")

    def _require_worth_planning(self, orders: Sequence[BlockOrder]) -> None:
        tables = {leaf.name for order in orders for leaf in order.subjoins.candidates}
        has_statistics = all(
            name.database != FILES and self.analysis.catalog.view_sql(name) is None
            for name in tables
        )
        if has_statistics and not any(order.subjoins.can_multiply for order in orders):
            most = _SAFE_PLANNING_SECONDS
        else:
            most = max(_RISKY_PLANNING_SECONDS, sum(order.scan_seconds for order in orders))
        if sum(order.planning_seconds for order in orders) > most:
            raise UnsupportedSQL(
                "Estimating its joins would take longer than it is likely to save."
            )

    def _all_blocks(self) -> list[BlockOrder]:
        for refusal in (own for own in self._blocks if isinstance(own, CubeError)):
            raise refusal
        return [own for own in self._blocks if isinstance(own, BlockOrder)]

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
        return choice.sql()
    except CubeError:
        return sql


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
    if not any(block.joins for block in blocks):
        raise UnsupportedSQL("The query has no join to reorder.")
    return Choice(analysis, script)


def _hidden_joins(catalog: Catalog, block: Block) -> Iterator[str]:
    if block.parent and not any(block in blocks_of(r.node) for r in block.parent.relations):
        yield "A subquery in an expression is a join too"
    for relation in block.relations:
        if relation.is_lateral or isinstance(relation.node, Opaque):
            yield f"{relation.alias} may hold joins"
        if relation.table and catalog.has_joins(relation.table.name):
            yield f"The view {relation.table.name.name} holds joins"
