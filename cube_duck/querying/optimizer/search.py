"""Find the cheapest plan of a join graph: its bushy tree, its build sides and its groupings."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

from cube_duck.querying.optimizer import cost
from cube_duck.querying.optimizer.demand import Needs
from cube_duck.querying.optimizer.graph import KeyClass, Mask, OuterJoin, is_within
from cube_duck.querying.optimizer.sizes import Sizes
from cube_duck.querying.optimizer.zones import Zone
from cube_duck.querying.plan.nodes import Relation
from cube_duck.querying.sql.expressions import Expression

SCAN, GROUP = "scan", "group"
_MOST_SEARCH_SHARE = 0.1  # of the time that the plan at hand takes
_MOST_EXHAUSTIVE_UNITS = 9
_NEXT_ROW_SECONDS = 10e-9  # what a row is likely to cost the joins that follow


class Plan(NamedTuple):
    """A plan is a scan, a grouping of its input, or a join of a probe side and a build side."""

    kind: str  # of a join: "inner", "left", "right", "full", "semi" or "anti"
    mask: Mask
    rows: float
    seconds: float  # with those of its inputs
    inputs: tuple[Plan, ...] = ()

    def walk(self) -> Iterator[Plan]:
        """Yield its steps, each after its inputs."""
        for source in self.inputs:
            yield from source.walk()
        yield self

    @property
    def own_seconds(self) -> float:
        return self.seconds - sum(source.seconds for source in self.inputs)

    @property
    def groups_early(self) -> bool:
        return any(step.kind == GROUP for step in self.walk())


class Search:
    """A search groups where that pays: or else everywhere or nowhere, if `groups` says so."""

    def __init__(self, needs: Needs, sizes: Sizes, groups: bool | None = None) -> None:
        self.needs = needs
        self.sizes = sizes
        self.graph = needs.graph
        self._groups = False if needs.demand.obstacle else groups
        self._outer = {join.right for join in self.graph.outer_joins}
        self._link = cache(self._link_between)
        self._beyond_keys = cache(self._combinations_beyond_keys)
        demand = needs.demand
        tables = any(map(self.graph.reads, demand.values)) + sum(
            partial.is_distinct for partial in demand.partials
        )
        self._row_seconds = cost.aggregated_row_seconds(tables, max(len(demand.partials), 1))

    def best(self) -> Plan:
        return self._zone(self.graph.zone)

    def total_seconds(self, plan: Plan) -> float:
        """Add the cost of the block's own aggregates."""
        return plan.seconds + self._row_seconds * plan.rows

    def least_ungrouped_seconds(self) -> float:
        """Return what any plan costs that builds the whole join."""
        scans = sum(self.scan(bit).seconds for bit in self.sizes.inputs)
        rows = self.sizes.rows(self.graph.everything)
        joins = (len(self.sizes.inputs) - 2) * cost.hash_join_seconds(0, 0, 0, (0, 0))
        return scans + joins + cost.hash_join_seconds(0, 0, rows, (0, 0)) + self._row_seconds * rows

    def scan(self, bit: Mask) -> Plan:
        source = self.sizes.inputs[bit]
        return Plan(SCAN, bit, source.rows, cost.scan_seconds(source.table_rows))

    def join(self, probe: Plan, build: Plan) -> Plan | None:
        """Return the join of two plans with these sides, if the graph allows it."""
        kind, is_hashed, filtered_share = self._link(probe.mask, build.mask)
        if not kind:
            return None
        rows = self._joined_rows(kind, probe, build)
        if is_hashed:
            skew = self.sizes.skew(probe.mask, build.mask)
            if build.kind == GROUP:
                skew = skew[0], min(skew[1], self._fan_out(build, probe) / build.rows)
            seconds = cost.hash_join_seconds(probe.rows, build.rows, rows / filtered_share, skew)
        else:
            seconds = cost.loop_join_seconds(probe.rows, build.rows)
        seconds += probe.seconds + build.seconds
        return Plan(kind, probe.mask | build.mask, rows, seconds, (probe, build))

    def is_lookup(self, side: Plan, other: Plan) -> bool:
        """Tell whether a side is certain to have at most one row for each row of the other."""
        keys = self.needs.kept(side.mask)
        is_exact = all(isinstance(k, KeyClass) or self.graph.compare_exactly([k]) for k in keys)
        return (
            side.kind == GROUP and is_exact and not self._values_beyond_keys(side.mask, other.mask)
        )

    def grouped(self, plan: Plan) -> Plan:
        kept = self.needs.kept(plan.mask)
        groups = self.sizes.groups(kept, plan.mask, plan.rows)
        aggregates = len(self.needs.partials(plan.mask)) + self.needs.demand.needs_counts
        seconds = plan.seconds + cost.grouping_seconds(plan.rows, groups, len(kept), aggregates)
        return Plan(GROUP, plan.mask, groups, seconds, (plan,))

    def _zone(self, zone: Zone) -> Plan:
        units = [
            self.scan(self.graph.bits[unit])
            if isinstance(unit, Relation)
            else self._cheapest_join(*(self._options(self._zone(side)) for side in unit.sides))
            for unit in zone.units
        ]
        units += [self._zone(attachment.right) for attachment in zone.attachments]
        plan = self._greedy(units)
        effort = cost.search_seconds(len(units))
        if 2 < len(units) <= _MOST_EXHAUSTIVE_UNITS and effort < _MOST_SEARCH_SHARE * plan.seconds:
            return min([plan, *self._exhaustive(units)], key=self._score)
        return plan

    def _greedy(self, units: Sequence[Plan]) -> Plan:
        """Always make the join next that costs least, counting the rows that it leaves."""
        parts = {plan.mask: self._options(plan) for plan in units}

        @cache
        def step(first: Mask, second: Mask) -> tuple[float, list[Plan]]:
            options = self._options(self._cheapest_join(parts[first], parts[second]))
            before = parts[first][0].seconds + parts[second][0].seconds
            return min(map(self._score, options)) - before, options

        while len(parts) > 1:
            pairs = [pair for pair in combinations(parts, 2) if self._can_join(*pair)]
            connected = [pair for pair in pairs if self._are_connected(*pair)]
            first, second = min(connected or pairs, key=lambda pair: step(*pair)[0])
            parts[first | second] = step(first, second)[1]
            del parts[first], parts[second]
        [options] = parts.values()
        return options[0].inputs[0] if options[0].kind == GROUP else options[0]

    def _exhaustive(self, units: Sequence[Plan]) -> list[Plan]:
        """Return the cheapest tree without cross products, if there is one."""
        by_size = [{}, {plan.mask: self._options(plan) for plan in units}]
        joined: dict[Mask, Plan] = {}
        for size in range(2, len(units) + 1):
            joined = {}
            for smaller in range(1, size // 2 + 1):
                for first, second in self._pairs(by_size[smaller], by_size[size - smaller]):
                    plan = self._cheapest_join(first, second)
                    joined[plan.mask] = min(joined.get(plan.mask, plan), plan, key=self._score)
            by_size.append({mask: self._options(plan) for mask, plan in joined.items()})
        return list(joined.values())

    def _pairs(
        self, firsts: dict[Mask, list[Plan]], seconds: dict[Mask, list[Plan]]
    ) -> Iterator[tuple[list[Plan], list[Plan]]]:
        for first in firsts:
            for second in seconds:
                is_new = not first & second and (firsts is not seconds or first < second)
                if is_new and self._can_join(first, second) and self._are_connected(first, second):
                    yield firsts[first], seconds[second]

    def _options(self, plan: Plan) -> list[Plan]:
        """Return the forms in which a plan can enter a join: as it is, and grouped."""
        if self._groups is False or plan.mask == self.graph.everything:
            return [plan]
        grouped = self.grouped(plan)
        if self._groups:
            return [grouped]
        return [plan, grouped] if grouped.rows < plan.rows else [plan]

    def _cheapest_join(self, firsts: Sequence[Plan], seconds: Sequence[Plan]) -> Plan:
        joins = []
        for pair in product(firsts, seconds):
            large, small = pair if pair[0].rows >= pair[1].rows else pair[::-1]
            joins.append(self.join(large, small))
            # A larger side is worth hashing only if the smaller has long chains of equal keys.
            if not joins[-1] or small.kind != GROUP:
                joins.append(self.join(small, large))
        return min(filter(None, joins), key=self._score)

    def _score(self, plan: Plan) -> float:
        is_last = plan.mask == self.graph.everything
        return plan.seconds + (self._row_seconds if is_last else _NEXT_ROW_SECONDS) * plan.rows

    def _can_join(self, first: Mask, second: Mask) -> bool:
        return bool(self._link(first, second)[0] or self._link(second, first)[0])

    def _are_connected(self, first: Mask, second: Mask) -> bool:
        graph = self.graph
        return (
            first in self._outer
            or second in self._outer
            or any(equal.mask & first and equal.mask & second for equal in graph.classes)
            or bool(graph.tests_between(first, second))
        )

    def _link_between(self, probe: Mask, build: Mask) -> tuple[str, bool, float]:
        """Return the kind of a join, whether it hashes, and the share that passes its other tests.

        The kind is empty if the graph does not allow it.
        """
        graph, tests = self.graph, self.graph.tests_between(probe, build)
        kind, outer = self._kind(probe, build)
        is_hashed = any(equal.mask & probe and equal.mask & build for equal in graph.classes)
        is_hashed |= any(
            is_within(sides[0], one) and is_within(sides[1], other)
            for test in (outer.on if outer else tests)
            if (sides := test.sides)
            for one, other in ((probe, build), (build, probe))
        )
        return kind, is_hashed, self.sizes.passing_share(probe, build) if kind else 1

    def _kind(self, probe: Mask, build: Mask) -> tuple[str, OuterJoin | None]:
        if join := self.graph.outer_join(probe, build):
            swapped = {"left": "right", "full": "full"}.get(join.kind, "")
            return join.kind if join.right == build else swapped, join
        is_enclosed = any(
            is_within(probe, side) != is_within(build, side)
            for join in self.graph.outer_joins
            for side in (join.right, join.left if join.kind == "full" else 0)
        )
        return "" if is_enclosed else "inner", None

    def _joined_rows(self, kind: str, probe: Plan, build: Plan) -> float:
        """Scale the query's own rows by how far each side has been grouped."""
        rows_of = self.sizes.rows
        whole = rows_of(probe.mask | build.mask)
        rows = whole * probe.rows / rows_of(probe.mask)
        if kind in ("semi", "anti"):
            return max(rows, 1)
        rows *= build.rows / rows_of(build.mask)
        for side, other in (probe, build), (build, probe):
            if other.kind == GROUP:
                rows = min(rows, side.rows * self._fan_out(other, side))
        if kind != "inner":
            kept = build if kind == "right" else probe
            rows = max(rows, kept.rows * min(whole / rows_of(kept.mask), 1))
        return max(rows, 1)

    def _fan_out(self, grouped: Plan, other: Plan) -> float:
        """Return the most groups that one row of the other side can match."""
        return min(self._beyond_keys(grouped.mask, other.mask), grouped.rows)

    def _combinations_beyond_keys(self, grouped: Mask, other: Mask) -> float:
        others = self._values_beyond_keys(grouped, other)
        return self.sizes.groups(others, grouped, math.inf) if others else 1

    def _values_beyond_keys(self, grouped: Mask, other: Mask) -> list[Expression]:
        keys = [key.values[0] for key, _ in self.sizes.keys_between(grouped, other)]
        return [
            value
            for value in self.needs.kept(grouped)
            if not (value.mask & other if isinstance(value, KeyClass) else value in keys)
        ]
