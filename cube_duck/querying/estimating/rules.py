"""Count the rows of each kind of node. No SQL runs here: `Statistics` fetches what is asked."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial

import numpy as np

from cube_duck.errors import UnsupportedSQL
from cube_duck.querying.estimating.bags import Bag
from cube_duck.querying.estimating.counting import TermCounter
from cube_duck.querying.estimating.groups import Grouper
from cube_duck.querying.estimating.guesses import Guesser
from cube_duck.querying.estimating.resolving import Resolver
from cube_duck.querying.estimating.statistics import Statistics
from cube_duck.querying.plan.expansion import Expander
from cube_duck.querying.plan.nodes import (
    Block,
    Grouping,
    Limit,
    Node,
    Project,
    Relation,
    SetOperation,
)
from cube_duck.querying.plan.terms import Term
from cube_duck.querying.sql.expressions import Expression, Literal, Name, Unparsed
from cube_duck.querying.sql.queries import Nested

Outputs = Callable[[Sequence[Expression]], Sequence[Expression]]


class Rules:
    """The rules count one query. Unless `strict`, they guess, and `resolver` notes each guess."""

    def __init__(self, statistics: Statistics, strict: bool = True, is_quick: bool = False) -> None:
        self.statistics = statistics
        self.resolver = Resolver(statistics, strict, is_quick)
        self.expander = Expander(statistics)
        self.guesser = Guesser(self, is_quick)
        self.counter = TermCounter(self.resolver, self.guesser)
        self._grouper = Grouper(self.resolver, self.counter, self.guesser)
        self._rows: dict[Node, float] = {}
        self._group_sizes: dict[Hashable, Bag] = {}
        self._is_quick = is_quick

    def rows(self, node: Node) -> float:
        if node not in self._rows:
            counted = self.statistics.constants.count(node)
            self._rows[node] = self._by_rule(node) if counted is None else counted
        return self._rows[node]

    def block_rows(self, block: Block) -> float:
        """Return the rows of FROM and WHERE."""
        if isinstance(block.source, Relation) and not block.where:
            return self.rows(block.source.node)
        return self.total(self.expander.block(block, {}))

    def total(self, terms: Sequence[Term]) -> float:
        grouped = [term for term in terms if term.is_grouped]
        counted = math.fsum(self.counter.rows(term) for term in terms if not term.is_grouped)
        if self._is_quick:
            return counted + (self._most_groups(grouped) if grouped else 0)
        return counted + (self._grouper.count(grouped) if grouped else 0)

    def group_sizes(self, block: Block, keys: Sequence[Expression]) -> Bag:
        """Return a block's rows by some keys. For a window over groups, those are the rows."""
        if (label := (block, *keys)) not in self._group_sizes:  # each term around it asks again
            rows: Node = Project([], block, [*keys, *(block.keys or ())])
            if block.keys is not None and keys is not block.keys:
                rows = Grouping([], rows, range(len(keys), len(keys) + len(block.keys)))
            self._group_sizes[label] = self._bag(rows, lambda row: row[: len(keys)], may_skip=True)
        return self._group_sizes[label]

    def _most_groups(self, terms: Sequence[Term]) -> float:
        """Guess groups without synthetic rows: as many as their rows and keys allow."""
        rows, most, passing = 0.0, 0.0, 0.0
        for term in terms:
            keys = [[key] for _, key in term.identity if isinstance(key, Expression)]
            is_all_keys = len(keys) == len(term.identity)
            most = max(most, self.guesser.distinct(keys) if is_all_keys else math.inf)
            rows += self.counter.rows(term._replace(guesses=()))
            passing += self.counter.rows(term)
        return min(rows, most) * passing / rows if rows else 0.0

    def _by_rule(self, node: Node) -> float:
        match node:
            case Project(block=block):
                return self.block_rows(block)
            case Limit():
                return self._limited(node)
            case Grouping(input=SetOperation() as union) if _subtracts(union):
                return self._bag(union, list).distinct().rows
            case SetOperation(kind="union", inputs=inputs):
                return sum(map(self.rows, inputs))
            case SetOperation():
                return self._bag(node, list).rows
        return self.total(self.expander.node(node, {}))

    def _limited(self, limit: Limit) -> float:
        rows = self.rows(limit.input)
        most = self._number(limit.count)
        skipped = math.floor((self._number(limit.offset) or 0) + 0.5)
        if most is not None:
            most = math.floor(rows * most / 100 if limit.is_percent else most + 0.5)
        return min(max(rows - skipped, 0), math.inf if most is None else most)

    def _number(self, amount: Expression | None) -> float | None:
        if amount is None or (isinstance(amount, Literal) and amount.text.isdecimal()):
            return float(amount.sql()) if amount else None
        try:
            if any(isinstance(node, Name | Nested | Unparsed) for node in amount.walk()):
                raise UnsupportedSQL(f"Cannot estimate LIMIT {amount.sql()}. Write its value.")
            return self.statistics.evaluator.number(amount)
        except UnsupportedSQL as error:
            self.resolver.note(error)
            return None

    def _bag(self, node: Node, values: Outputs, may_skip: bool = False) -> Bag:
        """Return a node's rows by some values of their outputs."""
        if (
            isinstance(node, Grouping)
            and isinstance(node.input, SetOperation)
            and _subtracts(node.input)
        ):
            return self._bag(node.input, values).distinct()
        if not (isinstance(node, SetOperation) and _subtracts(node)):
            terms = self.expander.node(node, {})
            return self._grouper.bag(
                [term._replace(outputs=values(term.outputs)) for term in terms], may_skip
            )

        def side(number: int) -> Bag:
            converted = partial(self.expander.converted, operation=node, side=number)
            return self._bag(node.inputs[number], lambda outputs: values(converted(outputs)))

        left, right = side(0), side(1)
        if node.kind == "union":
            return Bag.merged([left, right])
        if node.is_distinct:
            left = left.distinct()
            found = right.chances_of(left.codes)
            return left.times(found if node.kind == "intersect" else 1 - found)
        kept = np.minimum(left.counts, right.counts_of(left.codes))
        return left.with_counts(kept if node.kind == "intersect" else left.counts - kept)


def _subtracts(node: Node) -> bool:
    """Tell whether it is made of set operations, and one of them is more than a union."""
    if isinstance(node, Grouping):
        return _subtracts(node.input)
    return isinstance(node, SetOperation) and (
        node.kind != "union" or any(map(_subtracts, node.inputs))
    )
