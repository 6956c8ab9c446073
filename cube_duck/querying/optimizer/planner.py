"""Plan a query. These are the optimizer's steps, in order.

1. `safety` finds the blocks that run, and those that must stay as they are.
2. `zones` merges each block's plain subqueries and views into it, and `graph` arranges its joins.
3. `demand` works out what the rest of the query reads of them, in partial `aggregates`.
4. `branches` splits an OR of joins, and the DISTINCT aggregates of several tables.
5. `search` finds the cheapest joins and groupings, by the `sizes` of its `inputs` and their `cost`.
6. `blocks` sets that against DuckDB's own plan.
7. `rewriter` and `join_writer` write the new text, and `rewrites` checks it.

`execute` then runs the winner, in a `race` with DuckDB.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from cube_duck import options
from cube_duck.database.names import TableName
from cube_duck.database.quirks import semi_joins_are_reliable
from cube_duck.errors import CubeError, DamagedModel, UnsupportedSQL
from cube_duck.querying.estimating.analysis import analyse_script
from cube_duck.querying.estimating.rules import Rules
from cube_duck.querying.estimating.statistics import Statistics
from cube_duck.querying.models.session import Call
from cube_duck.querying.optimizer import cost
from cube_duck.querying.optimizer.blocks import BlockPlan, Planning
from cube_duck.querying.optimizer.inputs import Pace, TableInput
from cube_duck.querying.optimizer.rewriter import MARKED, FreeNames, Rewriter
from cube_duck.querying.optimizer.rewrites import Rewrite, assumptions_of
from cube_duck.querying.optimizer.safety import Use, is_repeatable, query_obstacle, uses_of
from cube_duck.querying.optimizer.zones import FlatBlock
from cube_duck.querying.plan.nodes import Block, Opaque, Relation, Scan, blocks_of
from cube_duck.querying.plan.terms import Leaf
from cube_duck.querying.sources.changes import stale_message
from cube_duck.querying.sql.lexer import tokenize, within_stack
from cube_duck.querying.sql.parameters import (
    Parameters,
    number_parameters,
    parameter_literals,
    parameter_names,
    with_literals,
)
from cube_duck.querying.sql.parser import parse_expression
from cube_duck.querying.sql.statements import read_select
from cube_duck.support.caching import lazy_attribute

LEAST_GAIN_SECONDS = 0.002  # about what taking over costs
LEAST_GAIN_SHARE = 0.25  # of DuckDB's predicted time; the cost model is no better than this
_MOST_IDLE_SECONDS = 0.04
_NO_GAIN = "No plan is predicted to be clearly faster than DuckDB's."
_HAS_LOST = "Our plan was slower than DuckDB's on an earlier query of this outline."
_TWICE = "Another subquery has an outer join of the same table."
_MAY_OVERFLOW = "It adds numbers of over 28 digits, which may overflow in another order."
_JOINS = re.compile(r"\bjoin\b| , ", re.IGNORECASE)  # as DuckDB writes them in a view


@dataclass(frozen=True)
class Choice:
    """A choice is the plans of ours that are to run, or else the reason for running none."""

    plans: Sequence[BlockPlan] = ()
    reason: str | None = None
    as_written: bool = False  # if so, DuckDB must keep the order and the sides of all joins
    seconds: float = 0.0  # predicted, for the whole query
    duckdb_seconds: float = 0.0  # at least

    @property
    def would_gain(self) -> bool:
        """Tell whether ours would be chosen if DuckDB had not begun."""
        return _is_clearly_faster(self.seconds, self.duckdb_seconds, 0)


class QueryPlanner:
    """A planner does each step when it is first needed, at the `pace` that it is given."""

    @within_stack
    def __init__(
        self,
        call: Call,
        sql: str,
        parameters: Parameters,
        pace: Pace = lambda _: None,
        is_forced: bool = False,
    ) -> None:
        script = read_select(options.text("query", sql))
        self._literals: dict[str, str] = {}
        if parameters is not None:
            self._literals = parameter_literals(script := number_parameters(script), parameters)
        values = {name: parse_expression(tokenize(text)) for name, text in self._literals.items()}
        self.analysis = analysis = analyse_script(call, script, parameters=values)
        self.names = FreeNames(analysis.query)
        self.with_values = partial(with_literals, literals=self._literals)
        self.is_repeatable = is_repeatable(analysis, self.with_values)
        flatten = partial(FlatBlock, new_alias=self.names.alias, merges=self.is_repeatable)
        self.uses = uses_of(analysis.query.root, flatten)
        rules = Rules(Statistics(analysis), strict=False, is_quick=True)
        self.planning = Planning(
            rules, pace, self.with_values, self._relations_sql, self.is_repeatable, is_forced
        )

    @lazy_attribute
    @within_stack
    def plans(self) -> dict[Block, BlockPlan]:
        """Return a plan of each block with joins, even of one that must stay as it is."""
        return {
            block: BlockPlan(use.flat, use.keeps_duplicates, self.planning)
            for block, use in self.uses.items()
            if use.flat and _has_joins(use)
        }

    @within_stack
    def choose(self, elapsed: Callable[[], float] = float) -> Choice:
        """Choose our plans if they should clearly beat what is left of DuckDB's."""
        plans, reason = self.usable_plans()
        # Unless a join multiplies rows, little is gained before the query has run for a while.
        if not any(plan.sizes.multiplies() for plan in plans):
            self.planning.pace(min(2 * self.scan_seconds(self.uses), _MOST_IDLE_SECONDS))
        while plans:
            choice = self._cheapest(plans, elapsed)
            if not choice.plans or not sum(plan.count_groups() for plan in choice.plans):
                return choice
        return Choice(reason=reason)

    def decide(self, has_lost: bool = False) -> tuple[Choice, Rewrite | None]:
        """Return the choice for a query that has not begun, with its checked text if it is ours."""
        choice = self.choose()
        if not choice.plans:
            return choice, None
        try:
            rewrite = self.rewrite(choice.plans, choice.as_written)
            reason = _HAS_LOST if has_lost else rewrite.fault(self.planning.caller)
        except UnsupportedSQL as error:
            reason = str(error)
        return (replace(choice, plans=(), reason=reason), None) if reason else (choice, rewrite)

    def usable_plans(self) -> tuple[list[BlockPlan], str]:
        """Return the plans that may be written, and the first reason against any other."""
        joined = [use for block, use in self.uses.items() if block.joins or _has_joins(use)]
        if not joined:
            return [], "The query has no join to plan."
        overall = query_obstacle(self.analysis)
        obstacles = [overall or use.obstacle for use in joined]
        reasons = [f"It cannot be rewritten safely: {text}." for text in obstacles if text]
        if all(obstacles):
            return [], reasons[0]
        plans, outer_joined = [], set[TableName]()
        for block, plan in self.plans.items():
            doubt = None if self.planning.is_forced else self._doubt(plan)
            doubt = _MAY_OVERFLOW if plan.demand.may_overflow else doubt
            if not doubt and not semi_joins_are_reliable() and plan.filters_by_inequality:
                doubt = "This DuckDB can get a semi or anti join with an inequality wrong."
            # DuckDB 2.0.1 can lose all rows if two subqueries outer-join the same empty groups.
            if block.parent and plan.sizes.graph.outer_joins:
                tables = {r.table.name for r in plan.flat.relations if r.table}
                doubt = doubt or (_TWICE if tables & outer_joined else None)
                outer_joined |= tables
            reasons += [doubt] if doubt else []
            plans += [] if doubt or self.uses[block].obstacle else [plan]
        return plans, reasons[0] if reasons else ""

    @within_stack
    def rewrite(
        self,
        plans: Sequence[BlockPlan],
        as_written: bool = False,
        marked: Collection[Relation] = (),
    ) -> Rewrite:
        query, by_block = self.analysis.query, {plan.flat.block: plan for plan in plans}
        rewriter = Rewriter(query, by_block, self.names, marked)
        sql = rewriter.sql()
        unmarked = MARKED.sub(r"\2", sql)
        if parameter_names(unmarked) != self._literals.keys():
            raise UnsupportedSQL("The new text would lose a parameter.")
        assumed = assumptions_of(query, rewriter.views_written_out, self.analysis.catalog)
        for plan in plans:
            assumed.columns.update(plan.types.asked)
        return Rewrite(
            sql, as_written, (self.with_values(query.text), self.with_values(unmarked)), assumed
        )

    def _cheapest(self, plans: Sequence[BlockPlan], elapsed: Callable[[], float]) -> Choice:
        needs_order = any(plan.order_matters for plan in plans)
        doubt = self._doubt_of_order(plans) if needs_order else None
        restructured = [plan for plan in plans if plan.is_restructured]
        ways = [(restructured, False)] if restructured else []
        if needs_order and not doubt:
            ways.insert(0, (list(plans), True))
        choice = Choice(reason=doubt)
        for chosen, as_written in ways:
            others = (plan.seconds for plan in self.plans.values() if plan not in chosen)
            shared = sum(others) + self.scan_seconds(self.uses.keys() - self.plans)
            ours = shared + sum(plan.seconds for plan in chosen)
            ours += cost.hashing_seconds(self._subquery_rows) if as_written else 0
            # DuckDB is asked for its plan only if the least that any plan costs does not decide.
            for predict in _least_seconds, _predicted_seconds:
                theirs = shared + sum(map(predict, chosen))
                if _is_clearly_faster(ours, theirs, elapsed()):
                    return Choice(chosen, None, as_written, ours, theirs)
            choice = Choice((), _NO_GAIN, False, ours, theirs)
        if choice.seconds < choice.duckdb_seconds and any(
            p.sizes.multiplies() for p in restructured
        ):
            # A join that multiplies rows can be far larger than estimated. Ours is not.
            self.planning.pace(2 * choice.seconds)
            if elapsed() > 2 * choice.seconds:
                return replace(choice, plans=restructured, reason=None)
        return choice

    def _doubt(self, plan: BlockPlan) -> str | None:
        """Say why the models cannot be trusted with a block."""
        for source in plan.inputs:
            if isinstance(source, TableInput) and source.excess_drift:
                return stale_message(source.model.entry.name, source.excess_drift)
        if not any(source.has_model for source in plan.inputs):
            return "No model covers the query's tables. Train some with cube_analyze."
        return None

    def _doubt_of_order(self, plans: Sequence[BlockPlan]) -> str | None:
        """Say why the joins should not run as written. When one does, all do."""
        if len(plans) < len(self.plans) or any(
            b.joins and not u.flat for b, u in self.uses.items()
        ):
            return "Some of its joins cannot be planned, so DuckDB must order them all."
        catalog = self.analysis.catalog
        for relation in (r for block in self.analysis.query.all_blocks for r in block.relations):
            node = relation.node
            view = isinstance(node, Scan) and catalog.view_sql(node.table.name)
            if (view and _JOINS.search(view)) or (
                isinstance(node, Opaque) and node.generators is None
            ):
                return f"{relation.alias} may hold joins, whose order only DuckDB can choose."
        if not all(source.has_model for plan in plans for source in plan.inputs):
            return "No model covers one of the query's tables. Train with cube_analyze."
        session, caller = self.analysis.call
        if session.locking.get(caller, partial(caller.settings, ["lock_configuration"])) == [
            "true"
        ]:
            return "The configuration is locked, so joins cannot run as written."
        return None

    def scan_seconds(self, blocks: Iterable[Block]) -> float:
        """Predict what it takes to read some blocks' tables, which any plan pays for."""
        flats = (self.uses[block].flat for block in blocks)
        nodes = (relation.node for flat in flats if flat for relation in flat.relations)
        return cost.scan_seconds(sum(self._table_rows(n) for n in nodes if isinstance(n, Scan)))

    @lazy_attribute
    def _subquery_rows(self) -> float:
        """Return the rows that the subqueries in expressions read. As written, they are hashed."""
        return sum(
            self._table_rows(relation.node)
            for block in self.uses
            if block.parent and not any(block in blocks_of(r.node) for r in block.parent.relations)
            for relation in block.relations
            if isinstance(relation.node, Scan)
        )

    def _table_rows(self, scan: Scan) -> float:
        statistics = self.planning.rules.statistics
        if model := statistics.widest(leaf := Leaf("", scan.table, scan), ()):
            return model.loaded.description.sources[model.table_of(leaf)].row_count
        return statistics.planned_rows(scan.sql)

    def _relations_sql(self, flat: FlatBlock) -> str:
        rewriter, block = Rewriter(self.analysis.query, {}, self.names), flat.block
        homes = ((relation, flat.homes.get(relation)) for relation in flat.relations)
        return ", ".join(
            rewriter.relation(r, home or block, home and block, lambda c: c) for r, home in homes
        )


def _has_joins(use: Use) -> bool:
    return use.flat is not None and len(use.flat.relations) > 1


def _is_clearly_faster(ours: float, theirs: float, elapsed: float) -> bool:
    margin = max(LEAST_GAIN_SECONDS, LEAST_GAIN_SHARE * theirs)
    # A query that has run for a while is likely to run for as long again, whatever was predicted.
    return ours + margin < min(theirs, max(theirs - elapsed, elapsed))


def _least_seconds(plan: BlockPlan) -> float:
    return plan.least_seconds


def _predicted_seconds(plan: BlockPlan) -> float:
    return plan.duckdb_plan.seconds


def optimize(call: Call, sql: str, parameters: Parameters, force: bool) -> str:
    """Return the query in its cheapest form, or as it is if it cannot be rewritten."""
    read_select(options.text("query", sql))
    try:
        planner = QueryPlanner(call, sql, parameters, is_forced=force)
        plans, _ = planner.usable_plans()
        while not force and sum(plan.count_groups() for plan in plans):
            pass
        rewrite = planner.rewrite(plans) if plans else None
    except DamagedModel:
        raise
    except CubeError:
        return sql
    return rewrite.sql if rewrite and not rewrite.fault(call.caller) else sql
