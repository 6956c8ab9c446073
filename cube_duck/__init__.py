"""cube-duck learns tables in DuckDB, and estimates how many rows a query returns.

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

from functools import partial
from typing import Any

import duckdb

from cube_duck.api import clients
from cube_duck.api.handle import Cube
from cube_duck.database.callers import PythonCaller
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
    TooManyRows,
    TrainingError,
    UnknownColumn,
    UnknownModel,
    UnknownTable,
    UnsupportedSQL,
    first_line,
)
from cube_duck.options import device_name, flag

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
    "TooManyRows",
    "TrainingError",
    "UnknownColumn",
    "UnknownModel",
    "UnknownTable",
    "UnsupportedSQL",
    "register",
]


def register(connection: Any, *, device: str = "auto", auto: bool = False) -> Cube:
    """Give a connection the `cube_*` SQL functions, and return its Python handle.

    Harmless to repeat.

    Args:
        connection: a DuckDB connection or cursor, or the module `duckdb` for the default one; a
            SQLAlchemy connection, or an engine for all of its connections; or an ibis backend.
        device: the default for training and for large batches.
        auto: learn the tables, columns and joins that are asked about, and follow their changes.
    """
    from cube_duck.api import udf  # which imports all that the functions can do

    device, auto = device_name(device), flag("auto", auto)
    if clients.is_engine(connection):
        clients.on_each_checkout(connection, partial(register, device=device, auto=auto))
        return register(clients.own_connection(connection), device=device, auto=auto)
    connection = clients.unwrap(connection)
    try:
        session = udf.install(connection)
    except duckdb.Error as error:
        raise CubeError(f"Could not register the functions: {first_line(error)}") from error
    new_caller = partial(PythonCaller, connection, session.connection_lock)
    session.device, session.learner = device, None
    if auto:
        from cube_duck.learning.lifecycle.learner import learner_of

        session.learner = learner_of(connection)
        session.learner.device = device
        session.learner.remember_settings(new_caller())
    return Cube(session, new_caller, device, session.learner)
