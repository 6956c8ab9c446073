"""Checking syntax with DuckDB's own parser, on a connection that holds nothing of the user's."""

from __future__ import annotations

import json
import threading
from functools import cache

import duckdb

from cube_duck.database.connection import scalar
from cube_duck.errors import InvalidSQL, UnsupportedSQL, excerpt, first_line
from cube_duck.query.lexer import Script, split

_ACTS_WHEN_PARSED = ("PRAGMA", "IMPORT")
_lock = threading.Lock()


def statement_kinds(text: str, prefix: str = "", suffix: str = "") -> list[str]:
    """Raises with the place in `text` that DuckDB objects to."""
    sql = prefix + text + suffix
    with _lock:
        try:
            return [statement.type.name for statement in _parser().extract_statements(sql)]
        except (duckdb.Error, UnicodeError) as error:
            problem = first_line(error).removeprefix("Parser Error: ")
            place = json.loads(scalar(_parser(), "SELECT json_serialize_sql(?::VARCHAR)", [sql]))
    if not str(place.get("position", "")).isdigit():
        raise InvalidSQL(f"Cannot parse {excerpt(text)}: {problem}")
    offset = min(max(int(place["position"]) - len(prefix), 0), len(text))
    raise InvalidSQL.at(text, offset, f"Cannot parse the text ({problem})")


def require_one_select(script: Script, sql: str) -> None:
    """`script` is `sql` as we read it."""
    kinds = [tokens[0].word.upper() for tokens in split(script.tokens, ";") if tokens]
    if len(kinds) == 1 and kinds[0] not in _ACTS_WHEN_PARSED:
        kinds = statement_kinds(sql)
    if kinds != ["SELECT"]:
        found = f"{len(kinds)} statements" if len(kinds) != 1 else kinds[0]
        raise UnsupportedSQL(f"Expected a single SELECT, but found {found} in {excerpt(sql)}.")


@cache
def _parser() -> duckdb.DuckDBPyConnection:
    """Kept, because a fresh cursor's first parse takes several times as long."""
    return duckdb.connect(config={"threads": 1, "enable_external_access": False})
