"""Find a delimited file's titles and header in its first lines."""

from __future__ import annotations

import re
from collections.abc import Sequence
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
    declared = _DECLARED_DELIMITER.fullmatch(lines[0]) if lines else None
    first = bool(declared) if settings.skip is None else settings.skip
    if declared and not settings.delimiter:
        settings = replace(settings, delimiter=declared[1])
    dialect = find_dialect(path, lines, first, settings)
    records, delimiter = read_records(lines, first, dialect), dialect.delimiter
    filled = [record for record in records if any(record[1])]
    if not filled:
        raise LoadError("it holds no rows.")
    remarks = [r for r in filled if lines[r[0]].startswith("#") and settings.comment is None]
    width = usual_width([record for record in filled if record not in remarks] or filled)
    filled = [
        r for r in filled if r not in remarks or (len(r[1]) == width and r[1][0] != "#")
    ] or filled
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

    def is_usual(pattern: re.Pattern[str], place: int) -> bool:
        column = [row[place] for row in below if place < len(row) and row[place]]
        return sum(bool(pattern.fullmatch(cell)) for cell in column) > len(column) / 2

    data = {place: cell for place, cell in enumerate(cells) if _DATUM.fullmatch(cell)}
    above_numbers = [
        cell
        for place, cell in enumerate(cells)
        if len(cell) > 2 * cell.isupper()  # not a missing value's NA
        and any(character.isalpha() for character in cell)
        and place not in data
        and is_usual(_DATUM, place)
    ]
    names = [cell for cell in above_numbers if not cell[0].isdigit()]
    are_periods = all(_PERIOD.fullmatch(c) and not is_usual(_PERIOD, p) for p, c in data.items())
    if not data:
        recurs = any(row != cells and _shares(cells, row) for row in below)
        if names or not above_numbers or (all(cells[1:]) and not recurs):
            return True
    elif names and (len(names) >= len(data) or are_periods or _count_up(list(data.values()))):
        return True
    elif not (above_numbers or follows_title) and (
        not are_periods or len(data) == sum(map(bool, cells))
    ):
        return False
    raise LoadError(
        f"{excerpt(', '.join(cells))} could be a header or a row of data. "
        "Pass --header or --no-header, with --skip or --delimiter if need be."
    )


def _shares(cells: Sequence[str], row: Sequence[str]) -> bool:
    return any(cell and cell == other for cell, other in zip(cells, row, strict=False))


def _count_up(cells: Sequence[str]) -> bool:
    numbers = [int(cell) for cell in cells if cell.isdecimal()]
    return len(numbers) == len(cells) > 1 and all(a < b for a, b in pairwise(numbers))
