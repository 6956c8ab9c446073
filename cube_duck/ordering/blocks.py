"""The cheapest order of one block's joins, and what it is predicted to save."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

from cube_duck.database.callers import Caller
from cube_duck.database.names import fold
from cube_duck.database.peeking import plan_sql
from cube_duck.database.plans import ScanOf, join_tree
from cube_duck.errors import UnsupportedSQL
from cube_duck.estimating import subjects
from cube_duck.estimating.rules import Rules
from cube_duck.estimating.subplans import Subjoins
from cube_duck.model.joins.schema import equivalence_classes
from cube_duck.model.synthetic import MOST_ROWS
from cube_duck.ordering.cost import (
    Sizes,
    estimating_seconds,
    hashing_seconds,
    plan_seconds,
    scan_seconds,
)
from cube_duck.ordering.safety import require_like_types
from cube_duck.ordering.search import cheapest_plan
from cube_duck.query.join_trees import Joined, Plan, members
from cube_duck.query.relational import Block, Opaque, Ref, Relation, Unknown
from cube_duck.query.terms import Column, Edge, Term, as_column
from cube_duck.query.writing import probe_sql

_QUICK_SECONDS = 0.03  # below this, asking DuckDB for its plan costs more than it saves
_MOST_READINGS = 24  # of a plan that names one table several times


@dataclass(frozen=True)
class BlockOrder:
    caller: Caller
    block: Block
    subjoins: Subjoins

    @cached_property
    def cheapest(self) -> Plan | None:
        """None if too few of its sub-joins can be estimated."""
        return cheapest_plan(self.subjoins.relations, self.subjoins.classes, self.sizes)

    @property
    def plan(self) -> Plan:
        if self.cheapest is None:
            raise UnsupportedSQL("The model cannot estimate enough of the query's sub-joins.")
        return self.cheapest

    @property
    def planning_seconds(self) -> float:
        rows = sum(min(own, MOST_ROWS) for own in self.subjoins.table_rows)
        return estimating_seconds(len(self.subjoins.relations), rows, self.subjoins.is_grouped)

    @property
    def scan_seconds(self) -> float:
        return scan_seconds(sum(self.subjoins.table_rows))

    @property
    def sizes(self) -> Sizes:
        return Sizes(self.subjoins.rows, self.subjoins.skew)

    def seconds(self, plan: Plan) -> float:
        return plan_seconds(plan, self.sizes)

    @cached_property
    def duckdb_plan(self) -> Plan | None:
        """It shows no aliases, so of the ways to read a self-join, this is the cheapest."""
        [plan] = self.caller.ask([plan_sql(probe_sql(self.block), optimize=True)])
        readings = _readings(join_tree(plan), self.block.relations, frozenset())
        plans = [p for p in islice(readings, _MOST_READINGS) if members(p) == members(self.plan)]
        return min(plans, key=self.seconds, default=None)

    @cached_property
    def duckdb_seconds(self) -> float:
        """Infinite if there is no telling."""
        ours = self.seconds(self.plan)
        is_quick = ours + self.scan_seconds < _QUICK_SECONDS
        if not is_quick and self.duckdb_plan is not None:
            return self.seconds(self.duckdb_plan)
        if is_quick or self._has_no_statistics:
            # All that can be said without its plan is how large a mistake DuckDB could make.
            return ours + hashing_seconds(self.subjoins.most_rows_below_the_top)
        return math.inf

    @property
    def _has_no_statistics(self) -> bool:
        """As with Arrow data, whose plans cannot be read either."""
        [plan] = self.caller.ask([plan_sql(probe_sql(self.block), optimize=True)])
        return join_tree(plan) is None


def order_block(caller: Caller, rules: Rules, block: Block) -> BlockOrder:
    """Estimates nothing yet. Raises the reason why its joins are better left as they are."""
    terms = {relation: _term(rules, block, relation) for relation in block.relations}

    def column(ref: Ref) -> Column:
        if found := as_column(terms[ref.relation].values[ref.relation][ref.place]):
            return found
        raise UnsupportedSQL(f"The key {ref.relation.alias}.{ref.name} is computed.")

    edges = [
        Edge(*map(column, c.edge))
        for c in block.conditions
        if c.edge and subjects.is_edge(block, c)
    ]
    refs = equivalence_classes(
        c.edge for c in block.conditions if c.edge and subjects.is_edge(block, c)
    )
    if any(len({ref.relation for ref in own}) < len(own) for own in refs):
        raise UnsupportedSQL("The query's equalities imply one within a relation.")
    for edge in edges:
        require_like_types(edge)
    subjoins = Subjoins(rules, list(terms.values()), edges)
    if not subjoins.is_connected(frozenset(subjoins.relations)):
        raise UnsupportedSQL("The query holds a cross product.")
    return BlockOrder(caller, block, subjoins)


def _term(rules: Rules, block: Block, relation: Relation) -> Term:
    """Under its own filters. Those with a subquery, or on the outer query, are left out."""
    filters = [
        condition
        for condition in block.conditions
        if condition.relations == [relation]
        and not any(isinstance(piece, Unknown) for piece in condition.expression)
    ]
    terms = rules.expander.restrictor.apply(rules.expander.source(relation, {}), filters)
    if len(terms) != 1:
        raise UnsupportedSQL(f"{relation.alias} is a union, holds an outer join, or is empty.")
    for error in (guess.error for guess in (*terms[0].guesses, *terms[0].earlier_guesses)):
        raise error
    for node in (leaf.node for leaf in terms[0].leaves if isinstance(leaf.node, Opaque)):
        raise node.error
    return terms[0]


def _readings(tree: Any, relations: Sequence[Relation], taken: frozenset[int]) -> Iterator[Plan]:
    if isinstance(tree, ScanOf):
        for number, table in enumerate(relation.table for relation in relations):
            is_named = table and fold(table.name.name) == fold(tree.table)
            is_alike = table and not tree.table and table.types.keys() <= tree.columns
            if number not in taken and (is_named or is_alike):
                yield number
    elif tree and len(tree) == 2:
        for probe in _readings(tree[0], relations, taken):
            for build in _readings(tree[1], relations, taken | members(probe)):
                yield Joined(probe, build)
