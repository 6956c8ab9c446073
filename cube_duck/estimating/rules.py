"""How many rows each kind of node returns. No SQL runs here: `Statistics` fetches what is asked."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from cube_duck.errors import UnsupportedSQL
from cube_duck.estimating.bags import Bag
from cube_duck.estimating.counting import Counter
from cube_duck.estimating.groups import Grouper
from cube_duck.estimating.resolving import Resolver
from cube_duck.estimating.statistics import Statistics
from cube_duck.query.expanding import Expander
from cube_duck.query.relational import Block, Group, Limit, Node, Project, Relation, SetOperation
from cube_duck.query.terms import Term


class Rules:
    """For one query. Unless `strict`, what no model covers is guessed, and noted in `resolver`."""

    def __init__(self, statistics: Statistics, strict: bool = True) -> None:
        self.root = statistics.root
        self.rows = cache(self._rows)
        self.resolver = Resolver(statistics, strict)
        self.expander = self.new_expander()
        self._counter = Counter(self.resolver, self.rows)
        self._grouper = Grouper(self.resolver, self._counter)

    def new_expander(self) -> Expander:
        """One that has given out no aliases yet."""
        return Expander(self.resolver.statistics.evaluator.is_true)

    def block_rows(self, block: Block) -> float:
        """Those of FROM and WHERE."""
        if isinstance(block.source, Relation) and not block.where:
            return self.rows(block.source.node)
        return self.total(self.expander.block(block, {}))

    def total(self, terms: Sequence[Term]) -> float:
        grouped = [term for term in terms if term.is_grouped]
        counted = math.fsum(self._counter.rows(term) for term in terms if not term.is_grouped)
        return counted + (self._grouper.count(grouped) if grouped else 0)

    def _rows(self, node: Node) -> float:
        match node:
            case Project(block=block):
                return self.block_rows(block)
            case Limit():
                return self._limited(node)
            case Group(keys=keys) if not keys:
                return 1.0
            case Group(input=SetOperation() as union) if _subtracts(union):
                return self._bag(union).distinct().rows
            case SetOperation(kind="union", inputs=inputs):
                return sum(map(self.rows, inputs))
            case SetOperation():
                return self._bag(node).rows
        return self.total(self.expander.node(node, {}))

    def _limited(self, limit: Limit) -> float:
        rows = self.rows(limit.input)
        most, skipped = self._number(limit.count), self._number(limit.offset) or 0
        if most is not None and limit.is_percent:
            most = math.floor(rows * most / 100)
        return min(max(rows - skipped, 0), math.inf if most is None else most)

    def _number(self, sql: str | None) -> float | None:
        if sql is None or sql.isdecimal():
            return None if sql is None else float(sql)
        try:
            return self.resolver.statistics.evaluator.number(sql)
        except UnsupportedSQL as error:
            self.resolver.note(error)
            return None

    def _bag(self, node: Node, places: Sequence[int | None] | None = None) -> Bag:
        """The node's rows by their values in these outputs; by default, in all."""
        is_whole = places is None or list(places) == list(range(len(node.names)))
        if is_whole and isinstance(node, Group) and _subtracts(node.input):
            return self._bag(node.input).distinct()
        if not (is_whole and isinstance(node, SetOperation) and _subtracts(node)):
            places = range(len(node.names)) if places is None else places
            return self._grouper.bag(self.expander.node(node, {}), places)
        left, right = map(self._bag, node.inputs, node.places)
        if node.kind == "union":
            return Bag.merged([left, right])
        if node.is_distinct:
            left = left.distinct()
            found = right.chances_of(left.codes)
            return left.times(found if node.kind == "intersect" else 1 - found)
        found = right.counts_of(left.codes)
        kept = np.minimum(left.counts, found)
        return left.with_counts(kept if node.kind == "intersect" else left.counts - kept)


def _subtracts(node: Node) -> bool:
    """Whether it is made of set operations, and one of them is more than a union."""
    if isinstance(node, Group):
        return _subtracts(node.input)
    return isinstance(node, SetOperation) and (
        node.kind != "union" or any(map(_subtracts, node.inputs))
    )
