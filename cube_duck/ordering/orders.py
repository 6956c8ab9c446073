"""Find the cheapest order of one region's joins, and predict what it saves."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from itertools import islice
from typing import Any

from cube_duck.database.bind_only import plan_sql
from cube_duck.database.callers import Caller
from cube_duck.database.names import fold
from cube_duck.database.plans import ScanOf, join_tree
from cube_duck.ordering.cost import hashing_seconds, matching_seconds, plan_seconds, scan_seconds
from cube_duck.ordering.regions import Attachment, JoinRegion
from cube_duck.ordering.search import cheapest_plan
from cube_duck.ordering.sizes import RegionEstimator, Sizes
from cube_duck.ordering.trees import (
    Joined,
    Plan,
    Subset,
    joins,
    members,
    subtrees,
)
from cube_duck.plan.nodes import Condition, FromTree, Join, Relation, Subquery, Unknown, blocks_of
from cube_duck.plan.writing import probe_sql
from cube_duck.sql.lexer import tokenize

_QUICK_SECONDS = 0.03  # below this, asking DuckDB for its plan costs more than it saves
_RUINOUS_SECONDS = 1.0  # for one hash table, beyond what the whole plan should take
_MOST_READINGS = 24  # of a plan that names one table several times


class RegionOrder:
    """A region's order is found on demand. `filters` were cut out of its block's text."""

    def __init__(
        self,
        caller: Caller,
        estimator: RegionEstimator,
        sizes: Sizes,
        filters: Sequence[Condition],
        inner: Mapping[JoinRegion, RegionOrder],
    ) -> None:
        self.region = estimator.region
        self.sizes = sizes
        self._caller = caller
        self._estimator = estimator
        self._filters = filters
        self._inner = inner

    @property
    def rows(self) -> float:
        return self.sizes.rows(self.sizes.units)

    @cached_property
    def plan(self) -> Plan:
        """Find the cheapest plan, with each hash table that could be huge costed at its worst."""
        sizes, checked = self.sizes, set[Subset]()
        while True:
            plan = cheapest_plan(sizes.units, sizes)
            builds = {members(join.build) for join in joins(plan) if isinstance(join.build, Joined)}
            limit = _RUINOUS_SECONDS + self.seconds(plan)
            doubtful = (
                build
                for build in builds - checked
                if hashing_seconds(sizes.unfiltered_rows(build)) > limit
            )
            worst = {build: sizes.most_rows(build) for build in doubtful}
            ruinous = {
                build: rows for build, rows in worst.items() if hashing_seconds(rows) > limit
            }
            if not ruinous:
                return plan
            checked |= builds
            sizes.known |= ruinous

    def place_of(self, attachment: Attachment) -> Subset:
        """Return after which sub-join to do an outer, semi or anti join: where rows are fewest."""
        read = self.region.units_read(*attachment.join.conditions)
        right = self._inner[attachment.right]
        may_multiply = attachment.join.kind == "left" and not right._estimator.is_unique_on(
            attachment.join
        )
        subsets = [joined for joined in map(members, subtrees(self.plan)) if read <= joined]
        return self.sizes.units if may_multiply or not read else min(subsets, key=self.sizes.rows)

    @cached_property
    def early_subqueries(self) -> dict[Condition, int]:
        """Return the unit of each EXISTS or IN that reads just one, and is cheaper there."""
        region = self.region
        # An arrow binds more loosely than AND, and a sample or an outer join must come first.
        if "->" in region.block.text or not self._estimator.is_top:
            return {}
        return {
            condition: unit
            for condition in region.conditions
            if _is_movable_subquery(condition, region)
            for unit in [region.unit_of[condition.relations[0]]]
            if self.sizes.rows(frozenset([unit])) < self.rows
        }

    def seconds(self, plan: Plan) -> float:
        return plan_seconds(plan, self.sizes)

    @property
    def scan_seconds(self) -> float:
        return scan_seconds(self._estimator.table_rows)

    @property
    def gain_seconds(self) -> float:
        """Predict the gain, with DuckDB taken to do its other joins and subqueries last."""
        early = [*map(self.place_of, self.region.attachments)]
        early += [frozenset([unit]) for unit in self.early_subqueries.values()]
        gain = sum(matching_seconds(self.rows - self.sizes.rows(subset)) for subset in early)
        # DuckDB would hash the smaller side of such a join, and we cannot.
        sides = [
            (self.rows, self._inner[attached.right].rows) for attached in self.region.attachments
        ]
        for join, (left, right) in self.region.sides.items():
            rows = self._inner[left].rows, self._inner[right].rows
            if join.kind != "full":
                sides.append((rows[1], rows[0]) if join.kind == "right" else rows)
        gain -= sum(hashing_seconds(max(hashed - streamed, 0)) for streamed, hashed in sides)
        return gain + self._duckdb_seconds() - self.seconds(self.plan) - self._late_seconds

    @property
    def _late_seconds(self) -> float:
        """Predict the cost of the outer block's subqueries, which DuckDB can move into this."""
        block = self.region.block
        around = block.parent.conditions if block.parent else ()
        read = (r for test in around if test.expression.find(Subquery) for r in test.relations)
        tests = sum(block in blocks_of(relation.node) for relation in read)
        return matching_seconds(tests * self.rows)

    @cached_property
    def duckdb_plan(self) -> Plan | None:
        """Return DuckDB's plan. It shows no aliases, so a self-join is read the cheapest way."""
        readings = _readings(self._duckdb_tree, self.region.units, frozenset())
        plans = [p for p in islice(readings, _MOST_READINGS) if members(p) == self.sizes.units]
        return min(plans, key=self.seconds, default=None)

    def probe_sql(self, subset: Subset) -> str:
        """Return a query for the rows of a sub-join, under all the equalities that are implied."""
        region = self.region
        conditions = [
            c
            for c in region.conditions
            if region.units_read(c) <= subset and not c.expression.find(Subquery)
        ]
        conditions += (
            self._filters if subset == self.sizes.units else self._estimator.equalities(subset)
        )
        source = reduce(
            lambda left, right: Join("inner", left, right),
            [region.units[n] for n in sorted(subset)],
        )
        return probe_sql(replace(region.block, source=source, where=conditions))

    @cached_property
    def _duckdb_tree(self) -> Any:
        [plan] = self._caller.ask([plan_sql(self.probe_sql(self.sizes.units), optimize=True)])
        return join_tree(plan)

    def _duckdb_seconds(self) -> float:
        ours = self.seconds(self.plan)
        if isinstance(self.plan, int):
            return ours
        is_quick = ours + self.scan_seconds + self._late_seconds < _QUICK_SECONDS
        if not is_quick and self._duckdb_tree is not None:
            return ours if self.duckdb_plan is None else self.seconds(self.duckdb_plan)
        # All that can be said without its plan is how large a mistake DuckDB could make.
        below = (rows for subset, rows in self.sizes.known.items() if subset < self.sizes.units)
        return ours + hashing_seconds(max(below))


def _is_movable_subquery(condition: Condition, region: JoinRegion) -> bool:
    """Tell whether a condition is an EXISTS or IN in WHERE that reads one table, and no alias."""
    test, [relation, *others] = condition.expression, condition.relations
    test = test.operands[0] if test.operator == "not" else test
    if test.operator not in ("exists", "in query") or len(test.find(Unknown)) != 1:
        return False
    if others or relation not in region.units or condition not in region.block.where:
        return False
    aliases = {fold(item.alias) for item in region.block.syntax.items if item.alias}
    return not aliases or not (aliases & {*tokenize(condition.text).words} or '"' in condition.text)


def _readings(tree: Any, units: Sequence[FromTree], taken: Subset) -> Iterator[Plan]:
    if isinstance(tree, ScanOf):
        for number, unit in enumerate(units):
            table = unit.table if isinstance(unit, Relation) else None
            is_named = table and fold(table.name.name) == fold(tree.table)
            is_alike = table and not tree.table and table.types.keys() <= tree.columns
            if number not in taken and (is_named or is_alike):
                yield number
    elif tree and len(tree) == 2:
        for probe in _readings(tree[0], units, taken):
            for build in _readings(tree[1], units, taken | members(probe)):
                yield Joined(probe, build)
