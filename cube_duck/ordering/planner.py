"""Choose the order of all of a query's joins, and whether it is worth taking over from DuckDB."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from cube_duck.database.bind_only import description_in
from cube_duck.database.connection import scalar
from cube_duck.database.names import FILES, TableName, quote_text
from cube_duck.errors import CubeError, UnsupportedSQL
from cube_duck.estimating import templates
from cube_duck.estimating.analysis import Analysis, analyse, analyse_script, require_readable
from cube_duck.estimating.rules import Rules
from cube_duck.estimating.statistics import Statistics
from cube_duck.estimating.templates import FilterBinding, Outline
from cube_duck.model.joins.schema import JoinQuery
from cube_duck.ordering.cost import hashing_seconds
from cube_duck.ordering.orders import RegionOrder
from cube_duck.ordering.regions import JoinRegion, region_of
from cube_duck.ordering.rewrite import Rewriter
from cube_duck.ordering.safety import require_safe
from cube_duck.ordering.screening import has_joins
from cube_duck.ordering.sizes import RegionEstimator, Sizes
from cube_duck.ordering.trees import components
from cube_duck.plan.nodes import Block, BoundQuery, Condition, Opaque, Scan, blocks_of
from cube_duck.session import options
from cube_duck.session.drift import stale_message
from cube_duck.session.state import Call
from cube_duck.sql.expressions import Verbatim
from cube_duck.sql.lexer import tokenize, within_stack
from cube_duck.sql.parameters import (
    Parameters,
    bind_parameters,
    number_parameters,
    parameter_literals,
)
from cube_duck.sql.parser import parse_expression
from cube_duck.sql.statements import read_select

LEAST_GAIN_SECONDS = 0.002  # about what taking over costs
LEAST_GAIN_SHARE = 0.1  # of DuckDB's plan and scans; the cost model is no better than this


@dataclass(frozen=True)
class _PreparedQuery:
    """A prepared query has all of the planning that does not depend on its plain filters."""

    query: BoundQuery
    tops: Mapping[Block, JoinRegion]
    estimates: Sequence[RegionEstimator]  # each after those of the regions inside it
    views: Mapping[TableName, str | None]  # their definitions, or None if one cannot be inlined
    doubt: str | None  # why running it as written could be slower, whatever the estimates say
    subquery_rows: float  # that are hashed, since the sides of their joins stay as they are
    filtered: tuple[JoinRegion, FilterBinding] | None


class QueryOrder:
    """A query's order is the cheapest order of each of its regions."""

    def __init__(
        self,
        call: Call,
        sql: str,
        parameters: Parameters,
        prepared: _PreparedQuery,
        outline: Outline,
        queries: Sequence[JoinQuery] = (),
    ) -> None:
        self.orders: dict[JoinRegion, RegionOrder] = {}
        self._call, self._sql, self._parameters = call, sql, parameters
        self._prepared, self._outline = prepared, outline
        for estimates in prepared.estimates:
            region = estimates.region
            is_filtered = prepared.filtered and region is prepared.filtered[0]
            joined = queries if is_filtered else [part.query for part in estimates.parts]
            cut = [Condition(Verbatim(f"({text})"), text) for text in outline.runs if is_filtered]
            joins = {
                join: max(self.orders[s].rows for s in sides)
                for join, sides in region.sides.items()
            }
            sizes = Sizes(estimates, call.caller, joined, joins)
            self.orders[region] = RegionOrder(call.caller, estimates, sizes, cut, self.orders)

    def require_current(self) -> None:
        for part in (
            part for region_estimates in self._prepared.estimates for part in region_estimates.parts
        ):
            for table in part.tables:
                if reason := part.candidate.loaded.drifts[table].excess(self._call.caller):
                    raise UnsupportedSQL(stale_message(part.candidate.entry.name, reason))

    def require_gain(self) -> None:
        self.require_current()
        if self._prepared.doubt:
            raise UnsupportedSQL(self._prepared.doubt)
        orders = self.orders.values()
        gain = sum(order.gain_seconds for order in orders) - hashing_seconds(
            self._prepared.subquery_rows
        )
        theirs = gain + sum(order.seconds(order.plan) + order.scan_seconds for order in orders)
        if gain < max(LEAST_GAIN_SECONDS, LEAST_GAIN_SHARE * theirs):
            raise UnsupportedSQL("No order is predicted to be clearly faster than DuckDB's.")

    def sql(self) -> str:
        """Write the query in its new order. Raises if DuckDB would bind that any differently."""
        rewriter = Rewriter(self._prepared.query, self._prepared.tops, self.orders)
        sql = rewriter.sql(self._outline.runs_by_span)
        for view in rewriter.inlined_views:
            if self._prepared.views[view] != _definition(self._call, view):
                raise UnsupportedSQL(
                    f"The joins of the view {view.name} cannot be written out here."
                )
        if rewriter.relies_on_names:
            texts = [self._sql, sql]
            if self._parameters is not None:
                texts = [bind_parameters(tokenize(text), self._parameters).text for text in texts]
            before, after = map(
                description_in, self._call.caller.plans([f"DESCRIBE {text}" for text in texts])
            )
            if before is None or before != after:
                raise UnsupportedSQL("In another order, the query would not keep its columns.")
        return sql


def optimize(call: Call, sql: str, parameters: Parameters, force: bool) -> str:
    """Return the query in the cheapest order, or as it is if it cannot be reordered."""
    read_select(options.text("query", sql))
    try:
        choice = choose_order(call, sql, parameters)
        if not force:
            choice.require_current()
        return choice.sql()
    except CubeError:
        return sql


def choose_order(
    call: Call, sql: str, parameters: Parameters, remembers: bool = False
) -> QueryOrder:
    """Order a query, or raise why it cannot be. If it `remembers`, that is by its outline."""
    whole = Outline.uncut(sql)
    if parameters is not None:
        script = number_parameters(read_select(sql))
        literals = parameter_literals(script, parameters).items()
        values = {name: parse_expression(tokenize(text)) for name, text in literals}
        prepared = _prepare(analyse_script(call, script, parameters=values), whole)
        return QueryOrder(call, sql, parameters, prepared, whole)
    if not remembers:
        return QueryOrder(call, sql, None, _prepare(analyse(call, sql), whole), whole)
    outline = templates.outline_of(sql)
    found = templates.remembered(call, outline, None, _prepare) if outline.runs else None
    queries = (
        found.filtered[1].queries(outline)
        if isinstance(found, _PreparedQuery) and found.filtered
        else None
    )
    if isinstance(found, _PreparedQuery) and queries is not None:
        return QueryOrder(call.lagging(), sql, None, found, outline, queries)
    if isinstance(found := templates.remembered(call, whole, None, _prepare), str):
        raise UnsupportedSQL(found)
    return QueryOrder(call.lagging(), sql, None, found, whole)


@within_stack
def _prepare(analysis: Analysis, outline: Outline) -> _PreparedQuery:
    query = analysis.query
    blocks = [block for block in [*query.view_blocks, *query.blocks] if block.source]
    for table in filter(None, (relation.table for block in blocks for relation in block.relations)):
        require_readable(table)
    tops = {
        block: region_of(block, block.source) for block in blocks if block.source and block.joins
    }
    if not tops:
        raise UnsupportedSQL("The query has no join to reorder.")
    require_safe(analysis)
    rules = Rules(Statistics(analysis), strict=False, is_quick=True)
    estimates = [
        RegionEstimator(rules, region, region is top)
        for top in tops.values()
        for region in top.with_inner_regions()
    ]
    if not any(region_estimates.parts for region_estimates in estimates):
        raise next(
            iter(rules.resolver.guessed.values()), UnsupportedSQL("No model covers its joins.")
        )
    filtered = None
    cut_from = tops.get(block) if (block := templates.block_of(analysis, outline)) else None
    # The sizes of the other regions would lack those filters, so they must have no order to choose.
    if all(
        len(region_estimates.region.units) == 1 or region_estimates.region is cut_from
        for region_estimates in estimates
    ):
        for top in (
            region_estimates
            for region_estimates in estimates
            if region_estimates.region is cut_from
        ):
            filtered = top.region, FilterBinding(top.region.block, top.values, top.parts)
    nested = [
        b
        for b in blocks
        if b.parent and not any(b in blocks_of(r.node) for r in b.parent.relations)
    ]
    subquery_rows = sum(
        rules.rows(relation.node) for block in nested for relation in block.relations
    )
    views = {view: _inlinable(analysis, view) for view in query.views}
    return _PreparedQuery(
        query, tops, estimates, views, _doubt(analysis, estimates), subquery_rows, filtered
    )


def _doubt(analysis: Analysis, estimates: Sequence[RegionEstimator]) -> str | None:
    """Say why running as written could be slower.

    When one join runs as written, all do: also those that we cannot see or size.
    """
    for block in *analysis.query.blocks, *analysis.query.view_blocks:
        for relation in block.relations:
            node = relation.node
            view = isinstance(node, Scan) and analysis.catalog.view_sql(node.table.name)
            if (view and has_joins(view)) or (isinstance(node, Opaque) and node.generators is None):
                return f"{relation.alias} may hold joins, whose order only DuckDB can choose."
    if any(
        len(components(range(len(region_estimates.region.units)), region_estimates.classes)) > 1
        for region_estimates in estimates
    ):
        return "The query holds a cross product."
    if any(region_estimates.is_guessed for region_estimates in estimates):
        return "No model covers one of the query's tables or joins. Train with cube_analyze."
    return None


def _inlinable(analysis: Analysis, view: TableName) -> str | None:
    """Return a view's definition, if its names would mean the same within the query."""
    query, catalog = analysis.query, analysis.catalog
    ctes = " ".join(
        {
            cte
            for block in [*query.blocks, *query.view_blocks]
            if block.view != view
            for cte in block.ctes
        }
    )
    for relation in (
        relation for b in query.view_blocks if b.view == view for relation in b.relations
    ):
        name = relation.syntax.name
        if relation.table and relation.table.name.database != FILES:
            is_hidden = re.search(rf"{re.escape(name[-1])}\W*(\(|as\b)", ctes, re.IGNORECASE)
            if is_hidden or catalog.find(name) != relation.table.name:
                return None
    return catalog.view_sql(view)


def _definition(call: Call, view: TableName) -> str:
    """Read a view's definition as it is now. In a transaction, a cursor cannot tell."""
    listed = ", ".join(map(quote_text, view))
    with call.caller.reader() as connection:
        query = f"""SELECT max(sql) FROM duckdb_views()
                    WHERE (database_name, schema_name, view_name) = ({listed})"""
        return scalar(connection, query) or ""
