"""Parts of a relational tree as SQL again."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence

from cube_duck.database.names import quote
from cube_duck.query.relational import (
    ANY_NAME,
    Block,
    Condition,
    Expression,
    Join,
    Merged,
    Ref,
    Relation,
    Source,
    Unknown,
    refs_in,
)
from cube_duck.query.syntax import Or


def expression_sql(expression: Expression) -> str:
    """With every column qualified."""
    pieces = []
    for piece in expression:
        if isinstance(piece, Ref):
            piece = quote(piece.relation.alias, piece.name)
        elif isinstance(piece, Merged):
            piece = f"coalesce({', '.join(map(expression_sql, piece))})"
        pieces.append(piece.sql if isinstance(piece, Unknown) else piece)
    return "".join(pieces)


def condition_sql(condition: Condition) -> str:
    is_open = any(ref.name == ANY_NAME for ref in refs_in(condition.expression))
    return f"({condition.text if is_open else expression_sql(condition.expression)})"


def as_written(conditions: Sequence[Condition]) -> str:
    """Their conjunction, in the user's own words and order."""
    return " AND ".join(
        f"({c.text})" if len(conditions) > 1 and isinstance(c.syntax, Or) else c.text
        for c in sorted(conditions, key=lambda condition: condition.start)
    )


def probe_sql(block: Block, select: str = "1") -> str:
    """A query of nothing but the block's FROM and WHERE."""
    source = _source_sql(block.source, lambda relation: block.script.slice(relation.tokens))
    return standalone(block.ctes, f"SELECT {select} FROM {source} WHERE {_all(block.where)}")


def standalone(withs: Sequence[str], query: str) -> str:
    for clause in reversed(withs):
        query = f"{clause} FROM ({query})"
    return query


def _source_sql(source: Source | None, relation_sql: Callable[[Relation], str]) -> str:
    if not isinstance(source, Join):
        return relation_sql(source) if source else "(SELECT 1)"
    left, right = (_source_sql(side, relation_sql) for side in (source.left, source.right))
    right = f"({right})" if isinstance(source.right, Join) else right
    using = [c.text[7:-1] for c in source.conditions if c.syntax is None]
    if source.kind == "positional" or source.is_natural:
        return f"{left} {'NATURAL ' * source.is_natural}{source.kind} JOIN {right}"
    ending = f"USING ({', '.join(map(quote, using))})" if using else f"ON {_all(source.conditions)}"
    return f"{left} {source.kind} JOIN {right} {ending}"


def _all(conditions: Collection[Condition]) -> str:
    return " AND ".join(map(condition_sql, conditions)) or "true"
