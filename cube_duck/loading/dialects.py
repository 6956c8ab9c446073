"""Find how a delimited file is written. DuckDB's sniffer says, and is corrected where it errs."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import duckdb

from cube_duck.database.names import quote_text
from cube_duck.loading.settings import TYPED, ReadSettings

_DELIMITERS = "\t;|,"
_NUMBER_WITH_COMMA = re.compile(r"[^,]*|[-+]?[\d. ]*,\d+([eE][-+]?\d+)?|[^,]*\D, .*")
_REMARK_AFTER_TEXT = re.compile(r"[^\d\s#] *#")

Record = tuple[int, list[str]]  # the lines above it, and its cells


@dataclass(frozen=True)
class Dialect:
    delimiter: str = ","
    quote: str = '"'
    escape: str = '"'
    comment: str = ""  # that hides the rest of any line


def find_dialect(path: Path, lines: Sequence[str], skip: int, settings: ReadSettings) -> Dialect:
    """Find a file's delimiter and quotes.

    `lines` are the file's first, and the first `skip` of them are no part of the table.
    """
    head = path.with_name("head")
    head.write_text("".join(lines[skip:]), encoding="utf-8")
    sniffed = _sniff(head, settings.delimiter)
    if not settings.delimiter and (better := _more_regular(lines, skip, sniffed)):
        sniffed = _sniff(head, better)
    is_quoted = sniffed.quote == '"' or any(sniffed.quote in line for line in lines[skip:])
    quote = sniffed.quote if settings.quote is None and is_quoted else settings.quote
    quote = '"' if quote is None else quote
    escape = sniffed.escape if quote == sniffed.quote else quote
    comment = "#" if sniffed.comment and _has_remarks(lines) else ""
    return Dialect(
        sniffed.delimiter,
        quote,
        escape if settings.escape is None else settings.escape or quote,
        comment if settings.comment is None else settings.comment,
    )


def read_records(lines: Sequence[str], first: int, dialect: Dialect) -> list[Record]:
    reader = csv.reader(
        (line.partition(dialect.comment or "\0\0")[0] for line in lines[first:]),
        delimiter=dialect.delimiter,
        quotechar=dialect.quote or None,
        quoting=csv.QUOTE_MINIMAL if dialect.quote else csv.QUOTE_NONE,
        escapechar=None if dialect.escape in ("", dialect.quote) else dialect.escape,
        skipinitialspace=dialect.delimiter != " ",
    )
    records, above = [], first
    try:
        for cells in reader:
            records.append((above, [cell.strip().lstrip(TYPED) for cell in cells]))
            above = first + reader.line_num
    except csv.Error:  # an overlong field; the records before it have to do
        pass
    return records


def usual_width(records: Sequence[Record]) -> int:
    widths = Counter(len(cells) for _, cells in records)
    return max(widths, key=lambda width: (widths[width], width), default=1)


def _sniff(path: Path, delimiter: str | None) -> Dialect:
    fixed = f", delim = {quote_text(delimiter)}" if delimiter else ""
    with duckdb.connect(config={"threads": 1}) as connection:
        for options in fixed, fixed + ", null_padding = true":
            query = f"""SELECT Delimiter, Quote, Escape, Comment
                        FROM sniff_csv({quote_text(str(path))}, all_varchar = true{options})"""
            try:
                [found] = connection.execute(query).fetchall()
            except duckdb.Error:
                continue
            sniffed, quote, escape, comment = (
                text if text not in ("(empty)", "\0") else "" for text in found
            )
            # It reports no quote where it has seen none, and the file goes on.
            return Dialect(delimiter or sniffed, quote or '"', escape or quote or '"', comment)
    return Dialect(delimiter or ",")


def _more_regular(lines: Sequence[str], skip: int, sniffed: Dialect) -> str | None:
    """Look for a dialect that gives more regular rows.

    Titles and short rows mislead the sniffer, and so do decimal commas.
    """

    def regular_rows(delimiter: str) -> list[list[str]]:
        records = read_records(lines, skip, replace(sniffed, delimiter=delimiter, comment=""))
        records = [record for record in records if any(record[1])]
        width = usual_width(records)
        return [cells for _, cells in records if len(cells) == width > 1]

    rows = {delimiter: regular_rows(delimiter) for delimiter in {*_DELIMITERS, sniffed.delimiter}}
    best = max(_DELIMITERS, key=lambda delimiter: len(rows[delimiter]))
    if best == sniffed.delimiter or not rows[best]:
        return None if rows[sniffed.delimiter] or sniffed.delimiter == "," else ","
    splits_numbers = sniffed.delimiter == "," and all(
        _NUMBER_WITH_COMMA.fullmatch(cell) for cells in rows[best] for cell in cells
    )
    return best if len(rows[best]) > len(rows[sniffed.delimiter]) or splits_numbers else None


def _has_remarks(lines: Sequence[str]) -> bool:
    """Tell whether a # after a row starts a remark. The sniffer takes "item #5" for one too."""
    rows = [line for line in lines if not line.startswith("#")]
    return any("#" in row for row in rows) and not any(map(_REMARK_AFTER_TEXT.search, rows))
