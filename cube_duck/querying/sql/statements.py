"""Split and check statements with DuckDB's own parser, and refuse those that write."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.connection import scalar, scratch
from cube_duck.errors import InvalidSQL, UnsupportedSQL, excerpt, first_line
from cube_duck.querying.sql.cursor import word_set
from cube_duck.querying.sql.lexer import Script, tokenize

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


_READS = ("SELECT", "CALL")
# A query can write only in a CTE that starts with one of these words, or in a second statement.
_CHANGES = ("insert", "update", "delete", "merge", "truncate", "copy")
_CHANGE = re.compile(rf";|\b({'|'.join(_CHANGES)})\b")
_QUERY = re.compile(r"\s*(select|from|with)\b")
# DuckDB 2.0 has one kind for all of them, and tells them apart only as it runs them.
_READING_PRAGMAS = word_set("""
    all_profiling_output collations database_list database_size extension_versions functions
    metadata_info platform show show_databases show_tables show_tables_expanded storage_info
    table_info user_agent version""")
_WORD = re.compile(r'"?(\w+|.?)', re.DOTALL)


class _Token(NamedTuple):
    word: str  # in lower case; the first character of anything but a name
    text: str  # with the space and comments after it


def require_no_write(connection: Connection, sql: str) -> None:
    """Raise `UnsupportedSQL` for a write, and DuckDB's own error for what it cannot parse."""
    lowered = sql.lower().rstrip("; \n")
    has_signs = any(sign in lowered for sign in (";", *_CHANGES)) and _CHANGE.search(lowered)
    if _QUERY.match(lowered) and not has_signs:
        return  # parsing twice would slow a quick query by a tenth
    statements = _statements(sql)
    found = next(filter(None, map(_acts_when_parsed, statements)), None)
    if not found:
        connection.extract_statements(sql)
        writes = (kind for statement in statements for kind in _writes(connection, statement))
        found = next(writes, None) if statements else "no statement"
    if found:
        raise UnsupportedSQL(
            f"Expected a single SELECT or another read, but found {found} in {excerpt(sql)}. "
            "Run it with the connection's own execute."
        )


def _statements(sql: str) -> list[list[_Token]]:
    encoded, statements = sql.encode(errors="replace"), [list[_Token]()]
    starts = [start for start, kind in duckdb.tokenize(encoded.decode()) if kind.name != "comment"]
    for start, end in pairwise([*starts, len(encoded)]):
        text = encoded[start:end].decode(errors="replace")
        if text.startswith(";"):
            statements.append([])
        else:
            statements[-1].append(_Token(_WORD.findall(text)[0].lower(), text))
    return list(filter(None, statements))


def _acts_when_parsed(statement: list[_Token]) -> str | None:
    first, second, *_ = [token.word for token in statement[:2]] + [""]
    is_refused = first == "import" or (first == "pragma" and second not in _READING_PRAGMAS)
    return first.upper() if is_refused else None


def _writes(connection: Connection, statement: list[_Token]) -> Iterator[str]:
    """Yield the kinds of the writes that a statement would run."""
    words, text = [token.word for token in statement], "".join(token.text for token in statement)
    *steps, kind = (found.type.name for found in connection.extract_statements(text))
    is_pivot = steps or kind == "MULTI"  # which first runs a query to find its columns
    if words[0] == "explain":
        explained = 2 if words[1] in ("analyze", "analyse") else 1
        if words[1] == "(" and not _is_query(connection, statement[1:]):
            explained = _closing(words, 1) + 1
        if is_pivot or any("analy" in token.text.lower() for token in statement[1:explained]):
            yield from filter(None, [_acts_when_parsed(statement[explained:])])
            yield from _writes(connection, statement[explained:])
        return
    if kind not in (*_READS, "PRAGMA") and not (is_pivot and _is_query(connection, statement)):
        yield words[0].upper() if is_pivot else kind
    for place, word in enumerate(words[2:], start=2):
        is_cte = words[place - 1] == "(" and words[place - 2] in ("as", "materialized")
        if is_cte and word in (*_CHANGES, "with"):
            yield from _writes(connection, statement[place : _closing(words, place - 1)])


def _is_query(connection: Connection, tokens: list[_Token]) -> bool:
    try:
        connection.extract_statements(f"FROM ({''.join(token.text for token in tokens)}\n)")
    except duckdb.ParserException:
        return False
    return True


def _closing(words: list[str], opening: int) -> int:
    depth = 0
    for place in range(opening, len(words)):
        if not (depth := depth + (words[place] == "(") - (words[place] == ")")):
            return place
    return len(words)
