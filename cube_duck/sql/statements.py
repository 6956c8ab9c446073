"""Check statements with DuckDB's parser, on a connection that holds nothing of the user's."""

from __future__ import annotations

import json
from itertools import pairwise

import duckdb

from cube_duck.database.connection import scalar, scratch
from cube_duck.errors import InvalidSQL, UnsupportedSQL, excerpt, first_line
from cube_duck.sql.lexer import Script, tokenize

_ACTS_WHEN_PARSED = ("PRAGMA", "IMPORT")


def statement_kinds(text: str, prefix: str = "", suffix: str = "") -> list[str]:
    """Return each statement's kind, or raise with the place in `text` that DuckDB objects to."""
    sql = prefix + text + suffix
    with scratch() as parser:
        try:
            return [statement.type.name for statement in parser.extract_statements(sql)]
        except (duckdb.Error, UnicodeError) as error:
            problem = first_line(error).removeprefix("Parser Error: ")
            place = json.loads(scalar(parser, "SELECT json_serialize_sql(?::VARCHAR)", [sql]))
    if not str(place.get("position", "")).isdigit():
        raise InvalidSQL(f"Cannot parse {excerpt(text)}: {problem}")
    offset = min(max(int(place["position"]) - len(prefix), 0), len(text))
    raise InvalidSQL.at(text, offset, f"Cannot parse the text ({problem})")


def split_statements(text: str) -> list[str]:
    """Return the text of each statement in a script, as DuckDB divides it."""
    statement_kinds(text)  # for the place of any error
    with scratch() as parser:
        return [
            statement.query.strip().removesuffix(";")
            for statement in parser.extract_statements(text)
        ]


def read_select(sql: str) -> Script:
    """Cut a text into tokens, provided that it is one valid SELECT."""
    script = tokenize(sql)
    words = script.words[:-1]
    kinds = [word.upper() for before, word in pairwise([";", *words]) if before == ";" != word]
    if len(kinds) == 1 and kinds[0] not in _ACTS_WHEN_PARSED:
        kinds = statement_kinds(sql)
    if kinds != ["SELECT"]:
        found = f"{len(kinds)} statements" if len(kinds) != 1 else kinds[0]
        raise UnsupportedSQL(f"Expected a single SELECT, but found {found} in {excerpt(sql)}.")
    return script
