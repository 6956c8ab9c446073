"""Reading CSV and its kin into a table of text, with every row accounted for."""

from __future__ import annotations

import re
import shutil
from itertools import islice
from pathlib import Path

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.connection import scalar
from cube_duck.database.names import quote, quote_text
from cube_duck.errors import LoadError, excerpt
from cube_duck.loading.layout import Layout, find_layout, unique_names
from cube_duck.loading.settings import Note, ReadSettings

_NEVER_WRITTEN = "\x01NULL\x01"  # so that NULL marks a missing field, and '' an empty one
_LAST_LINE = "\x01END\x01"
_SPARE_FIELDS = 4  # take up the empty fields that some programs add at the end of a line
_LONGEST_LINE = 32_000_000


def stage_delimited(
    connection: Connection, path: Path, stage: str, settings: ReadSettings, note: Note
) -> tuple[str, str]:
    """Fill a TEMP table from a UTF-8 file of our own. Returns a query for it, and the delimiter."""
    layout = find_layout(path, settings, note)
    fields = [f"f{number}" for number in range(len(layout.names) + _SPARE_FIELDS)]
    named, spare = fields[: len(layout.names)], fields[len(layout.names) :]
    _read_fields(connection, path, stage, layout, fields)
    # In a table of one column, an empty line is the only way to write NULL.
    is_row = _any_filled(fields) if len(named) > 1 else "true"
    last_named = max((n for n, name in enumerate(layout.names) if name), default=len(named) - 1)
    [(empty, short, too_long, *used)] = connection.execute(
        f"""SELECT count(*) FILTER (NOT {is_row}),
                   count(*) FILTER ({is_row} AND {named[last_named]} IS NULL),
                   first(concat_ws(', ', {", ".join(fields)})) FILTER ({_any_filled(spare)}),
                   {", ".join(f"bool_or({_any_filled([field])})" for field in named)}
            FROM {stage}"""
    ).fetchall()
    if too_long is not None:
        raise LoadError(
            f"the row {excerpt(too_long)} has more than the header's {len(named)} fields. "
            "Correct it, or pass --delimiter or --skip."
        )
    if empty:
        note(f"skipped {empty:,} empty row(s)")
    if short and len(named) > 1:
        note(f"{short:,} row(s) end early; their missing fields are NULL")
    columns = [
        f"{'ltrim' * layout.is_padded}({field}) AS {quote(name)}"
        for field, name, written, is_used in zip(
            named, unique_names(layout.names), layout.names, used, strict=True
        )
        if written or is_used
    ]
    return f"SELECT {', '.join(columns)} FROM {stage} WHERE {is_row}", layout.delimiter


def _read_fields(
    connection: Connection, path: Path, stage: str, layout: Layout, fields: list[str]
) -> None:
    body = path.with_name("body")
    with path.open("rb") as source, body.open("w+b") as sink:
        list(islice(source, layout.skip))  # a title may hold a stray quote
        shutil.copyfileobj(source, sink)
        sink.seek(max(sink.tell() - 1, 0))
        # DuckDB drops all that follows an unclosed quote. A last line of our own shows if it did.
        sink.write((b"" if sink.read() in (b"", b"\n") else b"\n") + f"{_LAST_LINE}\n".encode())
    try:
        connection.execute(
            f"""CREATE TEMP TABLE {stage} AS FROM read_csv(
                {quote_text(str(body))}, auto_detect = false, header = false, parallel = false,
                columns = {{{", ".join(f"{field}: 'VARCHAR'" for field in fields)}}},
                delim = {quote_text(layout.delimiter)}, quote = '"', escape = '"',
                nullstr = '{_NEVER_WRITTEN}', null_padding = true,
                max_line_size = {_LONGEST_LINE})"""
        )
    except duckdb.InvalidInputException as error:
        if not (line := re.search(r"Error on Line: (\d+)", str(error))):
            raise
        problem = "too many fields" if "Number of Columns" in str(error) else "a misplaced quote"
        raise LoadError(f"line {int(line[1]) + layout.skip} has {problem}. Correct it.") from error
    body.unlink()
    if not scalar(connection, f"DELETE FROM {stage} WHERE f0 = '{_LAST_LINE}'"):
        row = scalar(connection, f"SELECT count(*) FROM {stage}")
        raise LoadError(f"a quote near row {row} is never closed. Correct it.")


def _any_filled(fields: list[str]) -> str:
    return f"regexp_matches(concat({', '.join(fields)}), '[^\\s\\xa0]')"
