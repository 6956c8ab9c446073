"""Split a block into *branches*, whose rows are put together before its own aggregates.

An OR of join conditions becomes one branch for each of its terms, which DuckDB can hash instead of
comparing all pairs. DISTINCT aggregates of different tables each get a branch, so that the values
of one do not multiply those of another.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from cube_duck.querying.optimizer.aggregates import Partial
from cube_duck.querying.optimizer.demand import Demand
from cube_duck.querying.optimizer.graph import JoinGraph, Mask, union
from cube_duck.querying.optimizer.zones import Attachment, Zone, substituted
from cube_duck.querying.plan.nodes import Ref, Relation
from cube_duck.querying.sql.expressions import (
    Expression,
    Literal,
    Parameter,
    chain,
    is_true,
    negation,
    terms_of,
)

_MOST_TERMS = 8  # of an OR, each of which reads the tables again


class Branch(NamedTuple):
    zone: Zone
    demand: Demand


def alternatives(graph: JoinGraph, demand: Demand) -> list[list[Branch]]:
    """Return the ways to split a block, from not at all to the most."""
    unions = [[graph.zone], *_disjoint_zones(graph)]
    passes = [[demand], *_distinct_passes(graph, demand)]
    return [
        [Branch(_without_idle_joins(graph, r, d), d) for r in zones for d in demands]
        for zones in unions
        for demands in passes
    ]


def _disjoint_zones(graph: JoinGraph) -> Iterator[list[Zone]]:
    """Yield the zones into which the first OR of join conditions splits, if there is one."""
    zone = graph.zone
    for condition in zone.conditions:
        if terms := _join_terms(graph, condition):
            rest = replace(zone, conditions=tuple(c for c in zone.conditions if c != condition))
            yield [rest.where(tests) for tests in _first_true(terms)]
            return
    for attachment in zone.attachments:
        right = attachment.right
        for condition in attachment.on if len(right.relations) == 1 else ():
            if attachment.kind == "left" and (terms := _join_terms(graph, condition)):
                others = [test for test in attachment.on if test != condition]
                inner = zone.with_inner(attachment, others)
                unmatched = _unmatched(graph, attachment, [[*others, term] for term in terms])
                yield [*(inner.where(tests) for tests in _first_true(terms)), unmatched]
                return


def _join_terms(graph: JoinGraph, condition: Expression) -> list[Expression]:
    """Return the terms of an OR that has a join equality in it, those on one table first."""
    if condition.operator not in ("or", "in") or not graph.is_local(condition):
        return []
    first, *others = condition.operands
    is_list = condition.operator == "in"
    terms = [chain("=", [first, v]) for v in others] if is_list else terms_of("or", condition)
    tests = (test for term in terms for test in terms_of("and", term))
    if not 1 < len(terms) <= _MOST_TERMS or not any(map(graph.sides, tests)):
        return []
    if is_list and not graph.compare_exactly(condition.operands):  # a list has one common type
        return []
    return sorted(terms, key=lambda term: graph.reads(term).bit_count() > 1)


def _first_true(terms: Sequence[Expression]) -> Iterator[list[Expression]]:
    """Yield, for each term, the conditions under which it is the first that is true."""
    for place, term in enumerate(terms):
        yield [*terms_of("and", term), *(negation(is_true(other)) for other in terms[:place])]


def _unmatched(graph: JoinGraph, left: Attachment, ons: Sequence[Sequence[Expression]]) -> Zone:
    """Return the padded rows of a left join: those for which none of several ONs finds a row."""
    [relation], attachments = left.right.relations, []
    for on in ons:
        copy = graph.flat.copy(relation)
        values = {relation: [Ref(copy, place) for place in range(len(copy.names))]}
        filters = tuple(substituted(test, values) for test in left.right.conditions)
        tests = (substituted(test, values) for whole in on for test in terms_of("and", whole))
        attachments.append(Attachment("anti", Zone((copy,), (), filters), tuple(tests)))
    attachments.append(Attachment("left", left.right, (Literal("false"),)))
    return graph.zone.replacing(left, attachments)


def _distinct_passes(graph: JoinGraph, demand: Demand) -> Iterator[list[Demand]]:
    by_tables: dict[Mask, list[Partial]] = {}
    for partial in demand.partials:
        if partial.is_distinct and partial.value:
            if not graph.reads(partial.value) or not graph.is_local(partial.value):
                return  # it would be computed of the other branches' rows too
            by_tables.setdefault(graph.reads(partial.value), []).append(partial)
    if len(by_tables) > 1:
        *others, last = by_tables.values()
        last += [partial for partial in demand.partials if not partial.is_distinct]
        yield [replace(demand, partials=partials) for partials in (*others, last)]


def _without_idle_joins(graph: JoinGraph, zone: Zone, demand: Demand) -> Zone:
    """Drop the left joins that nothing reads, where duplicates do not matter."""
    if demand.obstacle or demand.needs_counts:
        return zone
    wanted = [*demand.values, *(partial.value for partial in demand.partials if partial.value)]
    for attachment in reversed(zone.attachments):
        rest, right = zone.replacing(attachment, ()), attachment.right
        if attachment.kind == "left" and all(map(_is_table, right.relations)):
            read = union(map(graph.reads, [*wanted, *rest.expressions()]))
            own = (*attachment.on, *right.expressions())
            if not read & graph.mask_of(right) and not any(test.find(Parameter) for test in own):
                zone = rest
    return zone


def _is_table(relation: Relation) -> bool:
    return relation.table is not None
