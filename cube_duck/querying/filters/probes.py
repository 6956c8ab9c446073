"""Choose further values to try an expression on, for a column that has not kept all its values.

The kept values are a fair sample, so they miss what is narrow: `id IN [1, 2, 3]`, or one hour of
`date_trunc('hour', ts)`. Such an expression names its place, so look closely around its literals.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from cube_duck.database.types import Family, column_type
from cube_duck.model.marginal import Marginal, length_first
from cube_duck.model.region import Key
from cube_duck.model.table import Column
from cube_duck.querying.filters.literals import literal_reader
from cube_duck.querying.sql.expressions import Expression, Literal

_MOST_LITERALS = 16  # more literals are a list of single values
_DISTANCES = sorted({int(1.1**step) for step in range(460)})  # up to 2^63


def literal_keys(column: Column, expression: Expression) -> list[Key]:
    """Return those literals of an expression that could be values of the column, if it has gaps."""
    kind = column_type(column.type)
    if column.marginal.is_complete or kind.family is Family.ENUM:
        return []
    is_zoned = kind.family is Family.TIMESTAMPTZ  # reading it as UTC is near enough
    read = literal_reader(column_type("TIMESTAMP") if is_zoned else kind, "")
    keys = {found[0][1] for literal in expression.find(Literal) if (found := read(literal.text))}
    return sorted(map(length_first, keys) if column.marginal.by_length else keys)


def with_probes(marginal: Marginal, literals: Sequence[Key]) -> Marginal:
    """Return a marginal that keeps values around the literals too.

    It serves only `region_of`: its rows say no more than which neighbour each gap goes with.
    """
    keys = marginal.keys
    literals = [key for key in literals if keys[0] <= key <= keys[-1]]
    steps = _DISTANCES if len(literals) <= _MOST_LITERALS else [1]
    probes = {*literals, *(probe for key in literals for probe in _around(key, steps))}
    added = sorted(key for key in probes if _is_in_gap(marginal, key))
    places = np.array([bisect_left(keys, key) for key in added], dtype=np.intp)
    merged = sorted([*keys, *added])
    rows = np.insert(marginal.rows, places, 0)
    for key in literals:
        if merged[place := bisect_left(merged, key)] == key:
            rows[place] = marginal.total_rows  # a literal stands for itself alone
    gaps = np.insert(marginal.gap_rows, places, 1)
    return Marginal(merged, rows, gaps, gaps, marginal.null_rows, marginal.by_length)


def _around(key: Key, steps: Sequence[int]) -> list[Key]:
    """Return keys at growing distances to either side."""
    if isinstance(key, str):
        return [key + "\x01"]
    return [key + sign * step for step in steps for sign in (-1, 1)]


def _is_in_gap(marginal: Marginal, key: Key) -> bool:
    place = bisect_left(marginal.keys, key)
    return (
        place < len(marginal.keys) and marginal.keys[place] != key and marginal.gap_rows[place] > 0
    )
