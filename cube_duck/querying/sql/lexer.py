"""Cut SQL text into DuckDB's tokens.

This is sqlparse's lexer with DuckDB's rules. Its stock rules split `1e+16`, treat a backslash as
an escape and take `year` for a keyword, and its grouping swallows clauses, so neither is used.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import wraps
from itertools import accumulate
from typing import Any, NamedTuple, ParamSpec, TypeVar

from sqlparse import tokens
from sqlparse.lexer import Lexer

from cube_duck.errors import InvalidSQL, LimitExceeded

P = ParamSpec("P")
T = TypeVar("T")

MAX_CHARACTERS = 1_000_000
MAX_NESTING = 64

# The kinds of token.
NAME, QUOTED_NAME, PARAMETER = tokens.Name, tokens.Name.Quoted, tokens.Name.Placeholder
NUMBER, STRING, OPERATOR = tokens.Number, tokens.String, tokens.Operator
OTHER_STRING = tokens.Literal  # E'...' and $$...$$

_STRING = r"'[^']*(?:''[^']*)*'"
_ESCAPED_STRING = r"(?<![\w$])[eE]'(?:[^'\\]|\\[\s\S]|'')*'"
_QUOTED_NAME = r'"[^"]*(?:""[^"]*)*"'
_DOLLAR_STRING = r"(?<![\w$])\$(?P<tag>(?:[^\W\d]\w*)?)\$[\s\S]*?(?:\$(?P=tag)\$|(?P<unclosed>\Z))"
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_COMMENT_OR_TEXT = re.compile(
    rf"{_ESCAPED_STRING}|{_STRING}|{_QUOTED_NAME}|{_DOLLAR_STRING}|--[^\n\r]*|/\*"
)
_COMMENT_EDGE = re.compile(r"/\*|\*/")
_UNREADABLE = re.compile("[\0\ud800-\udfff]")

_RULES = [
    (r"(?![eE]')(?:[^\W\d]|[^\x00-\x7f\s])(?:[\w$]+|[^\x00-\x7f\s])*", NAME),
    (
        r"\.(?![0-9])|[,;()\[\]{}]|:[:=]?|<=>|<->|->>?|<<|>>|[<>!=]=|<>|=>|\|\||\*\*|//|&&|\^@|@>|<@"
        r"|!?~+\*?|[-+*/%<>=!@#^&|]",
        OPERATOR,
    ),
    (rf"(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:e[+-]?[0-9]+)?", NUMBER),
    (_STRING, STRING),
    (_QUOTED_NAME, QUOTED_NAME),
    (_ESCAPED_STRING, OTHER_STRING),
    (r"\?[0-9]*|\$\w+", PARAMETER),
]
_lexer = Lexer()
_lexer.clear()
# Each token takes the space after it along, which halves their number.
_lexer.set_SQL_REGEX([(rf"(?:{pattern})\s*", kind) for pattern, kind in _RULES])


class Script(NamedTuple):
    """A script is a text with its tokens. The lists have an item for each, and one for the end."""

    text: str  # with its comments blanked, so any slice is safe to put inside other SQL
    kinds: list[Any]
    words: list[str]  # in lower case for a name or an operator, and else empty
    starts: list[int]
    ends: list[int]


def tokenize(sql: str) -> Script:
    """Cut a text into tokens.

    >>> tokenize("year>1e+16 -- a comment").words
    ['year', '>', '', '']
    """
    _require_readable(sql)
    text, masked = _blank_comments(sql) if "--" in sql or "/*" in sql or "$" in sql else (sql, sql)
    script = _, kinds, words, starts, ends = Script(text, [], [], [], [])
    start = len(masked) - len(masked.lstrip())
    for kind, spaced in _lexer.get_tokens(masked[start:]):
        token = spaced.rstrip()
        if kind is tokens.Error:
            problem = "Unclosed quote" if token in "'\"" else f"Unexpected {token}"
            raise InvalidSQL.at(text, start, problem)
        kinds.append(OTHER_STRING if text[start] == "$" and kind is STRING else kind)
        words.append(token.lower() if kind is NAME or kind is OPERATOR else "")
        starts.append(start)
        ends.append(start + len(token))
        start += len(spaced)
    kinds.append(None)
    words.append("")
    starts.append(len(text))
    ends.append(len(text))
    if words.count("(") > MAX_NESTING:
        steps = ((word == "(") - (word == ")") for word in words)
        if max(accumulate(steps)) > MAX_NESTING:
            raise too_deep()
    return script


def too_deep() -> LimitExceeded:
    return LimitExceeded(f"The text nests deeper than the limit of {MAX_NESTING}. Flatten it.")


def within_stack(function: Callable[P, T]) -> Callable[P, T]:
    """Refuse text that nests too deeply without brackets, such as a thousand NOTs in a row."""

    @wraps(function)
    def guarded(*arguments: P.args, **options: P.kwargs) -> T:
        try:
            return function(*arguments, **options)
        except RecursionError:
            raise too_deep() from None

    return guarded


def _blank_comments(sql: str) -> tuple[str, str]:
    """Return the text without comments, and again with dollar quotes disguised as plain ones.

    sqlparse finds both before it applies any rule, and does not know that comments nest.
    """
    text: list[str] = []
    masked: list[str] = []
    done = 0
    while match := _COMMENT_OR_TEXT.search(sql, done):
        if match["unclosed"] is not None:
            raise InvalidSQL.at(sql, match.start(), "Unclosed quote")
        end = _comment_end(sql, match.start()) if match[0] == "/*" else match.end()
        fragment = " " * (end - match.start()) if match[0][0] in "-/" else match[0]
        disguised = "'" + " " * (len(fragment) - 2) + "'" if fragment[0] == "$" else fragment
        text += sql[done : match.start()], fragment
        masked += sql[done : match.start()], disguised
        done = end
    return "".join(text) + sql[done:], "".join(masked) + sql[done:]


def _comment_end(sql: str, start: int) -> int:
    depth = 0
    for edge in _COMMENT_EDGE.finditer(sql, start):
        depth += 1 if edge[0] == "/*" else -1
        if not depth:
            return edge.end()
    raise InvalidSQL.at(sql, start, "Unclosed comment")


def _require_readable(sql: str) -> None:
    if len(sql) > MAX_CHARACTERS:
        raise LimitExceeded(
            f"The text has {len(sql)} characters, over the limit of {MAX_CHARACTERS}. Split it."
        )
    if unreadable := _UNREADABLE.search(sql):
        place = unreadable.start() + 1
        raise InvalidSQL(f"Unreadable character {unreadable[0]!a} at position {place}", place)
