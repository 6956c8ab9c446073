"""Load files of any supported format as tables."""

from __future__ import annotations

import glob
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from uuid import uuid4

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.catalog import describe
from cube_duck.database.connection import scalar
from cube_duck.database.names import quote, quote_text
from cube_duck.errors import LoadError, first_line
from cube_duck.loading.archives import scratch_file, unpacked
from cube_duck.loading.column_types import TypeFinder
from cube_duck.loading.delimited import stage_delimited
from cube_duck.loading.encoding import copy_as_utf8
from cube_duck.loading.settings import TYPED, Note, ReadSettings
from cube_duck.loading.spreadsheets import copy_as_csv

_FORMATS = {
    **dict.fromkeys([".csv", ".tsv", ".tab", ".psv", ".txt", ".dat", ".data"], "delimited"),
    **dict.fromkeys([".json", ".jsonl", ".ndjson"], "json"),
    **dict.fromkeys([".parquet", ".pq"], "parquet"),
    **dict.fromkeys([".xlsx", ".xlsm"], "xlsx"),
}
_SHEET_DIALECT: dict[str, Any] = {"delimiter": ",", "quote": '"', "escape": '"', "comment": ""}


def find_files(source: str, scratch: Path, note: Note) -> Iterator[Path]:
    """Return the data files that a path or glob stands for, unpacked."""
    matches = [source] if Path(source).exists() else sorted(glob.glob(source, recursive=True))
    if not matches:
        raise LoadError(f"No file or data set matches {source!r}. See `cube-duck datasets`.")
    for path in map(Path, matches):
        if path.is_dir():
            raise LoadError(f"{path} is a folder. Name its files, as in '{path / '*.csv'}'.")
        files = list(unpacked(path, scratch))
        for file in files:
            if len(files) == 1 or file.suffix.lower() in _FORMATS:
                yield file
            else:
                note(f"{path.name}: left out {file.name}, which is in no known format")


def table_name(path: Path) -> str:
    return re.sub(r"\W+", "_", path.stem).strip("_") or "data"


def files_query(
    connection: Connection, paths: Sequence[Path], scratch: Path, settings: ReadSettings, note: Note
) -> str:
    """Return a query for the rows of all these files, with their columns matched by name."""
    texts: list[str] = []
    typed: list[str] = []
    delimiters = set()
    for path in paths:
        try:
            query, delimiter = _read(
                connection, path, scratch, settings, _prefixed(note, path.name)
            )
        except (LoadError, OSError, duckdb.Error) as error:
            raise LoadError(f"Cannot load {path.name}: {_cause(error)}") from error
        (texts if delimiter else typed).append(query)
        delimiters.add(delimiter)
    if len({frozenset(describe(connection, f"({query})")) for query in texts + typed}) > 1:
        note("The files have different columns; a row is NULL in those that its file lacks.")
    if texts:
        finder = TypeFinder(connection, f"({_union(texts)})", settings, note)
        typed.insert(0, finder.typed_query(delimiters - {""}))
    return _union(typed)


def _read(
    connection: Connection, path: Path, scratch: Path, settings: ReadSettings, note: Note
) -> tuple[str, str]:
    """Return a query, and the file's delimiter if its columns are still text."""
    kind, stage = _format(path), f"cube_duck_{uuid4().hex}"
    if kind == "parquet":
        query = f"FROM read_parquet({quote_text(glob.escape(str(path.resolve())))})"
        describe(connection, f"({query})")
        return query, ""
    copy = scratch_file(scratch, "utf8")
    if kind == "xlsx":
        copy_as_csv(path, copy, settings.sheet, note)
        return stage_delimited(connection, copy, stage, replace(settings, **_SHEET_DIALECT), note)
    copy_as_utf8(path, copy, settings.encoding, note)
    if kind == "delimited":
        return stage_delimited(connection, copy, stage, settings, note)
    return _read_json(connection, copy, stage, settings, note), ""


def _read_json(
    connection: Connection, path: Path, stage: str, settings: ReadSettings, note: Note
) -> str:
    """Write a query of a JSON file.

    JSON has types of its own, but none for dates, and none for numbers mixed with "n/a".
    """
    connection.execute(
        f"""CREATE TEMP TABLE {stage} AS FROM read_json({quote_text(str(path))}, sample_size = -1,
            map_inference_threshold = -1, dateformat = 'iso', timestampformat = 'iso')"""
    )
    declared, columns = describe(connection, stage), []
    for name, kind in declared.items():
        nests = f"SELECT bool_or(json_type({quote(name)}) IN ('ARRAY', 'OBJECT')) FROM {stage}"
        is_mixed = kind == "JSON" and not scalar(connection, nests)
        mark = f"if(json_type({quote(name)}) = 'DOUBLE', '{TYPED}', '')"
        value = f"{mark} || ({quote(name)} ->> '$')" if is_mixed else quote(name)
        columns.append(f"{value} AS {quote(name)}")
    strings = [name for name, kind in declared.items() if kind == "VARCHAR"]
    finder = TypeFinder(connection, f"(SELECT {', '.join(columns)} FROM {stage})", settings, note)
    return finder.typed_query(strings=strings)


def _format(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(4)
    if not head:
        raise LoadError("it is empty.")
    if head == b"\xd0\xcf\x11\xe0":
        raise LoadError("it is an old or password-protected Excel file. Save it as xlsx or CSV.")
    by_content = {b"PAR1": "parquet", b"PK\x03\x04": "xlsx"}
    return by_content.get(head) or _FORMATS.get(path.suffix.lower(), "delimited")


def _union(queries: Sequence[str]) -> str:
    return " UNION ALL BY NAME ".join(f"({query})" for query in queries)


def _prefixed(note: Note, name: str) -> Note:
    return lambda text: note(f"{name}: {text}")


def _cause(error: Exception) -> str:
    return re.sub(r'file "[^"]*/(utf8|body)"', "the file", first_line(error).split(" Possible")[0])
