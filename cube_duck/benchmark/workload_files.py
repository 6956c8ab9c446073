"""Read and write workloads, which are CSV with the columns query, true_count and perhaps style."""

from __future__ import annotations

import csv
import math
import re
import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import duckdb

from cube_duck.database.connection import arrow_table
from cube_duck.errors import CubeWarning, LoadError, excerpt, first_line
from cube_duck.loading.archives import scratch_file
from cube_duck.loading.delimited import stage_delimited
from cube_duck.loading.encoding import copy_as_utf8
from cube_duck.loading.settings import ReadSettings
from cube_duck.querying.sql.statements import split_statements

_HEADER = re.compile(r'(?:"?\w+"?[,;\t])*"?query"?\s*[,;\t\n]', re.IGNORECASE)
_COLUMNS = ("query", "true_count")
# 1.000 alone could be one or a thousand.
_WHOLE = re.compile(r"(?!\d+\.000$)(\d+|\d{1,3}([,.'\s\u2019]\d{3})+)([.,]0{1,2})?")
_EXPONENT = re.compile(r"\d(\.\d+)?[eE]\+?\d\d?")
_NUMBER_LIKE = re.compile(r"\d[\d\s.,]*")


@dataclass(frozen=True)
class Workload:
    queries: Sequence[str]
    true_counts: Sequence[int]
    estimates: dict[str, list[float]]  # from further columns of numbers, with NaN where empty
    styles: Sequence[str] = ()  # of each query, if it is known


def write_workload(path: Path, workload: Workload) -> None:
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        partial = Path(folder) / path.name
        with partial.open("w", encoding="utf-8", newline="") as file:
            columns = dict(zip(_COLUMNS, (workload.queries, workload.true_counts), strict=True))
            columns |= {"style": workload.styles} if workload.styles else {}
            rows = zip(*columns.values(), strict=True)
            csv.writer(file, lineterminator="\n").writerows([columns, *rows])
        partial.replace(path)


def read_workload(path: Path) -> Workload:
    try:
        columns = _read_columns(path)
    except (LoadError, duckdb.Error) as error:
        raise LoadError(f"Cannot read the workload {path.name}: {first_line(error)}") from error
    names = {name.lower().replace(" ", "_"): name for name in columns}
    if not all(name in names for name in _COLUMNS):
        raise LoadError(
            f"A workload needs the columns query and true_count; {path.name} has "
            f"{excerpt(', '.join(columns))}."
        )
    queries, counts = (columns.pop(names[name]) for name in _COLUMNS)
    if not queries:
        raise LoadError(f"The workload {path.name} holds no queries.")
    wholes = _true_counts(path, queries, counts)
    estimates = {
        name: numbers
        for name, texts in columns.items()
        if (numbers := _numbers(f"Column {name!r} of {path.name}", texts))
    }
    styles = columns[names["style"]] if "style" in names and names["style"] not in estimates else ()
    return Workload(queries, wholes, estimates, styles)


def read_queries(path: Path) -> list[str]:
    """Return the statements of a SQL script, or the column `query` of a CSV file."""
    with tempfile.TemporaryDirectory() as scratch:
        copy_as_utf8(path, copy := Path(scratch) / "utf8", None, lambda _: None)
        text = copy.read_text(encoding="utf-8")
    if path.suffix.lower() not in (".csv", ".tsv") and not _HEADER.match(text):
        return split_statements(text)
    try:
        columns = {name.lower(): texts for name, texts in _read_columns(path).items()}
    except (LoadError, duckdb.Error) as error:
        raise LoadError(f"Cannot read {path.name}: {first_line(error)}") from error
    if "query" not in columns:
        raise LoadError(f"{path.name} needs a column query, but has {excerpt(', '.join(columns))}.")
    return list(filter(None, columns["query"]))


def _read_columns(path: Path) -> dict[str, list[str]]:
    with tempfile.TemporaryDirectory() as scratch, duckdb.connect() as connection:
        copy = scratch_file(Path(scratch), "utf8")
        copy_as_utf8(path, copy, None, lambda _: None)
        settings = ReadSettings(header=True)
        query, _ = stage_delimited(connection, copy, "workload", settings, lambda _: None)
        columns = arrow_table(connection, query).to_pydict()
    return {name: [(text or "").strip() for text in texts] for name, texts in columns.items()}


def _true_counts(path: Path, queries: Sequence[str], counts: Sequence[str]) -> list[int]:
    counts = [f"{Decimal(count):f}" if _EXPONENT.fullmatch(count) else count for count in counts]
    for number, (query, count) in enumerate(zip(queries, counts, strict=True), start=1):
        if not query or not _WHOLE.fullmatch(count):
            raise LoadError(
                f"Row {number} of {path.name} needs a query and a whole true_count, "
                f"but has {excerpt(query)} and {excerpt(count)}."
            )
    return [int(re.sub(r"[.,]0{1,2}$|\D", "", count)) for count in counts]


def _numbers(label: str, texts: Sequence[str]) -> list[float] | None:
    """Read a column of estimates.

    None for a column of notes. One that was meant to hold estimates is not dropped silently.
    """
    numbers = []
    for row, text in enumerate(texts, start=1):
        try:
            numbers.append(float(text) if text else math.nan)
        except ValueError:
            if any(map(_NUMBER_LIKE.fullmatch, texts)):
                warnings.warn(
                    f"{label} is not scored, since row {row} has {excerpt(text)}. Write estimates "
                    "like 1234.5, and leave a missing one empty.",
                    CubeWarning,
                    stacklevel=2,
                )
            return None
    return numbers if any(map(math.isfinite, numbers)) else None
