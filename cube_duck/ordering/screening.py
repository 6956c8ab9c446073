"""Telling from a query's words and the models alone whether it could repay its planning.

This runs before the query is parsed. It errs in both directions, which only ever costs time.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from itertools import combinations

from cube_duck.database.names import FILES, fold
from cube_duck.errors import UnsupportedSQL
from cube_duck.model.joins.schema import equivalence_classes
from cube_duck.ordering.cost import hashing_seconds, planning_seconds
from cube_duck.session.state import Call

_MOST_PLANNING_SHARE = 0.01  # of what DuckDB's worst mistake could cost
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
    if any(_JOINS.search(own) for own in catalog.views_named(words)):
        return
    for entry in library.entries(call.caller):
        for number, table in enumerate(entry.tables):
            if table.name not in (words if table.name.isidentifier() else text):
                continue
            if table.database == FILES or any(catalog.views_named([table.name])):
                return
            largest = max(largest, entry.described().sources[number].row_count)
            loaded = entry.described().recipe.strategy and library.load(call.caller, entry)
            repeating |= dict.fromkeys(loaded.repeating_keys[number] if loaded else (), table.name)
    if not largest:
        raise UnsupportedSQL("No model covers the query's tables. Train some with cube_analyze.")
    if "using" in words or planning_seconds(len(text)) < _MOST_PLANNING_SHARE * hashing_seconds(
        largest
    ):
        return
    if not any(_can_multiply(block, repeating) for block in text.split("select ")):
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
        {owner for owner, name in own if name in repeating} for own in equivalence_classes(pairs)
    )
    return (
        1 in Counter(frozenset(pair) for own in classes for pair in combinations(own, 2)).values()
    )
