"""Find the DuckDB connection inside another tool's connection object."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.errors import InvalidOption

# In turn: SQLAlchemy's Connection and pooled connection, duckdb-engine's wrapper, ibis's backend.
_HOLDERS = ("dbapi_connection", "connection", "_ConnectionWrapper__c", "con")
_DEEPEST = 4


def unwrap(client: Any) -> Connection:
    found = duckdb.default_connection() if client is duckdb else client
    for _ in range(_DEEPEST):
        if isinstance(found, Connection):
            return found
        found = next((getattr(found, name) for name in _HOLDERS if hasattr(found, name)), None)
    raise InvalidOption(
        "register takes a DuckDB connection, or one of SQLAlchemy or ibis over DuckDB, "
        f"not {client!r:.80}."
    )


def is_engine(client: Any) -> bool:
    sqlalchemy = sys.modules.get("sqlalchemy")
    return sqlalchemy is not None and isinstance(client, sqlalchemy.Engine)


def on_each_checkout(engine: Any, register: Callable[[Connection], object]) -> None:
    """Register each connection that an engine's pool hands out, now or later."""
    sys.modules["sqlalchemy"].event.listen(engine, "checkout", lambda c, *_: register(unwrap(c)))


def own_connection(engine: Any) -> Connection:
    """Return a connection to the engine's database that its pool does not know of."""
    pooled = engine.raw_connection()
    connection = unwrap(pooled)
    query = "SELECT path FROM duckdb_databases() WHERE database_name = current_database()"
    if connection.execute(query).fetchall()[0][0]:
        pooled.detach()  # a cursor would not do: it closes when the pool closes its connection
        return connection
    connection = connection.cursor()  # nothing else reaches a database in memory
    pooled.close()
    return connection
