"""What an expression mentions: columns, functions and subqueries.

This reads tokens, not a full grammar. A mistake is safe either way: a word mistaken for a column
gets the filter refused, and a column that is missed makes DuckDB's binder fail.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from cube_duck.database.names import fold
from cube_duck.query.lexer import Token, word_at
from cube_duck.query.syntax import Reference


def words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Words that DuckDB never reads as a column, unless they are quoted.
RESERVED = words("""
    all analyse analyze and anti any array as asc asof asymmetric at both by case cast check collate
    column constraint create cross default deferrable desc describe distinct do else end except
    false fetch for foreign from full glob group having ilike in initially inner intersect into is
    isnull join lambda lateral leading left like limit natural not notnull null offset on only or
    order outer pivot placing positional primary qualify references returning right select semi
    show similar some summarize symmetric table tablesample then to trailing true union unique
    unpivot using variadic when where window with""")
# Written like functions, but absent from duckdb_functions().
SPECIAL_FORMS = words("""
    coalesce extract grouping if ifnull interval nullif overlay position row struct try try_cast
    exists over filter""")
_NILADIC = words("""
    current_date current_time current_timestamp localtime localtimestamp current_user current_role
    current_schema current_catalog session_user""")
_QUERY_STARTS = words("select from with values table pivot unpivot describe summarize show")
_SET_OPERATORS = words("union intersect except")
_OPERAND_ENDS = words("( [ case null true false")
_TYPE_TAILS = words("time zone precision varying without")


@dataclass
class Mentions:
    columns: list[Reference] = field(default_factory=list)
    functions: set[str] = field(default_factory=set)
    subqueries: list[Token] = field(default_factory=list)
    has_parameter: bool = False
    has_wildcard: bool = False  # COLUMNS(...) or #1, which stand for columns without naming them


def mentions(tokens: Sequence[Token]) -> Mentions:
    found = Mentions()
    _scan(tokens, found, frozenset())
    return found


def is_query(group: Token) -> bool:
    """Whether a token is a bracketed query."""
    if group.word != "(" or not group.items:
        return False
    if group.items[0].word == "(":
        return is_query(group.items[0]) and (
            len(group.items) == 1 or group.items[1].word in {*_SET_OPERATORS, "order", "limit"}
        )
    return group.items[0].word in _QUERY_STARTS


def dotted_name(tokens: Sequence[Token], index: int) -> tuple[list[str], int]:
    """The parts of the name that starts at `index`, and the index after it."""
    parts: list[str] = []
    while index < len(tokens) and (name := tokens[index].name) is not None:
        parts.append(name)
        index += 1
        if word_at(tokens, index) != "." or index + 1 == len(tokens) or not tokens[index + 1].name:
            break
        index += 1
    return parts, index


def as_reference(tokens: Sequence[Token]) -> Reference | None:
    """The column, if the tokens are nothing else."""
    while len(tokens) == 1 and tokens[0].word == "(":
        tokens = tokens[0].items
    parts, end = dotted_name(tokens, 0)
    if not parts or end < len(tokens) or tokens[0].word in RESERVED or tokens[0].word in _NILADIC:
        return None
    return Reference(tuple(parts), tokens[0].start, tokens[-1].end)


def _scan(tokens: Sequence[Token], found: Mentions, variables: frozenset[str]) -> None:
    variables |= _lambda_variables(tokens)
    index = 0
    while index < len(tokens):
        token = tokens[index]
        if token.name is not None:
            index = _scan_name(tokens, index, found, variables)
            continue
        if is_query(token):
            found.subqueries.append(token)
        elif token.items:
            is_extract = word_at(tokens, index - 1) == "extract"
            _scan(token.items[1:] if is_extract else token.items, found, variables)
        found.has_parameter |= token.kind == "parameter"
        found.has_wildcard |= token.word == "#"
        index += 1


def _scan_name(
    tokens: Sequence[Token], index: int, found: Mentions, variables: frozenset[str]
) -> int:
    first = tokens[index]
    parts, end = dotted_name(tokens, index)
    previous = word_at(tokens, index - 1)
    if previous in ("::", "as", "collate") or _is_syntax(tokens, index, end):
        return end
    if first.word in _NILADIC:
        found.functions.add(first.word)
        return end
    last = end - 1
    if word_at(tokens, end) == "(":
        function = fold(parts.pop())  # what remains is the column of `s.lower()`, or a schema
        found.has_wildcard |= function == "columns"
        found.functions.add(function)
        last -= 2
    if parts and previous != "." and fold(parts[0]) not in variables:
        is_call = last < end - 1
        found.columns.append(Reference(tuple(parts), first.start, tokens[last].end, is_call))
    return end


def _is_syntax(tokens: Sequence[Token], index: int, end: int) -> bool:
    """Whether the name at `index` is part of the grammar instead of a column or function."""
    word, following = tokens[index].word, word_at(tokens, end)
    if word in RESERVED or following in (":=", "=>"):
        return True
    if end < len(tokens) and tokens[end].kind in ("string", "other string", "number"):
        return True  # DATE '...', ESCAPE '...', INTERVAL 3
    if not index:
        return False
    previous = tokens[index - 1]
    if word in _TYPE_TAILS and previous.word in ("with", "at"):
        return True
    if word == "unknown" and previous.word in ("is", "not"):
        return True
    if word == "between" and previous.word == "not":
        return True
    if previous.word in ("between", "escape", "zone") and index > 1:
        return False
    # Straight after an operand comes an operator word: BETWEEN, or the DAY of INTERVAL 3 DAY.
    return previous.word in _OPERAND_ENDS or (
        previous.kind != "operator" and previous.word not in RESERVED and previous.word != "if"
    )


def _lambda_variables(tokens: Sequence[Token]) -> frozenset[str]:
    names: list[str | None] = []
    for index, token in enumerate(tokens):
        if token.word == "lambda" or (token.word == "for" and word_at(tokens, index + 2) == "in"):
            for later in tokens[index + 1 : index + 8]:
                if later.word in (":", "in"):
                    break
                names.append(later.name)
    return frozenset(fold(name) for name in names if name)
