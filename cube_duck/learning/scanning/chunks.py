"""Cut a source into chunks of bounded size, and read one."""

from __future__ import annotations

import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import accumulate
from typing import NamedTuple
from uuid import uuid4

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.names import is_remote, quote
from cube_duck.database.settings import copy_remote_access, copy_settings, current_settings
from cube_duck.errors import TrainingError, first_line
from cube_duck.learning.scanning.tables import TableScan
from cube_duck.querying.sources.lakes import File, exact_paths
from cube_duck.querying.sql.expressions import Name

_MOST_ROWS = 1_000_000  # in a chunk, unless one row group has more
_MOST_VALUES = 16_000_000
_FEWEST_PIECES = 4  # so that a small source keeps some workers busy too
_FEWEST_ROWS = 10_000


class FileRows(NamedTuple):
    """These rows are a file, or a run of its row groups."""

    path: str
    rows: int
    query: str  # of the modelled columns, which means the same on any machine that has the file


class Chunk(NamedTuple):
    """A chunk is a whole table or view, which `sql` names; or else some rows of files."""

    sql: str = ""
    files: Sequence[FileRows] = ()
    salt: int = 0  # so that chunks do not all draw the same places


def most_rows(columns: int) -> int:
    """Return how many rows to hold in memory at a time."""
    return min(_MOST_ROWS, _MOST_VALUES // columns)


def chunks_of(scan: TableScan) -> list[Chunk]:
    """Cut by the files alone, so that a model does not depend on who scans them."""
    if not scan.files:
        return [Chunk(scan.sql)]
    total = sum(sum(file.group_rows) for file in scan.files)
    most = min(max(total // _FEWEST_PIECES, _FEWEST_ROWS), most_rows(len(scan.types)))
    batches, room = list[list[FileRows]](), 0
    for file in scan.files:
        start = 0
        for end in accumulate(file.group_rows):
            if end > start and (end - start >= most or end == sum(file.group_rows)):
                if end - start > room:
                    batches.append([])
                    room = most
                batches[-1].append(FileRows(file.path, end - start, _query(scan, file, start, end)))
                room, start = room - (end - start), end
    salts = (zlib.crc32(f"{total} {number}".encode()) for number in range(len(batches)))
    return [Chunk(files=files, salt=salt) for files, salt in zip(batches, salts, strict=True)]


@contextmanager
def opened(connection: Connection, chunk: Chunk) -> Iterator[tuple[Connection, str]]:
    """Yield a connection, and SQL for the chunk's rows on it.

    Files are read once, into a TEMP table, however many questions a pass has.
    """
    if not chunk.files:
        yield connection, chunk.sql
        return
    copy = f"cube_duck_{uuid4().hex}"
    with connection.cursor() as cursor:
        copy_settings(cursor, current_settings(connection))
        if is_remote(chunk.files[0].path):
            copy_remote_access(connection, cursor)
        for number, file in enumerate(chunk.files):
            _copy(cursor, f"INSERT INTO {copy}" if number else f"CREATE TEMP TABLE {copy} AS", file)
        yield cursor, copy


def _query(scan: TableScan, file: File, start: int, end: int) -> str:
    """Read a file with the types and partition values that it has as a part of the whole source."""
    constants: Mapping[str, str] = scan.constants.get(file.path, {})
    read = {name.parts[0] for value in scan.computed.values() for name in value.find(Name)}
    columns = ", ".join(
        f"CAST({constants.get(name, quote(name))} AS {kind}) AS {quote(name)}"
        for name, kind in scan.declared.items()
        if name in read or name in scan.types
    )
    path = file.path if is_remote(file.path) else os.path.abspath(file.path)
    rows = f"read_parquet({exact_paths([path])}, hive_partitioning = false)"
    if end - start < sum(file.group_rows):
        skipping = f"WHERE file_row_number >= {start} AND file_row_number < {end}"
        rows += f" LIMIT {end - start} OFFSET {start}" if scan.hides_row_numbers else f" {skipping}"
    values = (
        f"{scan.computed[name].sql()} AS {quote(name)}" if name in scan.computed else quote(name)
        for name in scan.types
    )
    return f"SELECT {', '.join(values)} FROM (SELECT {columns} FROM {rows})"


def _copy(cursor: Connection, statement: str, file: FileRows) -> None:
    try:
        [(count,)] = cursor.execute(f"{statement} {file.query}").fetchall()
    except duckdb.InterruptException:
        raise
    except duckdb.Error as error:
        raise TrainingError(f"Cannot read {file.path}: {first_line(error)}") from error
    if count != file.rows:
        raise TrainingError(f"{file.path} changed while it was being read. Train again.")
