"""Refusing to reorder a query whose result could depend on the order of its joins."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise

from cube_duck.database.names import fold
from cube_duck.database.types import Family, find_type
from cube_duck.errors import UnsupportedSQL
from cube_duck.query import selects
from cube_duck.query.lexer import Script, Token, walk
from cube_duck.query.mentions import mentions, words
from cube_duck.query.relational import Block, Condition, Unknown
from cube_duck.query.terms import Edge

_LIMITS = words("limit offset fetch")
_GROUPINGS = words("rollup cube sets")
_SEE_ROW_ORDER = words("""
    any_value arbitrary array_agg first group_concat last list listagg max_by min_by mode
    reservoir_quantile string_agg""")
_SEE_ROW_ORDER_PREFIXES = ("approx_", "arg_m", "argm", "json_group_")
_SEE_ROW_ORDER_WORDS = {
    "over": "a window function can see the order of rows",
    "positional": "a POSITIONAL JOIN sees the order of rows",
    "asof": "an ASOF JOIN picks among ties by the order of rows",
    "sample": "a sample keeps whichever rows come by",
    "tablesample": "a sample keeps whichever rows come by",
    "pivot": "a PIVOT can see the order of rows",
    "ordinality": "WITH ORDINALITY sees the order of rows",
}


def require_blind_to_order(script: Script) -> None:
    """Of the whole query, since any of its blocks can see the rows of those inside it."""
    _refuse(_order_obstacles(script.tokens))


def obstacle(block: Block) -> UnsupportedSQL | None:
    return next(map(_refusal, _block_obstacles(block)), None)


def require_like_types(edge: Edge) -> None:
    types = {leaf.table.types[name] for leaf, name in edge if leaf.table}
    kinds = [find_type(name) for name in types]
    if len(types) > 1 and not all(
        k and k.family is Family.INTEGER and not k.is_wide for k in kinds
    ):
        _refuse(iter([f"{edge.sql} compares different types, so implied equalities may not hold"]))


def plain_stars(block: Block) -> list[Token]:
    """Each `*` that is a whole item of the select list."""
    return [item[0] for item in _select_items(block) if [token.word for token in item] == ["*"]]


def functions_called(blocks: Sequence[Block]) -> set[str]:
    """Outside FROM and WHERE, where the order of rows cannot show."""
    return {
        function
        for block in blocks
        for name, tokens in block.clauses.items()
        if name not in ("from", "where")
        for function in mentions(tokens).functions
        if name != "group" or function not in _GROUPINGS
    }


def _refuse(obstacles: Iterator[str]) -> None:
    for reason in obstacles:
        raise _refusal(reason)


def _refusal(reason: str) -> UnsupportedSQL:
    return UnsupportedSQL(f"The joins cannot be reordered safely: {reason}.")


def _order_obstacles(tokens: Sequence[Token]) -> Iterator[str]:
    outermost = {token.word for token in tokens}
    if outermost & _LIMITS and "order" not in outermost:
        yield "a LIMIT without ORDER BY keeps whichever rows come first"
    if any(inner.word in _LIMITS for token in tokens for inner in walk(token.items)):
        yield "a LIMIT in brackets keeps whichever of its tied rows come first"
    for previous, token, following in _neighbours(tokens):
        name = fold(token.name or "")
        if token.word in _SEE_ROW_ORDER_WORDS:
            yield _SEE_ROW_ORDER_WORDS[token.word]
        elif (previous, token.word) == ("distinct", "on"):
            yield "DISTINCT ON keeps whichever row comes first"
        elif following == "(" and (
            name in _SEE_ROW_ORDER or name.startswith(_SEE_ROW_ORDER_PREFIXES) or name == "array"
        ):
            yield f"{name} can see the order of rows"


def _block_obstacles(block: Block) -> Iterator[str]:
    aliases = [fold(relation.alias) for relation in block.relations]
    if len(set(aliases)) < len(aliases) or "unnamed_subquery" in aliases:
        yield "two relations have the same alias, or a subquery has none"
    if any(relation.is_lateral for relation in block.relations):
        yield "a lateral subquery needs the tables before it"
    for join in block.joins:
        if join.kind != "inner":
            yield f"a {join.kind.upper()} JOIN has its place"
        if join.is_natural:
            yield "a NATURAL JOIN changes its meaning with its tables' columns"
        for condition in join.conditions:
            if any(isinstance(piece, Unknown) for piece in condition.expression):
                yield f"ON {condition.text} has a subquery or an unknown name"
    tokens = [
        t for name, own in block.clauses.items() if name not in ("from", "where") for t in own
    ]
    has_star_options = any(len(item) > 1 and item[0].word == "*" for item in _select_items(block))
    if has_star_options or mentions(tokens + block.clauses.get("where", [])).has_wildcard:
        yield "COLUMNS, #n and options of * depend on the order of the tables"
    tokens += [
        t for c in block.where if c.syntax and stays_as_written(block, c) for t in c.syntax.tokens
    ]
    shared = {fold(c.edge[0].name) for c in block.conditions if c.edge and not c.syntax}
    for previous, token, _ in _neighbours(tokens):
        if fold(token.name or "") in shared and previous not in (".", "as"):
            yield f"the USING column {token.text} is not qualified"


def stays_as_written(block: Block, condition: Condition) -> bool:
    """Whether it has a subquery, or reads the outer query, so that it cannot be written anew."""
    is_opaque = any(isinstance(piece, Unknown) for piece in condition.expression)
    return is_opaque or not set(condition.relations) <= set(block.relations)


def _select_items(block: Block) -> list[list[Token]]:
    return selects.cut_select_list(block.clauses.get("select", []))[1]


def _neighbours(tokens: Sequence[Token]) -> Iterator[tuple[str, Token, str]]:
    """Every token at any depth, between the words before and after it."""
    previous = ""
    for token, following in pairwise([*walk(tokens), None]):
        if token:
            yield previous, token, following.word if following else ""
            previous = token.word
