"""Cutting a source into pieces of bounded size, and reading one."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import accumulate
from pathlib import PurePath
from typing import NamedTuple
from uuid import uuid4

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.names import quote
from cube_duck.database.types import ColumnType
from cube_duck.errors import TrainingError, first_line
from cube_duck.sources.lakes import File, exact_paths

_MOST_ROWS = 1_000_000  # in a piece, unless one row group has more
_MOST_VALUES = 16_000_000
_FEWEST_PIECES = 4  # so that a small source keeps some workers busy too
_FEWEST_ROWS = 10_000


class Piece(NamedTuple):
    """A whole table or view; or some small files, or a run of row groups of a large one."""

    rows: int
    sql: str = ""
    paths: Sequence[str] = ()
    first_row: int | None = None  # if it is only a part of its file

    @property
    def salt(self) -> int:
        """So that pieces do not all draw the same places."""
        names = "".join(PurePath(path).name for path in self.paths)
        return zlib.crc32(f"{names}{self.first_row}".encode()) if self.paths else 0


def most_rows(columns: int) -> int:
    """Return how many rows to hold in memory at a time."""
    return min(_MOST_ROWS, _MOST_VALUES // columns)


def file_pieces(files: Sequence[File], columns: int) -> list[Piece]:
    """They depend on the files alone, so a model does not depend on who scans them."""
    total = sum(sum(file.group_rows) for file in files)
    most = min(max(total // _FEWEST_PIECES, _FEWEST_ROWS), most_rows(columns))
    pieces: list[Piece] = []
    for file in files:
        rows, last = sum(file.group_rows), pieces[-1] if pieces else None
        if last and last.first_row is None and last.rows + rows <= most:
            pieces[-1] = Piece(last.rows + rows, paths=[*last.paths, file.path])
        elif rows <= most:
            pieces.append(Piece(rows, paths=[file.path]))
        else:
            start = 0
            for end in accumulate(file.group_rows):
                if end - start >= most or (end == rows and end > start):
                    pieces.append(Piece(end - start, paths=[file.path], first_row=start))
                    start = end
    return [piece for piece in pieces if piece.rows]


@contextmanager
def opened(
    connection: Connection, types: Mapping[str, ColumnType], piece: Piece
) -> Iterator[tuple[Connection, str]]:
    """Yield a connection, and SQL for the piece's rows on it.

    Files are read once, into a TEMP table, however many questions a pass has.
    """
    if not piece.paths:
        yield connection, piece.sql
        return
    copy = f"cube_duck_{uuid4().hex}"
    with connection.cursor() as cursor:
        _copy(cursor, copy, types, piece)
        yield cursor, copy


def _copy(cursor: Connection, copy: str, types: Mapping[str, ColumnType], piece: Piece) -> None:
    # The cast is for hive partitions, whose types DuckDB infers from the paths that it is given.
    columns = ", ".join(
        f"{quote(name)}::{kind.sql} AS {quote(name)}" for name, kind in types.items()
    )
    rows = f"read_parquet({exact_paths(piece.paths)})"
    if (first := piece.first_row) is not None:
        rows += f" WHERE file_row_number >= {first} AND file_row_number < {first + piece.rows}"
    try:
        [(count,)] = cursor.execute(
            f"CREATE TEMP TABLE {copy} AS SELECT {columns} FROM {rows}"
        ).fetchall()
    except duckdb.InterruptException:
        raise
    except duckdb.Error as error:
        for path in piece.paths if len(piece.paths) > 1 else ():
            _copy(cursor, f"cube_duck_{uuid4().hex}", types, Piece(0, paths=[path]))
        raise TrainingError(f"Cannot read {piece.paths[0]}: {first_line(error)}") from error
    if piece.rows and count != piece.rows:
        raise TrainingError(
            f"{', '.join(piece.paths)} changed while it was being read. Train again."
        )
