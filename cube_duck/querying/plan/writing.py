"""Write parts of a relational tree as SQL again."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from cube_duck.database.names import quote
from cube_duck.querying.plan.nodes import Block, Condition, FromTree, Join


def as_written(conditions: Sequence[Condition]) -> str:
    """Return the conditions' conjunction, in the user's own words and order."""
    return " AND ".join(
        f"({test.text})" if len(conditions) > 1 and test.expression.operator == "or" else test.text
        for test in sorted(conditions, key=lambda condition: condition.start)
    )


def probe_sql(block: Block) -> str:
    """Return a query of nothing but the block's FROM and WHERE."""
    query = f"SELECT 1 FROM {source_sql(block.source)} WHERE {conjunction_sql(block.where)}"
    return standalone(block.ctes, query)


def standalone(withs: Sequence[str], query: str) -> str:
    """Put a query inside the WITH clauses that it may read."""
    for clause in reversed(withs):
        query = f"{clause} FROM ({query})"
    return query


def conjunction_sql(conditions: Collection[Condition]) -> str:
    return " AND ".join(condition.expression.operand_sql() for condition in conditions) or "true"


def source_sql(source: FromTree | None) -> str:
    if not isinstance(source, Join):
        return source.text if source else "(SELECT 1)"
    left, right = map(source_sql, (source.left, source.right))
    right = f"({right})" if isinstance(source.right, Join) else right
    if source.kind == "positional" or source.is_natural:
        return f"{left} {'NATURAL ' if source.is_natural else ''}{source.kind} JOIN {right}"
    using = ", ".join(quote(condition.using) for condition in source.conditions if condition.using)
    ending = f"USING ({using})" if using else f"ON {conjunction_sql(source.conditions)}"
    return f"{left} {source.kind} JOIN {right} {ending}"
