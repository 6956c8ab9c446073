"""These are all the errors that cube-duck raises on purpose."""

from __future__ import annotations

import difflib
from collections.abc import Hashable, Iterable
from functools import cache
from typing import Any, cast

import duckdb

_EXCERPT_CHARACTERS = 60


class CubeError(Exception):
    """All of cube-duck's errors derive from this one."""


class UnknownModel(CubeError):
    """No stored model has this name, or covers this table."""


class UnknownTable(CubeError):
    """The name is neither a table nor a view."""


class UnknownColumn(CubeError):
    """The table or model has no such column."""


class InvalidOption(CubeError):
    """An argument has the wrong type, or a value out of range."""


class DeviceError(CubeError):
    """The GPU is missing or too small, or it failed."""


class TrainingError(CubeError):
    """The source cannot be learned, for example because it is empty."""


class StorageError(CubeError):
    """A model cannot be written to the database."""


class DamagedModel(CubeError):
    """A model's stored rows are incomplete, altered or from a newer release."""


class InvalidSQL(CubeError):
    """The text is not valid SQL. `position` counts characters from 1, where it is known."""

    def __init__(self, message: str, position: int | None = None) -> None:
        super().__init__(message)
        self.position = position

    @classmethod
    def at(cls, text: str, offset: int, problem: str) -> InvalidSQL:
        rest = text[offset:].strip()
        place = f"near {excerpt(rest)}" if rest else "the end of the text"
        return cls(f"{problem} at position {offset + 1} ({place})", offset + 1)


class UnsupportedSQL(CubeError):
    """The text is valid SQL that cube-duck cannot estimate."""


class LimitExceeded(UnsupportedSQL):
    """The text is too long, too deeply nested or expands to too many boxes."""


class QueryError(CubeError, duckdb.Error):
    """DuckDB failed to run a query given to `execute`. Its own error is the cause."""

    @staticmethod
    def like(error: duckdb.Error) -> QueryError:
        """Return an error with the same message, that is caught wherever DuckDB's would be."""
        return _also_of_class(cast(Hashable, type(error)))(str(error))


class TooManyRows(CubeError):
    """A join of the query is estimated at more rows than `max_rows` allows, so nothing was run."""


class LoadError(CubeError):
    """A file or data set cannot be fetched or read."""


class CubeWarning(UserWarning):
    """The call worked, but a column was left out, a model is stale, or the like."""


@cache
def _also_of_class(theirs: Any) -> type[QueryError]:
    if issubclass(QueryError, theirs):
        return QueryError
    ours = (InvalidSQL,) if theirs is duckdb.ParserException else ()
    return type(theirs.__name__, (*ours, QueryError, theirs), {"__module__": __name__})


def excerpt(text: str) -> str:
    """Quote the user's text for a one-line message."""
    line = " ".join(text[: 10 * _EXCERPT_CHARACTERS].split())
    if len(line) > _EXCERPT_CHARACTERS:
        line = line[:_EXCERPT_CHARACTERS] + "..."
    return f"`{line}`"


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence to append to a message, with the known names nearest to a wrong one."""
    spellings = {candidate.lower(): candidate for candidate in known}
    if not spellings:
        return ""
    wrong = name[:_EXCERPT_CHARACTERS].lower()
    nearest = difflib.get_close_matches(wrong, spellings, cutoff=0.5)
    nearest = nearest or difflib.get_close_matches(wrong, spellings, cutoff=0)
    return " Nearest: " + ", ".join(spellings[match] for match in nearest) + "."


def first_line(error: BaseException) -> str:
    """Return the cause of a library's error, without the query dump that DuckDB appends."""
    return " ".join(str(error).split("\n\n")[0].split("\nLINE ")[0].split())
