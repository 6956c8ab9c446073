"""Parsing the text of a WHERE clause into a syntax tree."""

from __future__ import annotations

from collections.abc import Sequence

from cube_duck.query.lexer import MAX_NESTING, Script, Token, split, too_deep, word_at
from cube_duck.query.mentions import as_reference, dotted_name, is_query, mentions, words
from cube_duck.query.syntax import (
    And,
    Constant,
    Equality,
    Expression,
    Literal,
    Not,
    Or,
    Predicate,
    Test,
)

_MIRRORED = {
    "=": "=",
    "==": "=",
    "<>": "<>",
    "!=": "<>",
    "<": ">",
    "<=": ">=",
    ">": "<",
    ">=": "<=",
}
# An operand with one of these is no plain operand: it binds as loosely as a comparison, or it
# changes what the comparison means.
_LOOSE = frozenset(_MIRRORED) | words(
    "is isnull notnull not in between like ilike similar glob and any all some collate -> , ~"
)
_NEEDS_OPERAND = _LOOSE - {"isnull", "notnull"} | words("+ - * / % || :: .")
_NULL = Constant([], Literal("null", "", 0))
_NULL_TESTS = {
    ("is", "null"): False,
    ("isnull",): False,
    ("is", "not", "null"): True,
    ("not", "null"): True,
    ("notnull",): True,
}


def parse_predicate(script: Script, tokens: list[Token], offset: int, depth: int = 0) -> Predicate:
    """`offset` is where the predicate should begin, for the error if it is missing."""
    if not tokens:
        raise script.error(offset, "Expected a condition")
    if depth > 2 * MAX_NESTING:
        raise too_deep()
    for node, word in (Or, "or"), (And, "and"):
        terms = _split_terms(tokens, word, offset)
        if len(terms) > 1:
            return node(tokens, [parse_predicate(script, t, at, depth + 1) for t, at in terms])
    first = tokens[0]
    if first.word == "not":
        return Not(tokens, parse_predicate(script, tokens[1:], first.end, depth + 1))
    if len(tokens) == 1 and first.word == "(" and not is_query(first):
        return parse_predicate(script, first.items, first.start + 1, depth + 1)
    if [token.word for token in tokens] == ["(", "is", "not", "true"] and not is_query(first):
        return Not(tokens, parse_predicate(script, tokens[:1], first.start, depth + 1), True)
    for token in tokens:
        if token.word in (",", ";"):
            raise script.error(token.start, f"Unexpected {token.text}")
    if tokens[-1].word in _NEEDS_OPERAND:
        raise script.error(tokens[-1].end, f"Expected a value after {tokens[-1].text}")
    return _column_test(tokens) or _comparison(tokens) or Expression(tokens)


def _split_terms(tokens: list[Token], word: str, offset: int) -> list[tuple[list[Token], int]]:
    terms: list[tuple[list[Token], int]] = [([], offset)]
    open_betweens = 0
    for token in tokens:
        if token.word == "between" and terms[-1][0]:
            open_betweens += 1
        if token.word == "and" and open_betweens:
            open_betweens -= 1
        elif token.word == word:
            terms.append(([], token.end))
            continue
        terms[-1][0].append(token)
    return terms


def _column_test(tokens: list[Token]) -> Test | None:
    """A column, then IS, IN, LIKE or BETWEEN."""
    end = 1 if tokens[0].word == "(" else dotted_name(tokens, 0)[1]
    if word_at(tokens, end) not in ("is", "isnull", "notnull", "not", "in", "between", "like"):
        return None
    column = as_reference(tokens[:end])
    if column is None:
        return None
    rest = tokens[end:]
    opening = tuple(token.word for token in rest[:4])
    if opening in _NULL_TESTS:
        return Test(tokens, column, "is", [_NULL], _NULL_TESTS[opening])
    negated = opening[0] == "not"
    operator, rest = word_at(rest, negated), rest[negated + 1 :]
    if opening[:3] == ("is", "distinct", "from"):
        operands, negated = [rest[2:]], True
    elif opening == ("is", "not", "distinct", "from"):
        operands = [rest[3:]]
    elif operator == "between" and len(bounds := split(rest, "and")) == 2:
        operands = bounds
    elif operator == "like" and len(rest) == 1 and rest[0].kind == "string":
        operands = [rest]
    elif operator == "in" and len(rest) == 1 and rest[0].word == "(" and not is_query(rest[0]):
        operands = split(rest[0].items, ",")
    else:
        return None
    constants = [constant for operand in operands if (constant := as_constant(operand))]
    if len(constants) < len(operands):
        return None
    return Test(tokens, column, operator, constants, negated)


def _comparison(tokens: list[Token]) -> Test | Equality | None:
    index = next((i for i, token in enumerate(tokens) if token.word in _MIRRORED), None)
    if index is None:
        return None
    left, right = tokens[:index], tokens[index + 1 :]
    mirrored = _MIRRORED[tokens[index].word]
    left_column, right_column = as_reference(left), as_reference(right)
    if left_column and right_column:
        return Equality(tokens, left_column, right_column) if mirrored == "=" else None
    column = left_column or right_column
    constant = as_constant(right if left_column else left)
    if column is None or constant is None:
        return None
    operator = _MIRRORED[mirrored] if left_column else mirrored
    return Test(tokens, column, "=" if operator == "<>" else operator, [constant], operator == "<>")


def as_constant(tokens: list[Token]) -> Constant | None:
    if literal := _literal(tokens):
        return Constant(tokens, literal)
    if not tokens or any(token.word in _LOOSE for token in tokens) or _has_collation(tokens):
        return None
    found = mentions(tokens)
    if found.columns or found.subqueries or found.has_parameter or found.has_wildcard:
        return None
    return Constant(tokens, None)


def _has_collation(tokens: Sequence[Token]) -> bool:
    return any(token.word == "collate" or _has_collation(token.items) for token in tokens)


def _literal(tokens: Sequence[Token]) -> Literal | None:
    while len(tokens) == 1 and tokens[0].word == "(":
        tokens = tokens[0].items
    match tokens:
        case [Token(kind="number" | "string") as value]:
            return Literal(value.text, "", value.start)
        case [Token(word="null" | "true" | "false") as value]:
            return Literal(value.word, "", value.start)
        case [Token(word="-") as sign, Token(kind="number") as value]:
            return Literal("-" + value.text, "", sign.start)
        case [Token(word="date" | "timestamp") as cast, Token(kind="string") as value] | [
            Token(kind="string") as value,
            Token(word="::"),
            Token(word="date" | "timestamp") as cast,
        ]:
            return Literal(value.text, cast.word, value.start)
        case [
            Token(word="cast"),
            Token(word="(", items=[Token(kind="string") as value, Token(word="as"), type_name]),
        ] if type_name.text.lower() in ("date", "timestamp"):
            return Literal(value.text, type_name.text.lower(), value.start)
    return None
