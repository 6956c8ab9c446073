"""Step through a script's tokens. The parsers of expressions and of queries build on this."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import TypeVar

from cube_duck.errors import InvalidSQL
from cube_duck.querying.sql.lexer import NAME, QUOTED_NAME, STRING, Script, tokenize
from cube_duck.querying.sql.queries import Span

T = TypeVar("T")

_CLOSERS = {"(": ")", "[": "]", "{": "}"}


def word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Words that DuckDB never reads as a column or an alias, unless they are quoted.
RESERVED = word_set("""
    all analyse analyze and anti any array as asc asof asymmetric at both by case cast check collate
    column constraint create cross default deferrable desc describe distinct do else end except
    false fetch for foreign from full glob group having ilike in initially inner intersect into is
    isnull join lambda lateral leading left like limit natural not notnull null offset on only or
    order outer pivot placing positional primary qualify references returning right select semi
    show similar some summarize symmetric table tablesample then to trailing true union unique
    unpivot using variadic when where window with""")


def balanced(text: str) -> str:
    """Return a text without its comments, provided that its brackets are balanced."""
    cursor = Cursor(tokenize(text))
    while not cursor.is_at_end:
        cursor.skip()
    return cursor.text


class Cursor:
    """A rule raises `InvalidSQL` at the first token that it does not name."""

    def __init__(self, script: Script) -> None:
        self.text, self.kinds, self.words, self.starts, self.ends = script
        self.at = 0

    @property
    def is_at_end(self) -> bool:
        return self.kinds[self.at] is None

    def take(self) -> str:
        """Step over a token, and return its text."""
        if self.kinds[at := self.at] is None:
            raise self.unexpected()
        self.at += 1
        return self.text[self.starts[at] : self.ends[at]]

    def accept(self, word: str) -> bool:
        if self.words[self.at] != word:
            return False
        self.at += 1
        return True

    def accept_phrase(self, phrase: str) -> bool:
        words = phrase.split()
        if self.words[self.at : self.at + len(words)] != words:
            return False
        self.at += len(words)
        return True

    def accept_any(self, words: Collection[str]) -> list[str]:
        """Step over any number of these words, and return them."""
        first = self.at
        while self.words[self.at] in words:
            self.at += 1
        return self.words[first : self.at]

    def expect(self, word: str) -> None:
        if self.words[self.at] != word:
            raise self.unexpected()
        self.at += 1

    def is_name(self, at: int) -> bool:
        kind = self.kinds[at]
        return (kind is NAME and self.words[at] not in RESERVED) or kind is QUOTED_NAME

    def name(self) -> str:
        """Read a name, which may be a reserved word or a string."""
        kind = self.kinds[self.at]
        if kind is NAME:
            return self.take()
        if kind is not QUOTED_NAME and kind is not STRING:
            raise self.unexpected()
        text = self.take()
        return text[1:-1].replace(2 * text[0], text[0])

    def dotted_name(self) -> tuple[str, ...]:
        parts = [self.name()]
        while self.words[self.at] == "." and self.words[self.at + 1] != "*":
            self.at += 1
            parts.append(self.name())
        return tuple(parts)

    def list_of(self, rule: Callable[[], T], closing: str) -> list[T]:
        """Read items with commas between them, and the closing bracket."""
        items = []
        while not self.accept(closing):
            items.append(rule())
            if self.words[self.at] != closing:
                self.expect(",")
        return items

    def skip(self) -> None:
        """Step over a token, or over a bracket with all that it holds."""
        opened: list[int] = []
        while True:
            word = self.words[self.at]
            if self.is_at_end and opened:
                raise InvalidSQL.at(self.text, self.starts[opened[-1]], "Unclosed bracket")
            if word in _CLOSERS.values() and (
                not opened or _CLOSERS[self.words[opened.pop()]] != word
            ):
                raise InvalidSQL.at(self.text, self.starts[self.at], f"Unmatched {word}")
            if word in _CLOSERS:
                opened.append(self.at)
            self.take()
            if not opened:
                return

    def span_from(self, first: int) -> Span:
        """Return the span from a token to the last one read."""
        return self.starts[first], self.ends[max(self.at - 1, first)]

    def text_from(self, first: int) -> str:
        return self.text[slice(*self.span_from(first))]

    def unexpected(self) -> InvalidSQL:
        start, end = self.starts[self.at], self.ends[self.at]
        return InvalidSQL.at(self.text, start, f"Unexpected {self.text[start:end][:40] or 'end'}")
