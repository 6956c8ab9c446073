"""Listing the filters and the join edges that a query holds."""

from __future__ import annotations

from typing import Any, TypedDict, cast

import numpy as np

from cube_duck.database.types import ColumnType, column_type, find_type
from cube_duck.errors import CubeError, UnknownModel
from cube_duck.estimating.analysis import Analysis
from cube_duck.estimating.estimator import estimate_part
from cube_duck.model import region as regions
from cube_duck.model.marginal import Marginal
from cube_duck.model.region import Cut, Region
from cube_duck.model.table import Column
from cube_duck.query.binding import Block, Condition
from cube_duck.query.filters import FilterReader
from cube_duck.query.syntax import Test

_NO_VALUES = Marginal([], *np.zeros((3, 0), dtype=np.int64), null_rows=0)  # type: ignore[misc]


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
    rows = []
    for block in analysis.blocks:
        found = {other: _row(analysis, block, other, other.obstacle) for other in block.others}
        for relation in sorted({condition.relations[0] for condition in block.filters}):
            found |= _filter_rows(analysis, block, relation)
        rows += [found[condition] for condition in sorted(found, key=lambda c: c.start)]
    return rows


def list_edges(analysis: Analysis) -> list[EdgeRow]:
    analysis.require_known_columns()
    return [
        EdgeRow(
            left_relation=block.alias(edge.columns[0].relation),
            left_column=edge.columns[0].name,
            right_relation=block.alias(edge.columns[1].relation),
            right_column=edge.columns[1].name,
            predicate=edge.text,
            scope=block.select.scope,
        )
        for block in analysis.blocks
        for edge in block.edges
    ]


def _filter_rows(analysis: Analysis, block: Block, relation: int) -> dict[Condition, PredicateRow]:
    try:
        estimator, _ = estimate_part(analysis, block, [relation])
    except UnknownModel as error:
        return {
            c: _row(analysis, block, c, error, _bounds_without_model(analysis, block, c))
            for c in block.filters
            if c.relations == (relation,)
        }
    reading = estimator.readings[relation]
    rows = {c: _row(analysis, block, c, error) for c, error in reading.refused.items()}
    for condition, boxes in reading.modelled.items():
        bounds = {}
        if len(set(condition.columns)) == 1:
            place = estimator.loaded.indexes[reading.table].place(condition.columns[0].name)
            kind = column_type(estimator.loaded.columns[reading.table][place].type)
            region = regions.union(box.get(place, regions.EVERYTHING) for box in boxes)
            bounds = _bounds(kind, region)
        rows[condition] = _row(analysis, block, condition, None, bounds)
    return rows


def _bounds_without_model(analysis: Analysis, block: Block, condition: Condition) -> dict[str, Any]:
    """A comparison with constants has bounds whatever the column holds."""
    table = block.tables[condition.relations[0]]
    if not table or not isinstance(condition.predicate, Test):
        return {}
    name = condition.columns[0].name
    if not (kind := find_type(table.types.get(name, ""))):
        return {}
    column = Column(name, kind.sql, "", _NO_VALUES)
    reader = FilterReader(block.script, [column], lambda _: 0, analysis.call.evaluator)
    try:
        region = reader.exact_region(condition.predicate)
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


def _row(
    analysis: Analysis,
    block: Block,
    condition: Condition,
    refusal: CubeError | None,
    bounds: dict[str, Any] | None = None,
) -> PredicateRow:
    relations = condition.relations or range(len(block.tables))
    table = block.tables[relations[0]] if len(relations) == 1 else None
    row: dict[str, Any] = dict.fromkeys(PredicateRow.__annotations__)
    row.update(
        bounds or {},
        relation=block.label(relations),
        column_name=condition.columns[0].name if len(set(condition.columns)) == 1 else None,
        predicate=condition.text,
        modelled=refusal is None,
        table_name=table and table.name.short(analysis.catalog.search_path),
        scope=block.select.scope,
        reason=refusal and str(refusal),
    )
    return cast(PredicateRow, row)
