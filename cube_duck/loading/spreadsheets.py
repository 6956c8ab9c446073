"""Write an xlsx sheet as CSV, to be read like one. DuckDB's own reader needs a download."""

from __future__ import annotations

import csv
import datetime
import warnings
from contextlib import closing
from pathlib import Path
from typing import Any

from cube_duck.errors import LoadError, first_line, suggest
from cube_duck.loading.settings import TYPED, Note


def copy_as_csv(source: Path, target: Path, sheet: str | None, note: Note) -> None:
    import openpyxl  # slow to import

    try:
        with (
            warnings.catch_warnings(action="ignore"),  # of styles, which we do not read
            closing(openpyxl.load_workbook(source, read_only=True, data_only=True)) as book,
            closing(openpyxl.load_workbook(source, read_only=True)) as formulas,
        ):
            chosen = _choose(book, sheet, note)
            rows = [list(map(_text, row)) for row in _rows(chosen)]
            unsaved = sum(
                not text and formula is not None and formula != ""
                for row, written in zip(rows, _rows(formulas[chosen.title]), strict=False)
                for text, formula in zip(row, written, strict=False)
            )
    except LoadError:
        raise
    except Exception as error:  # openpyxl has no error class of its own
        raise LoadError(f"it is not a readable xlsx file ({first_line(error)}).") from error
    if unsaved:
        note(
            f"{unsaved:,} formula(s) have no stored value, and are NULL; Excel stores it on saving"
        )
    width = max(map(len, rows), default=0)
    with target.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(r + [""] * (width - len(r)) for r in rows)


def _choose(book: Any, name: str | None, note: Note) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is not None:
        if name not in sheets:
            raise LoadError(f"it has no sheet {name!r}.{suggest(name, sheets)}")
        return sheets[name]
    widths = {title: _width(sheet) for title, sheet in sheets.items()}
    # A sheet of one column, beside a table, is a note on it.
    filled = [title for title, width in widths.items() if width >= min(max(*widths.values(), 1), 2)]
    if len(filled) > 1:
        raise LoadError(f"it has several sheets ({', '.join(filled)}). Choose one with --sheet.")
    if not filled:
        raise LoadError("it holds no rows.")
    others = ", ".join(title for title, width in widths.items() if width and title != filled[0])
    note(
        f"read the sheet {filled[0]!r}" + (f"; --sheet reads another ({others})" if others else "")
    )
    return sheets[filled[0]]


def _width(sheet: Any) -> int:
    return max((sum(value is not None for value in row) for row in _rows(sheet)), default=0)


def _rows(sheet: Any) -> Any:
    sheet.reset_dimensions()  # some programs record too small a size, which would cut rows off
    return sheet.iter_rows(values_only=True)


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()  # a spreadsheet has no other way to hold a date
    if isinstance(value, float):
        return f"{TYPED}{value}"
    return "" if value is None else str(value).replace("\r\n", "\n")
