"""List the joins that a plan runs, each with its estimate and its bound."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from cube_duck.database.names import plain_name
from cube_duck.errors import CubeError, DamagedModel, TooManyRows
from cube_duck.querying.estimating.analysis import analyse
from cube_duck.querying.estimating.bounds import query_bounds
from cube_duck.querying.estimating.estimate import ask, from_and_where
from cube_duck.querying.estimating.rules import Rules
from cube_duck.querying.estimating.statistics import Statistics
from cube_duck.querying.optimizer.blocks import BlockPlan, BranchPlan
from cube_duck.querying.optimizer.graph import has_subquery
from cube_duck.querying.optimizer.inputs import TableInput
from cube_duck.querying.optimizer.planner import Choice, QueryPlanner
from cube_duck.querying.optimizer.rewriter import Rewriter
from cube_duck.querying.optimizer.search import GROUP, SCAN, Plan
from cube_duck.querying.plan.nodes import Block, Condition, Relation, Subquery, blocks_of
from cube_duck.querying.plan.writing import conjunction_sql, probe_sql, source_sql, standalone
from cube_duck.querying.sql.expressions import Expression, Name
from cube_duck.support.caching import lazy_attribute


@dataclass
class ListedJoin:
    """This is a join that has no plan of ours, such as that of a subquery with its outer rows."""

    planner: QueryPlanner
    block: Block
    text: str
    probe: str  # a query for its rows

    @lazy_attribute
    def rows(self) -> float | None:
        return self._estimate(strict=False)

    @lazy_attribute
    def high(self) -> float:
        with suppress(CubeError):
            analysis = analyse(self.planner.analysis.call, self.probe)
            rules = Rules(Statistics(analysis), strict=False, is_quick=True)
            return query_bounds(rules, analysis.query.root).high
        return math.inf

    @property
    def seconds(self) -> float | None:
        return None

    def _estimate(self, strict: bool) -> float | None:
        try:
            return ask(analyse(self.planner.analysis.call, self.probe), from_and_where, strict)[1]
        except DamagedModel:
            raise
        except CubeError:
            return None


@dataclass
class PlannedJoin(ListedJoin):
    plan: BlockPlan
    branch: BranchPlan
    step: Plan

    @lazy_attribute
    def rows(self) -> float:
        """Return the model's own estimate, where there is one. A search's are quick and rougher."""
        inputs = self.branch.search.sizes.inputs
        sources = (source for bit, source in inputs.items() if bit & self.step.mask)
        has_grown = any(isinstance(source, TableInput) and source.has_grown for source in sources)
        exact = None if self.step.groups_early or has_grown else self._estimate(strict=True)
        return self.step.rows if exact is None else exact

    @lazy_attribute
    def high(self) -> float:
        return self._high(self.step)

    @property
    def ungrouped_probe(self) -> str:
        """Return a query for the rows that its groups stand for."""
        return _probe(self.planner, self.plan, self.branch, _ungrouped(self.step))

    @property
    def seconds(self) -> float:
        """Predict the join and the groupings before it. The last also pays for the aggregates."""
        step = self.step
        groupings = sum(side.own_seconds for side in step.inputs if side.kind == GROUP)
        rest = self.branch.seconds - step.seconds if step is self.branch.plan else 0
        return step.own_seconds + groupings + rest

    def _high(self, step: Plan) -> float:
        """Bound a step by the rows that it stands for, and a look-up by its other side."""
        if step.kind == GROUP:
            return self._high(step.inputs[0])
        probe = replace(self, step=step).ungrouped_probe
        high = ListedJoin(self.planner, self.block, "", probe).high
        for side, other in (step.inputs, step.inputs[::-1]) if step.kind != SCAN else ():
            is_kept = step.kind == "inner" or (step.kind, side) == ("left", step.inputs[0])
            if is_kept and self.branch.search.is_lookup(other, side):
                high = min(high, self._high(side))
        return high


def joins_of(planner: QueryPlanner, ours: Collection[BlockPlan]) -> Iterator[ListedJoin]:
    """Yield all of a query's joins: by our plans for some blocks, and by DuckDB's for the rest."""
    for block, use in planner.uses.items():
        if plan := planner.plans.get(block):
            for branch in plan.branches if plan in ours else [plan.duckdb_plan]:
                for step in (step for step in branch.plan.walk() if len(step.inputs) == 2):
                    text, probe = describe(step, branch), _probe(planner, plan, branch, step)
                    yield PlannedJoin(planner, block, text, probe, plan, branch, step)
        elif block.joins and not use.flat:
            probe = probe_sql(replace(block, where=_own_conditions(block)))
            yield ListedJoin(planner, block, _aliases(block), planner.with_values(probe))
        yield from _subquery_joins(planner, block) if block.source else ()


def require_few_rows(planner: QueryPlanner, choice: Choice, max_rows: int) -> None:
    joins = [join for join in joins_of(planner, choice.plans) if (join.rows or 0) > max_rows]
    if joins:
        worst = max(joins, key=lambda join: join.rows or 0)
        raise TooManyRows(
            f"The join {worst.text} in {worst.block.scope} is estimated at {worst.rows:,.0f} rows, "
            f"over max_rows of {max_rows:,}. Nothing was run. cube.explain with analyze=False "
            "says why it is so large."
        )


def describe(step: Plan, branch: BranchPlan, is_outermost: bool = True) -> str:
    """Write a step briefly, as in `a JOIN grouped(b JOIN c)`."""
    if step.kind == SCAN:
        graph = branch.search.graph
        return graph.flat.written_alias(*graph.members(step.mask))
    if step.kind == GROUP:
        return f"grouped({describe(step.inputs[0], branch)})"
    keyword = " JOIN " if step.kind == "inner" else f" {step.kind.upper()} JOIN "
    text = keyword.join(describe(side, branch, False) for side in step.inputs)
    return text if is_outermost else f"({text})"


def _probe(planner: QueryPlanner, plan: BlockPlan, branch: BranchPlan, step: Plan) -> str:
    rewriter = Rewriter(planner.analysis.query, {}, planner.names)
    return planner.with_values(rewriter.probe_sql(branch.search, plan.types, step))


def _ungrouped(step: Plan) -> Plan:
    if step.kind == GROUP:
        return _ungrouped(step.inputs[0])
    return step._replace(inputs=tuple(map(_ungrouped, step.inputs)))


def _subquery_joins(planner: QueryPlanner, block: Block) -> Iterator[ListedJoin]:
    """Yield the joins with which DuckDB runs a block's IN, EXISTS and correlated subqueries."""
    tests = _subquery_tests(block)
    for _, syntax, subquery in block.mentions:
        if not isinstance(subquery, Subquery) or isinstance(syntax, Name):
            continue
        test, inner_blocks = tests.get(subquery), blocks_of(subquery.node)
        is_correlated = any(ref.relation in block.relations for ref in subquery.refs)
        is_list = test is not None and any(node.operator == "in query" for node in test.walk())
        for inner in (b for b in inner_blocks if b.source and (is_correlated or is_list)):
            if test:
                kind = "ANTI JOIN" if test.operator == "not" else "SEMI JOIN"
                probe = probe_sql(
                    replace(block, where=[*_own_conditions(block), Condition(test, "")])
                )
            else:
                kind, probe = "JOIN", _scalar_probe(block, inner, subquery)
            text = f"{_aliases(block)} {kind} {_aliases(inner)}"
            yield ListedJoin(planner, inner, text, planner.with_values(probe))


def _subquery_tests(block: Block) -> dict[Expression, Expression]:
    """Return the IN or EXISTS of each subquery that has one, with any NOT before it."""
    tests = {}
    for *_, bound in block.mentions:  # an expression comes after its operands
        test = bound.operands[0] if bound.operator == "not" else bound
        if test.operator in ("exists", "in query"):
            tests[test.operands[-1]] = bound
    return tests


def _scalar_probe(block: Block, inner: Block, subquery: Subquery) -> str:
    """Return the rows of a scalar subquery for each distinct outer value, as DuckDB joins them."""
    assert block.source
    assert inner.source
    read = list(dict.fromkeys(ref for ref in subquery.refs if ref.relation in block.relations))
    outer, tests = source_sql(block.source), _own_conditions(block)
    if len({ref.relation for ref in read}) == 1:
        listed = ", ".join(ref.sql() for ref in read)
        rows = f"SELECT DISTINCT {listed} FROM {outer} WHERE {conjunction_sql(tests)}"
        outer, tests = f"({rows}) AS {plain_name(read[0].relation.alias)}", []
    tests += _own_conditions(inner, block.relations)
    query = f"SELECT 1 FROM {outer}, {source_sql(inner.source)} WHERE {conjunction_sql(tests)}"
    return standalone(inner.ctes, query)


def _own_conditions(block: Block, others: Sequence[Relation] = ()) -> list[Condition]:
    """Return the conditions of WHERE that need no other block than these relations'."""
    known = {*block.relations, *others}
    return [
        c for c in block.where if known.issuperset(c.relations) and not has_subquery(c.expression)
    ]


def _aliases(block: Block) -> str:
    aliases = " JOIN ".join(relation.alias for relation in block.relations)
    return f"({aliases})" if len(block.relations) > 1 else aliases
