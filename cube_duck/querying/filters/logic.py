"""Apply AND, OR and NOT to a condition's leaves, under SQL's three-valued logic.

NOT is pushed down to the leaves, each of which knows where it is true and where it is false.
Where it is neither, it is NULL, and no row passes either way.
"""

from __future__ import annotations

from collections.abc import Callable

from cube_duck.model.region import Box
from cube_duck.querying.filters import boxes
from cube_duck.querying.filters.columns import Modelled
from cube_duck.querying.filters.comparisons import as_comparison
from cube_duck.querying.sql.expressions import NULL, Expression, Literal, chain, row_fields

ReadLeaf = Callable[[Expression, bool], list[Box]]


def with_comparisons(condition: Expression) -> Expression:
    """Recognise those of a condition's leaves that compare a column with constants."""
    if condition.operator in ("and", "or", "not", "is true"):
        return condition.map(with_comparisons)
    return as_comparison(condition) or condition


def boxes_where(condition: Expression, truth: bool, read_leaf: ReadLeaf) -> list[Box]:
    """Return the disjoint boxes in which a condition is `truth`. Leaves are read in their order."""
    operator, operands = condition.operator, condition.operands
    if operator == "not":
        return boxes_where(operands[0], not truth, read_leaf)
    if operator == "is true":
        found = boxes_where(operands[0], True, read_leaf)
        return found if truth else boxes.outside(found)
    if operator in ("and", "or"):
        combine = boxes.all_of if (operator == "and") == truth else boxes.any_of
        return combine([boxes_where(term, truth, read_leaf) for term in operands])
    return read_leaf(condition, truth)


def as_equalities(condition: Expression) -> Expression | None:
    """Write `(a, b) = (1, 2)` or `(a, b) IN (...)` with equalities of single columns."""
    if condition.operator not in ("=", "in") or condition.operands[0].operator != "row":
        return None
    columns, *rows = map(row_fields, condition.operands)
    is_plain = all(isinstance(column, Modelled) for column in columns) and all(
        len(row) == len(columns)
        and all(isinstance(value, Literal) and value != NULL for value in row)
        for row in rows
    )
    if not is_plain:
        return None
    equalities = ([chain("=", pair) for pair in zip(columns, row, strict=True)] for row in rows)
    return chain("or", [chain("and", equality) for equality in equalities])
