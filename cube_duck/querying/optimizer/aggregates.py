"""Split an aggregate into partial ones, which can be computed before a join and combined after."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple

from cube_duck.database.types import Family, find_type
from cube_duck.querying.optimizer.nulls import when
from cube_duck.querying.sql.expressions import Expression, Literal, cast

_CALL = re.compile(r"(\w+)\((distinct|all)?([*?]?)\)(filter\(where\?\))?")
_IGNORE_DUPLICATES = ("min", "max", "bool_and", "bool_or", "bit_and", "bit_or")
_SUMS = ("sum", "avg", "mean")
# A sum has 38 digits. The others are left for the rows, so that no partial sum overflows.
_MOST_DIGITS = 28


class Partial(NamedTuple):
    """A partial aggregate ignores the rows whose value is NULL, which is how FILTER is applied."""

    function: str
    value: Expression | None  # None counts every row
    is_distinct: bool = False  # if so, it is computed last, and its values are kept until then
    sum_type: str = ""  # to which a value is cast before it is multiplied by a count

    @property
    def needs_counts(self) -> bool:
        return not self.is_distinct and self.function not in _IGNORE_DUPLICATES


ROWS = Partial("count", None)


class Combination(NamedTuple):
    """A combination gives an aggregate from its partial ones, with the type that it had."""

    template: str
    partials: tuple[Partial, ...]


def decompose(call: Expression, type_of: Callable[[Expression], str]) -> Combination | None:
    """Return None for an aggregate that needs every row, such as a quantile."""
    if not (parts := _CALL.fullmatch("".join("?".join(call.form).lower().split()))):
        return None
    function, argument = parts[1], call.operands[0] if parts[3] == "?" else None

    def filtered(value: Expression | None) -> Expression | None:
        return when(call.operands[-1], value or Literal("1")) if parts[4] else value

    count = Partial("count", filtered(argument))
    if argument and function in _IGNORE_DUPLICATES:
        return Combination("{}", (Partial(function, filtered(argument)),))
    if argument and parts[2] == "distinct":
        return Combination("{}", (Partial(function, filtered(argument), is_distinct=True),))
    if function in ("count", "count_star"):
        return Combination("CAST(coalesce({}, 0) AS BIGINT)", (count,))
    if argument and function in ("count_if", "countif"):
        ones = filtered(cast(cast(argument, "BOOLEAN"), "INTEGER"))
        return Combination("{}", (Partial("sum", ones, sum_type="HUGEINT"),))
    if not argument or function not in _SUMS:
        return None
    sum_type, scale = _sum_type(type_of(argument))
    total = Partial("sum", filtered(argument), sum_type=sum_type)
    if not sum_type or function == "sum":
        return Combination("{}", (total,)) if sum_type else None
    # Whole numbers are divided, so that the mean is rounded only once.
    unit = f" * {10**scale}" if scale else ""
    return Combination(
        f"(CAST({{}}{unit} AS DOUBLE) / (CAST({{}} AS DOUBLE){unit}))", (total, count)
    )


def may_overflow(call: Expression, type_of: Callable[[Expression], str]) -> bool:
    """Tell whether an aggregate adds numbers so wide that it may fail in one order of the rows."""
    is_sum = call.operator in _SUMS and call.operands
    return bool(
        is_sum and (kind := find_type(type_of(call.operands[0]))) and kind.digits > _MOST_DIGITS
    )


def _sum_type(declared: str) -> tuple[str, int]:
    """Return the type of a sum, if it can be split, and its digits after the point."""
    kind = find_type(declared)
    if kind is None or kind.digits + kind.scale > _MOST_DIGITS:
        return "", 0
    types = {
        Family.BOOLEAN: "HUGEINT",
        Family.INTEGER: "HUGEINT",
        Family.FLOAT: "DOUBLE",
        Family.DECIMAL: f"DECIMAL(38, {kind.scale})",
    }
    return types.get(kind.family, ""), kind.scale
