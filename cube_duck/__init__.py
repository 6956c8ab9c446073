"""Learned cardinality estimates for DuckDB.

>>> import duckdb, cube_duck
>>> connection = duckdb.connect()
>>> cube = cube_duck.register(connection)
>>> _ = connection.execute("CREATE TABLE t AS SELECT i AS x, i // 10 AS y FROM range(100) r(i)")
>>> cube.train("t")
't'
>>> cube.cardinality("t", "x < 25 AND y >= 2")
5.0
"""

from __future__ import annotations

import duckdb

from cube_duck import udf
from cube_duck.database.connection import PythonCaller
from cube_duck.errors import (
    CubeError,
    CubeWarning,
    DamagedModel,
    DeviceError,
    InvalidOption,
    InvalidSQL,
    LimitExceeded,
    LoadError,
    QueryError,
    StorageError,
    TrainingError,
    UnknownColumn,
    UnknownModel,
    UnknownTable,
    UnsupportedSQL,
    first_line,
)
from cube_duck.handle import Cube
from cube_duck.operations.options import device_name
from cube_duck.operations.session import Call

__version__ = "0.1.0"
__all__ = [
    "Cube",
    "CubeError",
    "CubeWarning",
    "DamagedModel",
    "DeviceError",
    "InvalidOption",
    "InvalidSQL",
    "LimitExceeded",
    "LoadError",
    "QueryError",
    "StorageError",
    "TrainingError",
    "UnknownColumn",
    "UnknownModel",
    "UnknownTable",
    "UnsupportedSQL",
    "register",
]


def register(connection: duckdb.DuckDBPyConnection, *, device: str = "auto") -> Cube:
    """Give a connection or cursor the `cube_*` SQL functions, and return its Python handle.

    Harmless to repeat. `device` is the handle's default for training and for large batches.
    """
    if not isinstance(connection, duckdb.DuckDBPyConnection):
        raise InvalidOption(f"register takes a DuckDB connection, not {connection!r:.80}.")
    device = device_name(device)
    try:
        session = udf.install(connection)
    except duckdb.Error as error:
        raise CubeError(f"Could not register the functions: {first_line(error)}") from error
    return Cube(Call(session, PythonCaller(connection, session.connection_lock)), device)
