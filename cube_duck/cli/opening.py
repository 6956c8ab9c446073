"""Open the database that a command names, and read the SQL that it is given."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, NamedTuple

import click
import duckdb

import cube_duck
from cube_duck.api.handle import without_sql_functions
from cube_duck.database.interrupts import interruptible
from cube_duck.errors import CubeError, first_line
from cube_duck.options import OPTIONS

database_argument = click.argument("database", metavar="DB")
model_option = click.option("--model", help="The model to use. By default, the best that fits.")
auto_option = click.option(
    "--auto", is_flag=True, help="Learn what is asked about, and keep those models up to date."
)
device_option = click.option("--device", help=OPTIONS["device"].help)


class Opened(NamedTuple):
    connection: duckdb.DuckDBPyConnection
    cube: cube_duck.Cube


@contextmanager
def opened(
    database: str,
    mode: Literal["read", "write", "create"],
    functions: bool = True,
    auto: bool = False,
) -> Iterator[Opened]:
    """Open a database. Reading takes a shared lock, and a failure removes a new file again.

    Under `auto`, the models are brought up to date first, and all learning is done before closing.
    """
    is_memory = database == ":memory:"
    is_new = not is_memory and not Path(database).exists()
    if is_new and mode != "create":
        raise CubeError(f"There is no database {database!r}. Create it with `cube-duck load`.")
    connection = _connect(database, read_only=mode == "read")
    try:
        with connection:
            connection.execute("SET enable_progress_bar = false").fetchall()
            if not is_memory and not _is_stored(connection):
                raise _not_a_database(database)
            with interruptible(connection):
                if not (functions or auto):
                    yield Opened(connection, without_sql_functions(connection))
                    return
                cube = cube_duck.register(connection, auto=auto)
                settle = cube.wait if auto else lambda: None
                settle()
                yield Opened(connection, cube)
                settle()
    except BaseException:
        if is_new and _is_empty(database):
            Path(database).unlink()
        raise


def mode_for(database: str, auto: bool) -> Literal["read", "write"]:
    """Open a database for writing only to store automatic models, and only if that is allowed."""
    return "write" if auto and os.access(database, os.W_OK) else "read"


def sql_text(argument: str | None) -> str:
    """Return the argument itself or, for `-` or none, standard input."""
    if argument not in (None, "-"):
        # Under an ASCII locale, Python has kept the other bytes as surrogates.
        return str(argument).encode(errors="surrogateescape").decode()
    return sys.stdin.read().removeprefix("\ufeff")


def _connect(database: str, read_only: bool) -> duckdb.DuckDBPyConnection:
    if database == ":memory:":
        return duckdb.connect(database)
    try:
        # An absolute path, so that DuckDB cannot take it for the address of a service.
        return duckdb.connect(str(Path(database).absolute()), read_only=read_only)
    except duckdb.Error as error:
        if "set lock" in str(error):
            message = f"{database} is locked by another process. Close that first."
            raise CubeError(message) from error
        if "in-memory database" in str(error):
            raise _not_a_database(database) from error
        raise CubeError(f"Cannot open {database}: {first_line(error)}") from error


def _not_a_database(database: str) -> CubeError:
    return CubeError(f"{database} is a data file, not a database. Name DB first.")


def _is_stored(connection: duckdb.DuckDBPyConnection) -> bool:
    """Tell whether a database is a file of DuckDB's.

    DuckDB opens a CSV or Parquet file as a view in memory, where nothing would be kept.
    """
    query = "SELECT path FROM duckdb_databases() WHERE database_name = current_database()"
    return bool(connection.execute(query).fetchall()[0][0])


def _is_empty(database: str) -> bool:
    if not Path(database).is_file():
        return False
    with duckdb.connect(str(Path(database).absolute())) as connection:
        return not connection.execute("FROM information_schema.tables").fetchall()
