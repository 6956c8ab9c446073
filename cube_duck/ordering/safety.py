"""Refuse to reorder a query whose result could depend on the order of its joins."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import accumulate

from cube_duck.database.names import fold
from cube_duck.errors import UnsupportedSQL, excerpt
from cube_duck.estimating.analysis import Analysis
from cube_duck.plan.nodes import Block, Join, Ref, Unknown, relations_in
from cube_duck.sql.cursor import word_set
from cube_duck.sql.expressions import Expression, FunctionCall, Name, Unparsed, Window
from cube_duck.sql.lexer import Script, tokenize
from cube_duck.sql.queries import Nested, Star

_LIMITS = word_set("limit offset fetch")
_SEE_ROW_ORDER = word_set("""
    any_value arbitrary array_agg fill first first_value group_concat lag last last_value lead list
    listagg max_by min_by mode nth_value ntile reservoir_quantile row_number string_agg""")
_SEE_ROW_ORDER_PREFIXES = ("approx_", "arg_m", "argm", "json_group_")
_OBSTACLES_BY_WORD = {
    "rows": "a frame of ROWS sees the order of tied rows",
    "positional": "a POSITIONAL JOIN sees the order of rows",
    "asof": "an ASOF JOIN picks among ties by the order of rows",
    "sample": "a sample keeps whichever rows come by",
    "tablesample": "a sample keeps whichever rows come by",
    "pivot": "a PIVOT can see the order of rows",
    "ordinality": "WITH ORDINALITY sees the order of rows",
    "rowid": "which table's rowid is meant depends on their order",
    "distinct on": "DISTINCT ON keeps whichever row comes first",
    "array (": "ARRAY of a subquery sees the order of rows",
}
_CLOSING = re.compile(r"\*\s*\)")


def require_safe(analysis: Analysis) -> None:
    """Check the whole query, since any block can see the rows of those inside it."""
    if reason := next(_obstacles(analysis), None):
        raise UnsupportedSQL(f"The joins cannot be reordered safely: {reason}.")


def plain_stars(block: Block) -> list[Star]:
    """Return each `*` that is a whole item of the select list."""
    return [
        star
        for star, alias in block.syntax.items
        if isinstance(star, Star) and star.text == "*" and not alias
        if not _CLOSING.match(block.text, star.start)
    ]


def _obstacles(analysis: Analysis) -> Iterator[str]:
    query = analysis.query
    yield from (f"{error}".rstrip(".") for error in analysis.misspelt)
    yield from _in_words(analysis.script, is_outermost=True)
    for text, _ in query.views.values():
        yield from _in_words(tokenize(text), is_outermost=False)
    for block in query.all_blocks:
        unparsed = (node for node in block.seen if isinstance(node, Unparsed))
        yield from (f"the syntax of {excerpt(node.text)} is not known" for node in unparsed)
        if block.joins:
            yield from _in_relations(block)
            yield from _in_stars(block)
            yield from (reason for join in block.joins for reason in _in_join(block, join))
    yield from _in_functions(analysis)


def _in_functions(analysis: Analysis) -> Iterator[str]:
    call, seen = analysis.call, [node for b in analysis.query.all_blocks for node in b.seen]
    functions = {node.operator for node in seen if isinstance(node, FunctionCall)}
    functions |= {node.operands[0].operator for node in seen if isinstance(node, Window)}
    for name in sorted(functions):
        if name in _SEE_ROW_ORDER or name.startswith(_SEE_ROW_ORDER_PREFIXES):
            yield f"{name} can see the order of rows"
    if not call.session.memory.functions.are_built_in(call.caller, functions):
        yield "it calls a macro or UDF, which may see the order of rows"
    call.evaluator.require_deterministic(functions, analysis.query.text)


def _in_words(script: Script, is_outermost: bool) -> Iterator[str]:
    words = script.words
    depths = accumulate((word == "(") - (word == ")") for word in words)
    is_sorted = is_limited = False
    for word, following, depth in zip(words, words[1:], depths, strict=False):
        if word in _LIMITS and (depth or not is_outermost):
            yield "a LIMIT in a subquery keeps whichever of its tied rows come first"
        elif word in _LIMITS and not is_sorted:
            yield "a LIMIT without ORDER BY keeps whichever rows come first"
        is_sorted |= word == "order" and not depth
        is_limited |= word in _LIMITS
        reason = _OBSTACLES_BY_WORD.get(word) or _OBSTACLES_BY_WORD.get(f"{word} {following}")
        if reason and not (is_limited and word == "rows"):  # as in FETCH FIRST 5 ROWS
            yield reason


def _in_relations(block: Block) -> Iterator[str]:
    aliases = [fold(relation.alias) for relation in block.relations]
    if len(set(aliases)) < len(aliases) or "unnamed_subquery" in aliases:
        yield "two relations have the same alias, or a subquery has none"
    for relation in block.relations:
        item = relation.syntax
        is_correlated = item.query and not relation.node.sql
        reads_rows = item.arguments and any(
            isinstance(node, Name | Nested | Unparsed) for node in item.arguments.walk()
        )
        if relation.is_lateral or is_correlated or reads_rows or item.unparsed:
            yield f"{excerpt(relation.text)} may read the tables before it"


def _in_stars(block: Block) -> Iterator[str]:
    plain = plain_stars(block)
    items = [item.expression for item in block.syntax.items]
    for star in (node for node in [*block.seen, *items] if isinstance(node, Star)):
        if not star.qualifiers and star not in plain:
            yield f"{excerpt(star.text)} depends on the order of the tables"


def _in_join(block: Block, join: Join) -> Iterator[str]:
    if join.is_natural:
        yield "a NATURAL JOIN changes its meaning with its tables' columns"
    for condition in join.conditions:
        if condition.expression.find(Unknown) or {*condition.relations} - {*relations_in(join)}:
            yield f"ON {condition.text} has a subquery, or a name from outside its join"
        if "->" in condition.text and len(join.conditions) > 1:
            yield f"the arrow in ON {condition.text} binds more loosely than AND"
        if condition.using:
            yield from _in_using(block, join, condition.using, condition.expression)


def _in_using(block: Block, join: Join, column: str, equality: Expression) -> Iterator[str]:
    is_bare = any(fold(name.parts[0]) == fold(column) for name, _ in block.unqualified)
    if join.kind in ("right", "full") or (is_bare and join.kind != "inner"):
        yield f"the USING column {column} of an outer join is not qualified"
    if not all(isinstance(side, Ref) for side in equality.operands):
        yield f"the USING column {column} is that of several tables"
