"""Refusing to reorder a query whose result could depend on the order of its joins."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise

from cube_duck.database.names import fold
from cube_duck.database.types import Family, find_type
from cube_duck.errors import UnsupportedSQL
from cube_duck.query.binding import Block
from cube_duck.query.lexer import Token, split, walk, word_at
from cube_duck.query.mentions import mentions, words

_SEE_ROW_ORDER = words("""
    any_value arbitrary array_agg first group_concat last list listagg max_by min_by mode
    reservoir_quantile string_agg""")
_SEE_ROW_ORDER_PREFIXES = ("approx_", "arg_m", "argm", "json_group_")


def require_reorderable(block: Block) -> None:
    block.require_no_obstacle()
    for obstacle in _obstacles(block):
        raise UnsupportedSQL(f"The joins cannot be reordered safely: {obstacle}.")


def output_tokens(block: Block) -> list[Token]:
    """All that the query does with the joined rows."""
    clauses = block.select.clauses
    return [token for name in clauses if name not in ("from", "where") for token in clauses[name]]


def plain_stars(block: Block) -> list[Token]:
    """Each `*` that is a whole item of the select list."""
    return [item[0] for item in _select_items(block) if [token.word for token in item] == ["*"]]


def _obstacles(block: Block) -> Iterator[str]:
    clauses, tokens = block.select.clauses, output_tokens(block)
    if len({fold(block.alias(r)) for r in range(len(block.tables))}) < len(block.tables):
        yield "two relations have the same alias"
    if any(join.natural for join in block.select.joins):
        yield "a NATURAL JOIN changes its meaning with its tables' columns"
    if any(token.word not in ("(", ";") for token in block.script.tokens[1:]) and (
        block.script.tokens[0].word == "("
    ):
        yield "what follows its brackets may keep whichever rows come first"
    if clauses.keys() & {"limit", "offset", "fetch"} and "order" not in clauses:
        yield "a LIMIT without ORDER BY keeps whichever rows come first"
    if [token.word for token in clauses.get("select", [])[:2]] == ["distinct", "on"]:
        yield "DISTINCT ON keeps whichever row comes first"
    has_star_options = any(len(item) > 1 and item[0].word == "*" for item in _select_items(block))
    if has_star_options or mentions(tokens).has_wildcard:
        yield "COLUMNS, #n and options of * depend on the order of the tables"
    shared = {fold(edge.columns[0].name) for edge in block.edges if edge.predicate is None}
    for previous, token, following in _neighbours(tokens):
        name = fold(token.name or "")
        if token.word == "over":
            yield "a window function can see the order of rows"
        elif following == "(" and (
            name in _SEE_ROW_ORDER or name.startswith(_SEE_ROW_ORDER_PREFIXES)
        ):
            yield f"{name} can see the order of rows"
        elif name in shared and previous not in (".", "as"):
            yield f"the USING column {token.text} is not qualified"
    for edge in block.edges:
        types = {
            table.types.get(name, "") for r, name in edge.columns if (table := block.tables[r])
        }
        kinds = [find_type(name) for name in types]
        if len(types) > 1 and not all(
            k and k.family is Family.INTEGER and not k.is_wide for k in kinds
        ):
            yield f"{edge.text} compares different types, so its implied equalities may not hold"


def _select_items(block: Block) -> list[list[Token]]:
    tokens = block.select.clauses.get("select", [])
    return split(tokens[word_at(tokens, 0) in ("all", "distinct") :], ",")


def _neighbours(tokens: Sequence[Token]) -> Iterator[tuple[str, Token, str]]:
    """Every token at any depth, between the words before and after it."""
    previous = ""
    for token, following in pairwise([*walk(tokens), None]):
        if token:
            yield previous, token, following.word if following else ""
            previous = token.word
