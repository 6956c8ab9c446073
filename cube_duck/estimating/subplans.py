"""Estimating every connected sub-join of a query."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache, partial
from typing import TypedDict

from cube_duck.database.names import quote
from cube_duck.errors import UnsupportedSQL
from cube_duck.estimating.analysis import Analysis
from cube_duck.estimating.estimate import estimate_parts
from cube_duck.estimating.estimator import Estimator
from cube_duck.query.join_trees import Subset, connected_subsets


class SubplanRow(TypedDict):
    relations: list[str]
    cube_rows: float | None  # None if it joins on part of a composite key


class Subjoins:
    """The sub-joins of one connected query, each estimated once and on demand."""

    def __init__(self, estimator: Estimator, whole_rows: float) -> None:
        self.estimator = estimator
        self.relations = sorted(estimator.readings)
        self.classes = [frozenset(c.relation for c in equal) for equal in estimator.equal_columns]
        skews = [
            {column.relation: estimator.marginal(column).commonest_share for column in equal}
            for equal in estimator.equal_columns
        ]
        self.skew = cache(partial(_skew, skews))
        self._rows = {frozenset(self.relations): whole_rows}

    def rows(self, subset: Subset) -> float:
        """Infinite if the relations are not connected, or their join cannot be estimated."""
        if subset not in self._rows:
            try:
                rows = self.estimator.rows(list(subset)) if self._is_connected(subset) else math.inf
            except UnsupportedSQL:
                rows = math.inf
            self._rows[subset] = rows
        return self._rows[subset]

    @property
    def most_rows_below_the_top(self) -> float:
        """Of the tables and sub-joins estimated so far, which are those that a plan could hash."""
        below = (rows for subset, rows in self._rows.items() if len(subset) < len(self.relations))
        return max(filter(math.isfinite, below), default=0.0)

    def _is_connected(self, subset: Subset) -> bool:
        reached = {min(subset)}
        for _ in self.classes:
            reached.update(*(linked & subset for linked in self.classes if linked & reached))
        return reached == subset


def _skew(classes: Sequence[dict[int, float]], side: Subset, other: Subset) -> float:
    """Judged on the unfiltered tables, by the key that tells the rows apart best."""
    return min(
        max([shares[relation] for relation in side if relation in shares])
        for shares in classes
        if not side.isdisjoint(shares) and not other.isdisjoint(shares)
    )


def list_subplans(analysis: Analysis) -> list[SubplanRow]:
    found = []
    for part in estimate_parts(analysis):
        subjoins = Subjoins(*part)
        subsets = connected_subsets(subjoins.relations, subjoins.classes)
        found += [(len(subset), sorted(subset), subjoins.rows(subset)) for subset in subsets]
    return [
        SubplanRow(
            relations=list(map(analysis.top.alias, relations)),
            cube_rows=rows if math.isfinite(rows) else None,
        )
        for _, relations, rows in sorted(found)
    ]


def row_hints(subplans: Sequence[SubplanRow]) -> str:
    """A pg_hint_plan comment. Its `Rows` hint applies to joins only."""
    hints = [
        f"Rows({' '.join(map(_hinted_name, row['relations']))} #{max(round(row['cube_rows']), 1)})"
        for row in subplans
        if len(row["relations"]) > 1 and row["cube_rows"] is not None
    ]
    return "\n".join(["/*+", *hints, "*/"])


def _hinted_name(alias: str) -> str:
    if "*/" in alias or "/*" in alias:
        raise UnsupportedSQL(f"The alias {alias!r} cannot stand in a comment. Rename it.")
    return alias.lower() if alias.isascii() and alias.isidentifier() else quote(alias)
