"""Finding a delimited file's separator and header, from its first lines."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count, islice
from pathlib import Path

from cube_duck.database.names import fold
from cube_duck.errors import LoadError, excerpt
from cube_duck.loading.settings import Note, ReadSettings

_DELIMITERS = "\t;|,"  # the comma last, since it also turns up inside numbers
_HEAD_LINES = 500
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?\n')
_DATUM = re.compile(r"[-+]?[.,]?\d[\d.,:/ T-]*([eE][-+]?\d+)?")  # a number, date or time

Record = tuple[int, list[str]]  # the lines above it, and its cells


@dataclass(frozen=True)
class Layout:
    delimiter: str
    skip: int  # lines above the data
    names: list[str]  # empty where the header has none
    is_padded: bool  # with a space after every delimiter


def find_layout(path: Path, settings: ReadSettings, note: Note) -> Layout:
    with path.open(encoding="utf-8") as file:
        lines = list(islice(file, (settings.skip or 0) + _HEAD_LINES))
    declared = _DECLARED_DELIMITER.fullmatch(lines[0]) if lines else None
    first = bool(declared) if settings.skip is None else settings.skip
    delimiter = settings.delimiter or (declared[1] if declared else _likeliest(lines, first))
    records = _records(lines, first, delimiter)
    filled = [record for record in records if any(record[1])]
    if not filled:
        raise LoadError("it holds no rows.")
    width = _usual_width(filled)
    start = 0 if settings.skip is not None else _after_titles(filled, width)
    for above, _ in filled[:start]:
        note(f"skipped line {above + 1}, above the header: {excerpt(lines[above])}")
    if delimiter != ",":
        note(f"fields are separated by {delimiter!r}")
    (above, cells), below = filled[start], [cells for _, cells in filled[start + 1 :]]
    is_padded = 0 < lines[above].count(delimiter) == lines[above].count(delimiter + " ")
    if not (_is_header(cells, below, start > 0) if settings.header is None else settings.header):
        note("there is no header, so the columns are numbered; --header says there is one")
        return Layout(delimiter, above, [""] * width, is_padded)
    following = next((line for line, _ in records if line > above), len(lines))
    return Layout(delimiter, following, [" ".join(cell.split()) for cell in cells], is_padded)


def unique_names(names: Sequence[str]) -> list[str]:
    unique: dict[str, str] = {}
    for number, written in enumerate(names, start=1):
        stem = written or f"column{number}"
        options = (stem if copy == 1 else f"{stem}_{copy}" for copy in count(1))
        name = next(option for option in options if fold(option) not in unique)
        unique[fold(name)] = name
    return list(unique.values())


def _records(lines: Sequence[str], first: int, delimiter: str) -> list[Record]:
    reader = csv.reader(lines[first:], delimiter=delimiter, skipinitialspace=True)
    records, above = [], first
    try:
        for cells in reader:
            records.append((above, [cell.strip() for cell in cells]))
            above = first + reader.line_num
    except csv.Error:  # an overlong field; the records before it have to do
        pass
    return records


def _usual_width(records: Sequence[Record]) -> int:
    widths = Counter(len(cells) for _, cells in records)
    return max(widths, key=lambda width: (widths[width], width), default=1)


def _likeliest(lines: Sequence[str], first: int) -> str:
    def regular_lines(delimiter: str) -> int:
        records = [record for record in _records(lines, first, delimiter) if any(record[1])]
        width = _usual_width(records)
        return sum(len(cells) == width for _, cells in records) if width > 1 else 0

    best = max(_DELIMITERS, key=regular_lines)
    return best if regular_lines(best) else ","


def _after_titles(records: Sequence[Record], width: int) -> int:
    """A title fills one cell, or few; a header fills most of those that any row does."""
    used = len({place for _, cells in records for place, cell in enumerate(cells[:width]) if cell})
    for number, (_, cells) in enumerate(records):
        filled = sum(map(bool, cells))
        is_wide = len(cells) >= used and (filled >= max(2, used / 2) or (filled and not cells[0]))
        if is_wide or used < 2:
            return number
    return 0


def _is_header(cells: Sequence[str], below: Sequence[Sequence[str]], follows_title: bool) -> bool:
    data = [cell for cell in cells if _DATUM.fullmatch(cell)]
    labels_numbers = any(
        len(cell) > 2 * cell.isupper()  # not a missing value's NA
        and any(character.isalpha() for character in cell)
        and not _DATUM.fullmatch(cell)
        and sum(bool(_DATUM.fullmatch(row[place])) for row in below if place < len(row))
        > len(below) / 2
        for place, cell in enumerate(cells)
    )
    if not data or labels_numbers:
        return True
    if len(data) == sum(map(bool, cells)) and not follows_title:
        return False
    raise LoadError(
        f"{excerpt(', '.join(cells))} could be a header or a row of data. "
        "Pass --header or --no-header, with --skip or --delimiter if need be."
    )
