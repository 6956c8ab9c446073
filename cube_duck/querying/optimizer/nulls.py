"""Tell what an expression makes of the NULLs with which an outer join pads a row.

Each answer is true only where that is certain.
"""

from __future__ import annotations

from collections.abc import Container

from cube_duck.querying.plan.nodes import Ref, Relation
from cube_duck.querying.sql.cursor import word_set
from cube_duck.querying.sql.expressions import Expression, Operation

_NULL_IF_ANY_IS = word_set("""
    = < <= > >= not like ilike cast try_cast sign collate . abs ceil floor round sqrt ln length
    lower upper year month day date_trunc""")
_NULL_IF_FIRST_IS = ("between", "in")
_ARITHMETIC = word_set("+ - * / // %")


def when(condition: Expression, value: Expression) -> Expression:
    """Return the value where the condition is true, and else NULL."""
    return Operation("when", ("CASE WHEN ", " THEN ", " END"), (condition, value))


def is_null_on(value: Expression, padded: Container[Relation]) -> bool:
    """Tell whether a value is NULL whenever all the columns of some relations are."""
    operator, operands = value.operator, value.operands
    if isinstance(value, Ref):
        return value.relation in padded
    if operator == "when":
        return rejects(operands[0], padded) or is_null_on(operands[1], padded)
    if operator in ("and", "or"):
        return all(is_null_on(operand, padded) for operand in operands)
    if operator in _NULL_IF_FIRST_IS:
        return is_null_on(operands[0], padded)
    is_arithmetic = operator == "run" and _ARITHMETIC.issuperset("".join(value.form).split())
    return (is_arithmetic or operator in _NULL_IF_ANY_IS) and any(
        is_null_on(operand, padded) for operand in operands
    )


def rejects(condition: Expression, padded: Container[Relation]) -> bool:
    """Tell whether a condition fails whenever all the columns of some relations are NULL."""
    match condition.operator, condition.operands:
        case "and" | "is true", terms:
            return any(rejects(term, padded) for term in terms)
        case "or", terms:
            return all(rejects(term, padded) for term in terms)
        case "not", (test,) if test.operator == "is null":
            return is_null_on(test.operands[0], padded)
    return is_null_on(condition, padded)
