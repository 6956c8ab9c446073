"""Work out what the rest of a query still reads of some joined relations.

That is the one rule of aggregating first: before a join, an input may be grouped by the values
that are still read. Each group then carries the number of rows that it stands for, and its partial
aggregates.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from cube_duck.database.quirks import try_is_reliable
from cube_duck.querying.optimizer.aggregates import Combination, Partial, decompose, may_overflow
from cube_duck.querying.optimizer.graph import JoinGraph, Mask, is_within
from cube_duck.querying.optimizer.nulls import is_null_on
from cube_duck.querying.optimizer.zones import FlatBlock
from cube_duck.querying.plan.nodes import Aggregate, Block, Mention, Ref, Subquery, Unknown, refs_in
from cube_duck.querying.sql.expressions import COMPARISONS, Expression, Literal, Name, Window
from cube_duck.querying.sql.queries import Span

_CANNOT_FAIL = ("and", "or", "not", "is null", "is true", "when", "case")


@dataclass(frozen=True)
class Demand:
    """A demand is what a block's select list and later clauses read of its joined rows."""

    values: Sequence[Expression] = ()  # that are needed row by row, or group by group
    partials: Sequence[Partial] = ()
    combinations: Mapping[Aggregate, Combination] = field(default_factory=dict)
    obstacle: str | None = None  # why rows cannot be grouped before they are joined
    may_overflow: bool = False  # in one order of the rows, and not in another

    @property
    def needs_counts(self) -> bool:
        return any(partial.needs_counts for partial in self.partials)


def demand_of(
    flat: FlatBlock, keeps_duplicates: bool, type_of: Callable[[Expression], str]
) -> Demand:
    block = flat.block
    mentions = list(_read_mentions(block))
    aggregates = [mention.bound for mention in mentions if isinstance(mention.bound, Aggregate)]
    read = [mention.bound for mention in mentions if not isinstance(mention.bound, Aggregate)]
    read += [value for columns in block.stars.values() for _, value in columns]
    combinations, obstacle = {}, _obstacle(block, keeps_duplicates)
    for aggregate in aggregates:
        assert aggregate.call
        read_here = {ref.relation in block.relations for ref in refs_in(aggregate.call)}
        is_plain = read_here != {False} and not aggregate.call.find(Unknown)
        if is_plain and (combination := decompose(flat.expand(aggregate.call), type_of)):
            combinations[aggregate] = combination
        else:
            obstacle = obstacle or f"{aggregate.call.operator} needs every row here"
    calls = (flat.expand(a.call) for a in aggregates if a.call and not a.call.find(Unknown))
    overflows = any(may_overflow(call, type_of) for call in calls)
    if obstacle or overflows:
        read += [aggregate.call for aggregate in aggregates if aggregate.call]
        columns = (ref for value in read for ref in flat.columns(value))
        return Demand(
            list(dict.fromkeys(columns)), (), {}, obstacle or "a sum may overflow", overflows
        )
    values = [flat.expand(part) for value in read for part in _parts_to_keep(value, block)]
    partials = (partial for each in combinations.values() for partial in each.partials)
    return Demand(list(dict.fromkeys(values)), list(dict.fromkeys(partials)), combinations)


class Needs:
    """Needs are what a demand and a graph's remaining joins read of each set of relations."""

    def __init__(self, graph: JoinGraph, demand: Demand) -> None:
        self.graph = graph
        self.demand = demand
        self._kept: dict[Mask, list[Expression]] = {}
        self._reads: dict[Expression, tuple[Mask, bool]] = {}

    def kept(self, mask: Mask) -> list[Expression]:
        """Return the values by which these relations' joined rows would be grouped."""
        if mask not in self._kept:
            graph = self.graph
            kept: list[Expression] = [c for c in graph.classes if 0 != c.mask & mask != c.mask]
            for value in self._pending(mask):
                if self._read_by(value)[0] & mask:
                    kept += [value] if self.can_compute(value, mask) else graph.columns(value, mask)
            self._kept[mask] = list(dict.fromkeys(kept))
        return self._kept[mask]

    def partials(self, mask: Mask) -> list[Partial]:
        """Return the partial aggregates that a grouping of these relations computes."""
        if mask == self.graph.everything:
            return [partial for partial in self.demand.partials if not partial.is_distinct]
        return [
            partial
            for partial in self.demand.partials
            if partial.value and not partial.is_distinct and self.can_compute(partial.value, mask)
        ]

    def can_compute(self, value: Expression, mask: Mask) -> bool:
        """Tell whether a value, computed of these relations now, is what it would be later."""
        reads, is_local = self._read_by(value)
        if not (reads and is_local and is_within(reads, mask)):
            return False
        if not try_is_reliable() and self.needs_guard(value, mask):
            return False
        return not self.graph.may_be_padded(mask) or is_null_on(value, self.graph.members(mask))

    def needs_guard(self, value: Expression, mask: Mask) -> bool:
        """Tell whether a value could fail on a row that a later join drops.

        DuckDB computes the keys of a join for all rows too, so those need no guard.
        """
        if mask == self.graph.everything or not self._can_fail(value):
            return False
        return not any(
            t.sides and value in t.condition.operands for t in self.graph.pending_tests(mask)
        )

    def _can_fail(self, value: Expression) -> bool:
        if value.operator in _CANNOT_FAIL:
            return any(map(self._can_fail, value.operands))
        if value.operator in COMPARISONS:  # text is cast for a comparison with anything else
            column, *others = value.operands
            if isinstance(column, Ref) and all(isinstance(other, Literal) for other in others):
                is_text = self.graph.type_of(column) == "VARCHAR"
                return any(other.sql().startswith("'") != is_text for other in others)
        return bool(value.operands)

    def _pending(self, mask: Mask) -> Iterator[Expression]:
        for test in self.graph.pending_tests(mask):
            condition = test.condition
            yield from condition.operands if test.sides else self.graph.columns(condition)
        yield from self.demand.values
        computed = self.partials(mask)
        yield from (p.value for p in self.demand.partials if p.value and p not in computed)

    def _read_by(self, value: Expression) -> tuple[Mask, bool]:
        if (found := self._reads.get(value)) is None:
            found = self._reads[value] = self.graph.reads(value), self.graph.is_local(value)
        return found


def outermost(mentions: Sequence[Mention], takes: Callable[[Mention], bool]) -> Iterator[Mention]:
    """Yield the mentions that are taken, in the order of the text, but none within another."""
    done = 0
    for mention in sorted(mentions, key=lambda mention: (mention.span[0], -mention.span[1])):
        if mention.span[0] >= done and takes(mention):
            done = mention.span[1]
            yield mention


def later_mentions(block: Block) -> list[Mention]:
    """Return the mentions outside a block's FROM, WHERE and stars."""
    spans = block.syntax.source_span, block.syntax.where_span, *block.stars
    return [m for m in block.mentions if not any(contains(span, m.span) for span in spans)]


def contains(outer: Span, inner: Span) -> bool:
    return outer[0] <= inner[0] and inner[1] <= outer[1]


def _read_mentions(block: Block) -> Iterator[Mention]:
    """Yield the aggregates, the subqueries and the largest expressions without either."""

    def is_whole(mention: Mention) -> bool:
        bound = mention.bound
        is_call = isinstance(bound, Aggregate) and not isinstance(mention.syntax, Name)
        return is_call or isinstance(bound, Subquery) or not bound.find(Unknown)

    return outermost(later_mentions(block), is_whole)


def _parts_to_keep(value: Expression, block: Block) -> Iterator[Expression]:
    """Yield a value's parts that GROUP BY will accept in place of its columns."""
    if isinstance(value, Unknown):
        yield from value.refs
    elif (
        isinstance(value, Ref)
        or (block.keys is None and not value.find(Unknown))
        or (value in (block.keys or ()) and not value.find(Unknown))
    ):
        yield value
    else:
        for operand in value.operands:
            yield from _parts_to_keep(operand, block)


def _obstacle(block: Block, keeps_duplicates: bool) -> str | None:
    if block.doubts:
        return "its select list may change the number of rows"
    if block.keys is not None:
        return None
    if any(isinstance(node, Window) for node in block.seen):
        return "a window function reads every row"
    return "the query returns every row" if keeps_duplicates else None
