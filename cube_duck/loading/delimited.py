"""Read CSV and its kin into a table of text, with every row accounted for."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice, product
from pathlib import Path

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.names import quote, quote_text
from cube_duck.errors import LoadError, excerpt
from cube_duck.loading.dialects import Dialect, read_records
from cube_duck.loading.layout import SheetLayout, find_layout, unique_names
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
    connection.execute(
        f"CREATE TEMP TABLE {stage} AS FROM {_fields_sql(path, layout, fields, settings, note)}"
    )
    connection.execute(f"DELETE FROM {stage} WHERE f0 = '{_LAST_LINE}'")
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
            "Correct it, or pass --delimiter, --quote or --skip."
        )
    if empty:
        note(f"skipped {empty:,} empty row(s)")
    if short and len(named) > 1:
        note(f"{short:,} row(s) end early; their missing fields are NULL")
    idle = _idle_columns(layout.names, used, note)
    columns = [
        f"{'ltrim' if layout.is_padded else ''}({field}) AS {quote(name)}"
        for number, (field, name) in enumerate(zip(named, unique_names(layout.names), strict=True))
        if number not in idle
    ]
    return f"SELECT {', '.join(columns)} FROM {stage} WHERE {is_row}", layout.dialect.delimiter


def _fields_sql(
    path: Path, layout: SheetLayout, fields: list[str], settings: ReadSettings, note: Note
) -> str:
    """Return a call of read_csv that reads the whole file, in the first dialect that does."""
    first = layout.dialect
    dialects = [first]
    if settings.quote is None and settings.escape is None:
        dialects += [Dialect(first.delimiter, comment=first.comment), replace(first, escape="\\")]
        dialects.append(replace(first, quote="", escape=""))
    problems: list[str] = []
    for dialect, keeps_returns in product(dict.fromkeys(dialects), (True, False)):
        is_unclosed = bool(problems) and "never closed" in problems[0] and first.delimiter != "\t"
        remarks = _write_body(path, replace(layout, dialect=dialect), settings, keeps_returns)
        call = _read_csv_sql(path.with_name("body"), dialect, fields)
        if problem := _problem(call, layout.skip + remarks):
            problems.append(problem)
        elif dialect.quote or not is_unclosed:
            if remarks:
                note(f"skipped {remarks:,} comment line(s); --comment '' keeps them")
            if dialect.comment:
                note(f"what follows {dialect.comment} is taken for a comment")
            if (dialect.quote, dialect.escape) != ('"', '"'):
                note(f"read with --quote {dialect.quote!r} and --escape {dialect.escape!r}")
            return call
    raise LoadError(f"{problems[0]}. Correct it, or pass --quote or --escape.")


def _read_csv_sql(body: Path, dialect: Dialect, fields: list[str]) -> str:
    return f"""read_csv(
        {quote_text(str(body))}, auto_detect = false, header = false, parallel = false,
        columns = {{{", ".join(f"{field}: 'VARCHAR'" for field in fields)}}},
        delim = {quote_text(dialect.delimiter)}, comment = {quote_text(dialect.comment)},
        quote = {quote_text(dialect.quote)}, escape = {quote_text(dialect.escape)},
        new_line = '\\n', nullstr = '{_NEVER_WRITTEN}', null_padding = true,
        max_line_size = {_LONGEST_LINE})"""


def _problem(call: str, lines_left_out: int) -> str | None:
    """Find why a file cannot be read. A new connection spares the load's transaction."""
    try:
        with duckdb.connect() as connection:
            query = f"SELECT count(*), bool_or(f0 = '{_LAST_LINE}') FROM {call}"
            [(rows, has_last_line)] = connection.execute(query).fetchall()
    except duckdb.InvalidInputException as error:
        line = re.search(r"Error on Line: (\d+)", str(error))
        place = f"line {int(line[1]) + lines_left_out}" if line else "a line"
        if "Number of Columns" in str(error):
            return f"{place} has too many fields"
        return f"{place} has a misplaced quote"
    return None if has_last_line else f"a quote near row {rows} is never closed"


def _write_body(
    path: Path, layout: SheetLayout, settings: ReadSettings, keeps_returns: bool
) -> int:
    """Write the data's lines, each ending in a line feed, and return how many were comments."""
    dialect, width, remarks, is_quoted = layout.dialect, len(layout.names), 0, False
    marker = dialect.comment or ("#" if settings.comment is None and width > 1 else "\0\0")
    with (
        path.open(encoding="utf-8", newline="") as source,
        path.with_name("body").open("w", encoding="utf-8", newline="") as sink,
    ):
        for line in islice(source, layout.skip, None):  # a title may hold a stray quote
            is_remark = line.startswith(marker) and _is_remark(line, dialect, width)
            if not is_quoted and (is_remark or (width > 1 and line.strip() == "```")):
                remarks += 1
                continue
            if dialect.quote and dialect.quote in line:
                escaped = line.count("\\" + dialect.quote) if dialect.escape == "\\" else 0
                is_quoted ^= (line.count(dialect.quote) - escaped) % 2 == 1
            sink.write(line if is_quoted and keeps_returns else line.rstrip("\r\n") + "\n")
        # DuckDB drops all that follows an unclosed quote. A last line of our own shows if it did.
        sink.write(f"{_LAST_LINE}\n")
    return remarks


def _is_remark(line: str, dialect: Dialect, width: int) -> bool:
    """Tell whether a line is a comment.

    Unless comments are declared, a line such as `#1,red` is a row if it has all its fields.
    """
    records = read_records([line], 0, dialect)
    fields = len(records[0][1]) if records else 0
    return bool(dialect.comment) or fields < width or (fields > width and line[1:2] in "# ")


def _any_filled(fields: list[str]) -> str:
    return f"regexp_matches(concat({', '.join(fields)}), '[^\\s\\xa0]')"


def _idle_columns(names: Sequence[str], used: Sequence[bool | None], note: Note) -> list[int]:
    """Return the columns to leave out, since they have neither a name nor a value."""
    idle = [n for n, name in enumerate(names) if not name and not used[n]]
    if not any(names) and idle != [len(names) - 1]:  # else each line ends in a delimiter
        return []
    if idle:
        note(f"left out column {', '.join(str(n + 1) for n in idle)}, without a name or any value")
    return idle
