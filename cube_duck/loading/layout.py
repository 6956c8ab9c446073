"""Find a delimited file's titles and header in its first lines."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count, islice, pairwise
from pathlib import Path

from cube_duck.database.names import fold
from cube_duck.errors import LoadError, excerpt
from cube_duck.loading.dialects import Dialect, Record, find_dialect, read_records, usual_width
from cube_duck.loading.settings import Note, ReadSettings

_HEAD_LINES = 2_000
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?\n')
_DATUM = re.compile(r"[-+]?[.,]?\d[\d.,:/ T-]*([eE][-+]?\d+|Z|[+][\d:]+|UTC)?")  # or a date
_PERIOD = re.compile(r"(1[89]|20)\d\d([-/]\d\d?){0,2}|\d\d?[-/.]\d\d?[-/.]\d{2,4}")


@dataclass(frozen=True)
class SheetLayout:
    dialect: Dialect
    skip: int  # lines above the data
    names: list[str]  # empty where the header has none
    is_padded: bool  # with a space after every delimiter


def find_layout(path: Path, settings: ReadSettings, note: Note) -> SheetLayout:
    with path.open(encoding="utf-8") as file:
        lines = list(islice(file, (settings.skip or 0) + _HEAD_LINES))
    first, dialect = _start_and_dialect(path, lines, settings)
    records, delimiter = read_records(lines, first, dialect), dialect.delimiter
    filled, width = _table_records(records, lines, drops_remarks=settings.comment is None)
    start = 0 if settings.skip is not None else _after_titles(filled, width)
    (above, cells), below = filled[start], [cells for _, cells in filled[start + 1 :]]
    for number in range(first, above):
        if lines[number].strip(f"{delimiter} \n"):
            note(f"skipped line {number + 1}, above the header: {excerpt(lines[number])}")
    if delimiter != ",":
        note(f"fields are separated by {delimiter!r}")
    is_padded = 0 < lines[above].count(delimiter) == lines[above].count(delimiter + " ")
    if not (_is_header(cells, below, start > 0) if settings.header is None else settings.header):
        note("there is no header, so the columns are numbered; --header says there is one")
        return SheetLayout(dialect, above, [""] * max(width, len(cells)), is_padded)
    following = next((line for line, _ in records if line > above), len(lines))
    return SheetLayout(dialect, following, [" ".join(cell.split()) for cell in cells], is_padded)


def unique_names(names: Sequence[str]) -> list[str]:
    unique: dict[str, str] = {}
    for number, written in enumerate(names, start=1):
        stem = written or f"column{number}"
        options = (stem if copy == 1 else f"{stem}_{copy}" for copy in count(1))
        name = next(option for option in options if fold(option) not in unique)
        unique[fold(name)] = name
    return list(unique.values())


def _start_and_dialect(
    path: Path, lines: Sequence[str], settings: ReadSettings
) -> tuple[int, Dialect]:
    """Find the dialect, which a first line such as `sep=;` can declare, and the lines to skip."""
    declared = _DECLARED_DELIMITER.fullmatch(lines[0]) if lines else None
    first = bool(declared) if settings.skip is None else settings.skip
    if declared and not settings.delimiter:
        settings = replace(settings, delimiter=declared[1])
    return first, find_dialect(path, lines, first, settings)


def _table_records(
    records: Sequence[Record], lines: Sequence[str], drops_remarks: bool
) -> tuple[list[Record], int]:
    """Return the records that are neither empty nor remarks, and their usual width."""
    if not (filled := [record for record in records if any(record[1])]):
        raise LoadError("it holds no rows.")

    def is_remark(record: Record) -> bool:
        return drops_remarks and lines[record[0]].startswith("#")

    width = usual_width([record for record in filled if not is_remark(record)] or filled)
    kept = [r for r in filled if not is_remark(r) or (len(r[1]) == width and r[1][0] != "#")]
    return kept or filled, width


def _after_titles(records: Sequence[Record], width: int) -> int:
    """Find where the titles end.

    A title fills one cell, or few; a header fills most of those that any row does.
    """
    used = len({place for _, cells in records for place, cell in enumerate(cells[:width]) if cell})
    for number, (_, cells) in enumerate(records):
        filled = sum(map(bool, cells))
        is_wide = len(cells) >= used and (filled >= max(2, used / 2) or (filled and not cells[0]))
        if is_wide or used < 2:
            return number
    return 0


def _is_header(cells: Sequence[str], below: Sequence[Sequence[str]], follows_title: bool) -> bool:
    """Tell whether the first row is a header.

    Names above numbers make a header, and numbers like those below them make a row of data.
    """
    data = {place: cell for place, cell in enumerate(cells) if _DATUM.fullmatch(cell)}
    words = _words_above_numbers(cells, below)
    names = [word for word in words if not word[0].isdigit()]
    if not data:
        if names or not words or _is_like_no_row(cells, below):
            return True
    elif names and _are_labels(data, len(names), below):
        return True
    elif not (words or follows_title or _are_periods_beside_text(cells, data, below)):
        return False
    raise LoadError(
        f"{excerpt(', '.join(cells))} could be a header or a row of data. "
        "Pass --header or --no-header, with --skip or --delimiter if need be."
    )


def _is_usual(pattern: re.Pattern[str], place: int, rows: Sequence[Sequence[str]]) -> bool:
    column = [row[place] for row in rows if place < len(row) and row[place]]
    return sum(bool(pattern.fullmatch(cell)) for cell in column) > len(column) / 2


def _words_above_numbers(cells: Sequence[str], below: Sequence[Sequence[str]]) -> list[str]:
    return [
        cell
        for place, cell in enumerate(cells)
        if len(cell) > (2 if cell.isupper() else 0)  # not a missing value's NA
        and any(character.isalpha() for character in cell)
        and not _DATUM.fullmatch(cell)
        and _is_usual(_DATUM, place, below)
    ]


def _is_like_no_row(cells: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    return all(cells[1:]) and not any(row != cells and _shares(cells, row) for row in below)


def _are_periods(data: Mapping[int, str], below: Sequence[Sequence[str]]) -> bool:
    """Tell whether some cells are years or dates, in columns that hold something else."""
    return all(_PERIOD.fullmatch(c) and not _is_usual(_PERIOD, n, below) for n, c in data.items())


def _are_labels(data: Mapping[int, str], names: int, below: Sequence[Sequence[str]]) -> bool:
    """Tell whether the numbers in a row with so many names could name columns too."""
    return names >= len(data) or _are_periods(data, below) or _count_up(list(data.values()))


def _are_periods_beside_text(
    cells: Sequence[str], data: Mapping[int, str], below: Sequence[Sequence[str]]
) -> bool:
    return _are_periods(data, below) and len(data) < sum(map(bool, cells))


def _shares(cells: Sequence[str], row: Sequence[str]) -> bool:
    return any(cell and cell == other for cell, other in zip(cells, row, strict=False))


def _count_up(cells: Sequence[str]) -> bool:
    numbers = [int(cell) for cell in cells if cell.isdecimal()]
    return len(numbers) == len(cells) > 1 and all(a < b for a, b in pairwise(numbers))
