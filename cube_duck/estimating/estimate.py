"""The rows that a query's FROM and WHERE produce, as a number or as SQL that computes it."""

from __future__ import annotations

import math
from collections.abc import Sequence

from cube_duck.database.names import fold, quote, quote_text
from cube_duck.estimating.analysis import Analysis
from cube_duck.estimating.estimator import Estimator, estimate_part
from cube_duck.query.lexer import tokenize
from cube_duck.session import options
from cube_duck.session.staleness import warn_if_stale


def estimate(analysis: Analysis, check_stale: bool = False) -> float:
    parts = estimate_parts(analysis)
    if check_stale:
        warn_if_stale(analysis.call, analysis.catalog, [part.entry for part, _ in parts])
    return math.prod(rows for _, rows in parts)


def rewrite(analysis: Analysis) -> str:
    calls = [_call(analysis, estimator) for estimator, _ in estimate_parts(analysis)]
    return f"SELECT {' * '.join(calls)} AS cube_rows"


def join_query(relations: str, predicate: str) -> str:
    """Each text is lexed on its own first, so that neither can close the other's brackets."""
    clauses = (tokenize(options.text("each clause", text)).text for text in (relations, predicate))
    tables, condition = clauses
    return f"SELECT * FROM {tables} WHERE ({condition.strip() or 'true'})"


def estimate_parts(analysis: Analysis) -> list[tuple[Estimator, float]]:
    """The unconnected parts of the query, which multiply. Refuses all that is not modelled."""
    block = analysis.top
    block.require_no_obstacle()
    connected = block.connected_parts(range(len(block.tables)))
    parts = [estimate_part(analysis, block, relations) for relations in connected]
    for estimator, _ in parts:
        estimator.require_all_modelled()
    return sorted(parts, key=lambda part: part[1])


def _call(analysis: Analysis, estimator: Estimator) -> str:
    block, entry = estimator.block, estimator.entry
    entries = analysis.call.session.library.entries(analysis.call.caller)
    is_shared = sum(fold(other.name) == fold(entry.name) for other in entries) > 1
    model = f"{entry.database}.{entry.name}" if is_shared else entry.name
    filters = [c for reading in estimator.readings.values() for c in reading.modelled]
    if not entry.described().recipe.strategy:
        predicate = " AND ".join(block.sql(condition, qualified=False) for condition in filters)
        return _function("cube_cardinality", [model, predicate])
    relations = ", ".join(
        f"{quote(*block.select.relations[relation].name)} AS {quote(block.alias(relation))}"
        for relation in estimator.readings
    )
    predicate = " AND ".join(map(block.sql, [*estimator.edges, *filters]))
    return _function("cube_join_cardinality", [model, relations, predicate])


def _function(name: str, arguments: Sequence[str]) -> str:
    return f"{name}({', '.join(map(quote_text, arguments))})"
