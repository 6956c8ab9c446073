"""The SQL functions are TEMP macros over Python UDFs.

Only a macro can take named options, and have its caller's statement evaluate something for us.
It also passes a token that stands for the connection. So the UDFs are plain module-level functions
that hold no connection: they keep no file locked, and they outlive the connection that created
them, where a freed closure would crash the process.
"""

from __future__ import annotations

import threading
import warnings
from contextlib import suppress

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.api.udf import macros, wrappers
from cube_duck.api.udf.signatures import FUNCTIONS
from cube_duck.database.callers import PythonCaller
from cube_duck.errors import CubeWarning
from cube_duck.querying.models.session import Session

_lock = threading.Lock()


def function_names() -> list[str]:
    return sorted(f"cube_{name}" for name in FUNCTIONS)


def install(connection: Connection) -> Session:
    """Create the SQL functions for this connection. Doing it again changes nothing."""
    with _lock:
        is_new = not wrappers.is_known(connection)
        token, session = wrappers.enrol(connection)
        # On a cursor, so that the caller's ROLLBACK cannot take the UDFs away again. They exist
        # already if another connection to this database has been registered.
        with connection.cursor() as cursor, suppress(duckdb.CatalogException):
            if is_new:
                wrappers.create_udfs(cursor)
    caller = PythonCaller(connection, session.connection_lock)
    if is_new or macros.installed_token(caller) != token:
        with caller.borrowed() as borrowed:
            borrowed.execute(";\n".join(macros.definitions(token)))
            # With any result set aside, only BEGIN keeps a transaction open.
            is_tentative = PythonCaller(connection, session.connection_lock).in_transaction
        if is_tentative:
            warnings.warn(
                "register() was called inside a transaction, so a ROLLBACK takes the SQL "
                "functions away. Call it again then, or before BEGIN.",
                CubeWarning,
                stacklevel=3,
            )
    return session
