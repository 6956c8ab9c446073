"""Telling from a query's words and the models alone whether it could repay its planning.

This runs before the query is parsed. It errs in both directions, which only ever costs time.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from itertools import combinations

from cube_duck.database.names import FILES, TableName, fold
from cube_duck.errors import UnsupportedSQL
from cube_duck.model.joins.schema import equivalence_classes
from cube_duck.ordering.cost import hashing_seconds, planning_seconds
from cube_duck.session.state import Call

_MOST_PLANNING_SHARE = 0.01  # of what DuckDB's worst mistake could cost
_UNBOUNDED_MISTAKE_SECONDS = 1.0  # what one is taken to cost where rows can multiply
_WORD = re.compile(r"\w+")
_EQUALITY = re.compile(r"\b(?:(\w+)\.)?(\w+) ?= ?(?:(\w+)\.)?([^\W\d]\w*)")
_JOINS = re.compile(r"\bjoin\b| , ", re.IGNORECASE)  # as DuckDB writes them in a view


def require_promise(call: Call, sql: str) -> None:
    """Raise unless DuckDB lacks statistics, the joins can multiply rows, or a table is large."""
    text, catalog, library = (
        " ".join(fold(sql).replace('"', "").split()),
        call.catalog(),
        call.session.library,
    )
    words, largest, repeating = set(_WORD.findall(text)), 0, dict[str, str]()
    widths: dict[TableName, int] = {}
    if any(_JOINS.search(own) for own in catalog.views_named(words)):
        return
    for entry in library.entries(call.caller):
        for number, table in enumerate(entry.tables):
            if table.name not in (words if table.name.isidentifier() else text):
                continue
            if table.database == FILES or any(catalog.views_named([table.name])):
                return
            source = entry.described().sources[number]
            largest, widths[table] = max(largest, source.row_count), len(source.column_names)
            loaded = entry.described().recipe.strategy and library.load(call.caller, entry)
            repeating |= dict.fromkeys(loaded.repeating_keys[number] if loaded else (), table.name)
    if not largest:
        raise UnsupportedSQL("No model covers the query's tables. Train some with cube_analyze.")
    worst, seconds = hashing_seconds(largest), planning_seconds(len(text), sum(widths.values()))
    if worst < seconds / _MOST_PLANNING_SHARE <= _UNBOUNDED_MISTAKE_SECONDS:
        # Around outer joins and subqueries, DuckDB can go as far as a cross product.
        is_mixed = "exists" in words and not words.isdisjoint(("left", "right", "full"))
        blocks = text.split("select ")
        if is_mixed or "using" in words or any(_can_multiply(own, repeating) for own in blocks):
            return
    if seconds > _MOST_PLANNING_SHARE * worst:
        raise UnsupportedSQL("Estimating its joins would take longer than it is likely to save.")


def has_joins(view_sql: str) -> bool:
    return bool(_JOINS.search(view_sql))


def _can_multiply(text: str, repeating: Mapping[str, str]) -> bool:
    """Tell whether two relations meet on just one column, whose values repeat on both sides."""
    pairs = [
        ((a or repeating.get(x), x), (b or repeating.get(y), y))
        for a, x, b, y in _EQUALITY.findall(text)
    ]
    classes = (
        {owner for owner, name in members if name in repeating}
        for members in equivalence_classes(pairs)
    )
    return (
        1
        in Counter(
            frozenset(pair) for members in classes for pair in combinations(members, 2)
        ).values()
    )
