"""Plan one block, and predict what DuckDB's own plan of it costs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from cube_duck.database.bind_only import Columns, plan_sql
from cube_duck.database.callers import Caller
from cube_duck.database.names import fold
from cube_duck.database.plans import ScanOf, join_tree, scans_in
from cube_duck.querying.estimating.rules import Rules
from cube_duck.querying.optimizer import cost
from cube_duck.querying.optimizer.branches import Branch, alternatives
from cube_duck.querying.optimizer.demand import Needs, demand_of
from cube_duck.querying.optimizer.graph import JoinGraph, has_subquery
from cube_duck.querying.optimizer.inputs import Input, Pace
from cube_duck.querying.optimizer.search import GROUP, SCAN, Plan, Search
from cube_duck.querying.optimizer.sizes import Inputs, Sizes
from cube_duck.querying.optimizer.zones import FlatBlock
from cube_duck.querying.plan.nodes import Ref, Scan, known_types
from cube_duck.querying.plan.writing import probe_sql, standalone
from cube_duck.querying.sql.expressions import Expression
from cube_duck.support.caching import lazy_attribute


class Planning(NamedTuple):
    """This is what the planning of all of a query's blocks shares."""

    rules: Rules
    pace: Pace
    with_values: Callable[[str], str]  # writes the parameters' values into some SQL
    relation_sql: Callable[[FlatBlock], str]  # lists a block's relations, as for FROM
    is_repeatable: bool
    is_forced: bool

    @property
    def caller(self) -> Caller:
        return self.rules.statistics.analysis.call.caller


class Types:
    """This finds the types of a block's values. `asked` has what DuckDB said of any expressions."""

    def __init__(self, flat: FlatBlock, planning: Planning) -> None:
        self.asked: dict[str, Columns | None] = {}
        self._flat = flat
        self._planning = planning

    def of(self, value: Expression) -> str:
        """Return an empty text if DuckDB cannot say, as for a value of an outer query."""
        if isinstance(value, Ref) and (known := known_types(value.relation.node)[value.place]):
            return known
        if any(ref.relation not in self._flat.relations for ref in value.find(Ref)):
            return ""
        select = f"SELECT {value.sql()} AS v FROM {self._planning.relation_sql(self._flat)}"
        query = self._planning.with_values(standalone(self._flat.block.ctes, select))
        if query not in self.asked:
            [self.asked[query]] = self._planning.caller.describe([query])
        return columns[0][1] if (columns := self.asked[query]) else ""


class BranchPlan(NamedTuple):
    search: Search
    plan: Plan

    @property
    def seconds(self) -> float:
        return self.search.total_seconds(self.plan)


class BlockPlan:
    """A block's plan is the cheapest that was found, with a part for each branch."""

    def __init__(self, flat: FlatBlock, keeps_duplicates: bool, planning: Planning) -> None:
        self.flat = flat
        self.types = Types(flat, planning)
        self.demand = demand_of(flat, keeps_duplicates, self.types.of)
        self._planning = planning
        self._inputs = Inputs(planning.rules, flat.relations, planning.pace)
        self._graph = JoinGraph(flat, flat.zone)
        self.sizes = Sizes(self._graph, self._inputs)
        self.ungrouped = Search(Needs(self._graph, self.demand), self.sizes, groups=False)

    @lazy_attribute
    def branches(self) -> list[BranchPlan]:
        splits = alternatives(self._graph, self.demand)
        splits = splits if self._planning.is_repeatable else splits[:1]
        options = ([*map(self._plan, split)] for split in splits[-self._planning.is_forced :])
        return min(options, key=lambda branches: sum(branch.seconds for branch in branches))

    @property
    def seconds(self) -> float:
        return sum(branch.seconds for branch in self.branches)

    @property
    def inputs(self) -> Sequence[Input]:
        return list(self.sizes.inputs.values())

    @property
    def is_restructured(self) -> bool:
        """Tell whether it does more than to order the joins, and so gains in any order."""
        return len(self.branches) > 1 or any(
            branch.plan.groups_early or branch.search.graph is not self._graph
            for branch in self.branches
        )

    @property
    def filters_by_inequality(self) -> bool:
        """Tell whether it has a semi or anti join on more than equalities."""
        joins = (join for branch in self.branches for join in branch.search.graph.outer_joins)
        return any(
            not test.sides and test.needs & join.left and test.needs & join.right
            for join in joins
            for test in (join.on if join.kind in ("semi", "anti") else ())
        )

    @property
    def least_seconds(self) -> float:
        """Return what any plan costs that builds the whole join."""
        return self.ungrouped.least_ungrouped_seconds()

    @property
    def order_matters(self) -> bool:
        """Tell whether DuckDB could join its inputs far worse, as it cannot groups of one key."""
        steps = [step for branch in self.branches for step in branch.plan.walk()]
        joined = [side for step in steps if step.kind != GROUP for side in step.inputs]
        return not self.is_restructured or sum(side.kind == SCAN for side in joined) > 2 * len(
            self.branches
        )

    def count_groups(self) -> bool:
        """Count the groups that its plan rests on, where they are a guess, and plan again."""
        counted = [
            search.sizes.count_groups(search.needs.kept(step.mask), step.mask)
            for search, plan in self.branches
            for step in plan.walk()
            if step.kind == GROUP
        ]
        if any(counted):
            self.forget_search()
        return any(counted)

    def forget_search(self) -> None:
        vars(self).pop("branches", None)

    @lazy_attribute
    def duckdb_plan(self) -> BranchPlan:
        """Return DuckDB's plan or, if that cannot be read, the best that it could have."""
        plan = None
        if self.duckdb_plan_sql:
            self._planning.pace(cost.asking_seconds(len(self.flat.relations)))
            plan = self._read(join_tree(*self._planning.caller.ask([self.duckdb_plan_sql])))
        return BranchPlan(self.ungrouped, plan or self.ungrouped.best())

    @lazy_attribute
    def duckdb_plan_sql(self) -> str | None:
        """Return the question for DuckDB's plan, if each of its scans will be one relation."""
        block = self.flat.block
        if not all(isinstance(relation.node, Scan) for relation in self.flat.relations):
            return None
        where = [
            test
            for test in block.where
            if not has_subquery(test.expression) and {*test.relations} <= {*block.relations}
        ]
        query = self._planning.with_values(probe_sql(replace(block, where=where)))
        return plan_sql(query, optimize=True)

    def _plan(self, branch: Branch) -> BranchPlan:
        graph, sizes = self._graph, self.sizes
        if branch.zone is not graph.zone:
            sizes = Sizes(graph := JoinGraph(self.flat, branch.zone), self._inputs)
        search = Search(Needs(graph, branch.demand), sizes, self._planning.is_forced or None)
        return BranchPlan(search, search.best())

    def _read(self, tree: Any) -> Plan | None:
        """Read DuckDB's tree. It shows no aliases, but numbers its scans in the order written."""
        waiting, bits = list(self.flat.relations), {}
        for scan in sorted(scans_in(tree)):
            names = [fold(r.table.name.name) if r.table else "" for r in waiting]
            with suppress(ValueError, IndexError):
                place = names.index(fold(scan.table)) if scan.table else 0
                bits[scan] = self._graph.bits[waiting.pop(place)]

        def plan_of(node: Any) -> Plan | None:
            if isinstance(node, ScanOf):
                return self.ungrouped.scan(bits[node]) if node in bits else None
            probe, build = map(plan_of, node) if len(node) == 2 else (None, None)
            if not probe or not build:
                return None
            return self.ungrouped.join(probe, build) or self.ungrouped.join(build, probe)

        return plan_of(tree) if tree and not waiting else None
