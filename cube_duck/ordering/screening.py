"""Tell from a query's words and the models alone whether it could repay its planning.

This runs before the query is parsed. It errs in both directions, which only ever costs time.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import combinations

from cube_duck.database.catalog import Catalog
from cube_duck.database.names import FILES, TableName, fold
from cube_duck.errors import UnsupportedSQL
from cube_duck.ordering.cost import hashing_seconds, planning_seconds
from cube_duck.session.state import Call
from cube_duck.storage.store import Entry
from cube_duck.support.graphs import equivalence_classes

# What planning may cost, as a share of hashing the largest table: DuckDB's worst mistake on keys.
_MOST_PLANNING_SHARE = 0.01
_RISKY_PLANNING_SHARE, _RISKY_PLANNING_SECONDS = 0.05, 0.01  # where rows can multiply
_OUTER = ("left", "right", "full")
_WORD = re.compile(r"\w+")
_EQUALITY = re.compile(r"\b(?:(\w+)\.)?(\w+) ?= ?(?:(\w+)\.)?([^\W\d]\w*)")
_JOINS = re.compile(r"\bjoin\b| , ", re.IGNORECASE)  # as DuckDB writes them in a view


def require_promise(call: Call, sql: str) -> None:
    """Raise unless DuckDB lacks statistics, the joins can multiply rows, or a table is large."""
    text, catalog = " ".join(fold(sql).replace('"', "").split()), call.catalog()
    words = set(_WORD.findall(text))
    named = _named_tables(call, text, words)
    if _lacks_statistics(catalog, named, words):
        return
    if not named and not catalog.views_named(words):
        raise UnsupportedSQL("No model covers the query's tables. Train some with cube_analyze.")
    sources = [entry.described().sources[number] for entry, number in named.values()]
    seconds = planning_seconds(len(text), sources)
    worst = hashing_seconds(max((source.row_count for source in sources), default=math.inf))
    if seconds <= _MOST_PLANNING_SHARE * worst:
        return
    # Around outer joins and subqueries, DuckDB can go as far as a cross product.
    is_risky = "using" in words or ("exists" in words and not words.isdisjoint(_OUTER))
    if seconds > max(_RISKY_PLANNING_SECONDS, _RISKY_PLANNING_SHARE * worst) or not (
        is_risky or _can_multiply(text, _repeating_keys(call, named))
    ):
        raise UnsupportedSQL("Estimating its joins would take longer than it is likely to save.")


def _lacks_statistics(catalog: Catalog, named: Iterable[TableName], words: set[str]) -> bool:
    """Tell whether the query reads modelled files or views, or any view with joins."""
    if any(table.database == FILES or catalog.views_named([table.name]) for table in named):
        return True
    return any(map(has_joins, catalog.views_named(words)))


def _named_tables(call: Call, text: str, words: set[str]) -> dict[TableName, tuple[Entry, int]]:
    """Return each modelled table that the text seems to name, with its place in a model."""
    entries = call.session.library.entries(call.caller)
    return {
        table: (entry, number)
        for entry in sorted(entries, key=lambda entry: len(entry.tables))  # so join models win
        for number, table in enumerate(entry.tables)
        if table.name in (words if table.name.isidentifier() else text)
    }


def _repeating_keys(call: Call, named: Mapping[TableName, tuple[Entry, int]]) -> dict[str, str]:
    """Return the table of each join key that is not unique, by the key's name."""
    found: dict[str, str] = {}
    for table, (entry, number) in named.items():
        if entry.described().recipe.strategy and (
            loaded := call.session.library.load(call.caller, entry)
        ):
            found |= dict.fromkeys(loaded.repeating_keys[number], table.name)
    return found


def has_joins(view_sql: str) -> bool:
    return bool(_JOINS.search(view_sql))


def _can_multiply(text: str, repeating: Mapping[str, str]) -> bool:
    """Tell whether two relations meet on just one column, whose values repeat on both sides."""
    for block in text.split("select "):
        pairs = [
            ((a or repeating.get(x), x), (b or repeating.get(y), y))
            for a, x, b, y in _EQUALITY.findall(block)
        ]
        classes = (
            {owner for owner, name in equal if name in repeating}
            for equal in equivalence_classes(pairs)
        )
        shared = Counter(frozenset(pair) for owners in classes for pair in combinations(owners, 2))
        if 1 in shared.values():
            return True
    return False
