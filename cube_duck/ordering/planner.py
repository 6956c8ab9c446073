"""Choose the order of all of a query's joins, and whether it is worth taking over from DuckDB."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from cube_duck.database.bind_only import description_in
from cube_duck.database.connection import scalar
from cube_duck.database.names import TableName, quote_text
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
from cube_duck.plan.nodes import Block, BoundQuery, Condition, Join, Opaque, Scan, blocks_of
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
from cube_duck.support.graphs import components

LEAST_GAIN_SECONDS = 0.002  # about what taking over costs
LEAST_GAIN_SHARE = 0.1  # of DuckDB's plan and scans; the cost model is no better than this


@dataclass(frozen=True)
class _PreparedQuery:
    """A prepared query has all of the planning that does not depend on its plain filters."""

    query: BoundQuery
    tops: Mapping[Block, JoinRegion]
    estimators: Sequence[RegionEstimator]  # each after those of the regions inside it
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
        for estimator in prepared.estimators:
            region = estimator.region
            is_filtered = prepared.filtered and region is prepared.filtered[0]
            joined = queries if is_filtered else [part.query for part in estimator.parts]
            cut = [Condition(Verbatim(f"({text})"), text) for text in outline.runs if is_filtered]
            joins = {
                join: max(self.orders[s].rows for s in sides)
                for join, sides in region.sides.items()
            }
            sizes = Sizes(estimator, call.caller, joined, joins)
            self.orders[region] = RegionOrder(call.caller, estimator, sizes, cut, self.orders)

    def require_current(self) -> None:
        for part in (part for each in self._prepared.estimators for part in each.parts):
            for table in part.tables:
                if reason := part.candidate.loaded.drifts[table].excess(self._call.caller):
                    raise UnsupportedSQL(stale_message(part.candidate.entry.name, reason))

    def require_gain(self) -> None:
        self.require_current()
        if self._prepared.doubt:
            raise UnsupportedSQL(self._prepared.doubt)
        orders = self.orders.values()
        gain = sum(order.gain_seconds for order in orders)
        gain -= hashing_seconds(self._prepared.subquery_rows)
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
    if isinstance(found, _PreparedQuery) and found.filtered:
        queries = found.filtered[1].queries(outline)
        if queries is not None:
            return QueryOrder(call.lagging(), sql, None, found, outline, queries)
    if isinstance(found := templates.remembered(call, whole, None, _prepare), str):
        raise UnsupportedSQL(found)
    return QueryOrder(call.lagging(), sql, None, found, whole)


@within_stack
def _prepare(analysis: Analysis, outline: Outline) -> _PreparedQuery:
    query, tops = analysis.query, _outermost_regions(analysis.query)
    require_safe(analysis)
    rules = Rules(Statistics(analysis), strict=False, is_quick=True)
    estimators = [
        RegionEstimator(rules, region, region is top)
        for top in tops.values()
        for region in top.with_inner_regions()
    ]
    if not any(estimator.parts for estimator in estimators):
        causes = [*rules.resolver.guessed.values(), UnsupportedSQL("No model covers its joins.")]
        raise causes[0]
    block = templates.block_of(analysis, outline)
    return _PreparedQuery(
        query,
        tops,
        estimators,
        views={view: _inlinable(analysis, view) for view in query.views},
        doubt=_hidden_joins(analysis) or _unsized_joins(estimators),
        subquery_rows=_subquery_rows(query, rules),
        filtered=_binding(estimators, tops[block]) if block in tops else None,
    )


def _outermost_regions(query: BoundQuery) -> dict[Block, JoinRegion]:
    blocks = query.all_blocks
    for table in filter(None, (relation.table for block in blocks for relation in block.relations)):
        require_readable(table)
    tops = {b: region_of(b, b.source) for b in blocks if isinstance(b.source, Join)}
    if not tops:
        raise UnsupportedSQL("The query has no join to reorder.")
    return tops


def _binding(
    estimators: Sequence[RegionEstimator], region: JoinRegion
) -> tuple[JoinRegion, FilterBinding] | None:
    """Prepare to read the filters that were cut out of a region.

    The sizes of the other regions would lack those filters, so they must have no order to choose.
    """
    if any(len(other.region.units) > 1 for other in estimators if other.region is not region):
        return None
    [estimator] = (each for each in estimators if each.region is region)
    return region, FilterBinding(region.block, estimator.values, estimator.parts)


def _subquery_rows(query: BoundQuery, rules: Rules) -> float:
    """Return the rows of the tables that the subqueries in expressions read."""
    return sum(
        rules.rows(relation.node)
        for block in query.all_blocks
        if block.parent and not any(block in blocks_of(r.node) for r in block.parent.relations)
        for relation in block.relations
    )


def _hidden_joins(analysis: Analysis) -> str | None:
    """Name a relation whose joins we cannot see. When one join runs as written, all do."""
    for block in analysis.query.all_blocks:
        for relation in block.relations:
            node = relation.node
            view = isinstance(node, Scan) and analysis.catalog.view_sql(node.table.name)
            if (view and has_joins(view)) or (isinstance(node, Opaque) and node.generators is None):
                return f"{relation.alias} may hold joins, whose order only DuckDB can choose."
    return None


def _unsized_joins(estimators: Sequence[RegionEstimator]) -> str | None:
    """Say why the estimates of some joins are too rough to order them by."""
    if any(len(components(range(len(e.region.units)), e.classes)) > 1 for e in estimators):
        return "The query holds a cross product."
    if any(estimator.is_guessed for estimator in estimators):
        return "No model covers one of the query's tables or joins. Train with cube_analyze."
    return None


def _inlinable(analysis: Analysis, view: TableName) -> str | None:
    """Return a view's definition, if its names would mean the same within the query."""
    query, catalog = analysis.query, analysis.catalog
    ctes = " ".join({cte for b in query.all_blocks if b.view != view for cte in b.ctes})
    for relation in (item for b in query.view_blocks if b.view == view for item in b.relations):
        name = relation.syntax.name
        if relation.table and not relation.is_files:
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
