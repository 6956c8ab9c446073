"""List the filters and the join edges that a query holds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypedDict, cast

from cube_duck.database.types import ColumnType, column_type, find_type
from cube_duck.errors import CubeError
from cube_duck.model import region as regions
from cube_duck.model.marginal import NO_VALUES
from cube_duck.model.region import Cut, Region
from cube_duck.model.table import Column
from cube_duck.querying.estimating.analysis import Analysis
from cube_duck.querying.estimating.rules import Rules
from cube_duck.querying.estimating.statistics import Statistics
from cube_duck.querying.filters.columns import Modelled
from cube_duck.querying.filters.comparisons import as_comparison
from cube_duck.querying.filters.reading import LeafReader
from cube_duck.querying.plan.nodes import Block, Condition, Ref, Relation, Unknown, refs_in
from cube_duck.querying.plan.terms import LeafValue, columns_in
from cube_duck.querying.reports import subjects


class Interval(TypedDict):
    lower: str | None  # None if unbounded
    lower_inclusive: bool | None
    upper: str | None
    upper_inclusive: bool | None


class PredicateRow(TypedDict):
    relation: str
    column_name: str | None  # None unless the filter is on one column
    predicate: str
    modelled: bool
    lower: str | None  # these four enclose all the intervals
    lower_inclusive: bool | None
    upper: str | None
    upper_inclusive: bool | None
    includes_null: bool | None
    intervals: list[Interval] | None
    table_name: str | None
    scope: str
    reason: str | None  # why it is not modelled


class EdgeRow(TypedDict):
    left_relation: str
    left_column: str
    right_relation: str
    right_column: str
    predicate: str
    scope: str


def list_predicates(analysis: Analysis) -> list[PredicateRow]:
    analysis.require_known_columns()
    rules = Rules(Statistics(analysis))
    return [
        _row(analysis, rules, block, condition)
        for block in analysis.query.blocks
        for condition in sorted(block.conditions, key=lambda condition: condition.start)
        if not subjects.is_edge(block, condition)
    ]


def list_edges(analysis: Analysis) -> list[EdgeRow]:
    analysis.require_known_columns()
    return [
        EdgeRow(
            left_relation=refs[0].relation.alias,
            left_column=refs[0].name,
            right_relation=refs[-1].relation.alias,
            right_column=refs[-1].name,
            predicate=condition.text,
            scope=block.scope,
        )
        for block in analysis.query.blocks
        for condition in block.conditions
        if subjects.is_edge(block, condition) and (refs := list(refs_in(condition.expression)))
    ]


def _row(analysis: Analysis, rules: Rules, block: Block, condition: Condition) -> PredicateRow:
    relations = subjects.relations_read(block, condition) or block.relations[:1]
    subject = _subject(block, relations, condition)
    refusal = subjects.refusal(rules, subject, condition)
    refs = {ref for ref in refs_in(condition.expression) if ref.relation in relations}
    bounds = {}
    if len(refs) == 1 and subject is not block:
        bounds = _bounds_in_model(rules, subject, condition) if refusal is None else {}
        bounds = bounds or _bounds_without_model(analysis, condition, *refs)
    table = relations[0].table if len(relations) == 1 else None
    row: dict[str, Any] = dict.fromkeys(PredicateRow.__annotations__)
    row.update(
        bounds,
        relation=" JOIN ".join(relation.alias for relation in relations),
        column_name=refs.pop().name if len(refs) == 1 else None,
        predicate=condition.text,
        modelled=refusal is None,
        table_name=table and table.name.short(analysis.catalog.search_path),
        scope=block.scope,
        reason=refusal and str(refusal),
    )
    return cast(PredicateRow, row)


def _subject(block: Block, relations: Sequence[Relation], condition: Condition) -> Block:
    """Return the one relation that a condition filters, or else its whole block."""
    alone = subjects.alone(block, relations[0])
    return alone if len(relations) == 1 and condition in alone.where else block


def _bounds_in_model(rules: Rules, subject: Block, condition: Condition) -> dict[str, Any]:
    if not subject.relations[0].table or condition.expression.find(Unknown):
        return {}
    terms = rules.expander.block(subjects.keeping(subject, [condition]), {})
    if len(terms) != 1 or not terms[0].is_plain or not terms[0].restrictions:
        return {}
    leaf, restriction = terms[0].restrictions[-1]
    column, *others = columns_in(restriction)
    if (
        others
        or column.name not in subject.relations[0].names
        or not rules.statistics.marginal(key := LeafValue(leaf, column))
    ):
        return {}
    candidate = next(rules.statistics.candidates([leaf], [key]))
    modelled = candidate.index_of(leaf).columns[place := candidate.place_of(key)]
    boxes = rules.statistics.selection(candidate, leaf, [restriction]).boxes
    if modelled.marginal.by_length or any(box.keys() - {place} for box in boxes):
        return {}
    region = regions.union(box.get(place, regions.EVERYTHING) for box in boxes)
    return _bounds(column_type(modelled.type), region)


def _bounds_without_model(analysis: Analysis, condition: Condition, ref: Ref) -> dict[str, Any]:
    """Read a comparison with constants, which has bounds whatever the column holds."""
    table, test = ref.relation.table, condition.expression
    kind = table and find_type(list(table.types.values())[ref.place])
    if not kind or test.find(Unknown):
        return {}
    column, truth = Modelled(0, Column(ref.name, kind.sql, "", NO_VALUES)), test.operator != "not"
    test = (test if truth else test.operands[0]).map_leaves(lambda n: column if n == ref else n)
    comparison = None if test.find(Ref) else as_comparison(test)
    try:
        region = (
            LeafReader(analysis.call.evaluator).exact_region(comparison, truth)
            if comparison
            else None
        )
    except CubeError:
        return {}
    return {} if region is None else _bounds(kind, region)


def _bounds(kind: ColumnType, region: Region) -> dict[str, Any]:
    def interval(low: Cut, high: Cut) -> Interval:
        return Interval(
            lower=kind.text(low[1]) if len(low) > 1 else None,
            lower_inclusive=low == regions.before(low[1]) if len(low) > 1 else None,
            upper=kind.text(high[1]) if len(high) > 1 else None,
            upper_inclusive=high == regions.after(high[1]) if len(high) > 1 else None,
        )

    values = regions.intersection(region, regions.NOT_NULL)
    return {
        **(interval(values[0], values[-1]) if values else {}),
        "includes_null": regions.includes_null(region),
        "intervals": [interval(*pair) for pair in regions.intervals(values)],
    }
