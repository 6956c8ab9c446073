"""DuckDB's tokens, nested by their brackets.

This is sqlparse's lexer with DuckDB's rules. Its stock rules split `1e+16`, treat a backslash as
an escape and take `year` for a keyword, and its grouping swallows clauses, so neither is used.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from sqlparse import tokens as kinds
from sqlparse.lexer import Lexer

from cube_duck.errors import InvalidSQL, LimitExceeded

MAX_CHARACTERS = 1_000_000
MAX_NESTING = 64

_STRING = r"'[^']*(?:''[^']*)*'"
_ESCAPED_STRING = r"(?<![\w$])[eE]'(?:[^'\\]|\\[\s\S]|'')*'"
_QUOTED_NAME = r'"[^"]*(?:""[^"]*)*"'
_DOLLAR_STRING = r"(?<![\w$])\$(?P<tag>(?:[^\W\d]\w*)?)\$[\s\S]*?(?:\$(?P=tag)\$|(?P<unclosed>\Z))"
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_COMMENT_OR_TEXT = re.compile(
    rf"{_ESCAPED_STRING}|{_STRING}|{_QUOTED_NAME}|{_DOLLAR_STRING}|--[^\n\r]*|/\*"
)
_COMMENT_EDGE = re.compile(r"/\*|\*/")
_CLOSERS = {"(": ")", "[": "]", "{": "}", "case": "end"}
_CLOSING = frozenset(_CLOSERS.values())
_UNREADABLE = re.compile("[\0\ud800-\udfff]")

_RULES = [
    (_ESCAPED_STRING, kinds.Literal),
    (r"(?:[^\W\d]|[^\x00-\x7f\s])(?:[\w$]|[^\x00-\x7f\s])*", kinds.Name),
    (rf"(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:e[+-]?[0-9]+)?", kinds.Number),
    (
        r"::|:=|<=>|<->|->>|<<|>>|<=|>=|<>|!=|==|=>|->|\|\||\*\*|//|[-+*/%<>=~!@#^&|.,;:()\[\]{}]",
        kinds.Operator,
    ),
    (_STRING, kinds.String),
    (_QUOTED_NAME, kinds.Name.Quoted),
    (r"\?[0-9]*|\$\w+", kinds.Name.Placeholder),
    (r"\s", kinds.Whitespace),
]
_lexer = Lexer()
_lexer.clear()
# Each token takes the space after it along, which halves their number.
_lexer.set_SQL_REGEX([(rf"(?:{pattern})\s*", kind) for pattern, kind in _RULES])
_KIND_NAMES = {
    kinds.Name: "name",
    kinds.Name.Quoted: "quoted",
    kinds.Name.Placeholder: "parameter",
    kinds.Number: "number",
    kinds.String: "string",
    kinds.Literal: "other string",
    kinds.Operator: "operator",
}


@dataclass(slots=True, eq=False)
class Token:
    """One token, or a whole bracketed group with its contents in `items`."""

    kind: str
    text: str  # of a group, its opening bracket
    word: str  # lower-cased, if it could be a keyword or is an operator or bracket; else empty
    start: int
    end: int
    items: list[Token] = field(default_factory=list)

    @property
    def name(self) -> str | None:
        """The identifier that this token could be."""
        if self.kind == "quoted":
            return self.text[1:-1].replace('""', '"')
        return self.text if self.kind == "name" else None


@dataclass(frozen=True)
class Script:
    text: str  # with its comments blanked, so any slice is safe to put inside other SQL
    tokens: list[Token]

    def slice(self, tokens: Sequence[Token]) -> str:
        return self.text[tokens[0].start : tokens[-1].end] if tokens else ""

    def error(self, offset: int, problem: str) -> InvalidSQL:
        return InvalidSQL.at(self.text, offset, problem)


def tokenize(sql: str) -> Script:
    if len(sql) > MAX_CHARACTERS:
        raise LimitExceeded(
            f"The text has {len(sql)} characters, over the limit of {MAX_CHARACTERS}. Split it."
        )
    if unreadable := _UNREADABLE.search(sql):
        place = unreadable.start() + 1
        raise InvalidSQL(f"Unreadable character {unreadable[0]!a} at position {place}", place)
    text, masked = _blank_comments(sql) if "--" in sql or "/*" in sql or "$" in sql else (sql, sql)
    outermost: list[Token] = []
    open_groups: list[Token] = []
    for token in _flat_tokens(text, masked):
        if token.word in _CLOSING:
            if not open_groups or _CLOSERS[open_groups[-1].word] != token.word:
                raise InvalidSQL.at(text, token.start, f"Unmatched {token.text}")
            open_groups.pop().end = token.end
            continue
        (open_groups[-1].items if open_groups else outermost).append(token)
        if token.word in _CLOSERS:
            token.kind = "group"
            open_groups.append(token)
            if len(open_groups) > MAX_NESTING:
                raise too_deep()
    if open_groups:
        raise InvalidSQL.at(text, open_groups[-1].start, f"Unclosed {open_groups[-1].text}")
    return Script(text, outermost)


def too_deep() -> LimitExceeded:
    return LimitExceeded(f"The text nests deeper than the limit of {MAX_NESTING}. Flatten it.")


def walk(tokens: Sequence[Token]) -> Iterator[Token]:
    for token in tokens:
        yield token
        if token.items:
            yield from walk(token.items)


def split(tokens: Sequence[Token], separator: str) -> list[list[Token]]:
    parts: list[list[Token]] = [[]]
    for token in tokens:
        if token.word == separator:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def word_at(tokens: Sequence[Token], index: int) -> str:
    return tokens[index].word if 0 <= index < len(tokens) else ""


def _flat_tokens(text: str, masked: str) -> Iterator[Token]:
    done = 0
    previous = ""
    for lexed_kind, spaced in _lexer.get_tokens(masked):
        lexed = spaced.rstrip()
        start, end, done = done, done + len(lexed), done + len(spaced)
        if lexed_kind is kinds.Whitespace:
            continue
        kind = _KIND_NAMES.get(lexed_kind)
        if kind is None:
            problem = "Unclosed quote" if lexed in "'\"" else f"Unexpected {lexed}"
            raise InvalidSQL.at(text, start, problem)
        word = lexed.lower() if kind in ("name", "operator") else ""
        if kind == "name" and (previous == "." or (previous == "as" and word != "not")):
            word = ""  # here, even a reserved word is a name
        if kind == "string" and text[start] == "$":
            kind = "other string"
        previous = word
        yield Token(kind, text[start:end], word, start, end)


def _blank_comments(sql: str) -> tuple[str, str]:
    """The text without comments, and again with dollar quotes disguised as plain ones.

    sqlparse finds both before it applies any rule, and does not know that comments nest.
    """
    text: list[str] = []
    masked: list[str] = []
    done = 0
    while match := _COMMENT_OR_TEXT.search(sql, done):
        if match["unclosed"] is not None:
            raise InvalidSQL.at(sql, match.start(), "Unclosed quote")
        end = _comment_end(sql, match.start()) if match[0] == "/*" else match.end()
        piece = " " * (end - match.start()) if match[0][0] in "-/" else match[0]
        disguised = "'" + " " * (len(piece) - 2) + "'" if piece[0] == "$" else piece
        text += sql[done : match.start()], piece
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
