"""Choosing a query's join order, and deciding whether it is worth taking over from DuckDB."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

from cube_duck.database.catalog import Catalog
from cube_duck.database.names import fold
from cube_duck.database.optimizers import usual_planning
from cube_duck.database.peeking import error_in
from cube_duck.database.plans import join_tree
from cube_duck.errors import CubeError, InvalidSQL, UnsupportedSQL
from cube_duck.estimating.analysis import (
    Analysis,
    analyse_in,
    analyse_known,
    read_select,
    require_readable,
)
from cube_duck.estimating.estimate import estimate_parts
from cube_duck.estimating.subplans import Subjoins
from cube_duck.model.description import Source
from cube_duck.ordering.cost import Sizes, hashing_seconds, plan_seconds, scan_seconds
from cube_duck.ordering.rewrite import reordered_sql
from cube_duck.ordering.safety import output_tokens, require_reorderable
from cube_duck.ordering.search import cheapest_plan
from cube_duck.query.binding import Block, Table
from cube_duck.query.evaluation import explained_errors
from cube_duck.query.join_trees import Joined, Plan, members
from cube_duck.query.lexer import Script
from cube_duck.query.mentions import mentions
from cube_duck.query.parameters import Parameters, bind_parameters, number_parameters
from cube_duck.query.selects import parse_query
from cube_duck.sampling.sources import column_change, row_count_change
from cube_duck.session.staleness import stale_message
from cube_duck.session.state import Call
from cube_duck.storage.store import Entry

LEAST_GAIN_SECONDS = 0.002  # about what taking over costs
LEAST_GAIN_SHARE = 0.1  # of DuckDB's plan; the cost model is no better than this
_QUICK_SECONDS = 0.03  # below this, asking DuckDB for its plan costs more than it saves
_PLAIN_AGGREGATES = {"avg", "count", "max", "min", "sum"}
_MOST_READINGS = 24  # of a plan that names one table several times


@dataclass(frozen=True)
class Premises:
    """What a chosen order assumes of the database."""

    entry: Entry
    relations: Sequence[tuple[tuple[str, ...], Table, Source]]  # as written, as bound, as learned

    def require_true(self, catalog: Catalog) -> None:
        """Columns and row counts only: a scan for changed values would cost more than the query."""
        for written, table, source in self.relations:
            with explained_errors(table.name.sql):
                types = catalog.columns(table.name)
                rows = catalog.row_count(table.name)
            if change := column_change(source, types) or row_count_change(source, rows):
                raise UnsupportedSQL(stale_message(self.entry, change))
            if catalog.find(written) != table.name or [*types.items()] != [*table.types.items()]:
                raise UnsupportedSQL(f"The table {source.name} has just changed.")


@dataclass(frozen=True)
class Choice:
    """The cheapest order of a query that is safe to reorder."""

    analysis: Analysis
    subjoins: Subjoins
    plan: Plan
    script: Script  # with its parameters unbound

    def sql(self, plan: Plan | None = None) -> str:
        analysis = self.analysis
        if self.script.text != analysis.query.script.text:
            numbered = parse_query(number_parameters(self.script))
            analysis = analyse_in(analysis.catalog, analysis.call, numbered, None)
        return reordered_sql(analysis.top, self.plan if plan is None else plan)

    @cached_property
    def duckdb_plan(self) -> Plan | None:
        """It shows no aliases, so of the ways to read a self-join, this is the cheapest."""
        caller, text = self.analysis.call.caller, self.analysis.query.script.text
        with caller.reader(text) as connection, explained_errors(text), usual_planning():
            readings = _readings(join_tree(connection, text), self.analysis.top, frozenset())
        plans = [p for p in islice(readings, _MOST_READINGS) if members(p) == members(self.plan)]
        return min(plans, key=self.seconds, default=None)

    def seconds(self, plan: Plan) -> float:
        return plan_seconds(plan, Sizes(self.subjoins.rows, self.subjoins.skew))

    def require_valid(self) -> None:
        """Another order could mend a query that DuckDB rejects."""
        [plan] = self.analysis.call.caller.plans([f"DESCRIBE {self.analysis.query.script.text}"])
        if error := error_in(plan):
            raise InvalidSQL(error)

    def require_gain(self) -> None:
        ours = self.seconds(self.plan)
        scanned = sum(source.row_count for *_, source in self.premises.relations)
        if ours + scan_seconds(scanned) < _QUICK_SECONDS:
            # All that can be said without its plan is how large a mistake DuckDB could make.
            theirs = ours + hashing_seconds(self.subjoins.most_rows_below_the_top)
        else:
            theirs = math.inf if self.duckdb_plan is None else self.seconds(self.duckdb_plan)
        if math.isinf(theirs):
            raise UnsupportedSQL("DuckDB's plan has a shape whose cost cannot be predicted.")
        if theirs - ours < max(LEAST_GAIN_SECONDS, LEAST_GAIN_SHARE * theirs):
            raise UnsupportedSQL("No order is predicted to be clearly faster than DuckDB's.")

    @cached_property
    def premises(self) -> Premises:
        block, estimator = self.analysis.top, self.subjoins.estimator
        sources = estimator.entry.described().sources
        return Premises(
            estimator.entry,
            [
                (block.select.relations[r].name, table, sources[estimator.readings[r].table])
                for r, table in enumerate(block.tables)
                if table
            ],
        )


def optimize(call: Call, sql: str, parameters: Parameters) -> str:
    """The query in the cheapest order, or as it is if it cannot be reordered."""
    script = read_select(sql)
    try:
        choice = choose_order(call, script, parameters, fresh=True)
        choice.premises.require_true(choice.analysis.catalog)
        choice.require_valid()
    except CubeError:
        return sql
    return choice.sql()


def choose_order(call: Call, script: Script, parameters: Parameters, fresh: bool = False) -> Choice:
    """Raises the reason why a query is better left to DuckDB. `fresh` reads the catalog again."""
    analysis = _reorderable(call, script, parameters, fresh)
    parts = estimate_parts(analysis)
    if len(parts) > 1:
        raise UnsupportedSQL("The query holds a cross product.")
    subjoins = Subjoins(*parts[0])
    plan = cheapest_plan(subjoins.relations, subjoins.classes, Sizes(subjoins.rows, subjoins.skew))
    if plan is None:
        raise UnsupportedSQL("The model cannot estimate enough of the query's sub-joins.")
    return Choice(analysis, subjoins, plan, script)


def _reorderable(call: Call, script: Script, parameters: Parameters, fresh: bool) -> Analysis:
    query = parse_query(bind_parameters(script, parameters))
    if query.selects != [query.top] or len(query.selects[0].relations) < 2:
        raise UnsupportedSQL("Only a join in a single SELECT, without subqueries, is reordered.")
    # An outdated catalog does no harm: an order's premises are checked before it runs.
    known = None if fresh else analyse_known(call.earlier_catalog(), call, query, None)
    analysis = known or analyse_in(call.catalog(), call, query, None)
    block = analysis.top
    require_reorderable(block)
    for table in filter(None, block.tables):
        require_readable(table)
        if analysis.catalog.view_sql(table.name) is not None:
            raise UnsupportedSQL(f"{table.name.name} is a view, which may hold joins of its own.")
    functions = mentions(output_tokens(block)).functions - _PLAIN_AGGREGATES
    if functions and not call.evaluator.require_deterministic(functions, script.text):
        raise UnsupportedSQL("The query calls a macro or UDF, which may see the order of rows.")
    return analysis


def _readings(tree: Any, block: Block, taken: frozenset[int]) -> Iterator[Plan]:
    if isinstance(tree, str):
        for relation, table in enumerate(block.tables):
            if table and relation not in taken and fold(table.name.name) == fold(tree):
                yield relation
    elif len(tree) == 2:
        for probe in _readings(tree[0], block, taken):
            for build in _readings(tree[1], block, taken | members(probe)):
                yield Joined(probe, build)
