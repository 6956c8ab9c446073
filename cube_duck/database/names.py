"""Quoting, and names as DuckDB reads them."""

from __future__ import annotations

import re
import string
from functools import cache
from typing import NamedTuple

from cube_duck.database.connection import scalar, scratch

TEMPORARY = "temp"

_PART = r'\s*(?:"((?:[^"]|"")+)"|([^."]+?))\s*'
_QUALIFIED = re.compile(rf"{_PART}(?:\.{_PART})?(?:\.{_PART})?")
_LONGEST_NAME = 1000
_ASCII_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)


class SearchPath(NamedTuple):
    """Where a connection looks for names."""

    database: str
    schema: str = "main"
    setting: str = ""  # of that name


class TableName(NamedTuple):
    database: str
    schema: str
    name: str

    @property
    def sql(self) -> str:
        return quote(*self)

    def folded(self) -> TableName:
        return TableName(*map(fold, self))

    def short(self, path: SearchPath) -> str:
        """The name without the qualifiers that the path makes needless."""
        if self.database in (path.database, TEMPORARY):
            here = self.schema == path.schema or self.database == TEMPORARY
            return self.name if here else f"{self.schema}.{self.name}"
        return f"{self.database}.{self.name}" if self.schema == "main" else ".".join(self)


def quote(*parts: str) -> str:
    return ".".join('"' + part.replace('"', '""') + '"' for part in parts)


def plain_name(name: str) -> str:
    """In quotes only if it needs them."""
    is_plain = name.isascii() and name.isidentifier() and name.lower() not in _keywords()
    return name if is_plain else quote(name)


@cache
def _keywords() -> set[str]:
    query = (
        "SELECT list(keyword_name) FROM duckdb_keywords() WHERE keyword_category <> 'unreserved'"
    )
    with scratch() as connection:
        return set(scalar(connection, query))


def quote_text(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def fold(name: str) -> str:
    """DuckDB ignores the case of ASCII letters only: "É" and "é" are different names."""
    return name.lower() if name.isascii() else name.translate(_ASCII_LOWER)


def split_name(name: str) -> tuple[str, ...]:
    """`db."my.table"` as its parts. Text that is no such name is one part."""
    match = _QUALIFIED.fullmatch(name) if len(name) <= _LONGEST_NAME else None
    if not match:
        return (name,)
    pairs = zip(match.groups()[::2], match.groups()[1::2], strict=True)
    return tuple(bare or quoted.replace('""', '"') for quoted, bare in pairs if quoted or bare)
